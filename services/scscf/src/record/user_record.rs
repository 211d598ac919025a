//! A user's record as it was read from the store, with the changes made to it since.

use ims_history::Cause;
use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_store::Revision;

use super::User;

pub struct UserRecord {
    pub impi: Impi,
    pub user: User,
    pub now: UnixTime,
    pub revision: Revision,
    pub effects: Effects,
}

/// What must be done once the record is stored.
#[derive(Default)]
pub struct Effects {
    /// Why the network has ended bindings, if it has.
    pub ended: Option<Cause>,
    /// How many registrations were restored from the HSS.
    pub restored: u64,
    /// The other private identities of a shared set. An index entry that is made again must name them too.
    pub sharers: Vec<Impi>,
    /// Check every index entry: an earlier attempt may have stored the record and failed to write the index.
    pub checks_index: bool,
    /// This change added the last notice in the outbox.
    pub has_notice: bool,
}

impl UserRecord {
    pub fn new(impi: Impi, user: User, revision: Revision, now: UnixTime) -> Self {
        Self { impi, user, now, revision, effects: Effects::default() }
    }
}
