//! What the operator reports.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::PoolStatus;

/// What the operator last saw.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ImsCoreStatus {
    /// The generation that this status describes; -1 until an operator has seen the core.
    pub observed_generation: i64,
    /// Ready: the rollout is complete and a phone can register. Reconciling: on its way. Stalled: it needs help.
    /// Emptying: a pool's users are being moved. NoFitPool: some have nowhere to go.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// Where phones reach the core: with IPsec each pod's own address, or else the load balancer's, or else the
    /// Service's cluster address.
    pub pcscf_address: Option<String>,
    #[serde(flatten)]
    pub counts: Counts,
    /// The pods of each Deployment and StatefulSet.
    pub workloads: Vec<WorkloadStatus>,
    /// The S-CSCF pools, with those that have left the spec and are not yet gone.
    pub pools: Vec<PoolStatus>,
}

impl Default for ImsCoreStatus {
    fn default() -> Self {
        Self {
            observed_generation: -1,
            conditions: Vec::new(),
            pcscf_address: None,
            counts: Counts::default(),
            workloads: Vec::new(),
            pools: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Counts {
    /// Subscribers, when the HSS last answered.
    pub subscribers: Option<i64>,
    /// Registered subscribers, when the HSS last answered.
    pub registered: Option<i64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct WorkloadStatus {
    /// The name of the Deployment or StatefulSet.
    pub name: String,
    /// Pods wanted.
    pub replicas: i32,
    /// Pods that are ready.
    pub ready: i32,
}
