//! Epochs, by which a caller detects that the store has lost writes.

use ims_runtime::UnixTime;

/// A period in which a part of the store has kept every write. A flush, a restart from a snapshot or a failover ends
/// it, so a record that was written in another epoch may be out of date.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Epoch {
    id: u64,
    loss_at: Option<UnixTime>,
}

impl Epoch {
    /// The epoch of a store that has no epochs, or has not answered yet.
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
