//! Reading a user's record, and storing it again if nobody else has.

use std::sync::Arc;

use ims_history::{Cause, Entry, Role};
use ims_runtime::UnixTime;
use ims_store::{Loaded, Revision, Swap};

use crate::Scscf;
use crate::record::{Notice, User};
use crate::refusal::Refusal;

/// How often a change starts again because another one for the same user was stored first.
pub const ATTEMPTS: usize = 8;
/// The most private identities whose records are read for one shared set.
pub const MAX_SHARERS: usize = 32;

/// One reading of a user's record, and the changes made to it since.
pub struct Draft {
    pub impi: String,
    pub user: User,
    pub now: UnixTime,
    pub revision: Revision,
    /// Why the network has ended bindings, if it has.
    pub ended: Option<Cause>,
}

impl Scscf {
    pub(crate) async fn load(&self, impi: &str) -> Result<Draft, Refusal> {
        let Loaded { record, revision, .. } = self.users.get(impi).await?;
        Ok(self.draft(impi.into(), record.unwrap_or_default(), revision))
    }

    pub(crate) fn draft(&self, impi: String, user: User, revision: Revision) -> Draft {
        Draft { impi, user, now: self.cscf.context.clock.now(), revision, ended: None }
    }

    /// Returns whether the draft was stored. If so, its notices are on their way.
    pub(crate) async fn save(self: &Arc<Self>, mut draft: Draft) -> Result<bool, Refusal> {
        let notice = draft.lease_outbox();
        let change = draft.user.into_change(draft.now);
        if self.users.swap(&draft.impi, draft.revision, change.as_ref()).await? == Swap::Done {
            notice.into_iter().for_each(|notice| self.deliver_in_background(draft.impi.clone(), notice));
            if let Some(cause) = draft.ended {
                self.history
                    .record(cause, || Some(Entry { impi: draft.impi, role: Role::Scscf.into(), ..Entry::default() }));
            }
            return Ok(true);
        }
        Ok(false)
    }

    /// What these private identities have still to tell of one set.
    pub(crate) async fn notices_of(&self, impis: &[String], key: &str) -> Result<Vec<(String, Notice)>, Refusal> {
        let mut found = Vec::new();
        for impi in impis.iter().take(MAX_SHARERS) {
            let outbox = self.load(impi).await?.user.outbox;
            found.extend(outbox.into_iter().filter(|it| it.set == key).map(|notice| (impi.clone(), notice)));
        }
        Ok(found)
    }
}
