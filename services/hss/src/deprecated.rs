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

#[deprecated(note = "use `ims_admin::wire`")]
pub mod wire {
    pub use ims_admin::wire::*;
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
