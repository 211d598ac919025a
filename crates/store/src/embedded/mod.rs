//! Tables inside one process, in memory or in a file.

mod file;
mod layout;
mod memory;

use std::path::Path;

use ims_runtime::{Clock, Condition};
use parking_lot::Mutex;

use self::file::File;
use self::layout::{Layout, Map, MapMut};
use self::memory::Memory;
use crate::backend::{Claim, Entry, Write, id_from_cursor};
use crate::names::Names;
use crate::{OpenError, StoreError, Swap};

pub(crate) struct Embedded {
    store: &'static str,
    clock: Clock,
    medium: Medium,
}

enum Medium {
    Memory { map: Mutex<Memory>, available: Condition },
    File(File),
}

impl Embedded {
    pub fn memory(store: &'static str, clock: Clock, ready: Condition) -> Self {
        ready.set(true);
        Self { store, clock, medium: Medium::Memory { map: Mutex::default(), available: ready } }
    }

    pub fn file(path: &Path, store: &'static str, clock: Clock, ready: Condition) -> Result<Self, OpenError> {
        Ok(Self { store, clock, medium: Medium::File(File::open(path, ready)?) })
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

    pub async fn get(&self, names: &Names, id: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let (layout, id) = (self.layout(names), id.to_owned());
        self.read(move |map| layout.get(map, &id)).await
    }

    pub async fn write(&self, names: &Names, id: &str, write: Write) -> Result<Swap, StoreError> {
        let (layout, id) = (self.layout(names), id.to_owned());
        self.edit(move |map| layout.write(map, &id, write)).await
    }

    /// The cursor is a dot and the last id of the page before.
    pub async fn scan(
        &self,
        names: &Names,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<Entry>, Option<String>), StoreError> {
        let parse = |cursor: &str| id_from_cursor(cursor.strip_prefix('.').ok_or(StoreError::BadCursor)?);
        let (layout, after) = (self.layout(names), cursor.map(parse).transpose()?);
        let mut entries = self.read(move |map| layout.scan(map, after.as_deref(), limit + 1)).await?;
        let more = entries.len() > limit;
        entries.truncate(limit);
        let next = entries.last().filter(|_| more).map(|(id, _)| format!(".{}", hex::encode(id)));
        Ok((entries, next))
    }

    pub async fn claim(&self, names: &Names, claim: Claim) -> Result<Vec<Entry>, StoreError> {
        let layout = self.layout(names);
        self.edit(move |map| layout.claim(map, claim)).await
    }

    pub async fn tally(&self, names: &Names) -> Result<i64, StoreError> {
        let layout = self.layout(names);
        self.read(move |map| layout.tally(map)).await
    }

    fn layout(&self, names: &Names) -> Layout {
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
