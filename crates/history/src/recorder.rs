//! Counts the outcomes of REGISTERs, and stores their entries from a bounded queue.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use ims_runtime::metrics::{self, Counter};
use ims_runtime::{Context, Metrics};
use ims_store::{Change, Store, StoreError, Table, Update};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use crate::record::{History, MAX_ENTRIES, shared_id};
use crate::{Cause, HistoryEntry};

/// The most records that may have entries waiting. Unverified identities can take at most 256 of these.
const MAX_WAITING: usize = 10_000;
/// How long an entry waits for others of its record.
pub const WRITE_DELAY: Duration = Duration::from_millis(250);
/// A challenge waits longer, so that it shares a write with the answer of a slow SIM.
const CHALLENGE_WRITE_DELAY: Duration = Duration::from_secs(2);
/// The least time between two rounds of writes. Short, because a large round would delay concurrent registrations.
const MIN_PAUSE: Duration = Duration::from_millis(10);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// Few, so that the store's pipeline stays free for registrations.
const WRITES_AT_ONCE: usize = 32;

#[derive(Clone)]
pub struct Recorder(Arc<Shared>);

struct Shared {
    context: Context,
    table: Table<History>,
    lifetime: Duration,
    waiting: Mutex<BTreeMap<String, Waiting>>,
    enqueued: Notify,
    /// By the number of the cause.
    outcomes: Vec<Counter>,
    dropped: Counter,
}

struct Waiting {
    due: Instant,
    entries: Vec<HistoryEntry>,
}

/// The series of `ims_register_outcomes_total` for one cause.
pub fn outcome_counter(metrics: &Metrics, cause: Cause) -> Counter {
    metrics.series(metrics::REGISTER_OUTCOMES, [cause.label()])
}

impl Recorder {
    /// Entries are kept for `lifetime`. With zero, outcomes are only counted.
    pub fn start(context: &Context, store: &Store, lifetime: Duration) -> Self {
        let shared = Arc::new(Shared {
            context: context.clone(),
            table: store.table(),
            lifetime,
            waiting: Mutex::default(),
            enqueued: Notify::new(),
            outcomes: Cause::ALL.iter().map(|cause| outcome_counter(&context.metrics, *cause)).collect(),
            dropped: context.metrics.series(metrics::HISTORY_DROPPED, []),
        });
        context.shutdown.spawn(shared.clone().keep_writing());
        Self(shared)
    }

    /// Counts the outcome. `entry` is called only if history is kept, and returns `None` if it has no identity.
    pub fn record(&self, cause: Cause, entry: impl FnOnce() -> Option<HistoryEntry>) {
        let shared = &self.0;
        shared.outcomes[cause as usize].inc();
        let Some(entry) = (!shared.lifetime.is_zero()).then(entry).flatten() else { return };
        let now = shared.context.clock.now();
        let mut entry = HistoryEntry {
            at: now.as_millis(),
            until: (now + shared.lifetime).as_millis(),
            cause: cause.into(),
            ..entry
        }
        .bounded();
        let id = match entry.is_verified() {
            true => std::mem::take(&mut entry.impi),
            false => shared_id(entry.user()),
        };
        shared.enqueue(id, [entry], if cause == Cause::Challenged { CHALLENGE_WRITE_DELAY } else { WRITE_DELAY });
    }
}

impl Shared {
    fn enqueue(&self, id: String, entries: impl IntoIterator<Item = HistoryEntry>, wait: Duration) {
        let mut waiting = self.waiting.lock();
        if waiting.len() >= MAX_WAITING && !waiting.contains_key(&id) {
            self.dropped.inc_by(entries.into_iter().count() as u64);
        } else {
            let due = Instant::now() + wait - MIN_PAUSE;
            let record = waiting.entry(id).or_insert_with(|| Waiting { due, entries: Vec::with_capacity(2) });
            record.due = record.due.min(due);
            self.merge(&mut record.entries, entries);
            self.enqueued.notify_one();
        }
    }

    /// Leaves the newest entries that are not too old, in order.
    fn merge(&self, kept: &mut Vec<HistoryEntry>, entries: impl IntoIterator<Item = HistoryEntry>) {
        let now = self.context.clock.now();
        kept.extend(entries);
        kept.retain(|entry| entry.until > now.as_millis());
        kept.sort_by_key(|entry| entry.at);
        kept.drain(..kept.len().saturating_sub(MAX_ENTRIES));
    }

    async fn keep_writing(self: Arc<Self>) {
        let (shutdown, mut pause) = (&self.context.shutdown, MIN_PAUSE);
        loop {
            tokio::select! {
                biased;
                () = shutdown.stopping() => break,
                () = self.next_round(Instant::now() + pause) => {}
            }
            pause = if self.write_due().await { MIN_PAUSE } else { RETRY_AFTER };
        }
        self.write_due().await;
    }

    async fn next_round(&self, earliest: Instant) {
        loop {
            let first = self.waiting.lock().values().map(|it| it.due).min();
            match first {
                // An entry that comes meanwhile may be due before a challenge is.
                Some(due) => return sleep_until(due.min(Instant::now() + WRITE_DELAY - MIN_PAUSE).max(earliest)).await,
                None => self.enqueued.notified().await,
            }
        }
    }

    /// Returns whether the store was reachable. If not, the entries stay queued, because they explain the outage.
    async fn write_due(&self) -> bool {
        let is_unreachable = Mutex::new(false);
        let (now, is_last) = (Instant::now(), self.context.shutdown.is_stopping());
        let batch: Vec<_> = self.waiting.lock().extract_if(.., |_, it| is_last || it.due <= now).collect();
        let write = |(id, Waiting { entries, .. }): (String, Waiting)| {
            let is_unreachable = &is_unreachable;
            async move {
                let must_wait = *is_unreachable.lock();
                if must_wait || !self.write(&id, &entries).await {
                    *is_unreachable.lock() = true;
                    self.enqueue(id, entries, WRITE_DELAY);
                }
            }
        };
        stream::iter(batch).for_each_concurrent(WRITES_AT_ONCE, write).await;
        self.waiting.lock().retain(|_, it| !it.entries.is_empty());
        !is_unreachable.into_inner()
    }

    /// Returns `false` if the store is unreachable, so that the write should be repeated.
    async fn write(&self, id: &str, entries: &[HistoryEntry]) -> bool {
        let add = |found: Option<History>| {
            let mut history = found.unwrap_or_default();
            // A write that seemed to fail may have been applied.
            history.entries.retain(|entry| !entries.contains(entry));
            self.merge(&mut history.entries, entries.iter().cloned());
            Ok(Update::Write(Change::put(history).ttl(self.lifetime), ()))
        };
        match self.table.update_absent(id, add).await {
            Ok(()) => {}
            Err(StoreError::Unavailable { .. }) => return false,
            Err(error) => {
                tracing::debug!(%error, "cannot store the history");
                self.dropped.inc_by(entries.len() as u64);
            }
        }
        true
    }
}
