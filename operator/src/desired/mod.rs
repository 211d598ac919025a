//! The objects that a core should have. Equal input gives equal objects, so none of this needs a cluster.
//!
//! Objects are written as JSON, which reads like the manifests they stand for; a null field is left out. Secrets and
//! volumes are not here, because they are never simply applied, and the directory has its own loop.

mod access;
mod ipsec;
mod network;
mod pod;
mod redis;
mod role;
mod settings;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use k8s_openapi::api::autoscaling::v2::HorizontalPodAutoscaler;
use k8s_openapi::api::core::v1::{ConfigMap, Service, ServiceAccount};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::api::rbac::v1 as rbac;
use kube::api::ApiResource;
use serde_json::{Value, json};

use crate::json::without_nulls;
use crate::names::{Labels, Owner, Redis, Role};
use crate::spec::{ImsCore, ImsCoreSpec, SecretKey};

/// What the operator decides for every core.
#[derive(Clone, Debug)]
pub struct Defaults {
    pub image: String,
    pub redis_image: String,
    /// The unspecified address of the cluster's IP family.
    pub wildcard: IpAddr,
}

/// What the objects depend on in the cluster.
#[derive(Clone, Debug, Default)]
pub struct Surroundings {
    /// A fingerprint of each value that pods take from a Secret at start.
    pub secrets: BTreeMap<SecretKey, String>,
    /// The Deployments that someone else's HorizontalPodAutoscaler targets.
    pub autoscaled: BTreeSet<String>,
}

/// Declares the kinds that the operator applies and prunes, each by its type in `k8s_openapi`.
macro_rules! kinds {
    ($($kind:ident: $type:ty,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Kind { $($kind,)* }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$kind,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$kind => stringify!($kind),)* }
            }

            pub fn resource(self) -> ApiResource {
                match self { $(Self::$kind => ApiResource::erase::<$type>(&()),)* }
            }

            /// What is left of an object after it was read as its type, which drops a misspelt field.
            #[cfg(test)]
            fn retyped(self, object: &Value) -> Value {
                match self { $(Self::$kind => json!(serde_json::from_value::<$type>(object.clone()).unwrap()),)* }
            }
        }
    };
}

// In the order of applying: what a pod needs comes before the pod.
kinds! {
    NetworkPolicy: NetworkPolicy,
    ServiceAccount: ServiceAccount,
    Role: rbac::Role,
    RoleBinding: rbac::RoleBinding,
    ConfigMap: ConfigMap,
    Service: Service,
    StatefulSet: StatefulSet,
    Deployment: Deployment,
    PodDisruptionBudget: PodDisruptionBudget,
    HorizontalPodAutoscaler: HorizontalPodAutoscaler,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Object {
    pub kind: Kind,
    pub name: String,
    pub manifest: Value,
}

impl Object {
    /// `fields` is the manifest without its type; of its metadata, only the annotations are kept.
    pub fn new(owner: &Owner, kind: Kind, name: String, labels: Labels, mut fields: Value) -> Self {
        let annotations = fields["metadata"]["annotations"].take();
        fields["apiVersion"] = json!(kind.resource().api_version);
        fields["kind"] = json!(kind.name());
        fields["metadata"] = json!(owner.metadata(&name, labels));
        fields["metadata"]["annotations"] = annotations;
        Self { kind, name, manifest: without_nulls(fields) }
    }
}

/// The arguments of `desired_objects`, as its parts use them.
struct Input<'a> {
    owner: Owner,
    spec: &'a ImsCoreSpec,
    defaults: &'a Defaults,
    surroundings: &'a Surroundings,
}

impl Input<'_> {
    /// An object that is named and labelled after a role.
    fn role_object(&self, kind: Kind, role: Role, fields: Value) -> Object {
        Object::new(&self.owner, kind, role.name(&self.owner), role.labels(&self.owner), fields)
    }
}

/// In the order of applying.
pub fn desired_objects(core: &ImsCore, defaults: &Defaults, surroundings: &Surroundings) -> Vec<Object> {
    let input = &Input { owner: Owner::of(core), spec: &core.spec, defaults, surroundings };
    let mut objects = Vec::from(access::directory_reader(input));
    objects.extend(Redis::managed(input.spec).flat_map(|instance| redis::objects(input, instance)));
    objects.extend(Role::all(input.spec).flat_map(|role| role::objects(input, role)));
    objects.extend(network::services(input));
    if input.spec.network_policy.enabled {
        objects.extend(network::policies(input));
    }
    objects.sort_by_key(|object| object.kind);
    objects
}
