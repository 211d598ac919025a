//! Subscriptions in the store: finding one by any of its identities, changing it, listing and counting.
//!
//! A subscription is one record under its first private identity, so the usual Cx request is one read and at most one
//! swap. Each of its other identities has an alias in the same table, which [`provision`] looks after.

mod lapse;
mod provision;

use ims_store::{Change, Loaded, Record, Revision, Store, StoreError, Swap, Table};

pub use self::provision::{Provisioned, Refusal};
use crate::model::entry::Kind;
use crate::model::{Entry, Subscription};
use crate::wire::{Page, Status};

/// How often a change is decided again after losing a race. Every lost race is another writer's success.
pub const ATTEMPTS: usize = 32;
/// Most entries are aliases, so it takes several scans to fill a page.
const SCANS_PER_PAGE: usize = 16;
/// The table has one tally, which changes in the same step as a record. It holds two counts: subscriptions in units
/// of this, and registered ones below it.
const ONE_SUBSCRIPTION: i64 = 1 << 32;

impl Record for Entry {
    const KIND: &'static str = "subscriber";
    const FORMAT: u32 = 1;
    const SECRET: bool = true;
}

/// Why the HSS reached no decision. The request may be repeated.
#[derive(Debug, thiserror::Error)]
pub enum Unavailable {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("the subscriber was changed by others at each of {ATTEMPTS} attempts")]
    Contended,
}

/// A subscription as it was read.
#[derive(Debug)]
pub struct Held {
    pub subscription: Subscription,
    revision: Revision,
}

#[derive(Clone)]
pub struct Subscribers {
    table: Table<Entry>,
}

impl Subscribers {
    pub fn new(store: &Store) -> Self {
        Self { table: store.table() }
    }

    /// The subscription that has `identity`, which is a private or public identity in canonical form.
    pub async fn find(&self, identity: &str) -> Result<Option<Held>, Unavailable> {
        let (kind, revision) = match self.get(identity).await? {
            (Some(Kind::Alias(id)), _) => self.get(&id).await?,
            direct => direct,
        };
        Ok(match kind {
            Some(Kind::Subscription(subscription)) if subscription.holds(identity) => {
                Some(Held { subscription, revision })
            }
            _ => None,
        })
    }

    /// Stores `next`, which has the same identities, unless someone else has written since `held` was read.
    pub async fn replace(&self, held: &Held, next: Subscription) -> Result<bool, Unavailable> {
        self.write(held.subscription.id(), held.revision, Some(&held.subscription), Some(next)).await
    }

    /// At most `limit` subscriptions, or `None` if the cursor is not one that a page gave.
    pub async fn page(&self, cursor: Option<&str>, limit: usize) -> Result<Option<Page<Subscription>>, Unavailable> {
        let mut page = Page { items: Vec::new(), next: cursor.map(str::to_owned) };
        for _ in 0..SCANS_PER_PAGE {
            let scanned = match self.table.scan(page.next.as_deref(), limit - page.items.len()).await {
                Err(StoreError::BadCursor) => return Ok(None),
                scanned => scanned?,
            };
            page.items.extend(scanned.records.into_iter().filter_map(|(_, entry)| match entry.kind {
                Some(Kind::Subscription(subscription)) => Some(subscription),
                Some(Kind::Alias(_)) | None => None,
            }));
            page.next = scanned.next;
            if page.next.is_none() || page.items.len() >= limit {
                break;
            }
        }
        Ok(Some(page))
    }

    pub async fn status(&self) -> Result<Status, Unavailable> {
        let tally = self.table.tally().await?.max(0);
        Ok(Status {
            subscribers: (tally / ONE_SUBSCRIPTION).unsigned_abs(),
            registered: (tally % ONE_SUBSCRIPTION).unsigned_abs(),
        })
    }

    async fn get(&self, key: &str) -> Result<(Option<Kind>, Revision), Unavailable> {
        let Loaded { record, revision } = self.table.get(key).await?;
        Ok((record.and_then(|entry| entry.kind), revision))
    }

    /// Swaps `before`, read at `revision`, for `after`, and moves the counts with it.
    async fn write(
        &self,
        id: &str,
        revision: Revision,
        before: Option<&Subscription>,
        after: Option<Subscription>,
    ) -> Result<bool, Unavailable> {
        let weight = |subscription: &Subscription| ONE_SUBSCRIPTION + i64::from(subscription.is_registered());
        let tally = after.as_ref().map_or(0, weight) - before.map_or(0, weight);
        let timer = after.as_ref().and_then(Subscription::next_lapse);
        let entry = after.map(|subscription| Entry { kind: Some(Kind::Subscription(subscription)) });
        let change = entry.as_ref().map_or_else(Change::delete, Change::put).timer(timer).tally(tally);
        Ok(self.table.swap(id, revision, change).await? == Swap::Done)
    }

    /// For changes that leave the counts as they are.
    async fn put(&self, key: &str, revision: Revision, kind: Option<Kind>) -> Result<bool, Unavailable> {
        Ok(self.table.swap(key, revision, Change::put(&Entry { kind })).await? == Swap::Done)
    }
}
