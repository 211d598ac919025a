//! Noticing that a store has gone back in time.

use ims_runtime::UnixTime;

use crate::{Record, StoreError, Table};

/// A stretch of time in which a part of the store has kept every write. A flush, a restart from a snapshot or a
/// failover ends it, so a record that was written in another epoch may be out of date.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Epoch {
    id: u64,
    loss_at: Option<UnixTime>,
}

impl Epoch {
    /// Of a store that has no epochs, or has yet to answer.
    pub(crate) const CONSTANT: Self = Self { id: 1, loss_at: None };

    pub(crate) fn new(id: u64, loss_at: Option<UnixTime>) -> Self {
        Self { id: id.max(1), loss_at }
    }

    /// Never 0, and the same in all processes.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// When the loss that began this epoch was noticed. `None` if the store is not known to have lost anything.
    pub fn loss_at(&self) -> Option<UnixTime> {
        self.loss_at
    }
}

impl<R: Record> Table<R> {
    /// The epoch of the part of the store that holds `id`. It costs nothing. Call it after reading the record.
    pub fn epoch(&self, id: &str) -> Epoch {
        self.shared().backend.epoch(id)
    }

    /// A count, of this process alone, that rises whenever the epoch of any part of the store changes.
    pub fn epoch_changes(&self) -> u64 {
        self.shared().backend.epoch_changes()
    }

    /// Asks the store, with one command. [`Self::epoch`] can be a second late for a flush, which matters to a caller
    /// that has just missed a record.
    pub async fn fresh_epoch(&self, id: &str) -> Result<Epoch, StoreError> {
        self.shared().backend.fresh_epoch(id).await
    }
}
