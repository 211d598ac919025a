//! What only one role has.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::workload::number;
use super::{Cidr, Ipsec, NextHop, Node, Tls, Workload};

/// The P-CSCF, the border that phones talk to.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "!has(self.ipsec) || !(has(self.replicas) || has(self.autoscaling))",
        "message": "with ipsec there is one pod for each node, or one for the attachment: leave out replicas and \
                    autoscaling",
    },
    {
        "rule": "!has(self.ipsec) || !has(self.ipsec.attachment) || !has(self.podAnnotations) || \
                 !('k8s.v1.cni.cncf.io/networks' in self.podAnnotations)",
        "message": "ipsec.attachment writes the annotation k8s.v1.cni.cncf.io/networks: leave it out of podAnnotations",
    },
    {
        "rule": "!has(self.tls) || self.tls.port != self.service.port",
        "message": "tls.port must differ from service.port",
    },
    {
        "rule": "!has(self.tls) || !has(self.tls.nodePort) || self.service.type != 'ClusterIP'",
        "message": "tls.nodePort needs the service.type NodePort or LoadBalancer",
    },
    {
        "rule": "!has(self.emergencyUnregistered) || !self.emergencyUnregistered || has(self.emergencyRoute)",
        "message": "emergencyUnregistered needs emergencyRoute",
    },
]))]
pub struct Pcscf {
    #[serde(flatten)]
    pub workload: Workload,
    /// The Service through which phones reach the P-CSCF, by UDP and TCP.
    #[serde(default)]
    pub service: Exposure,
    pub ipsec: Option<Ipsec>,
    pub tls: Option<Tls>,
    /// The address that phones know, as HOST or HOST:PORT. Default: the pod's own.
    #[schemars(length(max = 260), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^([A-Za-z0-9]([-.A-Za-z0-9]*[A-Za-z0-9])?|\\\\[[0-9A-Fa-f:.]+\\\\])(:[0-9]{1,5})?$')",
        "message": "must be HOST or HOST:PORT, with an IPv6 address in brackets",
    }]))]
    pub advertise: Option<String>,
    /// The name of this network in P-Visited-Network-ID and orig-ioi. Default: the domain.
    #[schemars(length(max = 253), pattern("^[ -~]+$"))]
    pub visited_network_id: Option<String>,
    /// A phone behind NAT that does not use outbound is bound to its port, or refused with 421. Default: bind.
    pub nat_without_outbound: Option<NatWithoutOutbound>,
    /// How often a UDP phone behind NAT that does not use outbound is sent an OPTIONS; 0 is never. Default: 20.
    #[schemars(range(min = 0, max = 1800))]
    pub nat_keep_alive_seconds: Option<i32>,
    /// How often a phone that uses outbound over UDP is told to send a keep-alive. Default: 25.
    #[schemars(range(min = 1, max = 1800))]
    pub flow_timer_seconds: Option<i32>,
    /// The same over TCP. Default: 120.
    #[schemars(range(min = 1, max = 1800))]
    pub tcp_flow_timer_seconds: Option<i32>,
    /// The fixed line that each network of phones is on, for NASS-IMS bundled authentication. The longest prefix wins.
    #[schemars(length(max = 4096), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["network"]))]
    pub access_lines: Option<Vec<AccessLine>>,
    /// How it learns that the network has ended or changed a registration. Absent: its Path implies a subscription to the
    /// reg event, and it sends a SUBSCRIBE only if the S-CSCF does not grant that. True: it always sends one. False: it
    /// does not subscribe, and is not told.
    pub watch_registrations: Option<bool>,
    /// Where emergency requests go, such as `sip:ecscf.example.net`. Default: they get 380.
    pub emergency_route: Option<NextHop>,
    /// The numbers that mean urn:service:sos. Default: "112" and "911".
    #[schemars(length(min = 1, max = 64), inner(pattern("^[+]?[0-9*#]{1,15}$")))]
    pub emergency_numbers: Option<Vec<String>>,
    /// Whether the emergency route also takes the calls of phones that are not registered, and roamers' emergency
    /// registrations are accepted. It needs emergencyRoute. Default: false.
    pub emergency_unregistered: Option<bool>,
    /// What the emergency route gets as the Request-URI: the `urn`, or the dialled `number`. Default: urn.
    pub emergency_request_uri: Option<EmergencyRequestUri>,
    /// Whether new attempts get 503 with Retry-After when the core cannot keep up. Default: true.
    pub overload_control: Option<bool>,
    /// How long phones' datagrams may wait in a storm, to be taken together for less CPU; 0 is never. Default: 10.
    #[schemars(range(min = 0, max = 50))]
    pub gather_milliseconds: Option<i32>,
    /// Wrong passwords in a minute from one address or /64; 0 sets no limit. Default: 30.
    #[schemars(range(min = 0))]
    pub source_auth_failures: Option<i32>,
}

impl Pcscf {
    /// The nodes whose own network the pods are in. Empty if they are in the pod network.
    pub fn host_nodes(&self) -> &[Node] {
        self.ipsec.as_ref().map_or(&[], Ipsec::nodes)
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum NatWithoutOutbound {
    Bind,
    Refuse,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum EmergencyRequestUri {
    Urn,
    Number,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct AccessLine {
    /// The phones' addresses.
    pub network: Cidr,
    /// The access technology.
    pub kind: LineKind,
    /// The line identifier, as in a subscriber's `line_id`: printable ASCII without a comma.
    #[schemars(length(max = 128), pattern("^[ -+.-~-]+$"))]
    pub line: String,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LineKind {
    Dsl,
    Eth,
    Fiber,
}

impl AccessLine {
    /// As the P-CSCF's `--access-line` takes it.
    pub fn setting(&self) -> String {
        let kind = match self.kind {
            LineKind::Dsl => "dsl",
            LineKind::Eth => "eth",
            LineKind::Fiber => "fiber",
        };
        format!("{}={kind}:{}", self.network.0, self.line)
    }
}

/// The I-CSCF, which finds each user's S-CSCF.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Icscf {
    #[serde(flatten)]
    pub workload: Workload,
    /// Whether any REGISTER whose S-CSCF has failed goes to another, and not only an unprotected one.
    /// Default: `spec.restoration.enabled`.
    pub restoration: Option<bool>,
    /// Whether it hides the topology: it tops the Service-Route, and inner names leave encrypted. Default: false.
    pub thig: Option<bool>,
    /// Creates the Service CORE-trunks, through which trunks call in. Default: none.
    pub service: Option<Exposure>,
}

/// A Service for SIP, by UDP and TCP.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "self.type != 'ClusterIP' || !(has(self.nodePort) || has(self.externalTrafficPolicy))",
        "message": "nodePort and externalTrafficPolicy need the type NodePort or LoadBalancer",
    },
    {
        "rule": "self.type == 'LoadBalancer' || !(has(self.loadBalancerClass) || has(self.loadBalancerSourceRanges))",
        "message": "loadBalancerClass and loadBalancerSourceRanges need the type LoadBalancer",
    },
]))]
pub struct Exposure {
    /// As in a Service.
    #[serde(rename = "type")]
    pub type_: ServiceType,
    /// The Service's port.
    #[schemars(range(min = 1, max = 65535))]
    pub port: i32,
    /// The port on every node. Default: Kubernetes picks one.
    #[schemars(range(min = 1, max = 65535))]
    pub node_port: Option<i32>,
    /// Default: Local, because Cluster hides the sender's address, by which phones and trunks are known.
    pub external_traffic_policy: Option<TrafficPolicy>,
    /// As in a Service.
    pub load_balancer_class: Option<String>,
    /// As in a Service.
    #[schemars(length(max = 256))]
    pub load_balancer_source_ranges: Option<Vec<Cidr>>,
    /// Annotations for the Service, such as a load balancer's settings.
    pub annotations: Option<BTreeMap<String, String>>,
}

impl Default for Exposure {
    fn default() -> Self {
        Self {
            type_: ServiceType::ClusterIP,
            port: 5060,
            node_port: None,
            external_traffic_policy: None,
            load_balancer_class: None,
            load_balancer_source_ranges: None,
            annotations: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ServiceType {
    ClusterIP,
    NodePort,
    LoadBalancer,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub enum TrafficPolicy {
    Local,
    Cluster,
}

/// The S-CSCFs, which are the registrars.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Scscf {
    /// Each pool is one S-CSCF to the HSS, and any of its replicas continues what another began.
    #[schemars(length(min = 1, max = 32), extend(
        "x-kubernetes-list-type" = "map",
        "x-kubernetes-list-map-keys" = ["name"],
        "x-kubernetes-validations" = [{
            "rule": "self.exists(pool, pool.weight > 0 && !(has(pool.drain) && pool.drain) && \
                     !(has(pool.replicas) && pool.replicas == 0))",
            "message": "at least one pool needs a weight above 0, replicas and no drain, or no new user could register",
        }],
    ))]
    pub pools: Vec<Pool>,
}

impl Default for Scscf {
    fn default() -> Self {
        Self { pools: vec![Pool::named(Pool::DEFAULT)] }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Pool {
    /// Gives the S-CSCF name `sip:NAME.scscf.DOMAIN`, or `sip:scscf.DOMAIN` for `default`.
    #[schemars(length(max = 20), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')",
        "message": "must be lower-case letters, digits and inner hyphens",
    }]))]
    pub name: String,
    /// What the pool can do (TS 29.228 §6.7). A user goes to a pool with all the subscription's mandatory ones.
    #[schemars(length(max = 64), inner(range(max = 4_294_967_295_u32)), extend("x-kubernetes-list-type" = "set"))]
    pub capabilities: Option<Vec<u32>>,
    /// Its share of new users among the pools that fit equally well. At 0 it keeps its users and gets no more.
    #[serde(default = "number::<1>")]
    #[schemars(range(min = 0, max = 65535))]
    pub weight: i32,
    /// Moves its users to other pools, and then stops its pods. Default: false.
    pub drain: Option<bool>,
    /// The Service through which application servers and trunks reach any ready replica. Default: a ClusterIP.
    pub service: Option<Exposure>,
    /// The address that they are given for it, as HOST or HOST:PORT. Default: the Service's name in the cluster.
    #[schemars(
        length(max = 260),
        pattern("^([A-Za-z0-9]([-.A-Za-z0-9]*[A-Za-z0-9])?|\\[[0-9A-Fa-f:.]+\\])(:[0-9]{1,5})?$")
    )]
    pub address: Option<String>,
    #[serde(flatten)]
    pub workload: Workload,
}

impl Pool {
    pub const DEFAULT: &str = "default";

    pub fn named(name: &str) -> Self {
        let (name, workload) = (name.into(), Workload::default());
        Self { name, capabilities: None, weight: 1, drain: None, service: None, address: None, workload }
    }

    /// Whether the spec lets it have new users.
    pub fn takes_users(&self) -> bool {
        self.weight > 0 && self.drain != Some(true) && !self.workload.is_off()
    }

    /// The HSS stores this with each user, so the formula must never change.
    pub fn scscf_name(&self, domain: &str) -> String {
        match self.name.as_str() {
            Self::DEFAULT => format!("sip:scscf.{domain}"),
            name => format!("sip:{name}.scscf.{domain}"),
        }
    }
}

/// The HSS, which holds the subscribers and serves the admin API.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(has(self.sqnInd) ? self.sqnInd : 1) < \
             [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024][has(self.sqnIndBits) ? self.sqnIndBits : 5]",
    "message": "sqnInd (default 1) must fit in sqnIndBits bits (default 5)",
}]))]
pub struct Hss {
    #[serde(flatten)]
    pub workload: Workload,
    /// The IND in every AKA sequence number; choose one that no other HSS uses for the same cards. Default: 1.
    #[schemars(range(min = 0))]
    pub sqn_ind: Option<i32>,
    /// The length of IND on the cards, in bits. Default: 5.
    #[schemars(range(min = 0, max = 10))]
    pub sqn_ind_bits: Option<i32>,
    /// HSSs that run elsewhere. The first whose ranges hold an identity is asked, and the core's own about the rest.
    #[schemars(length(max = 32), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub others: Option<Vec<OtherHss>>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct OtherHss {
    /// What logs call it.
    #[schemars(length(min = 1, max = 63))]
    pub name: String,
    /// Its private and public identities, each as `FIRST-LAST`, `PREFIX*` or `USER`, with or without `@DOMAIN`.
    #[schemars(length(min = 1, max = 64), inner(length(max = 255), pattern("^([^*:@ ]+[*]?|[*])(@[^*:@ ]+)?$")))]
    pub ranges: Vec<String>,
    /// The Cx address of each replica, as HOST:PORT.
    #[schemars(
        length(min = 1, max = 16),
        inner(length(max = 260), pattern("^([-.A-Za-z0-9]+|\\[[0-9A-Fa-f:.]+\\]):[0-9]{1,5}$"))
    )]
    pub addresses: Vec<String>,
}
