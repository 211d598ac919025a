//! The work queue of each S-CSCF pool: one item, with a leased timer, for each subscriber who has notices for the pool.
//!
//! A notice can be delivered only by an HSS replica to which that pool has a stream open. So the subscriber record's
//! own timer, which any replica may claim, cannot drive the delivery.
//!
//! Writing a record ends the store's lease on its timer, and an item is written for each new notice. The item therefore
//! stores its lease as well. Otherwise a second replica could deliver a newer profile before an older one has arrived.

use std::sync::Arc;
use std::time::Duration;

use ims_runtime::{Clock, UnixTime};
use ims_store::{Change, Due, Loaded, Store, StoreError, Swap, Table, Update};
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use crate::record::WorkItem;

/// The longest time that a notice is kept. It is needed only while the bindings last, which by default is less.
pub const LONGEST_KEPT: Duration = Duration::from_secs(7 * 24 * 3600);
/// How long a replica that dies in mid-delivery holds up a subscriber's requests.
pub const LEASE: Duration = Duration::from_secs(15);
const RETRY_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct WorkQueue {
    store: Store,
    clock: Clock,
    enqueued: Arc<Notify>,
}

impl WorkQueue {
    pub fn new(store: &Store, clock: Clock) -> Self {
        Self { store: store.clone(), clock, enqueued: Arc::default() }
    }

    /// Makes the item due now, or at the end of its lease.
    pub async fn enqueue(&self, pool: &str, id: &str) -> Result<(), StoreError> {
        let enqueue = |item: Option<WorkItem>| {
            let leased_until = item.unwrap_or_default().leased_until;
            let at = self.clock.now().max(UnixTime::from_millis(leased_until));
            Ok::<_, StoreError>(Update::Write(due_at(at, WorkItem { leased_until, has_new_notices: true }), ()))
        };
        self.table(pool).update(id, enqueue).await?;
        self.enqueued.notify_waiters();
        Ok(())
    }

    /// Completes when this replica next enqueues an item, for any pool.
    pub fn enqueued(&self) -> Notified<'_> {
        self.enqueued.notified()
    }

    pub async fn due(&self, pool: &str, limit: usize) -> Result<Vec<Due<WorkItem>>, StoreError> {
        self.table(pool).claim_due(limit, LEASE).await
    }

    /// Runs `delivery` under the lease of a due item, and returns whether it has succeeded. The item is then deleted,
    /// unless the delivery has failed or a notice was added meanwhile.
    pub async fn with_lease(
        &self,
        pool: &str,
        due: &Due<WorkItem>,
        delivery: impl Future<Output = bool>,
    ) -> Result<bool, StoreError> {
        let (table, until) = (self.table(pool), self.clock.now() + LEASE);
        let leased = due_at(until, WorkItem { leased_until: until.as_millis(), has_new_notices: false });
        if table.swap(&due.id, due.revision, leased.as_ref()).await? == Swap::Conflict {
            // It was enqueued again after it was claimed, so it is still due.
            return Ok(true);
        }
        let is_delivered = delivery.await;
        let release = |item: Option<WorkItem>| {
            let again = |after| due_at(self.clock.now() + after, WorkItem { leased_until: 0, has_new_notices: true });
            Ok(match item.filter(|item| item.leased_until == until.as_millis()) {
                None => Update::Keep(is_delivered),
                Some(_) if !is_delivered => Update::Write(again(RETRY_AFTER), false),
                Some(item) if item.has_new_notices => Update::Write(again(Duration::ZERO), true),
                Some(_) => Update::Write(Change::delete(), true),
            })
        };
        table.update(&due.id, release).await
    }

    /// Removes an item that is not leased, unless it is `needed`. That is checked after the item has been read. If the
    /// check misses a new notice, its enqueue either makes the swap fail or comes after it.
    pub async fn remove<E: From<StoreError>>(
        &self,
        pool: &str,
        id: &str,
        needed: impl Future<Output = Result<bool, E>>,
    ) -> Result<(), E> {
        let Loaded { record, revision, .. } = self.table(pool).get(id).await?;
        if record.is_some_and(|item| item.leased_until <= self.clock.now().as_millis()) && !needed.await? {
            self.table(pool).swap(id, revision, Change::delete()).await.map(drop)?;
        }
        Ok(())
    }

    fn table(&self, pool: &str) -> Table<WorkItem> {
        self.store.scoped_table(pool)
    }
}

/// The TTL removes an item that a crash has left behind.
fn due_at(at: UnixTime, item: WorkItem) -> Change<WorkItem> {
    Change::put(item).timer(at).ttl(LONGEST_KEPT)
}
