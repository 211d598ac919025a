//! The index from public identities to the private identities that have them registered.
//!
//! An entry is only a hint: the records that it lists are always read, and they decide. A user is added after their
//! record is stored and before the answer is sent, and is removed by a notice. Adding always writes, so a removal that
//! read the user's record too early loses its swap.

use std::collections::BTreeSet;

use futures_util::{StreamExt, TryStreamExt, stream};
use ims_identity::Impi;
use ims_store::{Change, Loaded, Store, StoreError, Swap, Table, Update};

use crate::Result;
use crate::record::{self, Effects, IndexEntry, User};

/// The most private identities that one entry names, and so whose records are read for one request.
pub const MAX_SHARERS: usize = 32;
/// How many entries are written at once. A PBX can have many identities.
const WRITES_AT_ONCE: usize = 16;

#[derive(Default)]
pub struct Listing {
    pub impis: Vec<Impi>,
    /// The store may have lost writes since the entry was written, so the list may be incomplete.
    pub is_in_doubt: bool,
}

impl IndexEntry {
    /// Returns whether the entry has changed.
    fn add<'a>(&mut self, impis: impl IntoIterator<Item = &'a Impi>) -> bool {
        let count = self.impis.len();
        for impi in impis {
            if self.impis.len() < MAX_SHARERS && !self.impis.iter().any(|listed| listed == impi.as_str()) {
                self.impis.push(impi.to_string());
            }
        }
        self.impis.len() > count
    }
}

pub struct Index {
    table: Table<IndexEntry>,
    users: Table<User>,
}

impl Index {
    pub fn new(store: &Store) -> Self {
        Self { table: store.table(), users: store.table() }
    }

    pub async fn get(&self, key: &str) -> Result<Listing, StoreError> {
        let Some(entry) = self.table.get(key).await?.record else { return Ok(Listing::default()) };
        Ok(Listing {
            impis: record::impis(&entry.impis).collect(),
            is_in_doubt: entry.epoch != self.table.epoch(key).id(),
        })
    }

    /// Adds a user whose record had the keys `before`, and has just been stored with `keys`.
    pub async fn add(
        &self,
        impi: &Impi,
        before: &BTreeSet<String>,
        keys: &BTreeSet<String>,
        effects: &Effects,
    ) -> Result<()> {
        let add = async |key: &String| {
            let is_new = !before.contains(key);
            let decide = |stored: Option<IndexEntry>| {
                let mut entry = stored.unwrap_or(IndexEntry { impis: Vec::new(), epoch: self.table.epoch(key).id() });
                let has_changed = entry.add([impi].into_iter().chain(&effects.sharers));
                Ok(if has_changed || is_new { Update::Write(Change::put(entry), ()) } else { Update::Keep(()) })
            };
            if is_new { self.table.update_absent(key, decide).await } else { self.table.update(key, decide).await }
        };
        let writes: Vec<_> =
            keys.iter().filter(|key| effects.checks_index || !before.contains(*key)).map(add).collect();
        stream::iter(writes).buffer_unordered(WRITES_AT_ONCE).try_collect().await
    }

    /// The HSS has said who has the identity registered, so the entry is complete again.
    pub async fn confirm(&self, key: &str, impis: &[Impi]) -> Result<(), StoreError> {
        let confirm = |stored: Option<IndexEntry>| {
            let Some(mut entry) = stored else { return Ok(Update::Keep(())) };
            entry.add(impis);
            Ok(Update::Write(Change::put(IndexEntry { epoch: self.table.epoch(key).id(), ..entry }), ()))
        };
        self.table.update(key, confirm).await
    }

    /// Removes the user under each of these keys, unless their record has the key again.
    pub async fn remove(&self, impi: &Impi, keys: &[String]) -> Result<()> {
        let removals: Vec<_> =
            keys.iter().map(|key| self.table.until_stored(key, || self.try_remove(impi, key))).collect();
        stream::iter(removals).buffer_unordered(WRITES_AT_ONCE).try_collect().await
    }

    async fn try_remove(&self, impi: &Impi, key: &str) -> Result<Option<()>> {
        let Loaded { record, revision, .. } = self.table.get(key).await?;
        let mut entry = record.unwrap_or_default();
        let was_listed = entry.impis.extract_if(.., |listed| listed == impi.as_str()).count() > 0;
        if !was_listed
            || self.users.get(impi.as_str()).await?.record.is_some_and(|user| user.index_keys().contains(key))
        {
            return Ok(Some(()));
        }
        let change = if entry.impis.is_empty() { Change::delete() } else { Change::put(&entry) };
        Ok((self.table.swap(key, revision, change).await? == Swap::Done).then_some(()))
    }
}
