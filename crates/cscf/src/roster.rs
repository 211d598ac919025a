//! Which replica to try next: their addresses, who is under suspicion, and the probes that tell dead from slow.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use ims_runtime::Context;
use ims_runtime::directory::Address;
use ims_runtime::metrics::Counter;
use ims_sip::{Endpoint, HeaderName, Method, Request, Resolver, Target, TransactionError, Uri};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

const MAX_ATTEMPTS: usize = 3;
/// How long a replica that failed goes to the back of the line.
const SUSPICION: Duration = Duration::from_secs(5);
/// A dead replica that no request has wanted for this long has left the directory.
const MEMORY: Duration = Duration::from_secs(600);
/// Long enough for one retransmission.
const PROBE_TIME: Duration = Duration::from_millis(750);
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
    suspects: Arc<Mutex<HashMap<Target, Suspicion>>>,
    probes: Mutex<HashMap<Target, (Instant, Probe)>>,
    failovers: Counter,
}

impl Roster {
    pub(crate) fn new(context: &Context, endpoint: Endpoint) -> Self {
        let failovers = context.metrics.counter("sip_failovers", "SIP requests sent again to another replica", &[]);
        let (suspects, probes) = Default::default();
        Self { endpoint, resolver: Resolver::system(), context: context.clone(), suspects, probes, failovers }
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
    pub(crate) fn line_up(&self, mut targets: Vec<Target>) -> Vec<Target> {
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
            tokio::spawn(self.probe(target));
        }
        targets.truncate(MAX_ATTEMPTS);
        targets
    }

    pub(crate) fn suspect(&self, target: Target) {
        let until = Instant::now() + SUSPICION;
        self.suspects.lock().entry(target).or_insert(Suspicion { until, dead: false }).until = until;
    }

    pub(crate) fn count_failover(&self) {
        self.failovers.inc();
    }

    /// Asks a replica whether it is alive, and remembers if it is not. Any response will do, a refusal too.
    pub(crate) fn probe(&self, target: Target) -> Probe {
        let (mut probes, now) = (self.probes.lock(), Instant::now());
        probes.retain(|_, (began, _)| now < *began + PROBE_INTERVAL);
        probes.entry(target).or_insert_with(|| (now, self.send_probe(target, now).boxed().shared())).1.clone()
    }

    fn send_probe(&self, target: Target, now: Instant) -> impl Future<Output = bool> + use<> {
        let sent = self.options(target).map(|options| self.endpoint.send(options, target));
        let suspects = Arc::clone(&self.suspects);
        async move {
            let Some(mut sent) = sent else { return true };
            let outcome = timeout_at(now + PROBE_TIME, sent.final_response()).await;
            let mut suspects = suspects.lock();
            match outcome {
                Ok(Ok(_)) => suspects.retain(|suspect, suspicion| *suspect != target || !suspicion.dead),
                // Our own overload says nothing about the replica.
                Ok(Err(TransactionError::Overloaded)) => {}
                Ok(Err(TransactionError::Timeout | TransactionError::Transport)) | Err(_) => {
                    suspects.insert(target, Suspicion { until: Instant::now() + SUSPICION, dead: true });
                    return false;
                }
            }
            true
        }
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
        resolved.inspect_err(|error| tracing::warn!(%name, %error, "cannot resolve a replica")).unwrap_or_default()
    }
}
