//! Admission control: gives each request a permit to enter the core, queues it for one, or sheds it with 503.

use std::sync::Arc;
use std::time::Duration;

use ims_runtime::metrics::{self, Counter, Gauge};
use ims_sip::{Endpoint, Flow, HeaderName, Method, Request, Response, ServerTransaction, Status, Uri};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::bounded::{RateLimiter, SourcePrefix};
use super::challenges::{Challenge, OpenChallenges};
use super::guessing::{self, Guess, GuessLimiter, Throttle};
use super::scheduler::{Class, Completion, HOLD, Scheduler, Slot};
use crate::routing::options;
use crate::{Cscf, Replicas, Timeouts};

/// How often the scheduler runs while any request waits.
const TICK: Duration = Duration::from_millis(10);
/// A socket that has not been empty for this long shows overload, and not just a burst.
const BEHIND: Duration = Duration::from_millis(100);
/// Requests a second that have priority for one dialog, or as emergencies from one source.
const PRIORITY_RATE: u32 = 10;
/// The longest Retry-After, in seconds, for anything but a first REGISTER: a refresh must return before its expiry.
const REFRESH_SPREAD: u64 = 30;
const PROBING: Timeouts = Timeouts { per_replica: Duration::from_millis(250), in_all: HOLD };

/// A reason to go before new attempts, besides answering a challenge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// The request has a route that we gave for its Call-ID.
    Dialog,
    /// The request says that it is for an emergency, which cannot be verified.
    Emergency,
}

/// Clones share one state.
#[derive(Clone)]
pub struct AdmissionControl(Arc<Shared>);

struct Shared {
    cscf: Cscf,
    core: Endpoint,
    scscfs: Replicas,
    state: Mutex<State>,
    shed_queue_full: Counter,
    shed_waited: Counter,
    shed_guessing: Counter,
    credentials_ignored: Counter,
    window: Gauge,
    waiting: Gauge,
}

struct State {
    scheduler: Scheduler,
    challenges: OpenChallenges,
    priority_limit: RateLimiter,
    guessing: GuessLimiter,
    is_ticking: bool,
    is_probing: bool,
}

impl AdmissionControl {
    /// `core` is the endpoint from which requests go to the S-CSCFs.
    pub fn new(cscf: &Cscf, core: Endpoint) -> Self {
        let metrics = &cscf.context.metrics;
        let shed = |reason| metrics.series(metrics::SHED, [reason]);
        let state = Mutex::new(State {
            scheduler: Scheduler::new(Instant::now()),
            challenges: OpenChallenges::new(),
            priority_limit: RateLimiter::new(PRIORITY_RATE, Duration::from_secs(1)),
            guessing: GuessLimiter::new(cscf.settings.source_auth_failures),
            is_ticking: false,
            is_probing: false,
        });
        Self(Arc::new(Shared {
            cscf: cscf.clone(),
            scscfs: Replicas::new(&cscf.context, core.clone(), PROBING),
            core,
            state,
            shed_queue_full: shed("queue_full"),
            shed_waited: shed("waited"),
            shed_guessing: shed("guessing"),
            credentials_ignored: metrics.series(metrics::CREDENTIALS_IGNORED, []),
            window: metrics.series(metrics::ADMISSION_WINDOW, []),
            waiting: metrics.series(metrics::ADMISSION_WAITING, []),
        }))
    }

    /// Waits for a permit for the P-CSCF's own request. None is refused, so the caller must bound their number.
    pub async fn enter(&self) -> Permit {
        let join = || self.change(|state, now| state.scheduler.join(Class::Own, now));
        let slot = match self.0.cscf.settings.overload_control.then(join).flatten() {
            Some(slot) => slot.await.ok(),
            None => None,
        };
        Permit { control: self.clone(), slot, completion: Completion::Unmeasured }
    }

    pub(crate) fn arrive(
        &self,
        request: &Request,
        flow: Flow,
        backlog: Duration,
        priority: impl FnOnce() -> Option<Priority>,
    ) -> Result<QueuedRequest, Response> {
        if !self.0.cscf.settings.overload_control {
            return Ok(QueuedRequest { control: self.clone(), slot: None });
        }
        let slot = self.change(|state, now| {
            state.scheduler.window.is_behind |= backlog > BEHIND;
            state.scheduler.advance(now);
            let source = flow.remote.ip().into();
            let class =
                if state.scheduler.has_room() { Class::New } else { state.class(request, source, priority, now) };
            state.scheduler.join(class, now)
        });
        match slot {
            Some(_) => Ok(QueuedRequest { control: self.clone(), slot }),
            None => Err(self.shed(request, &self.0.shed_queue_full)),
        }
    }

    fn shed(&self, request: &Request, counter: &Counter) -> Response {
        counter.inc();
        let mut spread = self.state().scheduler.storm.spread();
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

    /// Changes the state, updates the gauges, and starts the timer task if a request waits.
    fn change<T>(&self, change: impl FnOnce(&mut State, Instant) -> T) -> T {
        let mut state = self.state();
        let result = change(&mut state, Instant::now());
        let waiting = state.scheduler.waiting();
        self.0.window.set(state.scheduler.window.size() as i64);
        self.0.waiting.set(waiting as i64);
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
                state.scheduler.advance(now);
                state.is_ticking = state.scheduler.waiting() > 0;
                state.is_ticking
            });
            if !goes_on {
                return;
            }
        }
    }

    fn start_probing(&self) {
        let mut state = self.state();
        let slots = if state.is_probing { Vec::new() } else { state.scheduler.contended_slots() };
        if !slots.is_empty() {
            state.is_probing = true;
            drop(state);
            tokio::spawn(self.clone().probe(slots));
        }
    }

    /// A relayed request's delay depends on its callee, so the core's delay is measured with an OPTIONS to an S-CSCF.
    async fn probe(self, slots: Vec<u64>) {
        let Shared { cscf, core, scscfs, .. } = &*self.0;
        let (directory, us, id) = (cscf.current_directory(), core.advertised(), cscf.context.entropy.u64());
        let pools = directory.scscf.iter().filter(|pool| !pool.failed);
        let replicas: Vec<_> = pools.flat_map(|pool| pool.replicas.iter().cloned()).collect();
        let (uri, sent) = (format!("sip:{}", cscf.domain), Instant::now());
        if let Ok(uri) = Uri::parse(&uri) {
            // Not the Call-ID of a health probe, which a replica without the HSS would refuse.
            let options = options(uri, us, "delay-", format_args!("{id:x}"));
            // A timeout is measured as a delay too.
            let _answer = scscfs.send(options, &replicas).await;
        }
        self.change(|state, now| {
            state.is_probing = false;
            state.scheduler.probed(&slots, now - sent, now);
        });
    }
}

impl State {
    fn class(
        &mut self,
        request: &Request,
        source: SourcePrefix,
        priority: impl FnOnce() -> Option<Priority>,
        now: Instant,
    ) -> Class {
        if self.challenges.take_priority(source, request) {
            return Class::Begun;
        }
        match priority() {
            Some(Priority::Dialog) if self.priority_limit.take(request.call_id(), now) => Class::Begun,
            Some(Priority::Emergency) if self.priority_limit.take(source, now) => Class::Emergency,
            _ => Class::New,
        }
    }
}

/// Lets one request be in the core, until this is dropped.
pub struct Permit {
    control: AdmissionControl,
    /// There is none without overload control.
    slot: Option<Slot>,
    completion: Completion,
}

impl Drop for Permit {
    fn drop(&mut self) {
        if let Some(slot) = self.slot {
            self.control.change(|state, now| state.scheduler.leave(slot, self.completion, now));
        }
    }
}

/// A phone's request in a queue.
pub(crate) struct QueuedRequest {
    control: AdmissionControl,
    slot: Option<oneshot::Receiver<Slot>>,
}

impl QueuedRequest {
    /// An error is the answer to the request.
    pub async fn wait(self, transaction: &mut ServerTransaction) -> Result<AdmittedRequest, Response> {
        let (control, request, flow) = (self.control, transaction.request(), transaction.flow());
        let slot = match self.slot {
            Some(slot) => tokio::select! {
                biased;
                slot = slot => Some(slot.map_err(|_| control.shed(request, &control.0.shed_waited))?),
                () = transaction.cancelled() => return Err(request.response(Status::REQUEST_TERMINATED)),
            },
            None => None,
        };
        let (permit, source) =
            (Permit { control: control.clone(), slot, completion: Completion::Unmeasured }, flow.remote.ip().into());
        let answered = control.state().challenges.take(source, request);
        let is_limited = control.0.cscf.settings.source_auth_failures > 0;
        let guess = is_limited.then(|| Guess::of(request, source, answered, flow.transport.is_reliable())).flatten();
        Ok(AdmittedRequest { permit, answered, guess })
    }
}

/// A phone's request that has a permit.
pub(crate) struct AdmittedRequest {
    permit: Permit,
    answered: Option<Challenge>,
    guess: Option<Guess>,
}

impl AdmittedRequest {
    /// What to do with a password from a source that has sent too many wrong ones.
    pub fn throttle(&self) -> Option<Throttle> {
        self.guess.and_then(|guess| self.permit.control.state().guessing.throttle(guess, Instant::now()))
    }

    /// An error is the answer to the request.
    pub fn apply(self, throttle: Throttle, request: &mut Request) -> Result<Self, Response> {
        let control = &self.permit.control;
        match throttle {
            Throttle::Refuse(wait) => {
                control.0.shed_guessing.inc();
                Err(control.defer(request, "Too many failed authentications from this address", wait.as_secs() + 1))
            }
            Throttle::IgnoreCredentials => {
                control.0.credentials_ignored.inc();
                guessing::ignore_credentials(request);
                Ok(Self { guess: None, ..self })
            }
        }
    }

    pub fn relayed(&self) {
        if let Some(slot) = self.permit.slot {
            self.permit.control.state().scheduler.relayed(slot);
        }
    }

    /// `response` is about to be sent. There is none if a 2xx has been relayed.
    pub fn end(mut self, transaction: &ServerTransaction, response: Option<&Response>) {
        let (request, Some(response)) = (transaction.request(), response) else { return };
        if request.method() == Method::Register {
            let is_served = response.status().is_success() || response.status() == Status::UNAUTHORIZED;
            self.permit.completion = if is_served { Completion::Served } else { Completion::Failed };
        }
        let mut state = self.permit.control.state();
        state.challenges.note(transaction.flow().remote.ip().into(), request, response, self.answered);
        if let Some(guess) = self.guess {
            state.guessing.judge(guess, response, Instant::now());
        }
    }
}
