//! The claims of the Redis that the operator runs. They have no owner: they are created and grown, never deleted.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PersistentVolumeClaimSpec, VolumeResourceRequirements};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::api::{Patch, PatchParams, PostParams};
use serde_json::json;

use super::core::Core;
use crate::failure::Failure;
use crate::names::RedisInstance;

const KIND: &str = "PersistentVolumeClaim";

pub async fn ensure(core: &Core, redis: RedisInstance<'_>) -> Result<(), Failure> {
    let (api, name) = (core.api::<PersistentVolumeClaim>(), redis.name(&core.owner));
    let storage = redis.store.storage.clone().unwrap_or_default();
    let resources =
        |size| VolumeResourceRequirements { requests: Some([("storage".into(), size)].into()), limits: None };
    match api.get_opt(&name).await.map_err(Failure::of("get", KIND, &name))? {
        None => {
            let spec = PersistentVolumeClaimSpec {
                access_modes: Some(vec!["ReadWriteOnce".into()]),
                resources: Some(resources(storage.size.unwrap_or_else(|| Quantity("1Gi".into())))),
                storage_class_name: storage.storage_class_name,
                ..Default::default()
            };
            let metadata = core.owner.unowned_metadata(&name, redis.labels(&core.owner));
            let claim = PersistentVolumeClaim { metadata, spec: Some(spec), status: None };
            api.create(&PostParams::default(), &claim).await.map_err(Failure::of("create", KIND, &name))?;
            core.record_write("Created", KIND, &name);
        }
        Some(claim) if !core.owner.owns(&claim.metadata) => return Err(Failure::Foreign { kind: KIND, name }),
        Some(claim) => {
            let present = claim.spec.and_then(|spec| spec.resources?.requests?.remove("storage"));
            if let Some(size) = storage.size.filter(|size| present.is_some_and(|present| is_larger(size, &present))) {
                let larger = Patch::Merge(json!({"spec": {"resources": resources(size)}}));
                api.patch(&name, &PatchParams::default(), &larger).await.map_err(Failure::of("grow", KIND, &name))?;
                core.record_write("Updated", KIND, &name);
            }
        }
    }
    Ok(())
}

fn is_larger(size: &Quantity, than: &Quantity) -> bool {
    bytes(size).zip(bytes(than)).is_some_and(|(size, than)| size > than)
}

/// The API server keeps a size as a whole number and a unit.
fn bytes(Quantity(text): &Quantity) -> Option<u128> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let (base, unit) = unit.strip_suffix('i').map_or((1000_u128, unit), |unit| (1024, unit));
    let (power, _) = (0..).zip(["", "K", "M", "G", "T", "P"]).find(|(_, known)| known.eq_ignore_ascii_case(unit))?;
    number.parse::<u128>().ok()?.checked_mul(base.pow(power)).filter(|_| unit != "m")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_larger_size_grows_a_volume() {
        let larger = |size: &str, than: &str| is_larger(&Quantity(size.into()), &Quantity(than.into()));
        assert!(larger("2Gi", "1Gi") && larger("1Gi", "1G") && larger("1Mi", "1000"));
        assert!(!larger("1024Mi", "1Gi") && !larger("900Mi", "1Gi") && !larger("1Gi", "1e3"));
    }
}
