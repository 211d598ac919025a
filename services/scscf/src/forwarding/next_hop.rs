//! Waits to see whether an application server or a trunk accepts a request, while there is another to try.

use std::time::Duration;

use ims_cscf::{Relay, RelayEvent};
use ims_sip::{ServerTransaction, Status};
use tokio::time::{Instant, timeout, timeout_at};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NextHopResult {
    /// It has made progress, or given an answer of its own, or the caller has given up.
    Accepted,
    /// With 408 or 5xx.
    Failed,
    /// No response came in time. The transaction is still running.
    Silent,
}

impl NextHopResult {
    /// For the log.
    pub fn cause(self) -> &'static str {
        match self {
            Self::Accepted => "it took the request",
            Self::Failed => "it answered 408 or 5xx, or could not be reached",
            Self::Silent => "it gave no answer within --server-timeout",
        }
    }
}

/// How long to wait for progress after a 100, which may come from a transaction layer alone.
const AFTER_TRYING: Duration = Duration::from_secs(15);

/// A 100 shows that the next hop is alive, and so ends the wait of `first_timeout`. It can still fail after that.
pub async fn await_next_hop(
    relay: &mut Relay,
    transaction: &ServerTransaction,
    first_timeout: Duration,
) -> NextHopResult {
    let mut step = timeout(first_timeout, relay.step(transaction)).await.ok();
    let deadline = Instant::now() + AFTER_TRYING.max(first_timeout);
    while matches!(step, Some(RelayEvent::Provisional(_, Status::TRYING))) {
        step = timeout_at(deadline, relay.step(transaction)).await.ok();
    }
    match step {
        _ if relay.is_closed() => NextHopResult::Accepted,
        None => NextHopResult::Silent,
        Some(RelayEvent::Failed(_, status)) if status == Status::REQUEST_TIMEOUT || status.code() / 100 == 5 => {
            NextHopResult::Failed
        }
        Some(_) => NextHopResult::Accepted,
    }
}
