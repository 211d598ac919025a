//! The table of user records: reading one, and the compare-and-swap that stores it with its index entries and notices.

mod index;
mod migration;

use std::collections::BTreeSet;
use std::sync::Arc;

use ims_history::{HistoryEntry, Recorder, Role};
use ims_identity::Impi;
use ims_runtime::metrics::{Counter, REGISTRATIONS_RESTORED};
use ims_runtime::trace;
use ims_store::{Loaded, Store, Swap, Table};

use self::index::Index;
pub use self::index::{Listing, MAX_SHARERS};
use self::migration::{Merge, OldTables};
use crate::outbox::Background;
use crate::record::{User, UserRecord};
use crate::{Config, Result};

pub struct Users {
    config: Arc<Config>,
    pub table: Table<User>,
    pub index: Index,
    pub old_tables: OldTables,
    pub background: Background,
    history: Recorder,
    restored: Counter,
}

impl Users {
    pub fn new(config: &Arc<Config>, store: &Store, background: Background) -> Arc<Self> {
        let (table, index, old_tables) = (store.table(), Index::new(store), OldTables::new(config, store));
        let history = Recorder::start(&config.cscf.context, store, config.cscf.settings.history_time);
        let restored = config.cscf.context.metrics.series(REGISTRATIONS_RESTORED, []);
        Arc::new(Self { config: config.clone(), table, index, old_tables, background, history, restored })
    }

    pub async fn sweep_old_tables(self: Arc<Self>) {
        self.old_tables.run_sweeps(&*self).await;
    }

    /// Applies a change that the HSS need not know of, again after each lost race. An unchanged record is not written.
    pub async fn try_change<T>(&self, impi: &Impi, change: impl Fn(&mut UserRecord) -> Result<T>) -> Result<T> {
        trace::attribute("ims.impi", || impi.to_string());
        let attempt = || async {
            let mut record = self.load(impi).await?;
            let before = record.user.clone();
            let output = change(&mut record)?;
            Ok((record.user == before || self.save(record, before.index_keys()).await?).then_some(output))
        };
        self.table.until_stored(impi.as_str(), attempt).await
    }

    pub async fn change<T>(&self, impi: &Impi, change: impl Fn(&mut UserRecord) -> T) -> Result<T> {
        self.try_change(impi, |record| Ok(change(record))).await
    }

    pub async fn load(&self, impi: &Impi) -> Result<UserRecord> {
        if self.old_tables.may_have_records() {
            Box::pin(self.old_tables.migrate(self, impi)).await?;
        }
        self.read(impi).await
    }

    /// As [`load`](Self::load), without migrating from the tables of the first release.
    pub async fn read(&self, impi: &Impi) -> Result<UserRecord> {
        let Loaded { record, revision, .. } = self.table.get(impi.as_str()).await?;
        let mut record = UserRecord::new(impi.clone(), record.unwrap_or_default(), revision, self.config.now());
        record.user.enter_epoch(self.table.epoch(impi.as_str()).id(), record.now);
        self.old_tables.mark_doubt(&mut record);
        Ok(record)
    }

    /// Returns whether the record was stored. If so, it is indexed and the delivery of its notices has begun. `indexed`
    /// are the index keys that it had when it was read.
    pub async fn save(&self, mut record: UserRecord, indexed: BTreeSet<String>) -> Result<bool> {
        let keys = record.user.index_keys();
        record.post_unindexed(indexed.difference(&keys).cloned().collect(), &self.config.cscf.context.entropy);
        self.old_tables.mark_doubt(&mut record);
        let notice = record.lease_outbox();
        let UserRecord { impi, user, now, revision, effects } = record;
        if self.table.swap(impi.as_str(), revision, user.into_change(now).as_ref()).await? == Swap::Conflict {
            return Ok(false);
        }
        self.restored.inc_by(effects.restored);
        if let Some(cause) = effects.ended {
            let entry =
                || Some(HistoryEntry { impi: impi.to_string(), role: Role::Scscf.into(), ..HistoryEntry::default() });
            self.history.record(cause, entry);
        }
        let added = self.index.add(&impi, &indexed, &keys, &effects).await;
        notice.into_iter().for_each(|notice| self.background.deliver(impi.clone(), notice));
        added.map(|()| true)
    }
}

impl Merge for Users {
    async fn merge_into(&self, impi: &Impi, merge: impl Fn(&mut UserRecord) + Sync) -> Result<()> {
        let attempt = || async {
            let mut record = self.read(impi).await?;
            let indexed = record.user.index_keys();
            merge(&mut record);
            record.effects.checks_index = true;
            Ok(self.save(record, indexed).await?.then_some(()))
        };
        self.table.until_stored(impi.as_str(), attempt).await
    }
}
