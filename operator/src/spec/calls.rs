//! The settings of calls and messages: numbers, trunks and application servers.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Cidr;

/// How calls and messages are routed.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Calls {
    /// Where numbers and domains that are not ours go. The longest match is tried first, and equal ones in order.
    #[schemars(length(max = 256))]
    pub trunks: Option<Vec<Trunk>>,
    /// Networks that may call in, besides the trunks whose URI has an IP address. The network policies let them in.
    #[schemars(length(max = 256))]
    pub trunk_peers: Option<Vec<Cidr>>,
    /// Makes national numbers of 7 digits or more global when they are dialled, imported or searched for, such as "44".
    #[schemars(pattern("^[+]?[1-9][0-9]{0,2}$"))]
    pub country_code: Option<String>,
    /// What is dialled before a national number; may be empty. Default: "0".
    #[schemars(pattern("^[0-9]{0,8}$"))]
    pub national_prefix: Option<String>,
    /// What is dialled in place of +; may be empty. Default: "00".
    #[schemars(pattern("^[0-9]{0,8}$"))]
    pub international_prefix: Option<String>,
    /// How long a call may ring after its last provisional response. Default: 240.
    #[schemars(range(min = 1))]
    pub ring_time_seconds: Option<i32>,
    /// Whether a Digest user without TLS gets 407 for each request outside a dialog. Default: false.
    pub proxy_authentication: Option<bool>,
    /// How long an application server or a trunk may be silent before it counts as failed. Default: 2.
    #[schemars(range(min = 1, max = 30))]
    pub server_timeout_seconds: Option<i32>,
    /// The network ends a call that has lasted this long. Default: 43200.
    #[schemars(range(min = 1))]
    pub max_call_time_seconds: Option<i32>,
    /// Calls that one private identity may have at once. Default: 100.
    #[schemars(range(min = 1, max = 1000))]
    pub max_calls: Option<i32>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Trunk {
    /// "+PREFIX", "+" for every global number, the start of a short code, a domain, or "*" for every foreign domain.
    #[serde(rename = "match")]
    #[schemars(
        length(max = 253),
        pattern("^([+][0-9]*|[0-9*#]+|([A-Za-z0-9][-A-Za-z0-9]*[.])*[A-Za-z][-A-Za-z0-9]*)$")
    )]
    pub serves: String,
    pub uri: NextHop,
}

/// A SIP URI without a user, such as `sip:192.0.2.10` or `sip:sbc.example:5080;transport=tcp`.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(extend(
    "maxLength" = 300,
    "pattern" = "^sip:([A-Za-z0-9][-.A-Za-z0-9]*|\\[[0-9A-Fa-f:.]+\\])(:[0-9]{1,5})?(;[-.A-Za-z0-9_]+(=[-.A-Za-z0-9_+]+)?)*$",
))]
pub struct NextHop(pub String);

impl Trunk {
    /// As `--trunk` takes it.
    pub fn setting(&self) -> String {
        format!("{}={}", self.serves, self.uri.0)
    }
}

impl NextHop {
    /// Its host, if that is an address.
    pub fn ip(&self) -> Option<IpAddr> {
        let rest = self.0.strip_prefix("sip:")?;
        let host = match rest.strip_prefix('[') {
            Some(bracketed) => bracketed.split(']').next(),
            None => rest.split([':', ';']).next(),
        };
        host?.parse().ok()
    }
}
