//! What the desired objects are computed from.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::object::{Child, Object};
use crate::names::{Owner, Role};
use crate::spec::{ImsCoreSpec, SecretKey};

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
pub struct ClusterState {
    /// A fingerprint of each value that pods take from a Secret at start.
    pub secrets: BTreeMap<SecretKey, String>,
    /// The Deployments that someone else's HorizontalPodAutoscaler targets.
    pub autoscaled: BTreeSet<String>,
}

/// The arguments of `desired_objects`, as its parts use them.
pub struct Input<'a> {
    pub owner: Owner,
    pub spec: &'a ImsCoreSpec,
    pub defaults: &'a Defaults,
    pub cluster: &'a ClusterState,
}

impl Input<'_> {
    /// An object that is named and labelled after a role.
    pub fn role_object(&self, role: Role, object: impl Child) -> Object {
        Object::new(&self.owner, role.name(&self.owner), role.labels(&self.owner), object)
    }
}
