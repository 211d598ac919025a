//! The objects that a core should have. Equal input gives equal objects, so none of this needs a cluster.
//!
//! Secrets and volumes are not here, because they are never simply applied. The directory has its own loop.

mod input;
mod ipsec;
mod network_policy;
mod object;
mod parts;
mod pod;
mod rbac;
mod redis;
mod role;
mod service;
mod settings;
#[cfg(test)]
mod tests;

use self::input::Input;
pub use self::input::{ClusterState, Defaults};
pub use self::object::{Kind, Object};
use crate::names::{Owner, RedisInstance, Role};
use crate::spec::ImsCore;

/// In the order of applying.
pub fn desired_objects(core: &ImsCore, defaults: &Defaults, cluster: &ClusterState) -> Vec<Object> {
    let input = &Input { owner: Owner::of(core), spec: &core.spec, defaults, cluster };
    let mut objects = Vec::from(rbac::directory_reader(input));
    objects.extend(RedisInstance::managed(input.spec).flat_map(|instance| redis::objects(input, instance)));
    objects.extend(Role::all(input.spec).flat_map(|role| role::objects(input, role)));
    objects.extend(service::objects(input));
    if input.spec.network_policy.enabled {
        objects.extend(network_policy::objects(input));
    }
    objects.sort_by_key(|object| object.kind);
    objects
}
