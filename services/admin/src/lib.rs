//! The admin API, `ims why` and the web console. A request enters at [`AdminApi::router`].
//!
//! It reaches the subscribers through the trait [`ManagedHss`], and reads what the CSCFs log from the state store.

mod access;
mod console;
mod error;
mod files;
mod lookup;
mod moves;
mod overview;
mod registrations;
mod routes;
mod subscribers;
mod why;
pub mod wire;

use std::sync::Arc;

use ims_identity::Domain;
use ims_identity::numbering::NumberingPlan;
use ims_provisioning::Removal;
use ims_provisioning::file::HomeNetwork;
use ims_provisioning::hss::ManagedHss;
use ims_provisioning::import::{ImportError, ImportOptions, Imported, import};
use ims_runtime::Clock;
use ims_store::Store;
use tokio::sync::Semaphore;

pub use crate::access::{AccessError, AdminToken, check_admin_address};

#[derive(Clone)]
pub struct AdminApi {
    hss: Arc<dyn ManagedHss>,
    home: Arc<HomeNetwork>,
    clock: Clock,
    state: Option<Store>,
    trace_url: Option<Arc<str>>,
    /// A replica holds one imported or exported file in memory at a time.
    file_permit: Arc<Semaphore>,
}

impl AdminApi {
    /// With `numbering`, imports and searches read numbers as the CSCFs read dialled ones.
    pub fn new(hss: impl ManagedHss + 'static, domain: Domain, numbering: NumberingPlan, clock: Clock) -> Self {
        Self {
            hss: Arc::new(hss),
            home: Arc::new(HomeNetwork { domain, numbering }),
            clock,
            state: None,
            trace_url: None,
            file_permit: Arc::new(Semaphore::new(1)),
        }
    }

    /// The CSCFs' state store. `ims why` and the overview need it.
    pub fn with_state(self, state: Option<Store>) -> Self {
        Self { state, ..self }
    }

    /// Where a browser finds Jaeger, so that `ims why` can link to traces.
    pub fn with_trace_url(self, url: Option<&str>) -> Self {
        Self { trace_url: url.map(Arc::from), ..self }
    }

    /// Creates or updates the subscribers of a file, and logs its warnings. `name` is what errors call the file.
    pub async fn import(&self, bytes: impl AsRef<[u8]> + Send + 'static, name: &str) -> Result<Imported, ImportError> {
        let report = import(&*self.hss, &self.home, bytes, name, ImportOptions::default()).await?;
        report.warnings.iter().for_each(|warning| tracing::warn!(file = name, "{warning}"));
        for Removal { what, subscribers, .. } in &report.removed {
            tracing::warn!(file = name, subscribers, "the import removed {what}");
        }
        Ok(report.imported)
    }
}
