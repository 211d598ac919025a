//! The `ImsCore` resource and its controller.
//!
//! `desired`, `directory`, `pools`, `pki` and `report` are pure functions of their input. `control` does the I/O.

pub mod control;
pub mod crd;
mod desired;
mod directory;
mod failure;
mod json;
mod names;
mod pki;
mod pools;
mod port;
mod report;
pub mod spec;

pub use desired::Defaults;

#[cfg(test)]
fn test_core(name: &str, spec: &str) -> spec::ImsCore {
    let mut core = spec::ImsCore::new(name, serde_saphyr::from_str(&format!("domain: ims.test\n{spec}")).unwrap());
    core.metadata.namespace = Some("voice".into());
    core.metadata.uid = Some(format!("uid-of-{name}"));
    core.metadata.generation = Some(7);
    core
}
