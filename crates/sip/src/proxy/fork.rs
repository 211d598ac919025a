//! The response context of RFC 3261 §16.7: the branches of one request, in parallel or one after another.

use std::future::{pending, poll_fn};
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::Branch;
use super::best::{self, Failure};
use crate::{Method, Request, Response, Status};

/// RFC 3326 §3.1. It keeps the other phones from showing a missed call.
const COMPLETED_ELSEWHERE: &str = "SIP;cause=200;text=\"Call completed elsewhere\"";

const RING_TIMEOUT: &str = "The call was not answered within the ring time";

/// What happened on which branch. A response still has our Via on top.
#[derive(Debug)]
pub enum Progress {
    Provisional(usize, Response),
    /// Any 2xx to an INVITE, or the first to another request.
    Success(usize, Response),
    /// The failure is kept for [`Fork::best`].
    Failed(usize, Status),
    /// No branch waits for a final response.
    Exhausted,
}

/// Dropping it cancels its branches.
pub struct Fork {
    /// The branches that may still yield a response.
    live: Vec<LiveBranch>,
    added: usize,
    failures: Vec<Failure>,
    timer_c: Duration,
    cancelled: bool,
    answered: bool,
    closed: bool,
}

struct LiveBranch {
    index: usize,
    branch: Box<dyn Branch>,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Calling {
        timer_c: Instant,
    },
    Proceeding {
        timer_c: Instant,
    },
    /// Timer C has fired, and the branch has been cancelled for it.
    TimerCFired,
    Accepted,
}

type BranchResult = Option<Result<Response, Status>>;

impl Fork {
    /// `timer_c` is how long a branch of an INVITE may go without a response above 100.
    pub fn new(timer_c: Duration) -> Self {
        let (live, failures) = (Vec::with_capacity(1), Vec::new());
        Self { live, added: 0, failures, timer_c, cancelled: false, answered: false, closed: false }
    }

    /// Returns the branch's number, counting from 0. One that joins a closed fork is cancelled at once.
    pub fn add(&mut self, mut branch: impl Branch) -> usize {
        if self.closed {
            branch.cancel(None);
        }
        let (index, stage) = (self.added, Stage::Calling { timer_c: Instant::now() + self.timer_c });
        self.live.push(LiveBranch { index, branch: Box::new(branch), stage });
        self.added += 1;
        index
    }

    /// Drops a branch, or forgets how it failed, so that it has no part in the answer.
    pub fn abandon(&mut self, branch: usize) {
        self.live.retain(|live| live.index != branch);
        self.failures.retain(|failure| failure.branch != branch);
    }

    /// §16.10: the sender has cancelled the request.
    pub fn cancel(&mut self, reason: Option<&str>) {
        self.cancelled = true;
        self.close(reason);
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancelled
    }

    /// Whether a CANCEL, a 2xx or a 6xx has ended the search, so that no new branch should start.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// Whether no branch can yield anything more, not even a further 2xx.
    pub fn is_over(&self) -> bool {
        self.live.is_empty()
    }

    /// Cancel-safe. `method` is that of the request.
    pub async fn next(&mut self, method: &Method) -> Progress {
        while self.live.iter().any(|live| live.stage != Stage::Accepted) {
            if let Some(progress) = self.advance(method).await {
                return progress;
            }
        }
        Progress::Exhausted
    }

    /// Once the request is answered: each further 2xx to pass on, then `None` when all branches are over. Cancel-safe.
    pub async fn next_success(&mut self, method: &Method) -> Option<(usize, Response)> {
        while !self.is_over() {
            self.failures = Vec::new();
            if let Some(Progress::Success(branch, response)) = self.advance(method).await {
                return Some((branch, response));
            }
        }
        None
    }

    /// Takes the best failure so far and its branch, with our Via on top. `request` is as it was received.
    pub fn best(&mut self, request: &Request) -> Option<(usize, Response)> {
        best::choose(request, std::mem::take(&mut self.failures), self.cancelled)
    }

    async fn advance(&mut self, method: &Method) -> Option<Progress> {
        let is_invite = method == Method::Invite;
        let timers = self.live.iter().enumerate().filter_map(|(at, live)| match live.stage {
            Stage::Calling { timer_c } | Stage::Proceeding { timer_c } if is_invite => Some((timer_c, at)),
            _ => None,
        });
        let timer_c = timers.min();
        let fired = async {
            let Some((deadline, at)) = timer_c else { return pending().await };
            // Boxed, so that this future stays small for a fork that only waits for further 2xx.
            Box::pin(sleep_until(deadline)).await;
            at
        };
        tokio::select! {
            biased;
            (at, outcome) = first_outcome(&mut self.live) => self.on_outcome(at, outcome, is_invite),
            at = fired => self.on_timer_c(at),
        }
    }

    fn on_outcome(&mut self, at: usize, outcome: BranchResult, is_invite: bool) -> Option<Progress> {
        let response = match outcome {
            Some(Ok(response)) => response,
            Some(Err(status)) => {
                let branch = &self.live[at].branch;
                let cause = branch.cause().unwrap_or_else(|| status.to_string());
                return Some(self.fail(at, status, Err(format!("Cannot reach the {}: {cause}", branch.peer()))));
            }
            None => {
                self.live.remove(at);
                return None;
            }
        };
        let (live, status) = (&mut self.live[at], response.status());
        let index = live.index;
        if !status.is_final() {
            if let Stage::Calling { timer_c } | Stage::Proceeding { timer_c } = live.stage {
                let timer_c = if status == Status::TRYING { timer_c } else { Instant::now() + self.timer_c };
                live.stage = Stage::Proceeding { timer_c };
            }
            return Some(Progress::Provisional(index, response));
        }
        if status.is_success() {
            if is_invite {
                live.stage = Stage::Accepted;
            } else {
                self.live.remove(at);
            }
            let is_first = !std::mem::replace(&mut self.answered, true);
            self.close(Some(COMPLETED_ELSEWHERE));
            return (is_first || is_invite).then_some(Progress::Success(index, response));
        }
        // We cancelled for Timer C and the caller did not, so it gets 408 and not 487.
        if status == Status::REQUEST_TERMINATED && live.stage == Stage::TimerCFired {
            return Some(self.fail(at, Status::REQUEST_TIMEOUT, Err(RING_TIMEOUT.into())));
        }
        Some(self.fail(at, status, Ok(response)))
    }

    /// §16.8.
    fn on_timer_c(&mut self, at: usize) -> Option<Progress> {
        let live = &mut self.live[at];
        if matches!(live.stage, Stage::Calling { .. }) {
            return Some(self.fail(at, Status::REQUEST_TIMEOUT, Err(RING_TIMEOUT.into())));
        }
        live.stage = Stage::TimerCFired;
        live.branch.cancel(Some("SIP;cause=408"));
        None
    }

    fn fail(&mut self, at: usize, status: Status, response: Result<Response, String>) -> Progress {
        let live = self.live.remove(at);
        let branch = live.index;
        self.failures.push(Failure { branch, status, peer: live.branch.peer(), response });
        if status >= Status::BUSY_EVERYWHERE {
            self.close(Some(&format!("SIP;cause={}", status.code())));
        }
        Progress::Failed(branch, status)
    }

    fn close(&mut self, reason: Option<&str>) {
        if !std::mem::replace(&mut self.closed, true) {
            let unanswered = self.live.iter_mut().filter(|live| live.stage != Stage::Accepted);
            unanswered.for_each(|live| live.branch.cancel(reason));
        }
    }
}

async fn first_outcome(live: &mut [LiveBranch]) -> (usize, BranchResult) {
    let mut waits: Vec<_> = live.iter_mut().map(|live| live.branch.next_response()).collect();
    poll_fn(|context| {
        let ready = waits.iter_mut().enumerate().find_map(|(at, wait)| match wait.as_mut().poll(context) {
            Poll::Ready(outcome) => Some((at, outcome)),
            Poll::Pending => None,
        });
        ready.map_or(Poll::Pending, Poll::Ready)
    })
    .await
}
