//! Emptying a pool: passes over all subscribers, a batch at a time, until a whole pass finds nobody.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::spec::{Emptying, Pool};

/// Users whom no pool fits are counted again, as they may have deregistered or got other capabilities.
const RECOUNT_AFTER: Duration = Duration::from_secs(30);

/// The body of the HSS's `POST /v1/moves`.
#[derive(Clone, Debug, Serialize)]
pub struct MoveRequest {
    pub from: String,
    pub to: Vec<TargetPool>,
    pub cursor: Option<String>,
    pub limit: u32,
}

/// A pool that can take users.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct TargetPool {
    pub name: String,
    pub capabilities: Vec<u32>,
    pub weight: u32,
}

/// The HSS's answer.
#[derive(Clone, Debug, Deserialize)]
pub struct MoveResponse {
    pub moved: u32,
    pub unfit: u32,
    pub next: Option<String>,
}

#[derive(Clone, Debug)]
pub struct MoveError {
    pub cause: String,
    /// The HSS could not read the request. This happens when the store was replaced and the cursor is invalid.
    pub is_refusal: bool,
}

/// The scheduling of the current pass over the subscribers, for one pool.
#[derive(Default)]
pub struct Pass {
    /// When the next request is due. `None` until the directory has been published since the pass was started.
    pub due: Option<Instant>,
    /// Identifies the pass, so that a late response to an abandoned one is ignored.
    pub restarts: u64,
}

impl TargetPool {
    pub fn of(pool: &Pool, domain: &str) -> Self {
        let capabilities = pool.capabilities.clone().unwrap_or_default();
        Self { name: pool.scscf_name(domain), capabilities, weight: pool.weight.unsigned_abs() }
    }
}

impl Pass {
    pub fn restart(&mut self, emptying: &mut Option<Emptying>) {
        *self = Self { due: None, restarts: self.restarts + 1 };
        emptying.iter_mut().for_each(rewind);
    }

    /// Records the result of a request. If the target pools have changed since it was sent, its count of unfit users is
    /// out of date.
    pub fn record(
        &mut self,
        emptying: &mut Emptying,
        outcome: Result<MoveResponse, MoveError>,
        are_targets_current: bool,
        now: Instant,
    ) {
        self.due = Some(now);
        emptying.error = outcome.as_ref().err().map(|error| error.cause.clone());
        let answer = match outcome {
            Ok(answer) if are_targets_current || answer.unfit == 0 => answer,
            Err(MoveError { is_refusal: false, .. }) => return,
            Ok(_) | Err(_) => return rewind(emptying),
        };
        emptying.moved_in_pass = emptying.moved_in_pass.saturating_add(answer.moved);
        emptying.unfit_in_pass = emptying.unfit_in_pass.saturating_add(answer.unfit);
        emptying.cursor = answer.next;
        if emptying.cursor.is_none() {
            emptying.unfit = emptying.unfit_in_pass;
            emptying.done = emptying.moved_in_pass == 0 && emptying.unfit == 0;
            if emptying.moved_in_pass == 0 {
                self.due = Some(now + RECOUNT_AFTER);
            }
            rewind(emptying);
        }
    }
}

fn rewind(emptying: &mut Emptying) {
    (emptying.cursor, emptying.moved_in_pass, emptying.unfit_in_pass) = (None, 0, 0);
}
