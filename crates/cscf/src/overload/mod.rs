//! The gate between phones and the core.
//!
//! Only a [`window`] of requests is in the core at once, so queues form here, where waiting costs nothing and
//! retransmissions end. Work that has begun goes [first](admission). Once the queue of new attempts stands there is a
//! [`storm`], and most are refused before they have a transaction. The gate also slows [`guessing`].

mod admission;
mod challenges;
mod guessing;
mod recent;
mod storm;
mod window;

use std::sync::Arc;
use std::time::Duration;

use ims_runtime::metrics::{self, Counter, Gauge};
use ims_sip::{Endpoint, Flow, HeaderName, Method, Request, Response, ServerTransaction, Status, Uri};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use self::admission::{Admission, Entry, HOLD, Lane, Outcome};
use self::challenges::{Challenge, Challenges};
use self::guessing::{Curb, Guess, Guessing};
pub use self::recent::{Allowance, Source};
use crate::{Cscf, Handler, Patience, Replicas};

/// How often the places and the queues are looked at while anyone waits.
const TICK: Duration = Duration::from_millis(10);
/// A socket that has not been empty for this long is not merely in a burst.
const BEHIND: Duration = Duration::from_millis(100);
/// Requests a second that have priority for one dialog, or as emergencies from one source.
const CLAIMS: u32 = 10;
/// A refresh must come back before its registration ends.
const REFRESH_SPREAD: u64 = 30;
const PROBING: Patience = Patience { per_replica: Duration::from_millis(250), in_all: HOLD };

/// A reason to go before new attempts, besides answering a challenge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// The request has a route that we gave for its Call-ID.
    Dialog,
    /// Anyone can say so.
    Emergency,
}

/// Clones share one gate.
#[derive(Clone)]
pub struct Gate(Arc<Shared>);

struct Shared {
    cscf: Cscf,
    core: Endpoint,
    scscfs: Replicas,
    state: Mutex<State>,
    meter: Meter,
}

struct State {
    admission: Admission,
    challenges: Challenges,
    claims: Allowance,
    guessing: Guessing,
    is_ticking: bool,
    is_probing: bool,
}

struct Meter {
    queue_full: Counter,
    waited: Counter,
    guessing: Counter,
    ignored: Counter,
    window: Gauge,
    waiting: Gauge,
}

impl Gate {
    /// `core` is the endpoint from which requests go to the S-CSCFs.
    pub fn new(cscf: &Cscf, core: Endpoint) -> Self {
        let metrics = &cscf.context.metrics;
        let shed = |reason| metrics.series(metrics::SHED, [reason]);
        let meter = Meter {
            queue_full: shed("queue_full"),
            waited: shed("waited"),
            guessing: shed("guessing"),
            ignored: metrics.series(metrics::CREDENTIALS_IGNORED, []),
            window: metrics.series(metrics::ADMISSION_WINDOW, []),
            waiting: metrics.series(metrics::ADMISSION_WAITING, []),
        };
        let state = Mutex::new(State {
            admission: Admission::new(Instant::now()),
            challenges: Challenges::new(),
            claims: Allowance::new(CLAIMS, Duration::from_secs(1)),
            guessing: Guessing::new(cscf.settings.source_auth_failures),
            is_ticking: false,
            is_probing: false,
        });
        let scscfs = Replicas::new(&cscf.context, core.clone(), PROBING);
        Self(Arc::new(Shared { cscf: cscf.clone(), core, scscfs, state, meter }))
    }

    /// Waits for a place for a request of our own. These take turns with new attempts. The caller bounds their number.
    pub async fn enter(&self) -> Place {
        let join = || self.change(|state, now| state.admission.join(Lane::Own, now));
        let entry = match self.0.cscf.settings.overload_control.then(join).flatten() {
            Some(entry) => entry.await.ok(),
            None => None,
        };
        Place { gate: self.clone(), entry, outcome: Outcome::Unmeasured }
    }

    pub(crate) fn arrive(
        &self,
        request: &Request,
        flow: Flow,
        backlog: Duration,
        claim: impl FnOnce() -> Option<Claim>,
    ) -> Result<Turn, Response> {
        if !self.0.cscf.settings.overload_control {
            return Ok(Turn { gate: self.clone(), entry: None });
        }
        let entry = self.change(|state, now| {
            state.admission.window.is_behind |= backlog > BEHIND;
            state.admission.advance(now);
            let source = flow.remote.ip().into();
            let lane = if state.admission.has_room() { Lane::New } else { state.lane(request, source, claim, now) };
            state.admission.join(lane, now)
        });
        match entry {
            Some(_) => Ok(Turn { gate: self.clone(), entry }),
            None => Err(self.shed(request, &self.0.meter.queue_full)),
        }
    }

    fn shed(&self, request: &Request, counter: &Counter) -> Response {
        counter.inc();
        let mut spread = self.state().admission.storm.spread();
        if spread > REFRESH_SPREAD && (request.method() != Method::Register || guessing::has_response(request)) {
            spread = REFRESH_SPREAD;
        }
        self.defer(request, "The network is overloaded", 1 + self.0.cscf.context.entropy.u64() % spread)
    }

    fn defer(&self, request: &Request, cause: &str, seconds: u64) -> Response {
        self.0.cscf.refuse(request, Status::SERVICE_UNAVAILABLE, cause).with_header(HeaderName::RETRY_AFTER, seconds)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock()
    }

    /// Changes who waits or holds a place, and starts the tasks that this calls for.
    fn change<T>(&self, change: impl FnOnce(&mut State, Instant) -> T) -> T {
        let mut state = self.state();
        let result = change(&mut state, Instant::now());
        let waiting = state.admission.waiting();
        self.0.meter.window.set(state.admission.window.size() as i64);
        self.0.meter.waiting.set(waiting as i64);
        let should_tick = waiting > 0 && !std::mem::replace(&mut state.is_ticking, true);
        drop(state);
        if should_tick {
            tokio::spawn(self.clone().tick());
        }
        result
    }

    async fn tick(self) {
        loop {
            self.start_probing();
            sleep(TICK).await;
            let goes_on = self.change(|state, now| {
                state.admission.advance(now);
                state.is_ticking = state.admission.waiting() > 0;
                state.is_ticking
            });
            if !goes_on {
                return;
            }
        }
    }

    fn start_probing(&self) {
        let mut state = self.state();
        let places = if state.is_probing { Vec::new() } else { state.admission.wanted_places() };
        if !places.is_empty() {
            state.is_probing = true;
            drop(state);
            tokio::spawn(self.clone().probe(places));
        }
    }

    /// How long a callee takes says nothing about the core, so the S-CSCFs are asked in its stead.
    async fn probe(self, places: Vec<u64>) {
        let Shared { cscf, core, scscfs, .. } = &*self.0;
        let (directory, us, id) = (cscf.current_directory(), core.advertised(), cscf.context.entropy.u64());
        let pools = directory.scscf.iter().filter(|pool| !pool.failed);
        let replicas: Vec<_> = pools.flat_map(|pool| pool.replicas.iter().cloned()).collect();
        let (uri, sent) = (format!("sip:{}", cscf.domain), Instant::now());
        if let Ok(uri) = Uri::parse(&uri) {
            let options = Request::new(Method::Options, uri)
                .with_header(HeaderName::MAX_FORWARDS, 70)
                .with_header(HeaderName::FROM, format_args!("<sip:{us}>;tag={id:x}"))
                .with_header(HeaderName::TO, format_args!("<{uri}>"))
                // Not the Call-ID of a probe for readiness, which a replica without the HSS would refuse.
                .with_header(HeaderName::CALL_ID, format_args!("delay-{id:x}"))
                .with_header(HeaderName::CSEQ, "1 OPTIONS");
            // Silence is a delay like any other.
            let _answer = scscfs.send(options, &replicas).await;
        }
        self.change(|state, now| {
            state.is_probing = false;
            state.admission.probed(&places, now - sent, now);
        });
    }
}

impl State {
    fn lane(&mut self, request: &Request, source: Source, claim: impl FnOnce() -> Option<Claim>, now: Instant) -> Lane {
        if self.challenges.take_priority(source, request) {
            return Lane::Begun;
        }
        match claim() {
            Some(Claim::Dialog) if self.claims.take(request.call_id(), now) => Lane::Begun,
            Some(Claim::Emergency) if self.claims.take(source, now) => Lane::Emergency,
            _ => Lane::New,
        }
    }
}

/// A place in the core, which is freed when this is dropped.
pub struct Place {
    gate: Gate,
    /// There is none without overload control.
    entry: Option<Entry>,
    outcome: Outcome,
}

impl Drop for Place {
    fn drop(&mut self) {
        if let Some(entry) = self.entry {
            self.gate.change(|state, now| state.admission.leave(entry, self.outcome, now));
        }
    }
}

/// A phone's request in a queue.
pub(crate) struct Turn {
    gate: Gate,
    entry: Option<oneshot::Receiver<Entry>>,
}

impl Turn {
    /// An error is the answer to the request.
    pub async fn wait(self, transaction: &mut ServerTransaction, handler: &impl Handler) -> Result<Visit, Response> {
        let (gate, request, flow) = (self.gate, transaction.request(), transaction.flow());
        let entry = match self.entry {
            Some(entry) => tokio::select! {
                biased;
                entry = entry => Some(entry.map_err(|_| gate.shed(request, &gate.0.meter.waited))?),
                () = transaction.cancelled() => return Err(request.response(Status::REQUEST_TERMINATED)),
            },
            None => None,
        };
        let (place, source) =
            (Place { gate: gate.clone(), entry, outcome: Outcome::Unmeasured }, flow.remote.ip().into());
        let answered = gate.state().challenges.take(source, request);
        let is_limited = gate.0.cscf.settings.source_auth_failures > 0;
        let guess = is_limited.then(|| Guess::of(request, source, answered, flow.transport.is_reliable())).flatten();
        let Some(curb) = guess.and_then(|guess| gate.state().guessing.curb(guess, Instant::now())) else {
            return Ok(Visit { place, answered, guess });
        };
        if Box::pin(handler.is_registered(transaction)).await {
            return Ok(Visit { place, answered, guess });
        }
        match curb {
            Curb::Refuse(wait) => {
                gate.0.meter.guessing.inc();
                Err(gate.defer(request, "Too many failed authentications from this address", wait.as_secs() + 1))
            }
            Curb::IgnoreCredentials => {
                gate.0.meter.ignored.inc();
                guessing::ignore_credentials(transaction.request_mut());
                Ok(Visit { place, answered, guess: None })
            }
        }
    }
}

/// A phone's request that has been let in.
pub(crate) struct Visit {
    place: Place,
    answered: Option<Challenge>,
    guess: Option<Guess>,
}

impl Visit {
    pub fn relayed(&self) {
        if let Some(entry) = self.place.entry {
            self.place.gate.state().admission.relayed(entry);
        }
    }

    /// `response` is about to be sent. There is none if a 2xx has been relayed.
    pub fn end(mut self, transaction: &ServerTransaction, response: Option<&Response>) {
        let (request, Some(response)) = (transaction.request(), response) else { return };
        if request.method() == Method::Register {
            let is_served = response.status().is_success() || response.status() == Status::UNAUTHORIZED;
            self.place.outcome = if is_served { Outcome::Served } else { Outcome::Failed };
        }
        let mut state = self.place.gate.state();
        state.challenges.note(transaction.flow().remote.ip().into(), request, response, self.answered);
        if let Some(guess) = self.guess {
            state.guessing.judge(guess, response, Instant::now());
        }
    }
}
