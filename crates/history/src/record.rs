//! Where entries are stored: with their subscriber, or else in one of a fixed number of records that strangers share.

use futures_util::future::try_join_all;
use ims_identity::Impi;
use ims_store::{Record, Store, StoreError, Table};
use sha2::{Digest, Sha256};

use crate::Entry;

/// The entries that a record keeps.
pub(crate) const MAX_ENTRIES: usize = 16;
/// The most private identities that one question reads.
const MAX_IDENTITIES: usize = 64;

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct History {
    /// The oldest first.
    #[prost(message, repeated, tag = "1")]
    pub entries: Vec<Entry>,
}

impl Record for History {
    const KIND: &'static str = "history";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
}

/// One of 256 ids, none of which is a private identity. It leaves out the domain, so that a phone that has the wrong
/// one is still found.
pub(crate) fn shared_id(user: &str) -> String {
    format!("unverified/{:02x}", Sha256::digest(user)[0])
}

/// The last entries of these private identities, and of their namesakes in other domains. The oldest is first.
pub async fn read(store: &Store, impis: &[Impi]) -> Result<Vec<Entry>, StoreError> {
    let table = store.table();
    let reads: Vec<_> = impis.iter().take(MAX_IDENTITIES).map(|impi| read_one(&table, impi)).collect();
    let mut all = try_join_all(reads).await?.concat();
    all.sort_by_key(|entry| entry.at);
    all.dedup();
    Ok(all.split_off(all.len().saturating_sub(MAX_ENTRIES)))
}

async fn read_one(table: &Table<History>, impi: &Impi) -> Result<Vec<Entry>, StoreError> {
    let own = table.get(impi.as_str()).await?.record.unwrap_or_default().entries;
    let shared = table.get(&shared_id(impi.user())).await?.record.unwrap_or_default().entries;
    let own = own.into_iter().map(|entry| Entry { impi: impi.to_string(), ..entry });
    let is_namesake = |entry: &Entry| entry.impi.rsplit_once('@').is_some_and(|(user, _)| user == impi.user());
    Ok(own.chain(shared.into_iter().filter(is_namesake)).collect())
}
