//! The I/O of every [`Procedure`]: reading the user's record, Cx, and the compare-and-swap.

use std::collections::BTreeSet;
use std::sync::Arc;

use ims_history::{Entry, Role};
use ims_identity::Impi;
use ims_runtime::trace;
use ims_store::{Loaded, Swap};
use parking_lot::Mutex;

use crate::Scscf;
use crate::draft::Draft;
use crate::hss::Backup;
use crate::procedure::{Action, Input, Procedure, Rules, Step};
use crate::refusal::Refusal;

impl Scscf {
    pub(crate) fn rules(&self) -> Rules<'_> {
        Rules { cscf: &self.cscf, settings: &self.settings, name: &self.name }
    }

    /// Runs a procedure to its end, and a new one each time that it loses the race for the record.
    pub(crate) async fn drive<P: Procedure>(
        self: &Arc<Self>,
        impi: &Impi,
        start: impl Fn() -> P + Sync,
    ) -> Result<P::Output, Refusal> {
        let owner = Mutex::new(impi.clone());
        self.users.until_stored(impi.as_str(), || self.attempt(&owner, start())).await
    }

    /// `None` means that it must start again.
    async fn attempt<P: Procedure>(
        self: &Arc<Self>,
        owner: &Mutex<Impi>,
        mut procedure: P,
    ) -> Result<Option<P::Output>, Refusal> {
        let impi = owner.lock().clone();
        trace::attribute("ims.impi", || impi.to_string());
        let mut draft = self.load(&impi).await?;
        if procedure.needs_checked_record() {
            draft = self.checked(draft).await?;
        }
        let (indexed, mut input) = (draft.user.index_keys(), Input::Start);
        loop {
            input = match procedure.step(&mut draft, input)? {
                Action::Mar(mar) => Input::Maa(self.hss.multimedia_auth(mar).await?),
                Action::Sar(sar) => Input::Saa(self.hss.server_assignment(sar).await?),
                Action::ReadBackup(impu) => {
                    Input::Backup(Box::pin(self.hss.backup(Some(&impi), impu.as_str(), self.name.as_str())).await?)
                }
                Action::ReadSharers { impu, named, uses_index } => {
                    Input::Sharers(Box::pin(self.sharers_of(&impi, &impu, named, uses_index)).await?)
                }
                Action::Restore(backup) => return Box::pin(self.catch_up(draft, *backup)).await.map(|()| None),
                Action::Redirect(other) => {
                    *owner.lock() = other;
                    return Ok(None);
                }
                Action::Store(output) => return Ok(self.save(draft, indexed).await?.then_some(output)),
                Action::Finish(output) => {
                    self.add_to_index(&impi, &indexed, &indexed, &draft.effects).await?;
                    return Ok(Some(output));
                }
            };
        }
    }

    /// A change that needs nothing of the HSS. The record is stored if `change` alters it.
    pub(crate) async fn edit<T: Send>(
        self: &Arc<Self>,
        impi: &Impi,
        change: impl Fn(&mut Draft) -> Result<T, Refusal> + Sync,
    ) -> Result<T, Refusal> {
        self.drive(impi, || Edit(&change)).await
    }

    pub(crate) async fn load(self: &Arc<Self>, impi: &Impi) -> Result<Draft, Refusal> {
        if self.old_tables.may_have_records() {
            Box::pin(self.migrate(impi)).await?;
        }
        self.read(impi).await
    }

    /// As [`load`](Self::load), with no look at the tables of the first release.
    pub(crate) async fn read(&self, impi: &Impi) -> Result<Draft, Refusal> {
        let Loaded { record, revision, .. } = self.users.get(impi.as_str()).await?;
        let mut draft = Draft::new(impi.clone(), record.unwrap_or_default(), revision, self.cscf.context.clock.now());
        draft.user.enter_epoch(self.users.epoch(impi.as_str()).id(), draft.now);
        self.old_tables.mark_doubt(&mut draft);
        Ok(draft)
    }

    /// Returns whether the draft was stored. If so, the index has it and its notices are on their way. `indexed` are
    /// the keys that the record had when it was read.
    pub(crate) async fn save(self: &Arc<Self>, mut draft: Draft, indexed: BTreeSet<String>) -> Result<bool, Refusal> {
        let keys = draft.user.index_keys();
        draft.post_unindexed(indexed.difference(&keys).cloned().collect(), &self.cscf.context.entropy);
        self.old_tables.mark_doubt(&mut draft);
        let notice = draft.lease_outbox();
        let Draft { impi, user, now, revision, effects } = draft;
        if self.users.swap(impi.as_str(), revision, user.into_change(now).as_ref()).await? == Swap::Conflict {
            return Ok(false);
        }
        self.counters.restored.inc_by(effects.restored);
        if let Some(cause) = effects.ended {
            let entry = || Some(Entry { impi: impi.to_string(), role: Role::Scscf.into(), ..Entry::default() });
            self.history.record(cause, entry);
        }
        let added = self.add_to_index(&impi, &indexed, &keys, &effects).await;
        notice.into_iter().for_each(|notice| self.deliver_in_background(impi.clone(), notice));
        added.map(|()| true)
    }

    /// The HSS has refused a change to the record that was read. Unless that has been written since, it is behind.
    async fn catch_up(self: &Arc<Self>, refused: Draft, backup: Backup) -> Result<(), Refusal> {
        let mut draft = self.read(&refused.impi).await?;
        if draft.revision == refused.revision {
            let indexed = draft.user.index_keys();
            self.rules().adopt(&mut draft, backup);
            self.save(draft, indexed).await?;
        }
        Ok(())
    }
}

struct Edit<F>(F);

impl<T: Send, F: Fn(&mut Draft) -> Result<T, Refusal> + Send> Procedure for Edit<F> {
    type Output = T;

    fn step(&mut self, draft: &mut Draft, _: Input) -> Step<T> {
        let before = draft.user.clone();
        let output = self.0(draft)?;
        Ok(if draft.user == before { Action::Finish(output) } else { Action::Store(output) })
    }

    fn needs_checked_record(&self) -> bool {
        false
    }
}
