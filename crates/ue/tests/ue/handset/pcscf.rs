//! A P-CSCF that does only what a test tells it to, one message at a time.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ims_auth::{Keys, Vector};
use ims_esp::{Esp, SaSet, SequenceNumbers};
use ims_ipsec::{Associations, Mode, Policy, SecurityList, Spi};
use ims_sip::{Channel, Config, Endpoint, HeaderName, Incoming, Method, Network, Request, Response};
use ims_sip::{ServerTransaction, Status, Target, Transport, Uri};
use ims_ue::{Access, Credentials, Event, Failure, Handset, Ipsec, Registration};
use tokio::time::timeout;

use crate::support::*;

pub const CLIENT: HeaderName = HeaderName::new("Security-Client");
pub const SERVER: HeaderName = HeaderName::new("Security-Server");
pub const VERIFY: HeaderName = HeaderName::new("Security-Verify");
pub const DEFAULT_IDENTITY: &str = "sip:+1555@ims.example";
pub const NAT_PORT: u16 = 4500;
pub const SECOND: Duration = Duration::from_secs(1);
/// Longer than any test waits for anything.
const FOR_EVER: Duration = Duration::from_secs(1_000_000);

pub fn pcscf_address() -> SocketAddr {
    "192.0.2.2:5060".parse().expect("an address")
}

pub fn access(network: &Network, ipsec: Option<Ipsec>) -> Access {
    Access {
        network: Some(network.clone()),
        ipsec,
        seed: Some(7),
        ..Access::new(address().ip(), Target::udp(pcscf_address()))
    }
}

/// A handset whose card has seen sequence numbers up to `seen`.
pub fn handset(access: Access, seen: u64) -> Handset {
    Handset::open(identity(), Credentials::aka(keys(), sqn(seen)), access).expect("free ports")
}

pub fn pair() -> (Handset, Pcscf) {
    let network = Network::new();
    (handset(access(&network, Some(Ipsec::default())), 0), Pcscf::on(&network))
}

pub fn list(request: &Request, name: HeaderName) -> SecurityList {
    SecurityList::parse(request.headers().all(name)).expect("a readable list")
}

pub fn offered(request: &Request) -> ims_ipsec::SaEndpoint {
    list(request, CLIENT).offers().next().expect("an offer").endpoint
}

/// Lets the handset run for `time`, in which nothing may happen.
pub async fn idle(handset: &mut Handset, time: Duration) {
    let event = timeout(time, handset.next()).await;
    assert!(event.is_err(), "{event:?}");
}

pub async fn event(handset: &mut Handset) -> Event {
    timeout(FOR_EVER, handset.next()).await.expect("an event")
}

pub struct Pcscf {
    pub plain: Endpoint,
    pub protected: Endpoint,
    pub esp: Esp,
    incoming: [Incoming; 2],
    pub policy: Policy,
    pub mode: Mode,
    /// Of the last vector.
    pub sqn: u64,
    cseq: u32,
}

/// A 401 that has been sent.
pub struct Challenged {
    pub channel: Channel,
    pub vector: Vector,
    pub server: String,
}

impl Pcscf {
    pub fn on(network: &Network) -> Self {
        let (plain, unprotected) = Endpoint::attach(network, Config::new(pcscf_address())).expect("a free address");
        let config =
            ims_esp::Config { encapsulation_port: Some(NAT_PORT), ..ims_esp::Config::new(pcscf_address().ip()) };
        let (esp, protected, incoming) = Esp::attach(network, config).expect("free ports");
        let (policy, mode) = (Policy::default(), Mode::Transport);
        Self { plain, protected, esp, incoming: [unprotected, incoming], policy, mode, sqn: 0, cseq: 0 }
    }

    /// The next request, which must come over `channel`.
    pub async fn expect(&mut self, method: Method, channel: Option<Channel>) -> ServerTransaction {
        let transaction = self.within(FOR_EVER).await.expect("a request");
        assert_eq!((transaction.request().method(), transaction.flow().channel), (&method, channel));
        transaction
    }

    pub async fn within(&mut self, time: Duration) -> Option<ServerTransaction> {
        let [plain, protected] = &mut self.incoming;
        let next = async {
            tokio::select! {
                next = plain.next() => next,
                next = protected.next() => next,
            }
        };
        timeout(time, next).await.ok().flatten()
    }

    pub fn vector(&mut self, keys: &Keys) -> Vector {
        self.sqn += 32;
        vector(keys, self.sqn)
    }

    /// Sends a valid 401, and sets up its side. Security-Server has a line for each mechanism, spelt its own way.
    pub fn challenge(&mut self, transaction: &ServerTransaction) -> Challenged {
        let (request, vector, mode) = (transaction.request(), self.vector(&keys()), self.mode);
        let offer = self.policy.choose_as_server(&list(request, CLIENT), mode).expect("a shared pair");
        let spi = |offset| Spi::new(1000 + self.sqn as u32 + offset).expect("not 0");
        let (port_c, port_s) = (self.esp.client_ports()[0], self.esp.server_port());
        let ours = ims_ipsec::SaEndpoint { spi_c: spi(0), spi_s: spi(1), port_c, port_s };
        let associations =
            Associations::new(offer.suite, &vector.ck, &vector.ik, ours, offer.endpoint).expect("four SPIs");
        let peer: IpAddr = transaction.flow().remote.ip();
        let channel = self
            .esp
            .install(SaSet { associations, mode, peer, progress: SequenceNumbers::default() })
            .expect("free SPIs");

        let mechanisms = self.policy.security_server(ours, mode).to_string().replace(';', "; ");
        let lines: Vec<_> = mechanisms.split(',').rev().collect();
        let response =
            lines.iter().fold(aka_challenge(request, &vector), |response, line| response.with_header(SERVER, line));
        transaction.respond(response);
        Challenged { channel, vector, server: lines.join(", ") }
    }

    /// Challenges the REGISTER that comes over `over`, and grants its answer `expires` seconds.
    pub async fn authenticate(&mut self, over: Option<Channel>, expires: u32) -> Channel {
        let first = self.expect(Method::Register, over).await;
        let Challenged { channel, vector, .. } = self.challenge(&first);
        let second = self.expect(Method::Register, Some(channel)).await;
        assert!(proves(second.request(), vector.xres.as_bytes()));
        grant(&second, expires);
        channel
    }

    pub async fn register(&mut self, handset: &mut Handset, over: Option<Channel>, expires: u32) -> Channel {
        let (outcome, channel) = tokio::join!(handset.register(600_000), self.authenticate(over, expires));
        assert_eq!(outcome.expect("a registration").expires, expires);
        channel
    }

    /// Has the handset subscribe for `expires` seconds, and returns its SUBSCRIBE.
    pub async fn subscribe(&mut self, handset: &mut Handset, over: Channel, expires: u32) -> Request {
        let (outcome, request) = tokio::join!(handset.subscribe(), self.accept_subscription(over, expires));
        outcome.expect("a subscription");
        request
    }

    pub async fn accept_subscription(&mut self, over: Channel, expires: u32) -> Request {
        let transaction = self.expect(Method::Subscribe, Some(over)).await;
        let response = (transaction.request().response(Status::OK))
            .with_header(HeaderName::EXPIRES, expires)
            .with_header(HeaderName::CONTACT, "<sip:notifier.example>")
            .with_header(HeaderName::RECORD_ROUTE, "<sip:far.example;lr>, <sip:near.example;lr>");
        transaction.respond(response);
        transaction.request().clone()
    }

    /// A NOTIFY that gives the subscriber's contact these attributes.
    pub fn notify(&mut self, subscribe: &Request, attributes: &str) -> Request {
        let contact = subscribe.contacts().find_map(|contact| contact.address()).expect("a contact").uri();
        self.cseq += 1;
        let body = format!(
            "<reginfo xmlns='urn:ietf:params:xml:ns:reginfo' version='{}' state='full'>\
             <registration aor='{DEFAULT_IDENTITY}' id='a' state='active'>\
             <contact id='other' state='terminated' event='rejected'><uri>sip:other@192.0.2.9</uri></contact>\
             <contact id='b' {attributes}><uri>{contact}</uri></contact></registration></reginfo>",
            self.cseq
        );
        let mut notify = Request::new(Method::Notify, contact)
            .with_header(HeaderName::MAX_FORWARDS, 70)
            .with_header(HeaderName::FROM, format_args!("<{DEFAULT_IDENTITY}>;tag=notifier"))
            .with_header(HeaderName::TO, subscribe.from())
            .with_header(HeaderName::CALL_ID, subscribe.call_id())
            .with_header(HeaderName::CSEQ, format_args!("{} NOTIFY", self.cseq))
            .with_header(HeaderName::CONTACT, "<sip:notifier.example>")
            .with_header(HeaderName::new("Event"), "reg")
            .with_header(HeaderName::new("Subscription-State"), "active");
        notify.set_body("application/reginfo+xml", body.into());
        notify
    }

    pub async fn send(&self, request: Request, over: Channel) -> Response {
        let flow = self.esp.flow(over, Transport::Udp).expect("a set");
        self.protected.send_over(request, flow).final_response().await.expect("an answer")
    }

    /// Sends a request, which must get 200, and returns what the handset tells its user.
    pub async fn deliver(&self, handset: &mut Handset, request: Request, over: Channel) -> Event {
        let (event, response) = tokio::join!(event(handset), self.send(request, over));
        assert_eq!(response.status(), Status::OK);
        event
    }
}

pub fn grant(transaction: &ServerTransaction, expires: u32) {
    let response = ok(transaction.request(), expires)
        .with_header(HeaderName::new("P-Associated-URI"), format_args!("<tel:+1555>, <{DEFAULT_IDENTITY}>"))
        .with_header(HeaderName::new("Service-Route"), "<sip:orig@scscf.example;lr>");
    transaction.respond(response);
}

pub fn refuse(transaction: &ServerTransaction, status: Status) {
    transaction.respond(transaction.request().response(status));
}

pub fn cause(outcome: Result<Registration, Failure>) -> String {
    outcome.expect_err("a failure").to_string()
}

pub fn somebody() -> Uri<'static> {
    Uri::parse("sip:bob@ims.example").expect("a URI")
}
