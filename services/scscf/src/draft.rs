//! One reading of a user's record, and the changes made to it since.

use ims_history::Cause;
use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_store::Revision;

use crate::record::User;

pub struct Draft {
    pub impi: Impi,
    pub user: User,
    pub now: UnixTime,
    pub revision: Revision,
    pub effects: Effects,
}

/// What must follow once the draft is stored.
#[derive(Default)]
pub struct Effects {
    /// Why the network has ended bindings, if it has.
    pub ended: Option<Cause>,
    /// How many registrations were restored from the HSS.
    pub restored: u64,
    /// The other private identities of a shared set. An index entry that is made again must name them too.
    pub sharers: Vec<Impi>,
    /// An earlier attempt may have stored the record and failed to write the index.
    pub checks_index: bool,
    /// The last notice in the outbox is this draft's.
    pub has_notice: bool,
}

impl Draft {
    pub fn new(impi: Impi, user: User, revision: Revision, now: UnixTime) -> Self {
        Self { impi, user, now, revision, effects: Effects::default() }
    }
}
