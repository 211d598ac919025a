//! The `ImsCore` resource. Its doc comments are what `kubectl explain` prints, and its rules run in the API server.
//!
//! A setting of the services is optional here and has no default of its own: when it is absent, the service decides.

#![expect(clippy::duplicated_attributes, reason = "several print columns have the same type")]

mod access;
mod calls;
mod redis;
mod restoration;
mod roles;
mod settings;
mod status;
mod workload;

pub use access::{Attachment, HostNetwork, Ipsec, Node, Suite, Tls};
pub use calls::{Calls, NextHop, Trunk};
use k8s_openapi::api::core::v1::LocalObjectReference;
use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use kube::CustomResource;
pub use redis::{Fsync, Redis, SecretKey, Storage, Store};
pub use restoration::{Emptying, Health, Intent, PoolStatus, Restoration};
pub use roles::{AccessLine, Exposure, Hss, Icscf, OtherHss, Pcscf, Pool, Scscf, ServiceType, TrafficPolicy};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use settings::{Cidr, Drain, Log, Registration, Sip, Tracing};
pub use status::{Counts, ImsCoreStatus, WorkloadStatus};
pub use workload::{Autoscaling, Pod, Workload};

/// What the core should be. Only `domain` is required.
#[derive(CustomResource, Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "kube-ims.io",
    version = "v1alpha1",
    kind = "ImsCore",
    namespaced,
    shortname = "ims",
    status = "ImsCoreStatus",
    doc = "An IMS core: P-CSCF, I-CSCF, S-CSCF pools and HSS, with their stores.",
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].reason"),
    printcolumn(name = "Registered", type_ = "integer", json_path = ".status.registered"),
    printcolumn(name = "Subscribers", type_ = "integer", json_path = ".status.subscribers"),
    printcolumn(name = "P-CSCF", type_ = "string", json_path = ".status.pcscfAddress"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Domain", type_ = "string", json_path = ".spec.domain", priority = "1"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Ready')].message",
        priority = "1"
    )
)]
#[serde(rename_all = "camelCase")]
pub struct ImsCoreSpec {
    /// The home network's domain, which is also the realm. It cannot change.
    #[schemars(length(max = 200), extend("x-kubernetes-validations" = [
        {
            "rule": "self.matches('^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?([.][a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)*$')",
            "message": "must be a DNS name in lower case, such as ims.example.net",
        },
        {"rule": "self == oldSelf", "message": "cannot change: identities and password hashes are made from it"},
    ]))]
    pub domain: String,
    /// The image of the four roles. Default: the operator's `--image`.
    #[schemars(length(min = 1))]
    pub image: Option<String>,
    /// When the kubelet pulls the images, Redis's too.
    pub image_pull_policy: Option<PullPolicy>,
    /// Secrets with the credentials for pulling them.
    pub image_pull_secrets: Option<Vec<LocalObjectReference>>,
    #[serde(default)]
    pub pcscf: Pcscf,
    #[serde(default)]
    pub icscf: Icscf,
    #[serde(default)]
    pub scscf: Scscf,
    #[serde(default)]
    pub hss: Hss,
    #[serde(default)]
    pub redis: Redis,
    #[serde(default)]
    pub registration: Registration,
    #[serde(default)]
    pub restoration: Restoration,
    #[serde(default)]
    pub calls: Calls,
    #[serde(default)]
    pub sip: Sip,
    #[serde(default)]
    pub drain: Drain,
    #[serde(default)]
    pub log: Log,
    #[serde(default)]
    pub tracing: Tracing,
    #[serde(default)]
    pub network_policy: NetworkPolicy,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub enum PullPolicy {
    Always,
    IfNotPresent,
    Never,
}

/// Who may connect to the core's pods. Cx, Redis and SIP between the CSCFs are open only to the roles that use them.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct NetworkPolicy {
    /// Whether to create NetworkPolicies.
    pub enabled: bool,
    /// Who may reach the admin API. Include the operator, which counts and moves users there. Default: anyone.
    #[schemars(length(min = 1))]
    pub admin_from: Option<Vec<NetworkPolicyPeer>>,
    /// Who may read the metrics and the probes. Include the operator, or the status can miss an outage. Default: anyone.
    #[schemars(length(min = 1))]
    pub metrics_from: Option<Vec<NetworkPolicyPeer>>,
}

impl Default for NetworkPolicy {
    fn default() -> Self {
        Self { enabled: true, admin_from: None, metrics_from: None }
    }
}
