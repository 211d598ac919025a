//! The kinds of object that the operator applies, and one such object.

use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use k8s_openapi::api::autoscaling::v2::HorizontalPodAutoscaler;
use k8s_openapi::api::core::v1::{ConfigMap, Service, ServiceAccount};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::api::rbac::v1 as rbac;
use kube::Resource;
use kube::api::{ApiResource, ObjectMeta};
use serde::Serialize;
use serde_json::{Value, json};

use crate::names::{Labels, Owner};

/// A `k8s_openapi` type that the operator applies.
pub trait Child: Resource + Serialize {
    const KIND: Kind;
}

/// Declares the kinds that the operator applies and prunes, each by its type in `k8s_openapi`.
macro_rules! kinds {
    ($($kind:ident: $type:ty,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Kind { $($kind,)* }

        $(impl Child for $type { const KIND: Kind = Kind::$kind; })*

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
            pub fn retyped(self, object: &Value) -> Value {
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

/// An object of any kind, as it is sent to the API server.
#[derive(Clone, Debug, PartialEq)]
pub struct Object {
    pub kind: Kind,
    pub name: String,
    pub manifest: Value,
}

impl Object {
    /// Of the metadata of `object`, only the annotations are kept.
    pub fn new<K: Child>(owner: &Owner, name: String, labels: Labels, mut object: K) -> Self {
        let annotations = object.meta_mut().annotations.take();
        *object.meta_mut() = ObjectMeta { annotations, ..owner.metadata(&name, labels) };
        Self { kind: K::KIND, name, manifest: json!(object) }
    }
}
