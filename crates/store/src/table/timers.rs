//! Stored timers: any replica may fire one, and none is lost when that replica dies.
//!
//! Claiming a timer only postpones it by a lease. It ends with the next write of its record, so a handler that fails,
//! hangs or dies before writing is run again, on this replica or another.

use std::fmt::Display;
use std::time::Duration;

use ims_runtime::{Shutdown, UnixTime};
use tokio::task::JoinSet;

use crate::raw::{RawRecord, TimerClaim};
use crate::{Loaded, Record, Revision, StoreError, Table};

const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
/// How many timers a poll should find: enough to be worth its cost, and too few for their handlers to delay requests.
const BATCH: u32 = 16;
const LEASE: Duration = Duration::from_secs(30);
const MAX_HANDLERS: usize = 128;
/// How many batches of orphaned timers, whose records no longer exist, one call of `claim_all` removes.
const MAX_EMPTY_BATCHES: usize = 64;

/// A record whose timer has fired, as it was at that instant.
#[derive(Debug, Clone, PartialEq)]
pub struct Due<R> {
    pub id: String,
    pub record: R,
    /// A swap from this fails if the record has been written since, as by a refresh at the last moment.
    pub revision: Revision,
}

impl<R: Record> Table<R> {
    /// Takes up to `limit` due timers. Each fires again after `lease` unless its record is written first.
    pub async fn claim_due(&self, limit: usize, lease: Duration) -> Result<Vec<Due<R>>, StoreError> {
        Ok(self.due(self.claim(limit, lease).await?).await)
    }

    /// Up to `limit` records that have a timer, due or not. Their timers stay as they are, so the same records come
    /// again until they are deleted. It finds the records to migrate without a scan of the whole store.
    pub async fn claim_all(&self, limit: usize) -> Result<Vec<Due<R>>, StoreError> {
        let claim = TimerClaim { now: UnixTime::from_millis(u64::MAX), until: None, limit };
        for _ in 0..MAX_EMPTY_BATCHES {
            let entries = self.store.checked_backend().await?.claim(&self.names, claim).await?;
            if entries.is_empty() || entries.iter().any(|(_, value)| value.is_some()) {
                return Ok(self.due(entries).await);
            }
        }
        Ok(Vec::new())
    }

    /// Runs `handler` on due records, at most 128 at once, until the process stops; then waits for the running ones.
    ///
    /// The handler must write the record: delete it, or put it with its next timer or none. Until it does, the timer
    /// fires again every 30 seconds, which is also how long a handler may take.
    pub async fn run_timers<F, E>(&self, shutdown: &Shutdown, handler: impl Fn(Due<R>) -> F)
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Display + 'static,
    {
        let (mut running, mut pause) = (JoinSet::new(), LONGEST_PAUSE);
        while !shutdown.is_stopping() {
            while running.try_join_next().is_some() {}
            // Claiming only once half of the handlers have finished keeps the batches large during a backlog.
            if running.len() > MAX_HANDLERS / 2 {
                running.join_next().await;
                continue;
            }
            let room = MAX_HANDLERS - running.len();
            let claimed = self.claim(room, LEASE).await.unwrap_or_else(|error| {
                // The store itself reports an outage, once.
                tracing::debug!(kind = R::KIND, %error, "cannot poll timers");
                Vec::new()
            });
            let backlog = claimed.len() == room;
            pause = next_pause(pause, claimed.len());
            for due in self.due(claimed).await {
                running.spawn(within_lease(R::KIND, handler(due)));
            }
            if backlog {
                tokio::task::yield_now().await;
            } else {
                tokio::select! {
                    () = tokio::time::sleep(pause) => {}
                    () = shutdown.stopping() => {}
                }
            }
        }
        while running.join_next().await.is_some() {}
    }

    async fn claim(&self, limit: usize, lease: Duration) -> Result<Vec<RawRecord>, StoreError> {
        self.recent.iter().for_each(|recent| recent.sweep());
        let now = self.store.context.clock.now();
        let claim = TimerClaim { now, until: Some(now + lease), limit };
        self.store.checked_backend().await?.claim(&self.names, claim).await
    }

    /// An unreadable record keeps its timer, for a replica that can read it, and does not hold up the others.
    async fn due(&self, entries: Vec<RawRecord>) -> Vec<Due<R>> {
        let mut due = Vec::with_capacity(entries.len());
        for (id, value) in entries {
            self.remember(&id, value.as_deref());
            match self.load(&id, value).await {
                Ok(Loaded { record, revision, .. }) => due.extend(record.map(|record| Due { id, record, revision })),
                Err(error) => tracing::warn!(%error, "cannot fire a timer"),
            }
        }
        due
    }
}

/// The pause in which a [`BATCH`] of timers comes due, given that `found` came due in the last. It at most doubles.
fn next_pause(last: Duration, found: usize) -> Duration {
    let found = u32::try_from(found).unwrap_or(u32::MAX).max(BATCH / 2);
    (last * BATCH / found).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
}

async fn within_lease<E: Display>(kind: &'static str, handling: impl Future<Output = Result<(), E>>) {
    match tokio::time::timeout(LEASE, handling).await {
        Ok(Ok(())) => {}
        Ok(Err(error)) => tracing::warn!(kind, %error, "a timer was not handled and will fire again"),
        Err(_) => tracing::warn!(kind, "a timer outlasted its lease and will fire again"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn polls_come_as_often_as_keeps_batches_small() {
        let mut pause = LONGEST_PAUSE;
        for (per_second, millis) in [(0, 1000), (100, 160), (5000, 50), (32, 500), (3, 1000)] {
            for _ in 0..10 {
                pause = next_pause(pause, (pause * per_second).as_secs() as usize);
            }
            assert!(pause.as_millis().abs_diff(millis) <= millis / 10, "{pause:?} at {per_second} a second");
        }
    }
}
