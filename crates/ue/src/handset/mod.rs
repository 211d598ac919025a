//! A whole phone: the I/O and the clock around [`Phone`], with its reg-event subscription, its refreshes and its calls.

mod access;
mod agent;
mod calls;
mod event;
mod link;
mod uac;
mod uas;

use std::collections::VecDeque;
use std::future::pending;
use std::net::SocketAddr;
use std::time::Instant;

pub use access::{Access, Ipsec, OpenError};
pub use agent::Outgoing;
use agent::{Hook, UserAgent};
pub use calls::sender;
use calls::{CallActivity, Calls, Stage};
pub use event::{Call, Ending, Event};
use ims_esp::Esp;
use ims_sip::{Endpoint, HeaderName, Method, Request, Response, ServerTransaction, Status, Uri};
use link::Link;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep_until;
use uas::Uas;

use crate::driver::now;
use crate::refresh::{RefreshSchedule, Task};
use crate::reg_event::Subscription;
use crate::sa_sets::SaSetId;
use crate::sec_agree::{FIRST_SPI, IpsecConfig, SPI_BLOCK};
use crate::{Agreement, Credentials, Failure, Identity, MAX_ROUNDS, Phone, PhoneError, Protection, Registration};

/// It has no task of its own: it answers requests and runs its timers while one of its methods is awaited.
pub struct Handset {
    agent: UserAgent,
    subscription: Option<Subscription>,
    schedule: RefreshSchedule,
    calls: Calls,
    on_agreement: Hook<Agreement>,
}

impl Handset {
    /// Opens its ports and sends nothing. Call it inside a tokio runtime.
    pub fn open(identity: Identity, credentials: Credentials, access: Access) -> Result<Self, OpenError> {
        if access.ipsec.is_some() && !matches!(credentials, Credentials::Aka(_)) {
            return Err(OpenError::Settings("IPsec takes its keys from AKA, and a password gives none"));
        }
        let link = Link::open(&access)?;
        let mut random = StdRng::seed_from_u64(access.seed.unwrap_or_else(rand::random));
        let mut phone = Phone::new(identity, credentials, link.plain.local_addr(), random.random());
        phone.move_to(link.plain.advertised().clone(), access.pcscf.transport);
        if let (Some(ipsec), Some(protected)) = (&access.ipsec, &link.protected) {
            let config = IpsecConfig {
                policy: ipsec.policy.clone(),
                modes: ipsec.modes()?,
                address: access.local.ip(),
                server_port: protected.esp.server_port(),
                client_ports: protected.esp.client_ports().to_vec(),
                // Some P-CSCFs read an SPI into a signed integer.
                first_spi: random.random_range(FIRST_SPI..(1 << 31) - SPI_BLOCK),
            };
            phone.protect(config, now(), access.timers.transaction());
        }
        let agent = UserAgent {
            phone,
            link,
            registration: None,
            timers: access.timers,
            events: VecDeque::new(),
            last: (Protection::Unprotected, None),
            on_send: Box::new(|_| {}),
        };
        let (schedule, calls) = Default::default();
        Ok(Self { agent, subscription: None, schedule, calls, on_agreement: Box::new(|_| {}) })
    }

    /// `hook` may change each request, or how it is sent, just before it leaves.
    pub fn on_send(&mut self, hook: impl FnMut(&mut Outgoing) + Send + 'static) {
        self.agent.on_send = Box::new(hook);
    }

    /// `hook` may change each temporary set before it is installed.
    pub fn on_agreement(&mut self, hook: impl FnMut(&mut Agreement) + Send + 'static) {
        self.on_agreement = Box::new(hook);
    }

    pub fn phone(&self) -> &Phone {
        &self.agent.phone
    }

    pub fn phone_mut(&mut self) -> &mut Phone {
        &mut self.agent.phone
    }

    /// The unprotected address.
    pub fn local_addr(&self) -> SocketAddr {
        self.agent.link.plain.local_addr()
    }

    pub fn set(&self, which: Protection) -> Option<&Agreement> {
        self.agent.phone.sets()?.get(which).map(|set| &set.agreement)
    }

    pub fn esp(&self) -> Option<&Esp> {
        self.agent.link.protected.as_ref().map(|protected| &protected.esp)
    }

    pub fn protected_endpoint(&self) -> Option<&Endpoint> {
        self.agent.link.protected.as_ref().map(|protected| &protected.endpoint)
    }

    /// The last 200, while the phone is registered.
    pub fn registration(&self) -> Option<&Registration> {
        self.agent.registration.as_ref()
    }

    /// Whether it is registered or means to be. It gives up only when it deregisters, or the network says so.
    pub fn wants_registration(&self) -> bool {
        self.schedule.wanted.is_some()
    }

    /// Lets its last messages out and ends its connections. It does not deregister.
    pub async fn close(self) {
        self.agent.link.close().await;
    }

    /// Registers, refreshes or with `expires` 0 deregisters.
    pub async fn register(&mut self, expires: u32) -> Result<Registration, Failure> {
        let first = self.begin(expires);
        self.complete(first).await
    }

    /// Removes every contact of the public identity, those of other phones included.
    pub async fn remove_all(&mut self) -> Result<Registration, Failure> {
        self.agent.phone.advance(now());
        self.schedule.leave();
        let request = self.agent.phone.remove_all();
        self.complete(self.register_outgoing(request)).await
    }

    /// The first REGISTER of [`register`](Self::register).
    pub fn begin(&mut self, expires: u32) -> Outgoing {
        self.agent.phone.advance(now());
        if expires == 0 {
            self.schedule.leave();
        }
        let request = self.agent.phone.register(expires);
        self.register_outgoing(request)
    }

    /// Sends one request and waits for its final response, whatever the status.
    pub async fn exchange(&mut self, outgoing: Outgoing) -> Result<Response, Failure> {
        let (mut transaction, set) = self.agent.start(outgoing)?;
        let protection = self.agent.last.0;
        let outcome = loop {
            tokio::select! {
                biased;
                outcome = transaction.final_response() => break outcome,
                () = self.serve(None) => {}
            }
        };
        // A call may have sent something meanwhile.
        self.agent.last = (protection, outcome.as_ref().ok().and_then(retry_after));
        let response = outcome.map_err(|cause| Failure::NoAnswer { pcscf: self.agent.link.pcscf, cause })?;
        self.agent.phone.advance(now());
        self.agent.phone.on_received(set);
        self.agent.sync_sa_sets()?;
        Ok(response)
    }

    /// The REGISTER that follows a 401 or a 423. A valid challenge installs the temporary set.
    pub fn answer(&mut self, response: &Response) -> Result<Outgoing, Failure> {
        self.agent.phone.advance(now());
        let request = self.agent.phone.answer(response);
        if request.is_ok()
            && response.status() == Status::UNAUTHORIZED
            && let Some(agreement) = self.agent.phone.temporary_mut()
        {
            (self.on_agreement)(agreement);
        }
        self.agent.sync_sa_sets()?;
        Ok(self.register_outgoing(request?))
    }

    /// Processes the 200 to a REGISTER. The temporary SA set becomes the established one.
    pub fn accept(&mut self, response: &Response) -> Result<Registration, Failure> {
        self.agent.phone.advance(now());
        let accepted = self.agent.phone.accept(response);
        self.agent.sync_sa_sets()?;
        let registration = accepted?;
        self.agent.registration = (registration.expires > 0).then(|| registration.clone());
        if let Some(asked @ 1..) = self.agent.phone.asked() {
            self.schedule.registered(asked, registration.expires, now());
        }
        Ok(registration)
    }

    /// Subscribes to the reg event, or refreshes the subscription. Any status but a 2xx is the error.
    pub async fn subscribe(&mut self) -> Result<Response, Failure> {
        let identity = self.agent.phone.public_identity(self.agent.registration.as_ref()).to_owned();
        let mut request = self.request(Method::Subscribe, Uri::parse(&identity).expect("an identity is a URI"));
        if !self.subscription.as_mut().is_some_and(|subscription| subscription.refresh(&mut request)) {
            self.subscription = Some(Subscription::begin(&mut request));
        }
        let outcome = self.succeed(request).await;
        if let Some(subscription) = &mut self.subscription {
            match &outcome {
                Ok(ok) => self.schedule.subscribed(subscription.confirm(ok), now()),
                Err(_) => subscription.end(),
            }
        }
        outcome
    }

    /// A request outside any dialog, with the route and the headers of a registered phone (TS 24.229 §5.1.2A.1).
    pub fn request(&mut self, method: Method, to: Uri<'_>) -> Request {
        self.agent.request(method, to)
    }

    /// Sends a request over the set in use. A phone with a password answers one challenge to it.
    pub async fn send(&mut self, request: Request) -> Result<Response, Failure> {
        let outgoing = self.agent.outgoing(request);
        let response = self.exchange(outgoing.clone()).await?;
        match self.agent.phone.authorize(&outgoing.request, &response) {
            Some(request) => self.exchange(Outgoing { request, ..outgoing }).await,
            None => Ok(response),
        }
    }

    async fn succeed(&mut self, request: Request) -> Result<Response, Failure> {
        let response = self.send(request).await?;
        if response.status().is_success() { Ok(response) } else { Err(PhoneError::refused(&response).into()) }
    }

    async fn complete(&mut self, mut outgoing: Outgoing) -> Result<Registration, Failure> {
        for _ in 0..MAX_ROUNDS {
            let response = self.exchange(outgoing).await?;
            if response.status().is_success() {
                return self.accept(&response);
            }
            outgoing = self.answer(&response)?;
        }
        Err(Failure::TooManyRounds)
    }

    fn register_outgoing(&self, request: Request) -> Outgoing {
        Outgoing { request, way: self.agent.phone.protection, transport: self.agent.link.pcscf.transport }
    }

    /// The calls that have been answered, or are being answered, and have not ended.
    pub fn calls(&self) -> Vec<Call> {
        let legs = self.calls.legs.iter().filter(|leg| !matches!(leg.stage, Stage::Early(_)));
        legs.map(|leg| leg.call.clone()).collect()
    }

    /// From now on it answers every request itself. If it is not `available`, calls and messages get 486.
    pub fn set_available(&mut self, available: bool) {
        self.calls.available = Some(available);
    }

    /// Answers a request as [`set_available`](Self::set_available) says. Until that is called, one outside a call
    /// becomes an [`Event::Request`].
    pub fn take(&mut self, transaction: ServerTransaction) {
        self.uas().on_request(transaction);
    }

    /// Stays registered until something happens. If it is cancelled during a refresh, the next call begins that anew.
    pub async fn next(&mut self) -> Event {
        loop {
            if let Some(event) = self.agent.events.pop_front() {
                return event;
            }
            match self.schedule.next() {
                Some((at, task)) if at <= now() => self.perform(task).await,
                later => self.serve(later.map(|(at, _)| at)).await,
            }
        }
    }

    /// The events that [`next`](Self::next) has not returned yet.
    pub fn take_events(&mut self) -> Vec<Event> {
        self.agent.events.drain(..).collect()
    }

    /// Waits for one message or one timer, or for `until`. Cancel-safe.
    async fn serve(&mut self, until: Option<Instant>) {
        let ends = self.agent.phone.sets().and_then(|sets| sets.next_end());
        let wake = [until, ends, self.agent.link.keep_alive_at(), self.calls.next_timer()].into_iter().flatten().min();
        let timer = async {
            match wake {
                Some(at) => sleep_until(at.into()).await,
                None => pending().await,
            }
        };
        tokio::select! {
            biased;
            () = timer => self.uas().repeat_responses(),
            activity = self.calls.next() => match activity {
                CallActivity::Cancelled(at) => self.uas().on_cancel(at),
                CallActivity::Response(at, response) => self.calls.on_response(&mut self.agent, at, response),
            },
            (transaction, set) = self.agent.link.receive() => self.on_request(transaction, set),
        }
        if let Err(failure) = self.agent.sync_sa_sets() {
            self.agent.report(Event::Failed(failure));
        }
    }

    async fn perform(&mut self, task: Task) {
        match task {
            Task::Expire => {
                self.schedule.expired();
                self.lose_registration("expired".to_owned());
            }
            Task::Register { expires } => match self.register(expires).await {
                Ok(registration) => self.agent.report(Event::Registered(registration)),
                Err(failure) => self.on_failed_refresh(failure),
            },
            Task::Subscribe => {
                if let Err(failure) = self.subscribe().await {
                    self.schedule.subscription_failed(self.agent.last.1, now());
                    self.agent.report(Event::Failed(failure));
                }
            }
        }
    }

    /// TS 24.229 §5.1.1.4.1: a refresh that is refused or unanswered is followed by an initial registration. After a
    /// failed authentication the phone keeps the set that it had (§5.1.1.5.1), and pauses (§5.1.1.5.3).
    fn on_failed_refresh(&mut self, failure: Failure) {
        let (protection, retry_after) = self.agent.last;
        let needs_initial = protection != Protection::Temporary
            && matches!(failure, Failure::NoAnswer { .. } | Failure::Phone(PhoneError::Refused { .. }));
        if needs_initial {
            self.agent.phone.advance(now());
            self.agent.phone.start_over();
        }
        self.schedule.registration_failed(!needs_initial, retry_after, now());
        self.agent.report(Event::Failed(failure));
    }

    fn on_request(&mut self, transaction: ServerTransaction, set: Option<SaSetId>) {
        let request = transaction.request();
        self.agent.phone.advance(now());
        let protection = match self.agent.phone.sets().map(|sets| sets.iter().find(|each| Some(each.id) == set)) {
            None => Protection::Unprotected,
            Some(Some(set)) => set.protection,
            // TS 33.203 §7.1: with IPsec, only answers to REGISTER may come unprotected.
            Some(None) => return transaction.respond(request.response(Status::FORBIDDEN)),
        };
        self.agent.phone.on_transaction(set);
        self.agent.phone.on_received(set);
        let Some(subscription) = self.subscription.as_mut().filter(|subscription| subscription.owns(request)) else {
            return self.take(transaction);
        };
        let notification = match subscription.notified(request, protection, self.agent.phone.contact()) {
            Ok(notification) => notification,
            Err(refusal) => return transaction.respond(*refusal),
        };
        let contact = self.agent.phone.contact();
        transaction.respond(request.response(Status::OK).with_header(HeaderName::CONTACT, format_args!("<{contact}>")));
        let ended_by = self.schedule.notified(&notification, now());
        self.agent.report(Event::Notified(notification));
        if let Some(event) = ended_by {
            self.lose_registration(event);
        }
    }

    fn lose_registration(&mut self, event: String) {
        self.agent.registration = None;
        self.agent.phone.advance(now());
        self.agent.phone.start_over();
        if let Some(subscription) = &mut self.subscription {
            subscription.end();
        }
        self.agent.report(Event::Deregistered(event));
    }

    fn uas(&mut self) -> Uas<'_> {
        Uas { agent: &mut self.agent, calls: &mut self.calls }
    }
}

fn retry_after(response: &Response) -> Option<u32> {
    response.headers().get(HeaderName::RETRY_AFTER)?.split([' ', '(', ';']).next()?.parse().ok()
}
