//! A whole phone: the I/O and the clock around [`Phone`], its subscription, its upkeep and its calls.

mod access;
mod answering;
mod calling;
mod calls;
mod link;
mod staying;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

pub use access::{Access, Ipsec, OpenError};
use calls::Calls;
pub use calls::{Call, Ending, sender};
use ims_esp::Esp;
use ims_sip::{ClientTransaction, Endpoint, HeaderName, Method, Request, Response, Status, Timers, Transport, Uri};
use link::Link;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
pub use staying::Event;

use crate::sec_agree::{FIRST_SPI, Protection, SPI_BLOCK};
use crate::sets::SetId;
use crate::subscription::Subscription;
use crate::upkeep::Upkeep;
use crate::{Agreement, Credentials, Failure, Identity, MAX_ROUNDS, Phone, PhoneError, Registration, Way};

/// A request about to leave. It has no Via, which the endpoint adds.
#[derive(Clone, Debug)]
pub struct Outgoing {
    pub request: Request,
    pub way: Way,
    pub transport: Transport,
}

type Hook<T> = Box<dyn FnMut(&mut T) + Send>;

/// It has no task of its own: it answers requests and runs its timers while one of its methods is awaited.
pub struct Handset {
    phone: Phone,
    link: Link,
    registration: Option<Registration>,
    subscription: Option<Subscription>,
    upkeep: Upkeep,
    timers: Timers,
    calls: Calls,
    /// Whether it accepts calls and messages. `None` leaves them to the user.
    available: Option<bool>,
    /// What the user has yet to be told.
    events: VecDeque<Event>,
    /// Of the last request: what it went over, and the Retry-After of its answer.
    last: (Way, Option<u32>),
    on_send: Hook<Outgoing>,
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
            let protection = Protection {
                policy: ipsec.policy.clone(),
                modes: ipsec.modes()?,
                address: access.local.ip(),
                server_port: protected.esp.server_port(),
                client_ports: protected.esp.client_ports().to_vec(),
                // Some P-CSCFs read an SPI into a signed integer.
                first_spi: random.random_range(FIRST_SPI..(1 << 31) - SPI_BLOCK),
            };
            phone.protect(protection, now(), access.timers.transaction());
        }
        Ok(Self {
            phone,
            link,
            registration: None,
            subscription: None,
            upkeep: Upkeep::default(),
            timers: access.timers,
            calls: Calls::default(),
            available: None,
            events: VecDeque::new(),
            last: (Way::Unprotected, None),
            on_send: Box::new(|_| {}),
            on_agreement: Box::new(|_| {}),
        })
    }

    /// `hook` may change each request, or how it is sent, just before it leaves.
    pub fn on_send(&mut self, hook: impl FnMut(&mut Outgoing) + Send + 'static) {
        self.on_send = Box::new(hook);
    }

    /// `hook` may change each temporary set before it is installed.
    pub fn on_agreement(&mut self, hook: impl FnMut(&mut Agreement) + Send + 'static) {
        self.on_agreement = Box::new(hook);
    }

    pub fn phone(&self) -> &Phone {
        &self.phone
    }

    pub fn phone_mut(&mut self) -> &mut Phone {
        &mut self.phone
    }

    /// The unprotected address.
    pub fn local_addr(&self) -> SocketAddr {
        self.link.plain.local_addr()
    }

    pub fn set(&self, which: Way) -> Option<&Agreement> {
        self.phone.sets()?.get(which).map(|set| &set.agreement)
    }

    pub fn esp(&self) -> Option<&Esp> {
        self.link.protected.as_ref().map(|protected| &protected.esp)
    }

    pub fn protected_endpoint(&self) -> Option<&Endpoint> {
        self.link.protected.as_ref().map(|protected| &protected.endpoint)
    }

    /// The last 200, while the phone is registered.
    pub fn registration(&self) -> Option<&Registration> {
        self.registration.as_ref()
    }

    /// Whether it is registered or means to be. It gives up only when it deregisters, or the network says so.
    pub fn wants_registration(&self) -> bool {
        self.upkeep.wants_registration()
    }

    /// Lets its last messages out and ends its connections. It does not deregister.
    pub async fn close(self) {
        self.link.close().await;
    }

    /// Registers, refreshes or with `expires` 0 deregisters.
    pub async fn register(&mut self, expires: u32) -> Result<Registration, Failure> {
        let first = self.begin(expires);
        self.complete(first).await
    }

    /// Removes every contact of the public identity, those of other phones included.
    pub async fn remove_all(&mut self) -> Result<Registration, Failure> {
        self.phone.advance(now());
        self.upkeep.leave();
        let request = self.phone.remove_all();
        self.complete(self.register_outgoing(request)).await
    }

    /// The first REGISTER of [`register`](Self::register).
    pub fn begin(&mut self, expires: u32) -> Outgoing {
        self.phone.advance(now());
        if expires == 0 {
            self.upkeep.leave();
        }
        let request = self.phone.register(expires);
        self.register_outgoing(request)
    }

    /// Sends one request and waits for its final response, whatever the status.
    pub async fn exchange(&mut self, outgoing: Outgoing) -> Result<Response, Failure> {
        let (mut transaction, set) = self.start(outgoing)?;
        let way = self.last.0;
        let outcome = loop {
            tokio::select! {
                biased;
                outcome = transaction.final_response() => break outcome,
                () = self.serve(None) => {}
            }
        };
        // A call may have sent something meanwhile.
        self.last = (way, outcome.as_ref().ok().and_then(retry_after));
        let response = outcome.map_err(|cause| Failure::NoAnswer { pcscf: self.link.pcscf, cause })?;
        self.phone.advance(now());
        self.phone.heard(set);
        self.catch_up()?;
        Ok(response)
    }

    /// The REGISTER that follows a 401 or a 423. A valid challenge installs the temporary set.
    pub fn answer(&mut self, response: &Response) -> Result<Outgoing, Failure> {
        self.phone.advance(now());
        let request = self.phone.answer(response);
        if request.is_ok()
            && response.status() == Status::UNAUTHORIZED
            && let Some(agreement) = self.phone.temporary_mut()
        {
            (self.on_agreement)(agreement);
        }
        self.catch_up()?;
        Ok(self.register_outgoing(request?))
    }

    /// Takes in the 200 to a REGISTER. The temporary set becomes the established one.
    pub fn accept(&mut self, response: &Response) -> Result<Registration, Failure> {
        self.phone.advance(now());
        let accepted = self.phone.accept(response);
        self.catch_up()?;
        let registration = accepted?;
        self.registration = (registration.expires > 0).then(|| registration.clone());
        if let Some(asked @ 1..) = self.phone.asked() {
            self.upkeep.registered(asked, registration.expires, now());
        }
        Ok(registration)
    }

    /// Subscribes to the reg event, or refreshes the subscription. Any status but a 2xx is the error.
    pub async fn subscribe(&mut self) -> Result<Response, Failure> {
        let identity = self.phone.public_identity(self.registration.as_ref()).to_owned();
        let mut request = self.request(Method::Subscribe, Uri::parse(&identity).expect("an identity is a URI"));
        if !self.subscription.as_mut().is_some_and(|subscription| subscription.refresh(&mut request)) {
            self.subscription = Some(Subscription::begin(&mut request));
        }
        let outcome = self.succeed(request).await;
        if let Some(subscription) = &mut self.subscription {
            match &outcome {
                Ok(ok) => self.upkeep.subscribed(subscription.confirm(ok), now()),
                Err(_) => subscription.end(),
            }
        }
        outcome
    }

    /// A request outside any dialog, with the route and the headers of a registered phone (TS 24.229 §5.1.2A.1).
    pub fn request(&mut self, method: Method, to: Uri<'_>) -> Request {
        self.phone.advance(now());
        self.phone.originate(method, to, self.link.pcscf.addr, self.registration.as_ref())
    }

    /// Sends a request over the set in use. A phone with a password answers one challenge to it.
    pub async fn send(&mut self, request: Request) -> Result<Response, Failure> {
        let outgoing = self.outgoing(request);
        let response = self.exchange(outgoing.clone()).await?;
        match self.phone.authorize(&outgoing.request, &response) {
            Some(request) => self.exchange(Outgoing { request, ..outgoing }).await,
            None => Ok(response),
        }
    }

    async fn succeed(&mut self, request: Request) -> Result<Response, Failure> {
        let response = self.send(request).await?;
        if response.status().is_success() { Ok(response) } else { Err(PhoneError::refused(&response).into()) }
    }

    /// Sends one request, and tells which set it went over.
    fn start(&mut self, mut outgoing: Outgoing) -> Result<(ClientTransaction, Option<SetId>), Failure> {
        self.catch_up()?;
        (self.on_send)(&mut outgoing);
        let Outgoing { request, way, transport } = outgoing;
        self.last = (way, None);
        let set = self.phone.sets().and_then(|sets| sets.get(way)).map(|set| set.id);
        let transaction = match (way, set) {
            (Way::Unprotected, _) => self.link.send_plain(request, transport),
            (_, set) => {
                set.and_then(|id| self.link.send_protected(request, id, transport)).ok_or(Failure::NoSuchSet(way))?
            }
        };
        self.phone.used(set);
        Ok((transaction, set))
    }

    fn outgoing(&self, request: Request) -> Outgoing {
        let way = if self.link.protected.is_some() { Way::Established } else { Way::Unprotected };
        Outgoing { request, way, transport: self.link.pcscf.transport }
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
        Outgoing { request, way: self.phone.way(), transport: self.link.pcscf.transport }
    }

    /// Tells the phone the time, and the data plane what the phone has decided.
    fn catch_up(&mut self) -> Result<(), Failure> {
        self.phone.advance(now());
        let followed = self.phone.sets().map_or(Ok(()), |sets| self.link.follow(sets, now()));
        // Only a temporary set is ever new, so that is the one which could not be installed.
        followed.inspect_err(|_| self.phone.drop_temporary())
    }
}

/// The runtime's clock, which tests pause.
fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

fn retry_after(response: &Response) -> Option<u32> {
    response.headers().get(HeaderName::RETRY_AFTER)?.split([' ', '(', ';']).next()?.parse().ok()
}
