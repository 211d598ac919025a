//! Setting aside a damaged record that its owner can make again.

use std::time::Duration;

use ims_runtime::metrics::Counter;

use crate::backend::Written;
use crate::{Fault, Record, StoreError, Table};

/// How long the bytes are kept for whoever looks for the cause.
pub(crate) const KEPT_FOR: Duration = Duration::from_secs(7 * 24 * 3600);

impl<R: Record> Table<R> {
    /// Whether any process has set a record of this id aside in the last seven days.
    pub async fn was_set_aside(&self, id: &str) -> Result<bool, StoreError> {
        Ok(self.shared().guarded().await?.get(&self.names.damaged(), id).await?.is_some())
    }

    /// Moves `value` out of the way if it is still there. `None` if a record with this fault must stay.
    pub(crate) async fn set_aside(&self, id: &str, value: &[u8], fault: Fault) -> Result<Option<Written>, StoreError> {
        let is_lost = match fault {
            Fault::Damaged => true,
            Fault::NoKey | Fault::WrongKey => self.shared().is_key_proved().await?,
            Fault::NewerFormat { .. } => false,
        };
        if !is_lost {
            return Ok(None);
        }
        self.remember(id, None);
        let written = self.shared().backend.set_aside(&self.names, id, value).await?;
        if written == Written::Done {
            let (store, kept_as) = (self.shared().options.name, self.names.damaged().record(id));
            tracing::error!(store, kind = R::KIND, id, kept_as, "a record {fault}; it is set aside to be made again");
            self.set_aside_counter().inc();
        }
        Ok(Some(written))
    }

    pub(crate) fn set_aside_counter(&self) -> Counter {
        let labels = [("store", self.shared().options.name), ("kind", R::KIND)];
        let help = "Damaged records that were set aside to be made again";
        self.shared().context.metrics.counter("store_records_set_aside", help, &labels)
    }
}
