//! Released names that have moved to `ims-admin` and `ims-provisioning`. Only this file may use `ims-admin`.
#![allow(deprecated)]

use std::net::SocketAddr;
use std::str::FromStr;

use ims_admin::AdminApi;
use ims_auth::ValueError;
use ims_identity::numbering::NumberingPlan;
use ims_store::Store;

use crate::Hss;

#[deprecated(note = "use `ims_admin::AccessError`")]
pub type AccessError = ims_admin::AccessError;
#[deprecated(note = "use `ims_admin::AdminToken`")]
pub type AdminToken = ims_admin::AdminToken;
#[deprecated(note = "use `ims_provisioning::import::ImportError`")]
pub type ImportError = ims_provisioning::import::ImportError;
#[deprecated(note = "use `ims_provisioning::hss::Unavailable`")]
pub type Unavailable = ims_provisioning::hss::Unavailable;

/// The types that have gained fields keep their released ones here, so that literals and patterns still compile.
#[deprecated(note = "use `ims_admin::wire`")]
pub mod wire {
    use std::collections::BTreeMap;

    pub use ims_admin::wire::*;
    use serde::{Deserialize, Serialize};

    #[derive(Clone, Default, Serialize, clap::Args)]
    pub struct NewSubscriber {
        #[arg(long)]
        pub imsi: Option<String>,
        #[arg(long)]
        pub msisdn: Option<String>,
        #[arg(long)]
        pub impi: Option<String>,
        #[arg(long)]
        pub impu: Vec<String>,
        #[arg(long)]
        pub k: Option<String>,
        #[arg(long)]
        pub opc: Option<String>,
        #[arg(long)]
        pub op: Option<String>,
        #[arg(long)]
        pub amf: Option<String>,
        #[arg(long)]
        pub sqn: Option<String>,
        #[arg(long, allow_hyphen_values = true)]
        pub password: Option<String>,
        #[arg(long)]
        pub digest: Option<String>,
        #[arg(long)]
        pub ip: Option<String>,
        #[arg(long)]
        pub line_id: Vec<String>,
    }

    #[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
    pub struct Subscriber {
        pub private_identities: Vec<PrivateIdentity>,
        pub implicit_sets: Vec<ImplicitSet>,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub capabilities: Option<Capabilities>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub visited_networks: Vec<String>,
        #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
        pub profiles: BTreeMap<String, Profile>,
    }

    #[derive(Debug, Clone, Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct ImportQuery {
        #[serde(alias = "name")]
        pub file: Option<String>,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        pub dry_run: bool,
        pub encoding: Option<String>,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        pub progress: bool,
    }

    #[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
    #[serde(rename_all = "snake_case")]
    pub enum ImportEvent {
        Progress(ImportProgress),
        Done(ImportReport),
        Failed(String),
    }

    #[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
    pub struct ImportReport {
        #[serde(flatten)]
        pub imported: Imported,
        #[serde(default)]
        pub warnings: Vec<Problem>,
    }
}

#[deprecated(note = "use `ims_admin::check_admin_address`")]
pub fn check_admin_address(address: SocketAddr, token: Option<&AdminToken>) -> Result<(), AccessError> {
    ims_admin::check_admin_address(address, token)
}

#[deprecated(note = "use `ims_provisioning::file::parse_hex`")]
pub fn parse_hex<T: FromStr<Err = ValueError>>(text: &str) -> Result<T, String> {
    ims_provisioning::file::parse_hex(text)
}

/// What the methods below hand to the admin API.
#[derive(Clone, Default)]
pub(crate) struct AdminSettings {
    pub state: Option<Store>,
    pub trace_url: Option<String>,
}

impl Hss {
    #[deprecated(note = "use `ims_admin::AdminApi::with_state`")]
    pub fn with_state(mut self, state: Store) -> Self {
        self.admin.state = Some(state);
        self
    }

    #[deprecated(note = "use `ims_admin::AdminApi::router`")]
    pub fn admin_router(&self, token: Option<AdminToken>) -> axum::Router {
        self.admin_api().router(token)
    }

    #[deprecated(note = "use `ims_admin::AdminApi::import`")]
    pub async fn import(
        &self,
        bytes: impl AsRef<[u8]> + Send + 'static,
        name: &str,
    ) -> Result<wire::Imported, ImportError> {
        self.admin_api().import(bytes, name).await
    }

    fn admin_api(&self) -> AdminApi {
        let AdminSettings { state, trace_url } = self.admin.clone();
        let api = AdminApi::new(self.clone(), (*self.domain).clone(), NumberingPlan::default(), self.clock);
        api.with_state(state).with_trace_url(trace_url.as_deref())
    }
}
