//! Waiting to see whether a server or a trunk takes a request, while there is another to try.

use std::time::Duration;

use ims_cscf::{Relay, Step};
use ims_sip::{ServerTransaction, Status};
use tokio::time::{Instant, timeout, timeout_at};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attempt {
    /// It has made progress, or given an answer of its own, or the caller has given up.
    Taken,
    /// With 408 or 5xx.
    Failed,
    /// The request is still under way.
    Silent,
}

impl Attempt {
    /// For the log.
    pub fn cause(self) -> &'static str {
        match self {
            Self::Taken => "it took the request",
            Self::Failed => "it answered 408 or 5xx, or could not be reached",
            Self::Silent => "it gave no answer within --server-timeout",
        }
    }
}

/// From a 100, which may come from a transaction layer alone, to some sign of progress.
const AFTER_TRYING: Duration = Duration::from_secs(15);

/// A 100 shows that the next hop is alive, and so ends the wait of `patience`. It can still fail after that.
pub async fn watch(relay: &mut Relay, transaction: &ServerTransaction, patience: Duration) -> Attempt {
    let mut step = timeout(patience, relay.step(transaction)).await.ok();
    let deadline = Instant::now() + AFTER_TRYING.max(patience);
    while matches!(step, Some(Step::Provisional(_, Status::TRYING))) {
        step = timeout_at(deadline, relay.step(transaction)).await.ok();
    }
    match step {
        _ if relay.is_closed() => Attempt::Taken,
        None => Attempt::Silent,
        Some(Step::Failed(_, status)) if status == Status::REQUEST_TIMEOUT || status.code() / 100 == 5 => {
            Attempt::Failed
        }
        Some(_) => Attempt::Taken,
    }
}
