//! Where the core keeps its records.

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Pod;

/// The two stores. By default they share one persistent Redis that the operator runs.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.keyPrefix) ? has(oldSelf.keyPrefix) && self.keyPrefix == oldSelf.keyPrefix \
             : !has(oldSelf.keyPrefix)",
    "message": "keyPrefix cannot change: the core would lose sight of its records",
}]))]
pub struct Redis {
    /// The store of keys, sequence numbers and profiles.
    #[serde(default)]
    pub subscribers: Store,
    /// The store of challenges and bindings; `{}` gives it a Redis of its own. Default: the subscribers' Redis.
    pub state: Option<Store>,
    /// The image of a Redis that the operator runs. Default: the operator's `--redis-image`.
    #[schemars(length(min = 1))]
    pub image: Option<String>,
    /// What every key starts with, so that cores can share a Redis. It cannot change. Default: `NAMESPACE.NAME`.
    #[schemars(length(max = 128), pattern("^[-._A-Za-z0-9]+$"))]
    pub key_prefix: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.urlSecret) || !(has(self.storage) || has(self.fsync) || has(self.resources))",
    "message": "storage, fsync and resources are for a Redis that the operator runs, \
                and urlSecret names an external one",
}]))]
pub struct Store {
    /// Use an external Redis, whose URL (`redis://:PASSWORD@HOST:6379`) is in this Secret.
    pub url_secret: Option<SecretKey>,
    pub storage: Option<Storage>,
    /// When writes reach the disk. With EverySecond, a node that dies takes the last second along. Default: Always.
    pub fsync: Option<Fsync>,
    #[serde(flatten)]
    pub pod: Pod,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct SecretKey {
    /// A Secret in the core's namespace.
    #[schemars(length(max = 253), pattern("^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
    /// The key in it.
    #[serde(default = "url")]
    #[schemars(length(max = 253), pattern("^[-._A-Za-z0-9]+$"))]
    pub key: String,
}

fn url() -> String {
    "url".into()
}

/// The volume, which outlives the core.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Storage {
    /// A whole number of Mi, Gi or Ti. A larger one grows the volume; a smaller one leaves it. Default: 1Gi.
    #[schemars(with = "Option<String>", pattern("^[1-9][0-9]{0,5}[MGT]i$"))]
    pub size: Option<Quantity>,
    /// The class of a new volume; an existing one keeps its own. Default: the cluster's default class.
    pub storage_class_name: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub enum Fsync {
    #[default]
    Always,
    EverySecond,
}
