//! Server-side apply that writes only when it would change something.
//!
//! Only the API server knows what an apply would do, with its defaults, merge keys and webhooks. So a dry run asks it,
//! and the answer is remembered for as long as neither the desired nor the live object changes.

use std::collections::BTreeMap;
use std::sync::Arc;

use kube::api::{DeleteParams, DynamicObject, Patch, PatchParams, Preconditions};
use kube::{Api, ResourceExt};
use serde_json::{Value, json};

use super::core::Core;
use crate::desired::{Kind, Object};
use crate::failure::Failure;
use crate::json::fingerprint;
use crate::names::OPERATOR;

/// The field manager that owns `replicas` from when the operator stops applying it until an autoscaler first sets it.
const HAND_OVER: &str = "ims-operator-hand-over";

/// The name of a variant is the reason of its Event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Created,
    Updated,
    /// The desired object is the same as before, and someone had edited or deleted the live one.
    Repaired,
}

/// The fingerprints of a desired and a live object between which an apply would change nothing.
struct InSync {
    desired: String,
    live: String,
}

#[derive(Default)]
pub struct Applier {
    in_sync: BTreeMap<(Kind, String), InSync>,
}

impl Applier {
    /// Makes the live object agree with `desired`, and returns it.
    pub async fn apply(
        &mut self,
        core: &Core,
        desired: &Object,
        cached: Option<Arc<DynamicObject>>,
    ) -> Result<(Arc<DynamicObject>, Option<Change>), Failure> {
        let Object { kind, name, manifest } = desired;
        let (key, wanted) = ((*kind, name.clone()), fingerprint(manifest));
        let in_sync = self.in_sync.get(&key).filter(|in_sync| in_sync.desired == wanted);
        if let Some(cached) = cached.filter(|cached| in_sync.is_some_and(|in_sync| in_sync.live == content(cached))) {
            return Ok((cached, None));
        }

        // The cache may be behind, and lacks an object without our labels.
        let api = core.api_of(*kind);
        let live = api.get_opt(name).await.map_err(Failure::of("get", kind.name(), name))?;
        let change = match (&live, in_sync) {
            (Some(live), _) if !core.owner.owns(&live.metadata) => {
                return Err(Failure::Foreign { kind: kind.name(), name: name.clone() });
            }
            (Some(live), _) if live.metadata.deletion_timestamp.is_some() => {
                return Err(Failure::transient(format!("apply {} {name}", kind.name()), "it is still being deleted"));
            }
            (_, Some(_)) => Change::Repaired,
            (Some(_), None) => Change::Updated,
            (None, None) => Change::Created,
        };
        let (live, wrote) = write(&api, desired, live).await.map_err(Failure::of("apply", kind.name(), name))?;
        self.in_sync.insert(key, InSync { desired: wanted, live: content(&live) });
        Ok((Arc::new(live), wrote.then_some(change)))
    }

    /// Returns whether the object was still there.
    pub async fn delete(&mut self, core: &Core, kind: Kind, object: &DynamicObject) -> Result<bool, Failure> {
        let name = object.name_any();
        self.in_sync.remove(&(kind, name.clone()));
        let same =
            DeleteParams::background().preconditions(Preconditions { uid: object.uid(), resource_version: None });
        match core.api_of(kind).delete(&name, &same).await {
            Ok(_) => Ok(true),
            Err(kube::Error::Api(status)) if status.is_not_found() || status.is_conflict() => Ok(false),
            Err(error) => Err(Failure::of("delete", kind.name(), &name)(error)),
        }
    }
}

/// Returns the live object, and whether it had to be written.
async fn write(
    api: &Api<DynamicObject>,
    desired: &Object,
    live: Option<DynamicObject>,
) -> kube::Result<(DynamicObject, bool)> {
    let (name, manifest, params) =
        (&desired.name, Patch::Apply(&desired.manifest), PatchParams::apply(OPERATOR).force());
    if let Some(live) = live {
        let hand_over = hand_over(desired, &live);
        if let Some(replicas) = &hand_over {
            api.patch(name, &PatchParams::apply(HAND_OVER), &Patch::Apply(replicas)).await?;
        }
        match api.patch(name, &params.clone().dry_run(), &manifest).await {
            Ok(outcome) if hand_over.is_none() && content(&outcome) == content(&live) => return Ok((live, false)),
            Ok(_) => {}
            // Ports merge by number. One whose number was edited stays, and clashes by name with the one applied.
            Err(kube::Error::Api(status)) if desired.kind == Kind::Service && status.message.contains("Duplicate") => {
                let ports = json!({"spec": {"ports": desired.manifest["spec"]["ports"]}});
                api.patch(name, &PatchParams::default(), &Patch::Merge(ports)).await?;
            }
            Err(error) => return Err(error),
        }
    }
    Ok((api.patch(name, &params, &manifest).await?, true))
}

/// A field that its only manager stops applying is reset, `replicas` to 1. So before the operator leaves the count to
/// an autoscaler, a second manager applies the present one. It does not force, and so cannot undo a newer count.
fn hand_over(desired: &Object, live: &DynamicObject) -> Option<Value> {
    let is_released = desired.kind == Kind::Deployment && desired.manifest["spec"]["replicas"].is_null();
    let mut ours = live.managed_fields().iter().filter(|entry| entry.manager.as_deref() == Some(OPERATOR));
    let holds = ours.any(|entry| entry.fields_v1.as_ref().is_some_and(|set| set.0["f:spec"]["f:replicas"].is_object()));
    // An autoscaler never scales up from 0, so there the reset is wanted.
    (is_released && holds && live.data["spec"]["replicas"] != 0).then(|| {
        // Not a typed `DeploymentSpec`, which would also apply an empty selector and template.
        json!({
            "apiVersion": desired.manifest["apiVersion"],
            "kind": desired.manifest["kind"],
            "metadata": {"name": desired.name},
            "spec": {"replicas": live.data["spec"]["replicas"]},
        })
    })
}

/// A fingerprint of all that an apply can change.
fn content(object: &DynamicObject) -> String {
    let fields: BTreeMap<_, _> =
        object.data.as_object().into_iter().flatten().filter(|(key, _)| *key != "status").collect();
    let meta = &object.metadata;
    fingerprint(&json!([meta.uid, meta.generation, meta.labels, meta.annotations, meta.owner_references, fields]))
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::apps::v1::{Deployment, DeploymentSpec};

    use super::*;
    use crate::names::{Labels, Owner};

    fn live(manager: &str, replicas: i32, ready: i32) -> DynamicObject {
        serde_json::from_value(json!({
            "metadata": {
                "resourceVersion": ready.to_string(),
                "managedFields": [{"manager": manager, "fieldsV1": {"f:spec": {"f:replicas": {}}}}],
            },
            "spec": {"replicas": replicas},
            "status": {"readyReplicas": ready},
        }))
        .unwrap()
    }

    #[test]
    fn the_present_count_is_handed_over_once() {
        let owner = Owner::of(&crate::test_core("a", ""));
        let desired = |replicas: Option<i32>| {
            let deployment =
                Deployment { spec: Some(DeploymentSpec { replicas, ..Default::default() }), ..Default::default() };
            Object::new(&owner, "a-hss".into(), Labels::new(), deployment)
        };
        assert_eq!(hand_over(&desired(None), &live(OPERATOR, 3, 3)).unwrap()["spec"], json!({"replicas": 3}));
        assert_eq!(hand_over(&desired(None), &live(HAND_OVER, 3, 3)), None);
        assert_eq!(hand_over(&desired(None), &live(OPERATOR, 0, 0)), None);
        assert_eq!(hand_over(&desired(Some(2)), &live(OPERATOR, 3, 3)), None);
    }

    #[test]
    fn a_change_of_status_is_no_drift() {
        assert_eq!(content(&live(OPERATOR, 3, 1)), content(&live("another", 3, 2)));
        assert_ne!(content(&live(OPERATOR, 3, 1)), content(&live(OPERATOR, 2, 1)));
    }
}
