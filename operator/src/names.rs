//! The names and labels of a core's objects, and which objects count as the core's.
//!
//! An object's name is the core's name plus a suffix. No fixed suffix ends in another, a pool's starts with `-scscf-`,
//! and the CRD refuses a core with that part in its name. So two cores never want the same name.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference};
use kube::{Resource, ResourceExt};

use crate::json::fingerprint;
use crate::port;
use crate::spec::{ImsCore, ImsCoreSpec, Pool, SecretKey, Store, Workload};

/// The field manager, the reporter of Events, and the value of the managed-by label.
pub const OPERATOR: &str = "ims-operator";

pub const INSTANCE: &str = "app.kubernetes.io/instance";
pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
pub const COMPONENT: &str = "app.kubernetes.io/component";
pub const POOL: &str = "kube-ims.io/pool";
/// Marks the headless Services whose EndpointSlices make the directory.
pub const IN_DIRECTORY: &str = "kube-ims.io/directory";

/// A Service's name is one DNS label.
const MAX_SERVICE_NAME: usize = 63;

pub type Labels = BTreeMap<String, String>;

/// A core as the owner of other objects.
#[derive(Clone, Debug)]
pub struct Owner {
    pub namespace: String,
    pub name: String,
    pub uid: String,
}

/// A Secret that holds one generated value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    pub suffix: &'static str,
    pub field: &'static str,
}

impl Key {
    pub const ADMIN_TOKEN: Self = Self { suffix: "admin", field: "token" };
    pub const REDIS_PASSWORD: Self = Self { suffix: "redis", field: "password" };
    pub const SEALING: Self = Self { suffix: "sealing-key", field: "key" };
    pub const TOKEN: Self = Self { suffix: "token-key", field: "key" };

    /// Whether stored records depend on it. Such a key cannot be edited, and outlives the core as the volumes do.
    pub fn outlives_core(self) -> bool {
        matches!(self, Self::SEALING | Self::TOKEN)
    }

    pub fn of(self, owner: &Owner) -> SecretKey {
        SecretKey { name: owner.child(self.suffix), key: self.field.into() }
    }
}

pub mod suffix {
    pub const ADMIN: &str = "admin";
    pub const DIRECTORY: &str = "directory";
    /// The service account of the CSCFs, with its Role and RoleBinding.
    pub const CSCF: &str = "cscf";
    pub const CX_CA: &str = "cx-ca";
    pub const CX_SERVER: &str = "cx-server";
    pub const CX_CLIENT: &str = "cx-client";
    pub const TRUNKS: &str = "trunks";
    pub const REDIS: &str = "redis";
    pub const STATE_REDIS: &str = "redis-state";
}

impl Owner {
    pub fn of(core: &ImsCore) -> Self {
        Self {
            namespace: core.namespace().unwrap_or_default(),
            name: core.name_any(),
            uid: core.uid().unwrap_or_default(),
        }
    }

    pub fn child(&self, suffix: &str) -> String {
        format!("{}-{suffix}", self.name)
    }

    /// The Service in front of a pool's replicas. Its name cannot clash, as no pool's name starts with a hyphen.
    pub fn pool_service(&self, pool: &Pool) -> String {
        let named = |pool: &str| self.child(&format!("scscf--{pool}"));
        let plain = Some(named(&pool.name)).filter(|name| name.len() <= MAX_SERVICE_NAME);
        plain.unwrap_or_else(|| named(&fingerprint(&pool.name.as_str().into())))
    }

    pub fn labels(&self) -> Labels {
        let labels = [("app.kubernetes.io/name", "kube-ims"), (INSTANCE, &self.name), (MANAGED_BY, OPERATOR)];
        labels.into_iter().map(|(key, value)| (key.into(), value.into())).collect()
    }

    pub fn selector(&self) -> String {
        format!("{MANAGED_BY}={OPERATOR},{INSTANCE}={}", self.name)
    }

    /// For an object that is deleted with the core. `blockOwnerDeletion` is unset, as it needs more RBAC rights.
    pub fn metadata(&self, name: &str, labels: Labels) -> ObjectMeta {
        let owner = OwnerReference {
            api_version: ImsCore::api_version(&()).into(),
            kind: ImsCore::kind(&()).into(),
            name: self.name.clone(),
            uid: self.uid.clone(),
            controller: Some(true),
            block_owner_deletion: None,
        };
        ObjectMeta { owner_references: Some(vec![owner]), ..self.unowned_metadata(name, labels) }
    }

    /// For an object that outlives the core.
    pub fn unowned_metadata(&self, name: &str, labels: Labels) -> ObjectMeta {
        let (name, namespace) = (Some(name.into()), Some(self.namespace.clone()));
        ObjectMeta { name, namespace, labels: Some(labels), ..ObjectMeta::default() }
    }

    /// Whether the object names this very core as its controller.
    pub fn controls(&self, object: &ObjectMeta) -> bool {
        object.owner_references.iter().flatten().any(|owner| owner.controller == Some(true) && owner.uid == self.uid)
    }

    /// Whether the operator may write to this object. One that an earlier core of this name left behind is adopted.
    pub fn owns(&self, object: &ObjectMeta) -> bool {
        let label = |key| object.labels.as_ref().and_then(|labels| labels.get(key)).map(String::as_str);
        match object.owner_references.iter().flatten().find(|owner| owner.controller == Some(true)) {
            Some(controller) => controller.kind == ImsCore::kind(&()) && controller.name == self.name,
            None => label(MANAGED_BY) == Some(OPERATOR) && label(INSTANCE) == Some(&self.name),
        }
    }
}

/// One Deployment of a core.
#[derive(Clone, Copy, Debug)]
pub enum Role<'a> {
    Pcscf,
    Icscf,
    Scscf(&'a Pool),
    Hss,
}

impl<'a> Role<'a> {
    pub fn all(spec: &'a ImsCoreSpec) -> impl Iterator<Item = Self> {
        [Self::Hss].into_iter().chain(spec.scscf.pools.iter().map(Self::Scscf)).chain([Self::Icscf, Self::Pcscf])
    }

    /// The value of the component label, which is also the subcommand of `ims`.
    pub fn component(self) -> &'static str {
        match self {
            Self::Pcscf => "pcscf",
            Self::Icscf => "icscf",
            Self::Scscf(_) => "scscf",
            Self::Hss => "hss",
        }
    }

    pub fn is_cscf(self) -> bool {
        !matches!(self, Self::Hss)
    }

    pub fn workload(self, spec: &'a ImsCoreSpec) -> &'a Workload {
        match self {
            Self::Pcscf => &spec.pcscf.workload,
            Self::Icscf => &spec.icscf.workload,
            Self::Scscf(pool) => &pool.workload,
            Self::Hss => &spec.hss.workload,
        }
    }

    pub fn name(self, owner: &Owner) -> String {
        match self {
            Self::Scscf(pool) => owner.child(&format!("scscf-{}", pool.name)),
            _ => owner.child(self.component()),
        }
    }

    /// The P-CSCF's own name is taken by the Service for phones.
    pub fn headless_service(self, owner: &Owner) -> String {
        match self {
            Self::Pcscf => owner.child("pcscf-core"),
            _ => self.name(owner),
        }
    }

    /// Where the other roles reach it.
    pub fn core_port(self) -> u16 {
        match self {
            Self::Pcscf => port::CORE_SIP,
            Self::Icscf | Self::Scscf(_) => port::SIP,
            Self::Hss => port::CX,
        }
    }

    pub fn is_on_host_network(self, spec: &ImsCoreSpec) -> bool {
        matches!(self, Self::Pcscf) && !spec.pcscf.host_nodes().is_empty()
    }

    /// The port of its probes and metrics.
    pub fn http_port(self, spec: &ImsCoreSpec) -> u16 {
        if self.is_on_host_network(spec) { port::HOST_HTTP } else { port::HTTP }
    }

    pub fn labels(self, owner: &Owner) -> Labels {
        let mut labels = owner.labels();
        labels.insert(COMPONENT.into(), self.component().into());
        if let Self::Scscf(pool) = self {
            labels.insert(POOL.into(), pool.name.clone());
        }
        labels
    }
}

/// One Redis of a core, run by the operator or not.
#[derive(Clone, Copy, Debug)]
pub struct RedisInstance<'a> {
    suffix: &'static str,
    pub store: &'a Store,
}

impl<'a> RedisInstance<'a> {
    pub fn subscribers(spec: &'a ImsCoreSpec) -> Self {
        Self { suffix: suffix::REDIS, store: &spec.redis.subscribers }
    }

    pub fn state(spec: &'a ImsCoreSpec) -> Self {
        Self::all(spec).last().unwrap_or(Self::subscribers(spec))
    }

    pub fn all(spec: &'a ImsCoreSpec) -> impl Iterator<Item = Self> {
        let state = spec.redis.state.as_ref().map(|store| Self { suffix: suffix::STATE_REDIS, store });
        [Self::subscribers(spec)].into_iter().chain(state)
    }

    pub fn managed(spec: &'a ImsCoreSpec) -> impl Iterator<Item = Self> {
        Self::all(spec).filter(|redis| redis.store.url_secret.is_none())
    }

    /// The name of its StatefulSet, Service and volume.
    pub fn name(self, owner: &Owner) -> String {
        owner.child(self.suffix)
    }

    pub fn holds_subscribers(self) -> bool {
        self.suffix == suffix::REDIS
    }

    pub fn labels(self, owner: &Owner) -> Labels {
        let mut labels = owner.labels();
        labels.insert(COMPONENT.into(), "redis".into());
        labels
            .insert("kube-ims.io/store".into(), if self.holds_subscribers() { "subscribers" } else { "state" }.into());
        labels
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_core;

    #[test]
    fn a_core_owns_its_own_objects_and_its_orphans_only() {
        let (a, b) = (Owner::of(&test_core("a", "")), Owner::of(&test_core("b", "")));
        let earlier_a = Owner { uid: "another".into(), ..a.clone() };
        assert!(a.owns(&a.metadata("x", Labels::new())), "its labels were removed");
        assert!(a.owns(&a.unowned_metadata("x", a.labels())), "its owner reference was removed");
        assert!(a.owns(&earlier_a.metadata("x", a.labels())));
        assert!(!a.owns(&b.metadata("x", a.labels())), "another controller has it");
        assert!(!a.owns(&b.unowned_metadata("x", b.labels())));
        assert!(!a.owns(&ObjectMeta::default()));
    }
}
