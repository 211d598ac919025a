//! Peer health: probes replicas with OPTIONS to tell a dead one from a slow one, and orders them by the results.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, Shared};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use ims_runtime::Context;
use ims_runtime::directory::Address;
use ims_runtime::metrics::{self, Counter};
use ims_sip::{Endpoint, Resolver, Status, Target, TransactionError, Uri};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::routing::options;

const MAX_ATTEMPTS: usize = 3;
/// How long a replica that failed a request is tried last, and how often a dead one is probed again.
const SUSPECT_TIME: Duration = Duration::from_secs(5);
/// How often a replica that is not ready is probed again.
const UNREADY_INTERVAL: Duration = Duration::from_secs(1);
/// A dead replica that no request has listed for this long is taken to have left the directory.
const FORGET_AFTER: Duration = Duration::from_secs(600);
/// How long a request may be unanswered before its replica is probed, and then between probes that succeed.
const FIRST_PROBE_AFTER: Duration = Duration::from_millis(250);
const NEXT_PROBE_AFTER: Duration = Duration::from_secs(1);
/// A probe is repeated until it is answered. With 10% of packets lost and 10% late, a third of the tries fail. Four
/// tries would then declare a live replica dead once in a hundred probes, and ten do so once in some 50,000.
const PROBE_TRIES: u32 = 10;
const PROBE_PACE: Duration = Duration::from_millis(50);
/// A timer that is this late shows that this process was stalled.
const STALL: Duration = Duration::from_millis(125);
/// Requests that need a probe of one replica within this time share it.
const PROBE_INTERVAL: Duration = Duration::from_millis(250);

/// Starts the Call-ID of our own probes, in every release.
pub(crate) const PROBE_CALL_ID: &str = "probe-";

type Probe = Shared<BoxFuture<'static, ProbeResult>>;

/// What a probe has shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ProbeResult {
    Ready,
    /// It answered 503.
    Unready,
    /// It answered with another status, or answered another request.
    Alive,
    Dead,
    /// This process was itself overloaded or stalled.
    Inconclusive,
}

impl ProbeResult {
    /// Any response shows life, a refusal too.
    pub(crate) fn is_alive(self) -> bool {
        self != Self::Dead
    }
}

/// Why a replica is tried after the others, the mildest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fault {
    /// It failed a request. Time clears this, and only a probe clears the others.
    Failed,
    Unready,
    Dead,
}

impl Fault {
    /// How long until it is cleared, or the replica is probed again.
    fn duration(self) -> Duration {
        match self {
            Self::Failed | Self::Dead => SUSPECT_TIME,
            Self::Unready => UNREADY_INTERVAL,
        }
    }
}

#[derive(Clone, Copy)]
struct Suspicion {
    until: Instant,
    fault: Fault,
}

pub(crate) struct PeerHealth {
    pub(crate) endpoint: Endpoint,
    pub(crate) resolver: Resolver,
    context: Context,
    suspects: Mutex<HashMap<Target, Suspicion>>,
    probes: Mutex<HashMap<Target, (Instant, Probe)>>,
    /// The replicas that have been probed lately: when that was, and when each last answered anything.
    heard: Mutex<HashMap<Target, (Instant, Option<Instant>)>>,
    pub(crate) failovers: Counter,
}

impl PeerHealth {
    pub(crate) fn new(context: &Context, endpoint: Endpoint) -> Arc<Self> {
        let failovers = context.metrics.series(metrics::SIP_FAILOVERS, []);
        let (suspects, probes, heard) = Default::default();
        let (resolver, context) = (Resolver::system(), context.clone());
        Arc::new(Self { endpoint, resolver, context, suspects, probes, heard, failovers })
    }

    /// Completes at once unless a replica is given by name.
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
    pub(crate) fn shortlist(self: &Arc<Self>, mut targets: Vec<Target>) -> Vec<Target> {
        self.sort(&mut targets);
        targets.truncate(MAX_ATTEMPTS);
        targets
    }

    /// Sorts by [`Fault`], the healthy first. Those that are not ready or dead are probed again if that is due.
    pub(crate) fn sort(self: &Arc<Self>, targets: &mut [Target]) {
        let (mut suspects, mut due) = (self.suspects.lock(), Vec::new());
        if !suspects.is_empty() {
            let now = Instant::now();
            suspects.retain(|target, suspicion| {
                let needs_probe = suspicion.fault != Fault::Failed;
                if needs_probe && suspicion.until <= now && targets.contains(target) {
                    suspicion.until = now + suspicion.fault.duration();
                    due.push(*target);
                }
                suspicion.until + if needs_probe { FORGET_AFTER } else { Duration::ZERO } > now
            });
            targets.sort_by_key(|target| suspects.get(target).map(|suspicion| suspicion.fault));
        }
        drop(suspects);
        for target in due {
            drop(self.probe(target));
        }
    }

    pub(crate) fn is_dead(&self, target: Target) -> bool {
        self.probed_fault(target) == Some(Fault::Dead)
    }

    /// What the last probe found wrong with a replica.
    pub(crate) fn probed_fault(&self, target: Target) -> Option<Fault> {
        self.suspects.lock().get(&target).map(|suspicion| suspicion.fault).filter(|fault| *fault != Fault::Failed)
    }

    /// Notes any response from a replica, so that one which is too busy to answer its probe is not taken for dead.
    pub(crate) fn heard_from(&self, target: Target) {
        if let Some((_, at)) = self.heard.lock().get_mut(&target) {
            *at = Some(Instant::now());
        }
    }

    /// Completes once none of `targets` answers a probe. `others`, which might take over, are probed meanwhile.
    pub(crate) fn death(self: Arc<Self>, targets: Vec<Target>, mut others: Vec<Target>) -> impl Future<Output = ()> {
        let mut probe_at = Instant::now() + FIRST_PROBE_AFTER;
        async move {
            loop {
                sleep_until(probe_at).await;
                others.drain(..).for_each(|other| drop(self.probe(other)));
                if !self.probe_any(&targets, ProbeResult::is_alive).await {
                    return;
                }
                probe_at = Instant::now() + NEXT_PROBE_AFTER;
            }
        }
    }

    pub(crate) fn suspect(&self, target: Target) {
        let (mut suspects, now) = (self.suspects.lock(), Instant::now());
        let suspicion = suspects.entry(target).or_insert(Suspicion { until: now, fault: Fault::Failed });
        suspicion.until = now + suspicion.fault.duration();
    }

    /// Probes all the targets at once, and returns whether any result is `wanted`.
    pub(crate) async fn probe_any(self: &Arc<Self>, targets: &[Target], wanted: fn(ProbeResult) -> bool) -> bool {
        let probes: FuturesUnordered<_> = targets.iter().map(|target| self.probe(*target)).collect();
        probes.any(|result| std::future::ready(wanted(result))).await
    }

    /// Probes a replica, and remembers if it is dead or not ready.
    pub(crate) fn probe(self: &Arc<Self>, target: Target) -> Probe {
        let (mut probes, now) = (self.probes.lock(), Instant::now());
        probes.retain(|_, (began, _)| now < *began + PROBE_INTERVAL);
        // It runs to its end even if nobody waits for it.
        let start = || {
            let health = self.clone();
            let asking = tokio::spawn(async move { health.remember(target, health.send_probe(target).await) });
            asking.map(|outcome| outcome.unwrap_or(ProbeResult::Inconclusive)).boxed().shared()
        };
        probes.entry(target).or_insert_with(|| (now, start())).1.clone()
    }

    async fn send_probe(&self, target: Target) -> ProbeResult {
        let uri = format!("sip:{}", target.addr);
        let Ok(uri) = Uri::parse(&uri) else { return ProbeResult::Inconclusive };
        let (began, mut sent) = (Instant::now(), FuturesUnordered::new());
        {
            let mut heard = self.heard.lock();
            heard.retain(|_, (probed, _)| began < *probed + SUSPECT_TIME);
            heard.entry(target).or_insert((began, None)).0 = began;
        }
        for count in 1..=PROBE_TRIES {
            let id = self.context.entropy.u64();
            let options = options(uri, self.endpoint.advertised(), PROBE_CALL_ID, format_args!("{id:x}"));
            let mut transaction = self.endpoint.send(options, target);
            sent.push(async move { transaction.final_response().await });
            let due = began + PROBE_PACE * count;
            tokio::select! {
                biased;
                Some(outcome) = sent.next() => match outcome.map(|response| response.status()) {
                    Ok(Status::OK) => return ProbeResult::Ready,
                    Ok(Status::SERVICE_UNAVAILABLE) => return ProbeResult::Unready,
                    Ok(_) => return ProbeResult::Alive,
                    // Our own overload says nothing about the replica.
                    Err(TransactionError::Overloaded) => return ProbeResult::Inconclusive,
                    Err(TransactionError::Timeout | TransactionError::Transport) => {}
                },
                // Nor does a stall of this process: the response may be waiting in the socket.
                () = sleep_until(due) => if due.elapsed() > STALL { return ProbeResult::Inconclusive },
            }
            if self.heard.lock().get(&target).is_some_and(|(_, at)| *at > Some(began)) {
                return ProbeResult::Alive;
            }
        }
        tracing::warn!(peer = %target.addr, cause = "no response to a probe", "cannot reach a replica");
        ProbeResult::Dead
    }

    fn remember(&self, target: Target, result: ProbeResult) -> ProbeResult {
        let mut suspects = self.suspects.lock();
        let suspicion = |fault: Fault| Suspicion { until: Instant::now() + fault.duration(), fault };
        match (result, suspects.get(&target).map(|suspicion| suspicion.fault)) {
            (ProbeResult::Dead, _) => suspects.insert(target, suspicion(Fault::Dead)),
            (ProbeResult::Unready, _) => suspects.insert(target, suspicion(Fault::Unready)),
            (ProbeResult::Ready, Some(Fault::Unready | Fault::Dead)) | (ProbeResult::Alive, Some(Fault::Dead)) => {
                suspects.remove(&target)
            }
            (ProbeResult::Ready | ProbeResult::Alive | ProbeResult::Inconclusive, _) => None,
        };
        result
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
