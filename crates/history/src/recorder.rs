//! Counting outcomes, and storing their entries from a bounded queue.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use ims_runtime::metrics::Counter;
use ims_runtime::{Context, Metrics};
use ims_store::{Change, Store, StoreError, Table, Update};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::record::{History, MAX_ENTRIES, shared_id};
use crate::{Cause, Entry};

/// The records that have entries waiting. Strangers can take 256 of these places.
const MAX_WAITING: usize = 10_000;
/// Long enough for a challenge and its answer to share a write.
pub const GATHERING: Duration = Duration::from_millis(250);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// Few, so that the store's pipeline stays free for registrations.
const WRITES_AT_ONCE: usize = 32;

#[derive(Clone)]
pub struct Recorder(Arc<Shared>);

struct Shared {
    context: Context,
    table: Table<History>,
    lifetime: Duration,
    waiting: Mutex<BTreeMap<String, Vec<Entry>>>,
    news: Notify,
    /// By the number of the cause.
    outcomes: Vec<Counter>,
    dropped: Counter,
}

/// The series of `ims_register_outcomes_total` for one cause.
pub fn outcome_counter(metrics: &Metrics, cause: Cause) -> Counter {
    let help = "REGISTERs that the P-CSCF answered, and registrations that the S-CSCF ended";
    metrics.counter("register_outcomes", help, &[("cause", cause.label())])
}

impl Recorder {
    /// Entries are kept for `lifetime`. With zero, outcomes are only counted.
    pub fn start(context: &Context, store: &Store, lifetime: Duration) -> Self {
        let help = "Entries for `ims why` that were not stored";
        let shared = Arc::new(Shared {
            context: context.clone(),
            table: store.table(),
            lifetime,
            waiting: Mutex::default(),
            news: Notify::new(),
            outcomes: Cause::ALL.iter().map(|cause| outcome_counter(&context.metrics, *cause)).collect(),
            dropped: context.metrics.counter("history_dropped", help, &[]),
        });
        context.shutdown.spawn(shared.clone().keep_writing());
        Self(shared)
    }

    /// Counts the outcome. `entry` is called only if history is kept, and gives `None` if it has nobody's name.
    pub fn record(&self, cause: Cause, entry: impl FnOnce() -> Option<Entry>) {
        let shared = &self.0;
        shared.outcomes[cause as usize].inc();
        let Some(entry) = (!shared.lifetime.is_zero()).then(entry).flatten() else { return };
        let now = shared.context.clock.now();
        let mut entry =
            Entry { at: now.as_millis(), until: (now + shared.lifetime).as_millis(), cause: cause.into(), ..entry }
                .bounded();
        let id = match entry.is_verified() {
            true => std::mem::take(&mut entry.impi),
            false => shared_id(entry.user()),
        };
        shared.enqueue(id, vec![entry]);
        shared.news.notify_one();
    }
}

impl Shared {
    fn enqueue(&self, id: String, entries: Vec<Entry>) {
        let mut waiting = self.waiting.lock();
        if waiting.len() >= MAX_WAITING && !waiting.contains_key(&id) {
            self.dropped.inc_by(entries.len() as u64);
        } else {
            self.merge(waiting.entry(id).or_default(), entries);
        }
    }

    /// Leaves the newest entries that are not too old, in order.
    fn merge(&self, kept: &mut Vec<Entry>, entries: impl IntoIterator<Item = Entry>) {
        let now = self.context.clock.now();
        kept.extend(entries);
        kept.retain(|entry| entry.until > now.as_millis());
        kept.sort_by_key(|entry| entry.at);
        kept.drain(..kept.len().saturating_sub(MAX_ENTRIES));
    }

    async fn keep_writing(self: Arc<Self>) {
        let (shutdown, mut pause) = (&self.context.shutdown, GATHERING);
        while !shutdown.is_stopping() {
            let gathered = async {
                self.news.notified().await;
                tokio::time::sleep(pause).await;
            };
            tokio::select! {
                biased;
                () = shutdown.stopping() => {}
                () = gathered => {}
            }
            pause = if self.write_waiting().await { GATHERING } else { RETRY_AFTER };
        }
    }

    /// Returns whether the store was there. If not, what is left waits for it: an outage is what must be explained.
    async fn write_waiting(&self) -> bool {
        let is_away = Mutex::new(false);
        let batch = std::mem::take(&mut *self.waiting.lock());
        let write = |(id, entries): (String, Vec<Entry>)| {
            let is_away = &is_away;
            async move {
                let must_wait = *is_away.lock();
                if must_wait || !self.write(&id, &entries).await {
                    *is_away.lock() = true;
                    self.enqueue(id, entries);
                    self.news.notify_one();
                }
            }
        };
        stream::iter(batch).for_each_concurrent(WRITES_AT_ONCE, write).await;
        self.waiting.lock().retain(|_, entries| !entries.is_empty());
        !is_away.into_inner()
    }

    /// Returns whether the entries are done with.
    async fn write(&self, id: &str, entries: &[Entry]) -> bool {
        let add = |found: Option<History>| {
            let mut history = found.unwrap_or_default();
            // A write that seemed to fail may have been applied.
            history.entries.retain(|entry| !entries.contains(entry));
            self.merge(&mut history.entries, entries.iter().cloned());
            Ok(Update::Write(Change::put(history).ttl(self.lifetime), ()))
        };
        match self.table.update(id, add).await {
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
