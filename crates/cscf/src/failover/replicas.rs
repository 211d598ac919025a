//! Hedged failover: sends a request to the replicas of a role in round robin, and takes the first answer.
//!
//! If a replica answers 503, cannot reach the HSS, is found dead or is slow, the next gets the request as well. That is
//! safe because the S-CSCF gives a request that it has already handled the same answer again.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ims_history::Role;
use ims_runtime::directory::Address;
use ims_runtime::{Context, trace};
use ims_sip::{Endpoint, Request, Response, Status, TransactionError};
use tokio::time::timeout;

use super::hops::Hops;
use super::peer_health::PeerHealth;
use super::targets::Targets;
use crate::{OutcomeHeader, header};

#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    /// Before the next replica is tried as well.
    pub per_replica: Duration,
    /// Before all are given up. Far below Timer F, so that the phone hears why while it is still listening.
    pub in_all: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unanswered {
    /// No replica answered.
    Silent,
    /// A replica answered 503, or we are ourselves too busy to send.
    Unavailable,
}

pub struct Replicas {
    health: Arc<PeerHealth>,
    timeouts: Timeouts,
    next: AtomicUsize,
    /// The role of the replicas that REGISTERs are sent to.
    role: Role,
}

impl Replicas {
    pub fn new(context: &Context, endpoint: Endpoint, timeouts: Timeouts) -> Self {
        Self { health: PeerHealth::new(context, endpoint), timeouts, next: AtomicUsize::new(0), role: Role::Icscf }
    }

    /// Sends from the endpoint of `hops`. The two share what they know of the health of replicas.
    pub fn beside(hops: &Hops, timeouts: Timeouts) -> Self {
        Self { health: Arc::clone(&hops.health), timeouts, next: AtomicUsize::new(0), role: Role::Icscf }
    }

    /// For a sender whose REGISTERs go to S-CSCFs, and not to I-CSCFs.
    #[must_use]
    pub fn of_scscfs(self) -> Self {
        Self { role: Role::Scscf, ..self }
    }

    /// The first final response other than 503, with our Via still on it. A refusal by a replica that cannot reach
    /// the HSS is returned only if no other replica does better.
    pub async fn send(&self, mut request: Request, replicas: &[Address]) -> Result<Response, Unanswered> {
        if let Some(traceparent) = trace::traceparent() {
            request.headers_mut().set(header::TRACEPARENT, traceparent);
        }
        let mut failure = Err(Unanswered::Silent);
        let response = {
            let racing = pin!(async { self.race(request, replicas, &mut failure).await });
            timeout(self.timeouts.in_all, racing).await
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

    /// `failure` holds the result for when this returns `None` or times out.
    async fn race(
        &self,
        request: Request,
        replicas: &[Address],
        failure: &mut Result<Response, Unanswered>,
    ) -> Option<Response> {
        let (health, first) = (&self.health, self.next.fetch_add(1, Ordering::Relaxed) % replicas.len().max(1));
        let addresses = health.shortlist(health.targets_of(replicas[first..].iter().chain(&replicas[..first])).await);
        let (mut targets, mut running) = (Targets::of_replicas(health, request, addresses), FuturesUnordered::new());
        loop {
            let position = targets.tried;
            if let Some(sent) = targets.send_next() {
                running.push(async move { (position, sent.into_final_response().await) });
            }
            let dead_or_slow = async { timeout(self.timeouts.per_replica, Box::pin(targets.death_of_current())).await };
            let finished = tokio::select! {
                biased;
                finished = running.next() => Some(finished?),
                _ = dead_or_slow, if targets.has_next() => None,
            };
            let Some((position, outcome)) = finished else {
                targets.addresses[targets.tried..].sort_by_cached_key(|target| health.probed_fault(*target));
                continue;
            };
            let addresses = &targets.addresses;
            if outcome.is_ok() {
                health.heard_from(addresses[position]);
            }
            match outcome {
                Ok(response) if OutcomeHeader::is_hss_unreachable(&response, self.role) => {
                    // If the probe finds it not ready, later requests try it last.
                    drop(health.probe(addresses[position]));
                    if addresses[position + 1..].iter().all(|other| health.probed_fault(*other).is_some()) {
                        return Some(response);
                    }
                    *failure = Ok(response);
                }
                Ok(response) if response.status() != Status::SERVICE_UNAVAILABLE => {
                    // A slow replica is suspected only now that another has shown that the request could be answered.
                    addresses[..position].iter().for_each(|&slower| health.suspect(slower));
                    return Some(response);
                }
                Ok(_) | Err(TransactionError::Overloaded) if failure.is_ok() => {}
                Ok(_) | Err(TransactionError::Overloaded) => *failure = Err(Unanswered::Unavailable),
                Err(TransactionError::Timeout | TransactionError::Transport) => {}
            }
        }
    }
}
