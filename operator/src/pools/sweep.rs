//! Emptying a pool: passes over all subscribers, a batch at a time, until a whole pass finds nobody.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{Entry, Ledger};
use crate::spec::{Emptying, ImsCoreSpec, Pool};

/// The most subscribers that the HSS looks at in one request.
const LARGEST_BATCH: u32 = 1000;
/// Bounds the load of looking where there is nobody to move.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
/// For the CSCFs to read the directory, so that none assigns a user behind the cursor.
const SPREADING: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// Users whom no pool fits may deregister, or get other capabilities.
const RECOUNT_AFTER: Duration = Duration::from_secs(30);

/// The body of the HSS's `POST /v1/moves`.
#[derive(Clone, Debug, Serialize)]
pub struct Move {
    pub from: String,
    pub to: Vec<Taker>,
    pub cursor: Option<String>,
    pub limit: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Taker {
    pub name: String,
    pub capabilities: Vec<u32>,
    pub weight: u32,
}

/// The HSS's answer.
#[derive(Clone, Debug, Deserialize)]
pub struct Moved {
    pub moved: u32,
    pub unfit: u32,
    pub next: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Setback {
    pub cause: String,
    /// The HSS could not read the request. A cursor is void once the store has been replaced.
    pub is_refusal: bool,
}

#[derive(Clone, Debug)]
pub struct Batch {
    pub request: Move,
    pool: String,
    restarts: u64,
    rate: u32,
}

#[derive(Default)]
pub(super) struct Sweep {
    /// `None` until the directory has been published since the pass was started.
    due: Option<Instant>,
    /// Tells the answer to a batch of an abandoned pass.
    restarts: u64,
}

impl Taker {
    pub(super) fn of(pool: &Pool, domain: &str) -> Self {
        let capabilities = pool.capabilities.clone().unwrap_or_default();
        Self { name: pool.scscf_name(domain), capabilities, weight: pool.weight.unsigned_abs() }
    }
}

impl Entry {
    pub(super) fn restart_pass(&mut self) {
        self.sweep = Sweep { due: None, restarts: self.sweep.restarts + 1 };
        if let Some(emptying) = &mut self.status.emptying {
            rewind(emptying);
        }
    }
}

fn rewind(emptying: &mut Emptying) {
    (emptying.cursor, emptying.moved_in_pass, emptying.unfit_in_pass) = (None, 0, 0);
}

impl Ledger {
    /// The directory now says what the ledger does.
    pub fn published(&mut self, now: Instant) {
        for entry in self.pools.values_mut() {
            entry.sweep.due.get_or_insert(now + SPREADING);
        }
    }

    /// The next request to the HSS, and when it may be sent. Pools take turns.
    pub fn next_batch(&self, spec: &ImsCoreSpec) -> Option<(Instant, Batch)> {
        let emptying = self.pools.values().filter(|entry| entry.status.is_emptying());
        let (due, entry) = emptying.filter_map(|entry| Some((entry.sweep.due?, entry))).min_by_key(|(due, _)| *due)?;
        let rate = spec.restoration.moves_per_second.max(1);
        let request = Move {
            from: Pool::named(&entry.status.name).scscf_name(&spec.domain),
            to: self.takers.clone()?,
            cursor: entry.status.emptying.as_ref()?.cursor.clone(),
            limit: rate.min(LARGEST_BATCH),
        };
        let batch = Batch { request, pool: entry.status.name.clone(), restarts: entry.sweep.restarts, rate };
        Some((due.max(self.next_batch), batch))
    }

    pub fn record(&mut self, batch: &Batch, outcome: Result<Moved, Setback>, now: Instant) {
        // A request that failed may have moved a whole batch, which is at most a second's worth.
        let pause =
            outcome.as_ref().map_or(RETRY_AFTER, |answer| Duration::from_secs(answer.moved.into()) / batch.rate);
        self.next_batch = now + pause.max(SHORTEST_PAUSE);
        let are_takers_current = self.takers.as_ref() == Some(&batch.request.to);
        let Some(Entry { status, sweep, .. }) = self.pools.get_mut(&batch.pool) else { return };
        let Some(emptying) = &mut status.emptying else { return };
        emptying.moved = emptying.moved.saturating_add(outcome.as_ref().map_or(0, |answer| answer.moved));
        if sweep.restarts != batch.restarts {
            return;
        }
        sweep.due = Some(now);
        emptying.error = outcome.as_ref().err().map(|setback| setback.cause.clone());
        let answer = match outcome {
            Ok(answer) if are_takers_current || answer.unfit == 0 => answer,
            Err(Setback { is_refusal: false, .. }) => return,
            Ok(_) | Err(_) => return rewind(emptying),
        };
        emptying.moved_in_pass = emptying.moved_in_pass.saturating_add(answer.moved);
        emptying.unfit_in_pass = emptying.unfit_in_pass.saturating_add(answer.unfit);
        emptying.cursor = answer.next;
        if emptying.cursor.is_none() {
            emptying.unfit = emptying.unfit_in_pass;
            emptying.done = emptying.moved_in_pass == 0 && emptying.unfit == 0;
            if emptying.moved_in_pass == 0 {
                sweep.due = Some(now + RECOUNT_AFTER);
            }
            rewind(emptying);
        }
    }
}
