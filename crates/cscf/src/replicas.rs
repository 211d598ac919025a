//! Sending a request to whichever replica of a role will answer it.
//!
//! Replicas take turns. One that refuses with 503, cannot be reached or is slow has the next tried beside it, which
//! is safe because the S-CSCF gives a request that it has already handled the same answer again.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ims_runtime::directory::Address;
use ims_runtime::metrics::Counter;
use ims_runtime::{Context, trace};
use ims_sip::{Endpoint, Request, Resolver, Response, Status, Target, TransactionError, Uri};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::header;

const MAX_ATTEMPTS: usize = 3;
/// How long a replica that failed goes to the back of the line.
const SUSPICION: Duration = Duration::from_secs(5);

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
    endpoint: Endpoint,
    resolver: Resolver,
    patience: Patience,
    turn: AtomicUsize,
    suspects: Mutex<HashMap<Target, Instant>>,
    failovers: Counter,
}

impl Replicas {
    pub fn new(context: &Context, endpoint: Endpoint, patience: Patience) -> Self {
        let failovers = context.metrics.counter("sip_failovers", "SIP requests sent again to another replica", &[]);
        let (turn, suspects) = Default::default();
        Self { endpoint, resolver: Resolver::system(), patience, turn, suspects, failovers }
    }

    /// The first final response other than 503, with our Via still on it.
    pub async fn send(&self, mut request: Request, replicas: &[Address]) -> Result<Response, Unanswered> {
        if let Some(traceparent) = trace::traceparent() {
            request.headers_mut().set(header::TRACEPARENT, traceparent);
        }
        let mut failure = Unanswered::Silent;
        let racing = async { self.race(request, self.line_up(replicas).await, &mut failure).await };
        let response = timeout_at(Instant::now() + self.patience.in_all, racing).await;
        response.ok().flatten().ok_or(failure)
    }

    async fn race(&self, request: Request, targets: Vec<Target>, failure: &mut Unanswered) -> Option<Response> {
        let mut request = Some(request);
        let mut running = FuturesUnordered::new();
        for turn in 0.. {
            if let Some(&target) = targets.get(turn) {
                let is_last = turn + 1 == targets.len();
                let mut sent = self.endpoint.send(if is_last { request.take() } else { request.clone() }?, target);
                running.push(async move { (turn, sent.final_response().await) });
                self.failovers.inc_by(u64::from(turn > 0));
            }
            let (answerer, outcome) = tokio::select! {
                biased;
                finished = running.next() => finished?,
                () = sleep_until(Instant::now() + self.patience.per_replica), if turn + 1 < targets.len() => continue,
            };
            match outcome {
                Ok(response) if response.status() != Status::SERVICE_UNAVAILABLE => {
                    // Silence counts against a replica only once another has shown that an answer was to be had.
                    targets[..answerer].iter().for_each(|&slower| self.suspect(slower));
                    return Some(response);
                }
                Ok(_) | Err(TransactionError::Overloaded) => *failure = Unanswered::Unavailable,
                Err(TransactionError::Timeout | TransactionError::Transport) => {}
            }
        }
        None
    }

    /// The targets to try, in order.
    async fn line_up(&self, replicas: &[Address]) -> Vec<Target> {
        let first = self.turn.fetch_add(1, Ordering::Relaxed) % replicas.len().max(1);
        let mut targets = Vec::with_capacity(replicas.len());
        for replica in replicas[first..].iter().chain(&replicas[..first]) {
            match replica {
                Address::Ip(address) => targets.push(Target::udp(*address)),
                Address::Name { .. } => targets.extend(Box::pin(self.resolve(replica)).await),
            }
        }
        let mut suspects = self.suspects.lock();
        if !suspects.is_empty() {
            let now = Instant::now();
            suspects.retain(|_, until| *until > now);
            targets.sort_by_key(|target| suspects.contains_key(target));
        }
        targets.truncate(MAX_ATTEMPTS);
        targets
    }

    async fn resolve(&self, name: &Address) -> Vec<Target> {
        let uri = format!("sip:{name}");
        let Ok(uri) = Uri::parse(&uri) else { return Vec::new() };
        let resolved = self.resolver.resolve(&uri).await;
        resolved.inspect_err(|error| tracing::warn!(%name, %error, "cannot resolve a replica")).unwrap_or_default()
    }

    fn suspect(&self, target: Target) {
        self.suspects.lock().insert(target, Instant::now() + SUSPICION);
    }
}
