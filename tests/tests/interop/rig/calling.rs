//! Users who call each other, and SIPp as their phones.
//!
//! The P-CSCF knows a phone without outbound by its address alone, so each has one of its own in 127.0.0.0/8. Only
//! Linux has those without being told.

use std::fmt;
use std::net::{Ipv4Addr, TcpStream, UdpSocket};

use ims_sip::{HeaderName, Message, Request, Response, Target, Transport};

use super::core::Core;
use super::process::Process;
use super::redis::Redis;
use super::sipp::{self, Sipp};
use super::subscribers::{DOMAIN, PASSWORD, Scheme, Subscriber};
use super::{eventually, installed};

pub const CALL: &str = include_str!("../../../sipp/call.xml");
pub const ANSWER: &str = include_str!("../../../sipp/answer.xml");
pub const HANG_UP: &str = include_str!("../../../sipp/hang-up.xml");

/// One phone of a user.
#[derive(Clone, Copy)]
pub struct User {
    pub imsi: &'static str,
    pub number: &'static str,
    pub address: Ipv4Addr,
}

pub const ALICE: User = User { imsi: "001010000000011", number: "+15555550111", address: Ipv4Addr::new(127, 0, 0, 11) };
pub const BOB: User = User { imsi: "001010000000012", number: "+15555550112", address: Ipv4Addr::new(127, 0, 0, 12) };
pub const BOBS_DESK: User = User { imsi: "001010000000013", address: Ipv4Addr::new(127, 0, 0, 13), ..BOB };

impl User {
    pub fn subscriber(&self) -> Subscriber {
        Subscriber { imsi: self.imsi, scheme: Scheme::DigestMd5 }
    }

    /// The default public identity.
    pub fn sip(&self) -> String {
        format!("sip:{}@{DOMAIN}", self.number)
    }

    pub fn tel(&self) -> String {
        format!("tel:{}", self.number)
    }
}

pub async fn redis_and_sipp() -> Option<Redis> {
    Redis::started().await.filter(|_| installed(&["sipp"]))
}

/// A split core that knows Alice and Bob.
pub async fn core(redis: &Redis, flags: &[&str]) -> Core {
    core_with_criteria(redis, ["", ""], flags).await
}

/// The same with Alice's and Bob's initial filter criteria, as the elements of a YAML flow sequence.
pub async fn core_with_criteria(redis: &Redis, [alices, bobs]: [&str; 2], flags: &[&str]) -> Core {
    let file = subscription(&[ALICE], alices) + &subscription(&[BOB, BOBS_DESK], bobs);
    Core::with_file("subscribers.yaml", &file, &[&["--split", "--redis", &redis.url()], flags].concat()).await
}

/// As with a USIM, the identity that a phone registers is barred from calls.
pub fn subscription(phones: &[User], criteria: &str) -> String {
    let each = |entry: fn(&str) -> String| phones.iter().map(|it| entry(it.imsi)).collect::<Vec<_>>().join(", ");
    let private = each(|imsi| format!("{{impi: '{imsi}@{DOMAIN}', password: {PASSWORD}, digest: md5}}"));
    let barred = each(|imsi| format!("{{impu: 'sip:{imsi}@{DOMAIN}', barred: true}}"));
    let (sip, tel) = (phones[0].sip(), phones[0].tel());
    format!(
        "
- private_identities: [{private}]
  implicit_sets: [{{public_identities: ['{sip}', '{tel}', {barred}]}}]
  profiles: {{default: {{criteria: [{criteria}]}}}}
"
    )
}

/// A registered phone.
pub struct SippPhone {
    sipp: Sipp,
    /// The P-CSCF, then the Service-Route.
    route: String,
}

impl SippPhone {
    pub async fn register(user: User, pcscf: Target) -> Self {
        let mut sipp = Sipp::at(user.address.into(), user.subscriber(), pcscf);
        let accepted = Record { text: sipp.register(600).await }.response(200, "REGISTER");
        let service_route = accepted.headers().get(HeaderName::new("Service-Route")).unwrap();
        Self { sipp, route: format!("<sip:{};lr>, {service_route}", pcscf.addr) }
    }

    pub async fn over_udp<const N: usize>(core: &Core, users: [User; N]) -> [Self; N] {
        let mut phones = Vec::new();
        for user in users {
            phones.push(Self::register(user, Target::udp(core.sip)).await);
        }
        phones.try_into().ok().unwrap()
    }

    pub fn contact(&self) -> &str {
        &self.sipp.contact
    }

    /// Starts a scenario that waits for a call.
    pub async fn listen(&mut self, scenario: &str) -> Process {
        listen(Target { addr: self.sipp.local, ..self.sipp.pcscf }, scenario, &self.sipp.contact).await
    }

    /// Starts a scenario that calls `target`.
    pub fn dial(&mut self, scenario: &str, target: &str, keys: &[(&str, &str)]) -> Process {
        let keys = [&[("target", target), ("route", &self.route)], keys].concat();
        self.sipp.play(scenario, "call", target.trim_start_matches("sip:"), &keys)
    }

    /// Makes a call, and leaves it up once `callee` has the ACK.
    pub async fn call(&mut self, target: &str, callee: &mut Process) -> Record {
        let record = played(self.dial(CALL, target, &[])).await;
        sipp::request(callee, 2).await;
        record
    }

    /// Ends the call of this record, with a BYE that must get a 200.
    pub async fn hang_up(&mut self, call: &Record) {
        let answer = call.response(200, "INVITE");
        let mut route: Vec<_> = answer.headers().list(HeaderName::RECORD_ROUTE).collect();
        route.reverse();
        let [from, to, contact] =
            [HeaderName::FROM, HeaderName::TO, HeaderName::CONTACT].map(|name| answer.headers().get(name).unwrap());
        let target = contact.trim_matches(['<', '>']);
        let keys = [("from", from), ("to", to), ("target", target), ("route", &route.join(", "))];
        played(self.sipp.play(HANG_UP, "call", DOMAIN, &keys)).await;
    }
}

/// Starts SIPp for one call, and waits until its port is open.
pub async fn listen(own: Target, scenario: &str, contact: &str) -> Process {
    let mut command = sipp::command(own);
    command.args(["-m", "1", "-key", "contact", contact]);
    let process = Process::with_files(&mut command, &[("scenario.xml", scenario)]);
    eventually(&format!("SIPp listens at {}", own.addr), async || is_open(own)).await;
    process
}

fn is_open(port: Target) -> bool {
    if port.transport == Transport::Tcp {
        return TcpStream::connect(port.addr).is_ok();
    }
    // On loopback a closed port has refused a datagram by the time that `send` returns.
    let probe = UdpSocket::bind((port.addr.ip(), 0)).unwrap();
    probe.connect(port.addr).unwrap();
    probe.send(b"\r\n\r\n").is_ok() && probe.take_error().unwrap().is_none()
}

/// Waits for SIPp to reach the end of its scenario.
pub async fn played(mut sipp: Process) -> Record {
    let status = sipp.finish().await.status;
    let record = Record { text: sipp.read("messages") };
    assert!(status.success(), "SIPp ended with {status}:\n{record}");
    record
}

/// What one run of SIPp sent and received.
pub struct Record {
    pub text: String,
}

impl Record {
    /// The first request of this method that it received.
    #[track_caller]
    pub fn request(&self, method: &str) -> Request {
        let mut requests = sipp::received(&self.text).into_iter().filter_map(Message::into_request);
        requests.find(|it| it.method().as_str() == method).unwrap_or_else(|| panic!("no {method} in\n{self}"))
    }

    /// The first response with this status to this method that it received.
    #[track_caller]
    pub fn response(&self, status: u16, method: &str) -> Response {
        let mut responses = sipp::received(&self.text).into_iter().filter_map(Message::into_response);
        let is_wanted = |it: &Response| {
            it.status().code() == status && it.headers().get(HeaderName::CSEQ).unwrap().ends_with(method)
        };
        responses.find(is_wanted).unwrap_or_else(|| panic!("no {status} to {method} in\n{self}"))
    }

    pub fn bodies_sent(&self) -> Vec<String> {
        bodies(sipp::sent(&self.text))
    }

    pub fn bodies_received(&self) -> Vec<String> {
        bodies(sipp::received(&self.text))
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

fn bodies(messages: Vec<Message>) -> Vec<String> {
    let body = |message| match message {
        Message::Request(request) => request.body().to_vec(),
        Message::Response(response) => response.body().to_vec(),
    };
    messages.into_iter().map(body).filter(|it| !it.is_empty()).map(|it| String::from_utf8(it).unwrap()).collect()
}

/// The URIs in a header of name-addrs.
pub fn uris<'a>(headers: &'a ims_sip::Headers, name: &'static str) -> Vec<&'a str> {
    headers.list(HeaderName::new(name)).map(|value| value.split(['<', '>']).nth(1).unwrap_or(value)).collect()
}
