//! Access security: how phones reach the P-CSCF over IPsec and over TLS.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::workload::number;
use crate::port;

/// IPsec for handsets. ESP cannot pass a Service, so each pod gets an address of its own, which outlives it. The pods
/// hold NET_RAW, which only the privileged Pod Security level allows.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.hostNetwork) != has(self.attachment)",
    "message": "give one of hostNetwork and attachment: ESP cannot pass a Service",
}]))]
pub struct Ipsec {
    pub host_network: Option<HostNetwork>,
    pub attachment: Option<Attachment>,
    /// The allowed pairs of integrity and encryption algorithm, best first. Default: all, those that encrypt first.
    #[schemars(length(min = 1, max = 8), extend("x-kubernetes-list-type" = "set"))]
    pub algorithms: Option<Vec<Suite>>,
    /// Whether a phone with a SIM that offers no IPsec gets 421. Default: false.
    pub required: Option<bool>,
    /// The UDP port for ESP from phones behind NAT, which expect 4500. Default: none are served.
    #[schemars(range(min = 1024, max = 65535), extend("x-kubernetes-validations" = [{
        "rule": "self < 5060 || self > 5070",
        "message": "must not be from 5060 to 5070, which SIP uses",
    }]))]
    pub nat_port: Option<i32>,
    /// Phones that have security associations at one pod; the next gets 503. Default: 1000000.
    #[schemars(range(min = 1))]
    pub max_phones: Option<i32>,
}

/// Runs one pod on each of some nodes, in the node's own network.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct HostNetwork {
    /// The nodes. The core trusts whatever comes from their addresses.
    #[schemars(length(min = 1, max = 64), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub nodes: Vec<Node>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Node {
    /// The name of the Node.
    #[schemars(length(max = 253), pattern("^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
    /// Its InternalIP, at which phones reach the pod. The network policies let it in.
    #[schemars(length(max = 45), extend("x-kubernetes-validations" = [
        {"rule": "isIP(self)", "message": "must be an IP address"},
    ]))]
    pub address: String,
}

/// Runs one pod, with a second interface from Multus.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Attachment {
    /// A NetworkAttachmentDefinition that has the capability `ips`, and routes to the phones.
    #[schemars(length(max = 63), pattern("^[a-z0-9]([-a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
    /// Its namespace. Default: the core's.
    #[schemars(length(max = 63), pattern("^[a-z0-9]([-a-z0-9]*[a-z0-9])?$"))]
    pub namespace: Option<String>,
    /// The pod's address with its prefix length, such as 192.0.2.10/24: one of each IP family at most.
    #[schemars(length(min = 1, max = 2), inner(length(max = 49)), extend("x-kubernetes-validations" = [
        {
            "rule": "self.all(it, it.matches('^[^/]+/[0-9]+$') && isIP(it.split('/')[0]) && \
                     int(it.split('/')[1]) <= (it.contains(':') ? 128 : 32))",
            "message": "each must be an address with its prefix length, such as 192.0.2.10/24",
        },
        {
            "rule": "size(self) < 2 || self[0].contains(':') != self[1].contains(':')",
            "message": "must be one IPv4 address and one IPv6 address at most",
        },
    ]))]
    pub addresses: Vec<String>,
}

impl Attachment {
    pub fn ips(&self) -> impl Iterator<Item = &str> {
        self.addresses.iter().filter_map(|address| address.split('/').next())
    }
}

impl Ipsec {
    /// Empty unless the pods are on the host network.
    pub fn nodes(&self) -> &[Node] {
        self.host_network.as_ref().map_or(&[], |host| &host.nodes)
    }

    /// One pod for each address. A replacement pod then always gets the address that was freed.
    pub fn replicas(&self) -> usize {
        self.nodes().len().max(1)
    }

    /// Where phones send their first REGISTER, as HOST:PORT.
    pub fn sip_addresses(&self) -> Vec<String> {
        let ips = self.nodes().iter().map(|node| node.address.as_str());
        let ips = ips.chain(self.attachment.iter().flat_map(Attachment::ips));
        let host = |ip: &str| if ip.contains(':') { format!("[{ip}]") } else { ip.to_owned() };
        ips.map(|ip| format!("{}:{}", host(ip), port::SIP)).collect()
    }
}

/// A pair of algorithms, as the P-CSCF's `--ipsec-algorithms` takes it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Suite(pub String);

impl JsonSchema for Suite {
    fn schema_name() -> Cow<'static, str> {
        "Suite".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "enum": [
            "null/aes-gcm",
            "hmac-sha-1-96/aes-cbc",
            "hmac-md5-96/aes-cbc",
            "hmac-sha-1-96/des-ede3-cbc",
            "hmac-md5-96/des-ede3-cbc",
            "aes-gmac/null",
            "hmac-sha-1-96/null",
            "hmac-md5-96/null",
        ]})
    }
}

/// SIP over TLS, on a further port of the Service.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tls {
    /// A Secret with `tls.crt` and `tls.key`. A renewal restarts no pod.
    #[schemars(length(max = 253), pattern("^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub secret_name: String,
    /// The Service's port.
    #[serde(default = "number::<5061>")]
    #[schemars(range(min = 1, max = 65535))]
    pub port: i32,
    /// The port on every node, if the Service's type has one. Default: Kubernetes picks one.
    #[schemars(range(min = 1, max = 65535))]
    pub node_port: Option<i32>,
}
