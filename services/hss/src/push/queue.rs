//! For each pool, a bell for every subscriber whose outbox has something for it.
//!
//! A bell is a record with a timer. Whoever answers it has it to itself until it gives it back or its lease ends, so
//! that an older profile cannot overtake a newer one on the way to another replica.

use std::sync::Arc;
use std::time::Duration;

use ims_runtime::{Clock, UnixTime};
use ims_store::{Change, Due, Loaded, Record, Store, StoreError, Swap, Table, Update};
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use super::outbox::LONGEST_KEPT;
use crate::model::Bell;

/// How long a replica that dies in mid-delivery holds up a subscriber's requests.
pub const LEASE: Duration = Duration::from_secs(15);
const RETRY_AFTER: Duration = Duration::from_secs(1);

impl Record for Bell {
    const KIND: &'static str = "push";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

/// The right to deliver one subscriber's notices to one pool.
#[derive(Clone, Copy)]
pub struct Turn(UnixTime);

#[derive(Clone)]
pub struct Queues {
    store: Store,
    clock: Clock,
    rung: Arc<Notify>,
}

impl Queues {
    pub fn new(store: &Store, clock: Clock) -> Self {
        Self { store: store.clone(), clock, rung: Arc::default() }
    }

    pub async fn ring(&self, pool: &str, id: &str) -> Result<(), StoreError> {
        let ring = |bell: Option<Bell>| {
            let taken_until = bell.unwrap_or_default().taken_until;
            let at = self.clock.now().max(UnixTime::from_millis(taken_until));
            Ok::<_, StoreError>(Update::Write(due_at(at, Bell { taken_until, rung: true }), ()))
        };
        self.table(pool).update(id, ring).await?;
        self.rung.notify_waiters();
        Ok(())
    }

    /// Completes when this replica next rings any bell.
    pub fn rung(&self) -> Notified<'_> {
        self.rung.notified()
    }

    pub async fn due(&self, pool: &str, limit: usize) -> Result<Vec<Due<Bell>>, StoreError> {
        self.table(pool).claim_due(limit, LEASE).await
    }

    /// `None` if the bell has been rung again since it was due, and so is due anew.
    pub async fn take(&self, pool: &str, due: &Due<Bell>) -> Result<Option<Turn>, StoreError> {
        let until = self.clock.now() + LEASE;
        let taken = due_at(until, Bell { taken_until: until.as_millis(), rung: false });
        let swap = self.table(pool).swap(&due.id, due.revision, taken.as_ref()).await?;
        Ok((swap == Swap::Done).then_some(Turn(until)))
    }

    /// `done` says that the outbox was left with nothing for the pool.
    pub async fn give_back(&self, pool: &str, id: &str, Turn(until): Turn, done: bool) -> Result<(), StoreError> {
        let give_back = |bell: Option<Bell>| {
            let again = |after| due_at(self.clock.now() + after, Bell { taken_until: 0, rung: true });
            Ok(match bell.filter(|bell| bell.taken_until == until.as_millis()) {
                None => Update::Keep(()),
                Some(_) if !done => Update::Write(again(RETRY_AFTER), ()),
                Some(Bell { rung: true, .. }) => Update::Write(again(Duration::ZERO), ()),
                Some(_) => Update::Write(Change::delete(), ()),
            })
        };
        self.table(pool).update(id, give_back).await
    }

    /// Removes a bell that nobody is answering, unless it is `needed`. That is asked after the bell has been read, so
    /// the ring for a notice that it misses either defeats the swap or comes after it.
    pub async fn remove<E: From<StoreError>>(
        &self,
        pool: &str,
        id: &str,
        needed: impl Future<Output = Result<bool, E>>,
    ) -> Result<(), E> {
        let Loaded { record, revision, .. } = self.table(pool).get(id).await?;
        if record.is_some_and(|bell| bell.taken_until <= self.clock.now().as_millis()) && !needed.await? {
            self.table(pool).swap(id, revision, Change::delete()).await.map(drop)?;
        }
        Ok(())
    }

    fn table(&self, pool: &str) -> Table<Bell> {
        self.store.scoped_table(pool)
    }
}

/// The lifetime is for a bell that a crash kept from being removed.
fn due_at(at: UnixTime, bell: Bell) -> Change<Bell> {
    Change::put(bell).timer(at).ttl(LONGEST_KEPT)
}
