//! Tables inside one process, in memory or in a file.

mod file;
mod layout;
mod memory;

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use ims_runtime::{Clock, Condition};
use parking_lot::Mutex;

use self::file::File;
use self::layout::{Layout, Map, MapMut};
use self::memory::Memory;
use crate::keys::KeyNames;
use crate::raw::{RawPage, RawRecord, TimerClaim, Write, Written, id_from_cursor};
use crate::{Epoch, OpenError, StoreError};

pub(crate) struct Embedded {
    store: &'static str,
    clock: Clock,
    medium: Medium,
    epoch: Mutex<Epoch>,
    first_epoch: Epoch,
    commands: AtomicU64,
}

/// All that a [memory](crate::Store::memory) store held at one instant. The default one is empty.
#[derive(Clone, Default)]
pub struct Snapshot(Memory);

enum Medium {
    Memory { map: Mutex<Memory>, available: Condition },
    File(File),
}

impl Embedded {
    pub fn memory(store: &'static str, clock: Clock, ready: Condition) -> Self {
        ready.set(true);
        let medium = Medium::Memory { map: Mutex::default(), available: ready };
        Self::new(store, clock, medium, Epoch::new(clock.now().as_millis(), None))
    }

    pub fn file(path: &Path, store: &'static str, clock: Clock, ready: Condition) -> Result<Self, OpenError> {
        // A write is on disk before it returns, so a file has one epoch for life.
        Ok(Self::new(store, clock, Medium::File(File::open(path, ready)?), Epoch::CONSTANT))
    }

    fn new(store: &'static str, clock: Clock, medium: Medium, epoch: Epoch) -> Self {
        Self { store, clock, medium, epoch: Mutex::new(epoch), first_epoch: epoch, commands: AtomicU64::new(0) }
    }

    pub fn snapshot(&self) -> Option<Snapshot> {
        let Medium::Memory { map, .. } = &self.medium else { return None };
        Some(Snapshot(map.lock().clone()))
    }

    pub fn roll_back(&self, snapshot: &Snapshot) {
        let Medium::Memory { map, .. } = &self.medium else { return };
        let (mut map, mut epoch) = (map.lock(), self.epoch.lock());
        map.clone_from(&snapshot.0);
        *epoch = Epoch::new(epoch.id() + 1, Some(self.clock.now()));
    }

    pub fn damage(&self, name: &str) -> bool {
        let Medium::Memory { map, .. } = &self.medium else { return false };
        let is_named = |key: &[u8], row: &[u8]| {
            key.starts_with(b"r") && layout::describe(key, row, self.clock.now()).as_deref() == Some(name)
        };
        map.lock().iter_mut().find(|(key, row)| is_named(key, row)).map(|(_, row)| layout::damage(row)).is_some()
    }

    pub fn commands(&self) -> u64 {
        self.commands.load(Ordering::Relaxed)
    }

    pub fn epoch(&self) -> Epoch {
        *self.epoch.lock()
    }

    pub fn epoch_changes(&self) -> u64 {
        self.epoch().id() - self.first_epoch.id()
    }

    pub async fn fresh_epoch(&self) -> Result<Epoch, StoreError> {
        self.count(1);
        self.read(|_| Ok(())).await.map(|()| self.epoch())
    }

    pub fn set_available(&self, is_available: bool) {
        if let Medium::Memory { available, .. } = &self.medium {
            available.set(is_available);
        }
    }

    pub fn inventory(&self) -> Option<Vec<String>> {
        let Medium::Memory { map, .. } = &self.medium else { return None };
        Some(map.lock().iter().filter_map(|(key, value)| layout::describe(key, value, self.clock.now())).collect())
    }

    pub async fn get(&self, names: &KeyNames, id: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let (layout, id) = (self.layout(names), id.to_owned());
        self.count(1);
        self.read(move |map| layout.get(map, &id)).await
    }

    pub async fn write(&self, names: &KeyNames, id: &str, write: Write) -> Result<Written, StoreError> {
        let (layout, id) = (self.layout(names), id.to_owned());
        self.count(1);
        self.edit(move |map| layout.write(map, &id, write)).await
    }

    pub async fn set_aside(&self, names: &KeyNames, id: &str, value: &[u8]) -> Result<Written, StoreError> {
        let (layout, aside) = (self.layout(names), self.layout(&names.damaged()));
        let (id, value) = (id.to_owned(), value.to_vec());
        self.count(1);
        self.edit(move |map| layout.set_aside(map, &id, value, &aside)).await
    }

    /// The cursor is a dot and the last id of the page before.
    pub async fn scan(&self, names: &KeyNames, cursor: Option<&str>, limit: usize) -> Result<RawPage, StoreError> {
        let parse = |cursor: &str| id_from_cursor(cursor.strip_prefix('.').ok_or(StoreError::BadCursor)?);
        let (layout, after) = (self.layout(names), cursor.map(parse).transpose()?);
        let mut entries = self.read(move |map| layout.scan(map, after.as_deref(), limit + 1)).await?;
        let more = entries.len() > limit;
        entries.truncate(limit);
        self.count(1 + entries.len());
        let next = entries.last().filter(|_| more).map(|(id, _)| format!(".{}", hex::encode(id)));
        Ok((entries, next))
    }

    pub async fn claim(&self, names: &KeyNames, claim: TimerClaim) -> Result<Vec<RawRecord>, StoreError> {
        let layout = self.layout(names);
        let claimed = self.edit(move |map| layout.claim(map, claim)).await?;
        self.count(claimed.len().min(1));
        Ok(claimed)
    }

    pub async fn tally(&self, names: &KeyNames) -> Result<i64, StoreError> {
        let layout = self.layout(names);
        self.read(move |map| layout.tally(map)).await
    }

    fn count(&self, commands: usize) {
        self.commands.fetch_add(commands as u64, Ordering::Relaxed);
    }

    fn layout(&self, names: &KeyNames) -> Layout {
        Layout::new(names, self.clock.now())
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&dyn Map) -> layout::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        match &self.medium {
            Medium::Memory { .. } => self.edit(|map| read(map)).await,
            Medium::File(file) => file.read(read).await.map_err(|reason| self.unavailable(reason)),
        }
    }

    async fn edit<T: Send + 'static>(
        &self,
        edit: impl FnOnce(&mut dyn MapMut) -> layout::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let outcome = match &self.medium {
            Medium::Memory { map, available } if available.holds() => {
                edit(&mut *map.lock()).map_err(|error| error.to_string())
            }
            Medium::Memory { .. } => Err("an outage is being simulated".into()),
            Medium::File(file) => file.edit(edit).await,
        };
        outcome.map_err(|reason| self.unavailable(reason))
    }

    fn unavailable(&self, reason: String) -> StoreError {
        StoreError::Unavailable { store: self.store, reason }
    }
}
