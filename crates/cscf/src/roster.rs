//! Which replica to try next: their addresses, who is under suspicion, and the probes that tell dead from slow.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, Shared};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use ims_runtime::Context;
use ims_runtime::directory::Address;
use ims_runtime::metrics::{self, Counter};
use ims_sip::{Endpoint, HeaderName, Method, Request, Resolver, Status, Target, TransactionError, Uri};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

const MAX_ATTEMPTS: usize = 3;
/// How long a replica that failed goes to the back of the line.
const SUSPICION: Duration = Duration::from_secs(5);
/// How often a replica that is not ready is asked again.
const UNREADY_INTERVAL: Duration = Duration::from_secs(1);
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

/// Starts the Call-ID of our own probes, in every release.
pub(crate) const PROBE_CALL_ID: &str = "probe-";

type Probe = Shared<BoxFuture<'static, Finding>>;

/// What a probe has shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Finding {
    Ready,
    /// It answered 503.
    Unready,
    /// It answered something else, or another request.
    Alive,
    Dead,
    /// We were ourselves overloaded or not running.
    Nothing,
}

/// Why a replica goes to the back of the line, the mildest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fault {
    /// It failed a request. Time clears this, and only a probe clears the others.
    Failed,
    Unready,
    Dead,
}

impl Fault {
    /// How long until it is cleared, or the replica is probed again.
    fn term(self) -> Duration {
        match self {
            Self::Failed | Self::Dead => SUSPICION,
            Self::Unready => UNREADY_INTERVAL,
        }
    }
}

#[derive(Clone, Copy)]
struct Suspicion {
    until: Instant,
    fault: Fault,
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
        let failovers = context.metrics.series(metrics::SIP_FAILOVERS, []);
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

    /// Suspects last, and after them those that are not ready and then the dead. Those two are probed again now and then.
    pub(crate) fn by_trust(self: &Arc<Self>, mut targets: Vec<Target>) -> Vec<Target> {
        let (mut suspects, mut due) = (self.suspects.lock(), Vec::new());
        if !suspects.is_empty() {
            let now = Instant::now();
            suspects.retain(|target, suspicion| {
                let needs_probe = suspicion.fault != Fault::Failed;
                if needs_probe && suspicion.until <= now && targets.contains(target) {
                    suspicion.until = now + suspicion.fault.term();
                    due.push(*target);
                }
                suspicion.until + if needs_probe { MEMORY } else { Duration::ZERO } > now
            });
            targets.sort_by_key(|target| suspects.get(target).map(|suspicion| suspicion.fault));
        }
        drop(suspects);
        for target in due {
            drop(self.probe(target));
        }
        targets
    }

    pub(crate) fn is_dead(&self, target: Target) -> bool {
        self.probed_fault(target) == Some(Fault::Dead)
    }

    /// What the last probe found wrong with a replica.
    pub(crate) fn probed_fault(&self, target: Target) -> Option<Fault> {
        self.suspects.lock().get(&target).map(|suspicion| suspicion.fault).filter(|fault| *fault != Fault::Failed)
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
        let (mut suspects, now) = (self.suspects.lock(), Instant::now());
        let suspicion = suspects.entry(target).or_insert(Suspicion { until: now, fault: Fault::Failed });
        suspicion.until = now + suspicion.fault.term();
    }

    pub(crate) fn count_failover(&self) {
        self.failovers.inc();
    }

    /// Asks a replica whether it is alive. Any response will do, a refusal too.
    pub(crate) fn probe(self: &Arc<Self>, target: Target) -> impl Future<Output = bool> + use<> {
        self.examine(target).map(|finding| finding != Finding::Dead)
    }

    /// Probes a replica, and remembers if it is dead or not ready.
    pub(crate) fn examine(self: &Arc<Self>, target: Target) -> Probe {
        let (mut probes, now) = (self.probes.lock(), Instant::now());
        probes.retain(|_, (began, _)| now < *began + PROBE_INTERVAL);
        // It runs to its end even if nobody waits for it.
        let start = || {
            let roster = self.clone();
            let asking = tokio::spawn(async move { roster.remember(target, roster.ask(target).await) });
            asking.map(|outcome| outcome.unwrap_or(Finding::Nothing)).boxed().shared()
        };
        probes.entry(target).or_insert_with(|| (now, start())).1.clone()
    }

    async fn ask(&self, target: Target) -> Finding {
        let (began, mut sent) = (Instant::now(), FuturesUnordered::new());
        {
            let mut heard = self.heard.lock();
            heard.retain(|_, (probed, _)| began < *probed + SUSPICION);
            heard.entry(target).or_insert((began, None)).0 = began;
        }
        for turn in 1..=PROBE_TRIES {
            let Some(options) = self.options(target) else { return Finding::Nothing };
            let mut transaction = self.endpoint.send(options, target);
            sent.push(async move { transaction.final_response().await });
            let due = began + PROBE_PACE * turn;
            tokio::select! {
                biased;
                Some(outcome) = sent.next() => match outcome.map(|response| response.status()) {
                    Ok(Status::OK) => return Finding::Ready,
                    Ok(Status::SERVICE_UNAVAILABLE) => return Finding::Unready,
                    Ok(_) => return Finding::Alive,
                    // Our own overload says nothing about the replica.
                    Err(TransactionError::Overloaded) => return Finding::Nothing,
                    Err(TransactionError::Timeout | TransactionError::Transport) => {}
                },
                // Nor does a time in which we did not run ourselves, and its answer may be waiting to be read.
                () = sleep_until(due) => if due.elapsed() > STALL { return Finding::Nothing },
            }
            if self.heard.lock().get(&target).is_some_and(|(_, at)| *at > Some(began)) {
                return Finding::Alive;
            }
        }
        tracing::warn!(peer = %target.addr, cause = "no response to a probe", "cannot reach a replica");
        Finding::Dead
    }

    fn remember(&self, target: Target, finding: Finding) -> Finding {
        let mut suspects = self.suspects.lock();
        let suspicion = |fault: Fault| Suspicion { until: Instant::now() + fault.term(), fault };
        match (finding, suspects.get(&target).map(|suspicion| suspicion.fault)) {
            (Finding::Dead, _) => suspects.insert(target, suspicion(Fault::Dead)),
            (Finding::Unready, _) => suspects.insert(target, suspicion(Fault::Unready)),
            (Finding::Ready, Some(Fault::Unready | Fault::Dead)) | (Finding::Alive, Some(Fault::Dead)) => {
                suspects.remove(&target)
            }
            (Finding::Ready | Finding::Alive | Finding::Nothing, _) => None,
        };
        finding
    }

    fn options(&self, target: Target) -> Option<Request> {
        let (uri, us, id) = (format!("sip:{}", target.addr), self.endpoint.advertised(), self.context.entropy.u64());
        let options = Request::new(Method::Options, Uri::parse(&uri).ok()?)
            .with_header(HeaderName::MAX_FORWARDS, 70)
            .with_header(HeaderName::FROM, format_args!("<sip:{us}>;tag={id:x}"))
            .with_header(HeaderName::TO, format_args!("<{uri}>"))
            .with_header(HeaderName::CALL_ID, format_args!("{PROBE_CALL_ID}{id:x}"))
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
