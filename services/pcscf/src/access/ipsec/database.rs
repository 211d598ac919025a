//! The SA database: keeps the SA sets in memory, in the ESP layer and in the state store in step.
//!
//! It reads them back after a restart, and removes them when they expire.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use ims_cscf::Cscf;
use ims_esp::{Esp, SequenceNumbers, SequenceStore};
use ims_runtime::{Condition, UnixTime, metrics};
use ims_sip::Channel;
use ims_store::{Store, StoreError, Table, Update};
use parking_lot::Mutex;

use super::index::SaIndex;
use crate::phone::SaOwner;
use crate::refusal::Refusal;
use crate::stored::{SaSet, SaSets};

const TICK: Duration = Duration::from_secs(1);
const PAGE: usize = 1000;
const SAVES_AT_ONCE: usize = 50;

pub struct SaDatabase {
    cscf: Cscf,
    esp: Esp,
    pub index: Mutex<SaIndex>,
    table: Table<SaSets>,
    /// The phones whose sets are newer in the index than in the store.
    unsaved: Mutex<BTreeSet<SaOwner>>,
    /// The stored sets have been read.
    pub resumed: Condition,
}

impl SaDatabase {
    pub fn start(cscf: &Cscf, esp: Esp, sip_port: u16, store: &Store) -> Arc<Self> {
        let context = &cscf.context;
        let ip = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()].map(|any| esp.address_for(any));
        let scope = ip.into_iter().flatten().next().map(|ip| format!("{ip}/{sip_port}")).unwrap_or_default();
        let database = Arc::new(Self {
            cscf: cscf.clone(),
            index: Default::default(),
            unsaved: Default::default(),
            table: store.scoped_table(&scope),
            resumed: context.health.condition("the stored security associations"),
            esp,
        });
        database.esp.set_sequence_store(Arc::new(SequenceNumberStore(Arc::downgrade(&database))));
        let weak = Arc::downgrade(&database);
        let count = move || weak.upgrade().map_or(0, |database| database.esp.sets());
        context.metrics.sample(metrics::ESP_SETS, count);
        context.shutdown.spawn(database.clone().run());
        database
    }

    pub async fn update(
        &self,
        owner: SaOwner,
        edit: impl FnOnce(&mut SaSets, UnixTime),
    ) -> Result<Vec<SaOwner>, Refusal> {
        let (has_changed, displaced) = self.change(&mut self.index.lock(), owner, SaSets::default(), |sets, now| {
            let before = sets.clone();
            edit(sets, now);
            *sets != before
        });
        for owner in displaced.iter().copied().chain(has_changed.then_some(owner)) {
            self.save(owner).await?;
        }
        Ok(displaced)
    }

    /// Applies an edit to the index and the ESP layer. Also returns the users whose sets it displaced.
    pub fn change<T>(
        &self,
        index: &mut SaIndex,
        owner: SaOwner,
        absent: SaSets,
        edit: impl FnOnce(&mut SaSets, UnixTime) -> T,
    ) -> (T, Vec<SaOwner>) {
        let mut sets = index.take(owner).unwrap_or(absent);
        let before: Vec<_> = sets.sets.iter().map(SaSet::channel).collect();
        let outcome = edit(&mut sets, self.now());
        before.into_iter().filter(|it| sets.get(*it).is_none()).for_each(|it| self.esp.remove(it));
        let displaced = index.put(owner, sets);
        // Displaced SAs are removed: with ealg=null, the next user of an address could read what we sent to the last.
        let lost = displaced.iter().filter_map(|other| index.take(*other)).flat_map(|sets| sets.sets);
        lost.for_each(|set| self.esp.remove(set.channel()));
        (outcome, displaced)
    }

    pub fn now(&self) -> UnixTime {
        self.cscf.context.clock.now()
    }

    async fn run(self: Arc<Self>) {
        let (shutdown, mut epoch_changes) = (&self.cscf.context.shutdown, self.table.epoch_changes());
        while !shutdown.is_stopping() {
            let mut pause = TICK;
            if !self.resumed.holds() {
                match self.resume().await {
                    Ok(()) => _ = self.resumed.set(true),
                    Err(error @ StoreError::Unavailable { .. }) => {
                        tracing::debug!(%error, "cannot resume IPsec yet");
                        pause = TICK / 10;
                    }
                    Err(error) => {
                        tracing::error!(%error, "cannot resume IPsec");
                        pause = TICK * 10;
                    }
                }
            }
            self.expire();
            let changes = self.table.epoch_changes();
            if changes != epoch_changes && self.resumed.holds() && self.mark_all_unsaved().await.is_ok() {
                epoch_changes = changes;
            }
            if self.save_unsaved().await {
                pause = Duration::ZERO;
            }
            let _ = tokio::time::timeout(pause, shutdown.stopping()).await;
        }
    }

    async fn resume(&self) -> Result<(), StoreError> {
        let mut unusable = 0;
        self.for_each_stored(|sets| unusable += self.reinstall(sets)).await?;
        if unusable > 0 {
            tracing::warn!(
                unusable,
                "some stored security associations do not fit this --token-key or --ipsec-address"
            );
        }
        tracing::info!(phones = self.index.lock().len(), "resumed the stored security associations");
        Ok(())
    }

    /// Skips a record that cannot be read, so that only one phone loses its SAs. The store sets a damaged one aside.
    async fn for_each_stored(&self, mut visit: impl FnMut(SaSets)) -> Result<(), StoreError> {
        let mut cursor = None;
        loop {
            let page = self.table.survey(cursor.as_deref(), PAGE).await?;
            for (id, found) in page.records {
                match found {
                    Ok((sets, _)) => visit(sets),
                    Err(fault) => tracing::warn!(id, %fault, "passed over a phone's security associations"),
                }
            }
            cursor = page.next;
            if cursor.is_none() {
                return Ok(());
            }
        }
    }

    /// After a rollback, the store can lack sets, have older sequence numbers, or have sets that have ended.
    async fn mark_all_unsaved(&self) -> Result<(), StoreError> {
        let mut owners: Vec<_> = self.index.lock().owners().collect();
        self.for_each_stored(|sets| {
            let Some(owner) = sets.owner().filter(|it| self.index.lock().get(*it).is_none()) else { return };
            // Sets under another token key are left for the process that has it.
            if sets.sets.iter().any(|set| set.activated(&self.cscf, owner.ip).is_some()) {
                owners.push(owner);
            }
        })
        .await?;
        self.unsaved.lock().extend(owners);
        Ok(())
    }

    /// Returns how many of the sets cannot be used.
    fn reinstall(&self, mut stored: SaSets) -> usize {
        let mut index = self.index.lock();
        // A listing can give a record twice, and it starts again after an outage.
        let Some(owner) = stored.owner().filter(|owner| index.get(*owner).is_none()) else { return 0 };
        stored.expire(self.now());
        stored.sets.iter_mut().for_each(|set| set.skip_ahead(self.now()));
        let live = stored.sets.len();
        stored.sets.retain(|set| set.activated(&self.cscf, owner.ip).is_some_and(|set| self.esp.install(set).is_ok()));
        let unusable = live - stored.sets.len();
        self.change(&mut index, owner, stored, |_, _| ());
        unusable
    }

    /// Expires sets in memory only. A record has its own lifetime, and its expired sets are never reinstalled.
    fn expire(&self) {
        let mut index = self.index.lock();
        while let Some(owner) = index.due(self.now()) {
            self.change(&mut index, owner, SaSets::default(), SaSets::expire);
        }
    }

    /// Memory is read inside the compare-and-swap, so a slow write cannot undo a later one.
    pub async fn save(&self, owner: SaOwner) -> Result<(), StoreError> {
        let current = || self.index.lock().get(owner).cloned().unwrap_or_default().into_change(self.now());
        let outcome = self.table.update(&owner.to_string(), |_| Ok(Update::Write(current(), ()))).await;
        if matches!(outcome, Err(StoreError::Unavailable { .. })) && self.index.lock().get(owner).is_some() {
            self.unsaved.lock().insert(owner);
        }
        outcome
    }

    /// Stores a page of the sets that the store lacks, unless it is unreachable. Returns whether to go on at once.
    async fn save_unsaved(&self) -> bool {
        for _ in 0..PAGE / SAVES_AT_ONCE {
            let batch: Vec<_> = std::iter::from_fn(|| self.unsaved.lock().pop_first()).take(SAVES_AT_ONCE).collect();
            let outcomes = join_all(batch.iter().map(|owner| self.save(*owner))).await;
            if outcomes.iter().any(|it| matches!(it, Err(StoreError::Unavailable { .. }))) {
                self.unsaved.lock().extend(batch);
                return false;
            }
            if batch.len() < SAVES_AT_ONCE {
                return false;
            }
        }
        true
    }

    fn set_progress(&self, channel: Channel, progress: SequenceNumbers) -> Option<SaOwner> {
        let mut index = self.index.lock();
        let owner = index.owner_of(channel)?;
        index.get_mut(owner)?.get_mut(channel)?.sequence_numbers = Some(progress.into());
        Some(owner)
    }
}

/// Stores sequence numbers for the ESP layer.
struct SequenceNumberStore(Weak<SaDatabase>);

impl SequenceStore for SequenceNumberStore {
    fn record(&self, channel: Channel, progress: SequenceNumbers) -> Pin<Box<dyn Future<Output = bool> + Send>> {
        let database = self.0.upgrade();
        Box::pin(async move {
            let Some(database) = database else { return false };
            let Some(owner) = database.set_progress(channel, progress) else { return false };
            database.save(owner).await.is_ok()
        })
    }

    /// A call must be able to go on and to end while the state store is unreachable.
    fn delivers_unrecorded(&self) -> bool {
        true
    }
}
