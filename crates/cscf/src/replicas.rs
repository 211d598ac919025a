//! Sending a request to whichever replica of a role will answer it.
//!
//! Replicas take turns. One that refuses with 503, lacks the HSS, is found dead or is slow has the next tried beside it,
//! which is safe because the S-CSCF gives a request that it has already handled the same answer again.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ims_history::Role;
use ims_runtime::directory::Address;
use ims_runtime::{Context, trace};
use ims_sip::{Endpoint, Request, Response, Status, Target, TransactionError};
use tokio::time::timeout;

use crate::roster::Roster;
use crate::{Hops, Outcome, header};

#[derive(Clone, Copy, Debug)]
pub struct Patience {
    /// Before the next replica is tried as well.
    pub per_replica: Duration,
    /// Before all are given up. Far below Timer F, so that the phone hears why while it is still listening.
    pub in_all: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unanswered {
    /// No replica said anything.
    Silent,
    /// A replica said 503, or we are ourselves too busy to send.
    Unavailable,
}

pub struct Replicas {
    roster: Arc<Roster>,
    patience: Patience,
    turn: AtomicUsize,
    /// Of the replicas that REGISTERs are sent to.
    role: Role,
}

impl Replicas {
    pub fn new(context: &Context, endpoint: Endpoint, patience: Patience) -> Self {
        Self {
            roster: Arc::new(Roster::new(context, endpoint)),
            patience,
            turn: AtomicUsize::new(0),
            role: Role::Icscf,
        }
    }

    /// Sends from the endpoint of `hops`. Each avoids the replicas that the other has found wanting.
    pub fn beside(hops: &Hops, patience: Patience) -> Self {
        Self { roster: Arc::clone(&hops.roster), patience, turn: AtomicUsize::new(0), role: Role::Icscf }
    }

    /// For a sender whose REGISTERs go to S-CSCFs, and not to I-CSCFs.
    #[must_use]
    pub fn of_scscfs(self) -> Self {
        Self { role: Role::Scscf, ..self }
    }

    /// The first final response other than 503, with our Via still on it. That of a replica which lacks the HSS counts
    /// only if no other does better.
    pub async fn send(&self, mut request: Request, replicas: &[Address]) -> Result<Response, Unanswered> {
        if let Some(traceparent) = trace::traceparent() {
            request.headers_mut().set(header::TRACEPARENT, traceparent);
        }
        let mut failure = Err(Unanswered::Silent);
        let response = {
            let racing = pin!(async { self.race(request, self.line_up(replicas).await, &mut failure).await });
            timeout(self.patience.in_all, racing).await
        };
        response.ok().flatten().map_or(failure, Ok).inspect_err(|failure| {
            let peer = replicas.iter().map(Address::to_string).collect::<Vec<_>>().join(", ");
            let cause = match failure {
                _ if replicas.is_empty() => "the directory lists none",
                Unanswered::Silent => "no response in time",
                Unanswered::Unavailable => "overloaded or stopping",
            };
            tracing::warn!(peer, cause, "no replica took a request");
        })
    }

    /// `failure` is kept as the outcome to give if this yields none, or is cut short.
    async fn race(
        &self,
        request: Request,
        mut targets: Vec<Target>,
        failure: &mut Result<Response, Unanswered>,
    ) -> Option<Response> {
        let mut request = Some(request);
        let mut running = FuturesUnordered::new();
        for turn in 0.. {
            if let Some(&target) = targets.get(turn) {
                let is_last = turn + 1 == targets.len();
                let sent = self.roster.endpoint.send(if is_last { request.take() } else { request.clone() }?, target);
                running.push(async move { (turn, sent.into_final_response().await) });
                if turn > 0 {
                    self.roster.count_failover();
                }
            }
            let has_next = turn + 1 < targets.len();
            let given_up = async {
                let death = self.roster.clone().death(vec![targets[turn]], targets[turn + 1..].into());
                let _ = timeout(self.patience.per_replica, Box::pin(death)).await;
            };
            let finished = tokio::select! {
                biased;
                finished = running.next() => Some(finished?),
                () = given_up, if has_next => None,
            };
            let Some((answerer, outcome)) = finished else {
                targets[turn + 1..].sort_by_cached_key(|target| self.roster.probed_fault(*target));
                continue;
            };
            if outcome.is_ok() {
                self.roster.heard_from(targets[answerer]);
            }
            match outcome {
                Ok(response) if Outcome::lacked_hss(&response, self.role) => {
                    // If it says that it is not ready, the next requests pass it over.
                    drop(self.roster.probe(targets[answerer]));
                    if targets[answerer + 1..].iter().all(|other| self.roster.probed_fault(*other).is_some()) {
                        return Some(response);
                    }
                    *failure = Ok(response);
                }
                Ok(response) if response.status() != Status::SERVICE_UNAVAILABLE => {
                    // Silence counts against a replica only once another has shown that an answer was to be had.
                    targets[..answerer].iter().for_each(|&slower| self.roster.suspect(slower));
                    return Some(response);
                }
                Ok(_) | Err(TransactionError::Overloaded) if failure.is_ok() => {}
                Ok(_) | Err(TransactionError::Overloaded) => *failure = Err(Unanswered::Unavailable),
                Err(TransactionError::Timeout | TransactionError::Transport) => {}
            }
        }
        None
    }

    /// The targets to try, in order.
    async fn line_up(&self, replicas: &[Address]) -> Vec<Target> {
        let first = self.turn.fetch_add(1, Ordering::Relaxed) % replicas.len().max(1);
        self.roster.line_up(self.roster.targets_of(replicas[first..].iter().chain(&replicas[..first])).await)
    }
}
