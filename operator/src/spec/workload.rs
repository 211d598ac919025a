//! What every role has in common: how many pods, how large, and where.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Affinity, ResourceRequirements, Toleration, TopologySpreadConstraint};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Workload {
    /// How many pods. Ignored while any HorizontalPodAutoscaler targets the Deployment, unless it is a pool's 0.
    /// Default: 1.
    #[schemars(range(min = 1, max = 1000))]
    pub replicas: Option<i32>,
    pub autoscaling: Option<Autoscaling>,
    /// An image for these pods alone. Default: `spec.image`.
    #[schemars(length(min = 1))]
    pub image: Option<String>,
    /// Threads that do the work; more replicas are cheaper than more threads. Default: 1.
    #[schemars(range(min = 1, max = 256))]
    pub threads: Option<i32>,
    #[serde(flatten)]
    pub pod: Pod,
}

impl Workload {
    /// No pod is wanted, whatever an autoscaler says.
    pub fn is_off(&self) -> bool {
        self.replicas == Some(0)
    }
}

/// Lets a HorizontalPodAutoscaler choose the number of pods by their use of CPU.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "self.minReplicas <= self.maxReplicas", "message": "minReplicas must not be above maxReplicas"},
]))]
pub struct Autoscaling {
    /// The fewest pods.
    #[serde(default = "number::<1>")]
    #[schemars(range(min = 1, max = 1000))]
    pub min_replicas: i32,
    /// The most pods.
    #[schemars(range(min = 1, max = 1000))]
    pub max_replicas: i32,
    /// The use of CPU to aim for, in percent of `resources.requests.cpu`.
    #[serde(default = "number::<70>", rename = "targetCPUUtilizationPercentage")]
    #[schemars(range(min = 1))]
    pub target_cpu: i32,
}

pub(super) fn number<const N: i32>() -> i32 {
    N
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Pod {
    /// As in a container. Default: requests of 50m CPU and 64Mi memory, and no limits.
    pub resources: Option<ResourceRequirements>,
    /// As in a Pod.
    pub node_selector: Option<BTreeMap<String, String>>,
    /// As in a Pod.
    pub affinity: Option<Affinity>,
    /// As in a Pod.
    pub tolerations: Option<Vec<Toleration>>,
    /// As in a Pod; one without a labelSelector counts these pods. Default: prefer different nodes and zones.
    pub topology_spread_constraints: Option<Vec<TopologySpreadConstraint>>,
    /// As in a Pod.
    pub priority_class_name: Option<String>,
    /// More labels for the pods. The operator's own win.
    pub pod_labels: Option<BTreeMap<String, String>>,
    /// More annotations for the pods.
    pub pod_annotations: Option<BTreeMap<String, String>>,
}
