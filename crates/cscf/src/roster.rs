//! Which replica to try next: their addresses, who is under suspicion, and the probes that tell dead from slow.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, Shared};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use ims_runtime::Context;
use ims_runtime::directory::Address;
use ims_runtime::metrics::Counter;
use ims_sip::{Endpoint, HeaderName, Method, Request, Resolver, Status, Target, TransactionError, Uri};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

const MAX_ATTEMPTS: usize = 3;
/// How long a replica that failed goes to the back of the line.
const SUSPICION: Duration = Duration::from_secs(5);
/// A dead replica that no request has wanted for this long has left the directory.
const MEMORY: Duration = Duration::from_secs(600);
/// How long a replica may be silent before it is probed, and between probes that it answers.
const FIRST_DOUBT: Duration = Duration::from_millis(250);
const FURTHER_DOUBT: Duration = Duration::from_secs(1);
/// A probe is sent this often at this pace until it is answered. Where a tenth of the packets are lost and a tenth are
/// late, a third of the tries fail: four in a row once in a hundred probes, and ten once in some 50,000.
const PROBE_TRIES: u32 = 10;
const PROBE_PACE: Duration = Duration::from_millis(50);
/// A timer that is this late shows that we were not running.
const STALL: Duration = Duration::from_millis(125);
/// Requests that have doubts within this time share one probe.
const PROBE_INTERVAL: Duration = Duration::from_millis(250);

/// Whether the replica is alive.
type Probe = Shared<BoxFuture<'static, bool>>;

#[derive(Clone, Copy)]
struct Suspicion {
    until: Instant,
    /// It left a probe unanswered, and only answering one clears it.
    dead: bool,
}

pub(crate) struct Roster {
    pub(crate) endpoint: Endpoint,
    pub(crate) resolver: Resolver,
    context: Context,
    suspects: Mutex<HashMap<Target, Suspicion>>,
    probes: Mutex<HashMap<Target, (Instant, Probe)>>,
    /// The replicas that have been probed lately: when that was, and when each last answered anything.
    heard: Mutex<HashMap<Target, (Instant, Option<Instant>)>>,
    failovers: Counter,
}

impl Roster {
    pub(crate) fn new(context: &Context, endpoint: Endpoint) -> Self {
        let failovers = context.metrics.counter("sip_failovers", "SIP requests sent again to another replica", &[]);
        let (suspects, probes, heard) = Default::default();
        Self { endpoint, resolver: Resolver::system(), context: context.clone(), suspects, probes, heard, failovers }
    }

    /// It is ready at once unless a replica is given by name.
    pub(crate) async fn targets_of(&self, replicas: impl Iterator<Item = &Address>) -> Vec<Target> {
        let mut targets = Vec::new();
        for replica in replicas {
            match replica {
                Address::Ip(address) => targets.push(Target::udp(*address)),
                Address::Name { .. } => targets.extend(Box::pin(self.resolve(replica)).await),
            }
        }
        targets
    }

    /// The targets to try: in the order given, but suspects last.
    pub(crate) fn line_up(self: &Arc<Self>, targets: Vec<Target>) -> Vec<Target> {
        let mut targets = self.by_trust(targets);
        targets.truncate(MAX_ATTEMPTS);
        targets
    }

    /// Suspects last, and the dead after them. Those are probed again now and then.
    pub(crate) fn by_trust(self: &Arc<Self>, mut targets: Vec<Target>) -> Vec<Target> {
        let (mut suspects, mut due) = (self.suspects.lock(), Vec::new());
        if !suspects.is_empty() {
            let now = Instant::now();
            suspects.retain(|target, suspicion| {
                if suspicion.dead && suspicion.until <= now && targets.contains(target) {
                    suspicion.until = now + SUSPICION;
                    due.push(*target);
                }
                suspicion.until + if suspicion.dead { MEMORY } else { Duration::ZERO } > now
            });
            targets.sort_by_key(|target| suspects.get(target).map(|suspicion| suspicion.dead));
        }
        drop(suspects);
        for target in due {
            drop(self.probe(target));
        }
        targets
    }

    pub(crate) fn is_dead(&self, target: Target) -> bool {
        self.suspects.lock().get(&target).is_some_and(|suspicion| suspicion.dead)
    }

    /// A replica that is too busy to answer a probe in time still answers something.
    pub(crate) fn heard_from(&self, target: Target) {
        if let Some((_, at)) = self.heard.lock().get_mut(&target) {
            *at = Some(Instant::now());
        }
    }

    /// Completes once none of `targets` answers a probe. If one is to take over, `others` have been probed by then too.
    pub(crate) fn death(self: Arc<Self>, targets: Vec<Target>, mut others: Vec<Target>) -> impl Future<Output = ()> {
        let mut doubt = Instant::now() + FIRST_DOUBT;
        async move {
            loop {
                sleep_until(doubt).await;
                others.drain(..).for_each(|other| drop(self.probe(other)));
                let probes: FuturesUnordered<_> = targets.iter().map(|target| self.probe(*target)).collect();
                if !probes.any(std::future::ready).await {
                    return;
                }
                doubt = Instant::now() + FURTHER_DOUBT;
            }
        }
    }

    pub(crate) fn suspect(&self, target: Target) {
        let until = Instant::now() + SUSPICION;
        self.suspects.lock().entry(target).or_insert(Suspicion { until, dead: false }).until = until;
    }

    pub(crate) fn count_failover(&self) {
        self.failovers.inc();
    }

    /// Asks a replica whether it is alive, and remembers if it is not. Any response will do, a refusal too.
    pub(crate) fn probe(self: &Arc<Self>, target: Target) -> Probe {
        let (mut probes, now) = (self.probes.lock(), Instant::now());
        probes.retain(|_, (began, _)| now < *began + PROBE_INTERVAL);
        // It runs to its end even if nobody waits for it.
        let start = || tokio::spawn(self.clone().ask(target)).map(|outcome| outcome.unwrap_or(true)).boxed().shared();
        probes.entry(target).or_insert_with(|| (now, start())).1.clone()
    }

    async fn ask(self: Arc<Self>, target: Target) -> bool {
        let (began, mut sent) = (Instant::now(), FuturesUnordered::new());
        {
            let mut heard = self.heard.lock();
            heard.retain(|_, (probed, _)| began < *probed + SUSPICION);
            heard.entry(target).or_insert((began, None)).0 = began;
        }
        let mut is_alive = false;
        for turn in 1..=PROBE_TRIES {
            let Some(options) = self.options(target) else { return true };
            let mut transaction = self.endpoint.send(options, target);
            sent.push(async move { transaction.final_response().await });
            let due = began + PROBE_PACE * turn;
            tokio::select! {
                biased;
                Some(outcome) = sent.next() => match outcome {
                    // It is alive, but if it was dead it is not taken back yet.
                    Ok(response) if response.status() == Status::SERVICE_UNAVAILABLE => return true,
                    Ok(_) => is_alive = true,
                    // Our own overload says nothing about the replica.
                    Err(TransactionError::Overloaded) => return true,
                    Err(TransactionError::Timeout | TransactionError::Transport) => {}
                },
                // Nor does a time in which we did not run ourselves, and its answer may be waiting to be read.
                () = sleep_until(due) => if due.elapsed() > STALL { return true },
            }
            is_alive |= self.heard.lock().get(&target).is_some_and(|(_, at)| *at > Some(began));
            if is_alive {
                break;
            }
        }
        if !is_alive {
            tracing::warn!(peer = %target.addr, cause = "no response to a probe", "cannot reach a replica");
        }
        let mut suspects = self.suspects.lock();
        match is_alive {
            true => suspects.retain(|suspect, suspicion| *suspect != target || !suspicion.dead),
            false => drop(suspects.insert(target, Suspicion { until: Instant::now() + SUSPICION, dead: true })),
        }
        is_alive
    }

    fn options(&self, target: Target) -> Option<Request> {
        let (uri, us, id) = (format!("sip:{}", target.addr), self.endpoint.advertised(), self.context.entropy.u64());
        let options = Request::new(Method::Options, Uri::parse(&uri).ok()?)
            .with_header(HeaderName::MAX_FORWARDS, 70)
            .with_header(HeaderName::FROM, format_args!("<sip:{us}>;tag={id:x}"))
            .with_header(HeaderName::TO, format_args!("<{uri}>"))
            .with_header(HeaderName::CALL_ID, format_args!("probe-{id:x}"))
            .with_header(HeaderName::CSEQ, "1 OPTIONS");
        Some(options)
    }

    async fn resolve(&self, name: &Address) -> Vec<Target> {
        let uri = format!("sip:{name}");
        let Ok(uri) = Uri::parse(&uri) else { return Vec::new() };
        let resolved = self.resolver.resolve(&uri).await;
        resolved
            .inspect_err(|error| tracing::warn!(peer = %name, cause = %error, "cannot resolve a replica"))
            .unwrap_or_default()
    }
}
