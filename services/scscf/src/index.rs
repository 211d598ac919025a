//! The index from public identities to the private identities that have them registered.
//!
//! An entry is only a pointer: what it names is always read, and decides. A user is added after their record is stored
//! and before their answer leaves, and is removed by a notice. Adding always writes, so a removal that has read the
//! record too early loses its swap.

use std::collections::BTreeSet;

use futures_util::{StreamExt, TryStreamExt, stream};
use ims_identity::Impi;
use ims_store::{Change, Loaded, Record, StoreError, Swap, Update};

use crate::Scscf;
use crate::draft::Effects;
use crate::record::{self, IndexEntry};
use crate::refusal::Refusal;

/// The most private identities that one entry names, and so whose records are read for one request.
pub const MAX_SHARERS: usize = 32;
/// How many entries are written at once. A PBX can have many identities.
const WRITES_AT_ONCE: usize = 16;

impl Record for IndexEntry {
    const KIND: &'static str = "impu";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

#[derive(Default)]
pub struct Listed {
    pub impis: Vec<Impi>,
    /// The store has gone back since the entry was written, so it may lack someone.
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

impl Scscf {
    pub(crate) async fn listed(&self, key: &str) -> Result<Listed, StoreError> {
        let Some(entry) = self.index.get(key).await?.record else { return Ok(Listed::default()) };
        Ok(Listed {
            impis: record::impis(&entry.impis).collect(),
            is_in_doubt: entry.epoch != self.index.epoch(key).id(),
        })
    }

    /// For a record that had the keys `before`, and has just been stored with `keys`.
    pub(crate) async fn add_to_index(
        &self,
        impi: &Impi,
        before: &BTreeSet<String>,
        keys: &BTreeSet<String>,
        effects: &Effects,
    ) -> Result<(), Refusal> {
        let add = async |key: &String| {
            let is_new = !before.contains(key);
            let decide = |stored: Option<IndexEntry>| {
                let mut entry = stored.unwrap_or(IndexEntry { impis: Vec::new(), epoch: self.index.epoch(key).id() });
                let has_changed = entry.add([impi].into_iter().chain(&effects.sharers));
                Ok(if has_changed || is_new { Update::Write(Change::put(entry), ()) } else { Update::Keep(()) })
            };
            if is_new { self.index.update_absent(key, decide).await } else { self.index.update(key, decide).await }
        };
        let writes: Vec<_> =
            keys.iter().filter(|key| effects.checks_index || !before.contains(*key)).map(add).collect();
        stream::iter(writes).buffer_unordered(WRITES_AT_ONCE).try_collect().await
    }

    /// The HSS has said who has the identity registered, so the entry is complete again.
    pub(crate) async fn confirm_index(&self, key: &str, impis: &[Impi]) -> Result<(), StoreError> {
        let confirm = |stored: Option<IndexEntry>| {
            let Some(mut entry) = stored else { return Ok(Update::Keep(())) };
            entry.add(impis);
            Ok(Update::Write(Change::put(IndexEntry { epoch: self.index.epoch(key).id(), ..entry }), ()))
        };
        self.index.update(key, confirm).await
    }

    /// Takes the user out under each of these keys that their record does not have.
    pub(crate) async fn remove_from_index(&self, impi: &Impi, keys: &[String]) -> Result<(), Refusal> {
        let removals: Vec<_> = keys.iter().map(|key| self.index.until_stored(key, || self.remove(impi, key))).collect();
        stream::iter(removals).buffer_unordered(WRITES_AT_ONCE).try_collect().await
    }

    async fn remove(&self, impi: &Impi, key: &str) -> Result<Option<()>, Refusal> {
        let Loaded { record, revision, .. } = self.index.get(key).await?;
        let mut entry = record.unwrap_or_default();
        let was_listed = entry.impis.extract_if(.., |listed| listed == impi.as_str()).count() > 0;
        if !was_listed || self.read(impi).await?.user.index_keys().contains(key) {
            return Ok(Some(()));
        }
        let change = if entry.impis.is_empty() { Change::delete() } else { Change::put(&entry) };
        Ok((self.index.swap(key, revision, change).await? == Swap::Done).then_some(()))
    }
}
