//! `--apply-crd`: Helm installs a chart's CRD once and never upgrades it, so the operator does.

use std::time::Duration;

use anyhow::{Context, Result};
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::api::{Patch, PatchParams};
use kube::{Api, CustomResourceExt, ResourceExt};

use super::operator::Operator;
use crate::crd;
use crate::names::OPERATOR;
use crate::spec::ImsCore;

/// A definition from a newer operator is left alone: replacing it would drop that version's fields from every core.
pub async fn apply_crd(operator: &Operator) -> Result<()> {
    let api = Api::<CustomResourceDefinition>::all(operator.0.client.clone());
    let apply = async {
        let installed = api.get_metadata_opt(ImsCore::crd_name()).await?;
        match installed.as_ref().and_then(|crd| crd.annotations().get(crd::VERSION_ANNOTATION)) {
            Some(version) if release(version) > release(env!("CARGO_PKG_VERSION")) => {
                tracing::warn!(version, "the CustomResourceDefinition is of a newer operator, and stays");
            }
            _ => {
                let definition = Patch::Apply(crd::definition());
                api.patch_metadata(ImsCore::crd_name(), &PatchParams::apply(OPERATOR).force(), &definition).await?;
            }
        }
        Ok(())
    };
    tokio::time::timeout(Duration::from_secs(30), apply).await.context("the API server does not answer")?
}

fn release(version: &str) -> Vec<u64> {
    version.split(['.', '-', '+']).take(3).map_while(|number| number.parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::release;

    #[test]
    fn versions_compare_as_numbers() {
        assert!(release("0.10.0") > release("0.9.1"));
        assert_eq!(release("1.2.3-rc.1"), release("1.2.3"));
        assert!(release("unknown") < release("0.0.1"));
    }
}
