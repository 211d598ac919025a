//! Where entries are stored: with their subscriber, or in one of 256 records that unverified identities share.

use std::collections::BTreeSet;

use futures_util::future::{try_join, try_join_all};
use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_store::{Record, Store, StoreError, Table};
use sha2::{Digest, Sha256};

use crate::HistoryEntry;
pub(crate) use crate::schema::History;

/// The entries that a record keeps.
pub(crate) const MAX_ENTRIES: usize = 16;
/// The most private identities that one query reads.
const MAX_IDENTITIES: usize = 64;

impl Record for History {
    const KIND: &'static str = "history";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

/// One of 256 ids, none of which is a private identity. It leaves out the domain, so that a phone that has the wrong
/// one is still found.
pub(crate) fn shared_id(user: &str) -> String {
    format!("unverified/{:02x}", Sha256::digest(user)[0])
}

/// The last entries of these private identities, and of the same user names in other domains. The oldest is first.
pub async fn read(store: &Store, impis: &[Impi], now: UnixTime) -> Result<Vec<HistoryEntry>, StoreError> {
    let (table, impis) = (store.table(), &impis[..impis.len().min(MAX_IDENTITIES)]);
    let users: BTreeSet<_> = impis.iter().map(Impi::user).collect();
    let own: Vec<_> = impis.iter().map(|impi| own(&table, impi)).collect();
    let shared: Vec<_> = users.into_iter().map(|user| shared(&table, user)).collect();
    let (own, shared) = try_join(try_join_all(own), try_join_all(shared)).await?;
    let mut all: Vec<_> =
        own.into_iter().chain(shared).flatten().filter(|entry| entry.until > now.as_millis()).collect();
    all.sort_by_key(|entry| entry.at);
    Ok(all.split_off(all.len().saturating_sub(MAX_ENTRIES)))
}

async fn own(table: &Table<History>, impi: &Impi) -> Result<Vec<HistoryEntry>, StoreError> {
    let entries = table.get(impi.as_str()).await?.record.unwrap_or_default().entries;
    Ok(entries.into_iter().map(|entry| HistoryEntry { impi: impi.to_string(), ..entry }).collect())
}

async fn shared(table: &Table<History>, user: &str) -> Result<Vec<HistoryEntry>, StoreError> {
    let entries = table.get(&shared_id(user)).await?.record.unwrap_or_default().entries;
    Ok(entries.into_iter().filter(|entry| entry.user() == user).collect())
}
