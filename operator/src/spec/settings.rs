//! Settings that pass through to the services. A new one is a field here and a line in `desired::settings`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The registration policy of every S-CSCF pool.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(has(self.minExpiresSeconds) ? self.minExpiresSeconds : 60) <= \
             (has(self.maxExpiresSeconds) ? self.maxExpiresSeconds : 600000)",
    "message": "minExpiresSeconds (default 60) must not be above maxExpiresSeconds (default 600000)",
}]))]
pub struct Registration {
    /// The shortest registration; a phone that asks for less gets 423. Default: 60.
    #[schemars(range(min = 1))]
    pub min_expires_seconds: Option<i32>,
    /// The longest registration; a phone that asks for more gets this. Default: 600000.
    #[schemars(range(min = 1))]
    pub max_expires_seconds: Option<i32>,
    /// The registration of a phone that names no time. Default: 3600.
    #[schemars(range(min = 1))]
    pub default_expires_seconds: Option<i32>,
    /// Contacts that one private identity may have in an implicit set; one more replaces the oldest. Default: 10.
    #[schemars(range(min = 1, max = 16))]
    pub max_contacts: Option<i32>,
    /// How long a challenge waits for its answer. Default: 240.
    #[schemars(range(min = 1))]
    pub reg_await_auth_seconds: Option<i32>,
    /// How long a Digest phone may refresh with its last nonce; 0 challenges every REGISTER. Default: 300.
    #[schemars(range(min = 0))]
    pub digest_nonce_lifetime_seconds: Option<i32>,
    /// Whether a 200 gives a Digest phone its next nonce. Default: false.
    pub digest_next_nonce: Option<bool>,
    /// What a wrong Digest response gets: `forbid` is 403, `challenge` another 401. Default: forbid.
    pub wrong_digest: Option<WrongDigest>,
    /// How long a Digest password still works after it was changed. Default: 300.
    #[schemars(range(min = 0))]
    pub old_password_lifetime_seconds: Option<i32>,
    /// A new REGISTER while a challenge is open: `replace` challenges anew, `defer` answers 500 with Retry-After, and
    /// `cap` challenges up to maxChallenges times and then answers 403. Default: replace.
    pub pending_challenge: Option<PendingChallenge>,
    /// Challenges in a row under pendingChallenge `cap` and wrongDigest `challenge`. Default: 3.
    #[schemars(range(min = 1, max = 255))]
    pub max_challenges: Option<i32>,
    /// How long an authentication holds for refreshes that need no challenge; 0 checks every one. Default: 86400.
    #[schemars(range(min = 0))]
    pub reauthenticate_after_seconds: Option<i32>,
    /// How long a phone that is told to authenticate again has to do so. Default: 60.
    #[schemars(range(min = 1))]
    pub reauthentication_time_seconds: Option<i32>,
    /// Whether the HSS is asked to keep a user's S-CSCF name at deregistration. Default: false.
    pub keep_scscf_name: Option<bool>,
    /// Subscriptions to the reg event of one implicit set, for each of phones, P-CSCFs and servers. Default: 16.
    #[schemars(range(min = 1, max = 32))]
    pub max_watchers: Option<i32>,
    /// How long `ims why` remembers a phone's last attempts; 0 keeps none. Default: 86400.
    #[schemars(range(min = 0))]
    pub history_seconds: Option<i32>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum WrongDigest {
    Forbid,
    Challenge,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum PendingChallenge {
    Replace,
    Defer,
    Cap,
}

/// Trust and limits of the three CSCFs.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Sip {
    /// Networks that may send into the core, besides its own CSCFs. The network policies let them in.
    #[schemars(length(max = 256))]
    pub trusted_peers: Option<Vec<Cidr>>,
    /// Header lines in a message; a request with more gets 400. Default: 128.
    #[schemars(range(min = 32, max = 1024))]
    pub max_headers: Option<i32>,
    /// Requests in progress at one address of a pod; the next gets 503. Default: 20000.
    #[schemars(range(min = 1))]
    pub max_transactions: Option<i32>,
    /// TCP connections accepted at one address of a pod; the next is closed. Default: 10000.
    #[schemars(range(min = 1))]
    pub max_connections: Option<i32>,
    /// How long a TCP peer may take to finish a message that it began. Default: 10.
    #[schemars(range(min = 1))]
    pub message_timeout_seconds: Option<i32>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("maxLength" = 49, "x-kubernetes-validations" = [
    {"rule": "isCIDR(self)", "message": "must be a network such as 192.0.2.0/24 or 2001:db8::1/128"},
]))]
pub struct Cidr(pub String);

/// What a pod does when it is told to stop. Its grace period is the sum of these and 5 seconds.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Drain {
    /// How long it goes on taking requests while its peers learn that it is leaving.
    #[schemars(range(min = 0, max = 3600))]
    pub delay_seconds: i32,
    /// After that, how long it waits for the requests in hand. SIP's timers B and F are 32 seconds.
    #[schemars(range(min = 0, max = 3600))]
    pub timeout_seconds: i32,
}

impl Default for Drain {
    fn default() -> Self {
        Self { delay_seconds: 5, timeout_seconds: 32 }
    }
}

/// The logs of the four roles.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Log {
    /// A level, or a list such as `warn,ims_scscf=debug`. `debug` has a line for each request. Default: info.
    #[schemars(length(max = 1024), extend("x-kubernetes-validations" = [{
        "rule": "(self + ',').matches('^(([a-z0-9_:]+=)?(off|error|warn|info|debug|trace),)+$')",
        "message": "must be off, error, warn, info, debug or trace, or a list such as warn,ims_scscf=debug",
    }]))]
    pub level: Option<String>,
    /// How lines are written. Default: json.
    pub format: Option<LogFormat>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Json,
    Text,
}

/// Traces: one REGISTER is one trace through the four roles.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tracing {
    /// An OTLP/gRPC collector, such as `http://jaeger:4317`. Default: no traces.
    #[schemars(length(max = 512), extend("x-kubernetes-validations" = [
        {"rule": "self.startsWith('http://') && isURL(self)", "message": "must be a URL such as http://jaeger:4317"},
    ]))]
    pub endpoint: Option<String>,
    /// The share of requests to trace, from 0 to 1. Default: 0.01.
    #[schemars(range(min = 0, max = 1))]
    pub sampling: Option<f64>,
    /// Where a browser finds Jaeger, such as `http://localhost:16686`, so that `ims why` can link to traces.
    #[schemars(length(max = 512), pattern(r"^https?://[A-Za-z0-9.-]+(:[0-9]+)?(/[A-Za-z0-9._~/-]*)?$"))]
    pub ui_url: Option<String>,
}
