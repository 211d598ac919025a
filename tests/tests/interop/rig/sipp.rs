//! SIPp as one phone or application server. Each REGISTER is a run of its own, so that a test can look at the core in between.

use std::net::{IpAddr, SocketAddr};
use std::process::Command;

use ims_auth::{AkaNonce, Sqn, Usim};
use ims_sip::{AuthParams, Message, Request, Response, Target, Transport};

use super::process::Process;
use super::subscribers::{AMF_TEXT, DOMAIN, K_TEXT, OP_TEXT, PASSWORD, Scheme, Subscriber, keys};
use super::{eventually, free_port};

const CHALLENGED: &str = include_str!("../../../sipp/register.xml");
const UNCHALLENGED: &str = include_str!("../../../sipp/register-bundled.xml");
const WATCH: &str = include_str!("../../../sipp/watch.xml");
const SERVER: &str = include_str!("../../../sipp/application-server.xml");
/// Each try meets a zero byte with a chance of 3%.
const TRIES: usize = 8;

pub struct Sipp {
    pub contact: String,
    pub pcscf: Target,
    pub local: SocketAddr,
    subscriber: Subscriber,
    cseq: u32,
}

impl Sipp {
    pub fn new(subscriber: Subscriber, pcscf: Target) -> Self {
        Self::at(pcscf.addr.ip(), subscriber, pcscf)
    }

    pub fn at(address: IpAddr, subscriber: Subscriber, pcscf: Target) -> Self {
        let local = SocketAddr::new(address, free_port());
        let contact = format!("sip:{}@{local};transport={}", subscriber.imsi, pcscf.transport.as_str().to_lowercase());
        Self { contact, subscriber, pcscf, local, cseq: 1 }
    }

    /// Gets a 401 and then a 200, and gives SIPp's record of the messages.
    ///
    /// SIPp cuts RES at its first zero byte, and so earns a 403. That failure, and no other, is tried again.
    pub async fn register(&mut self, expires: u32) -> String {
        for _ in 0..TRIES {
            let mut sipp = self.start(CHALLENGED, &[("expires", &expires.to_string())]);
            let (status, messages) = (sipp.finish().await.status, sipp.read("messages"));
            if status.success() {
                return messages;
            }
            let excused = self.subscriber.scheme == Scheme::Aka && messages.contains("SIP/2.0 403 ");
            assert!(excused && res_holds_a_zero(&messages), "SIPp ended with {status}:\n{messages}");
        }
        panic!("{TRIES} vectors in a row hold a zero byte");
    }

    /// Sends one REGISTER without credentials and with this P-Access-Network-Info, and gives the final response.
    pub async fn register_unchallenged(&mut self, expires: u32, access: &str) -> Response {
        let mut sipp = self.start(UNCHALLENGED, &[("expires", &expires.to_string()), ("access", access)]);
        let status = sipp.finish().await.status;
        assert!(status.success(), "SIPp ended with {status}:\n{}", sipp.read("messages"));
        received(&sipp.read("messages")).pop().and_then(Message::into_response).unwrap()
    }

    /// Subscribes to its own reg event, and answers each NOTIFY until one ends the subscription.
    pub fn watch(&mut self, service_route: &str) -> Process {
        let route = format!("<sip:{};lr>, {service_route}", self.pcscf.addr);
        self.start(WATCH, &[("route", &route)])
    }

    fn start(&mut self, scenario: &str, keys: &[(&str, &str)]) -> Process {
        // A phone's REGISTERs share a Call-ID, and its subscription has another.
        self.play(scenario, if scenario == WATCH { "watch" } else { "sipp" }, DOMAIN, keys)
    }

    /// Plays a scenario once. Runs with the same `call` share a Call-ID. Credentials are made for `sip:` and `uri`.
    pub fn play(&mut self, scenario: &str, call: &str, uri: &str, keys: &[(&str, &str)]) -> Process {
        let user = self.subscriber.imsi;
        let secret = match self.subscriber.scheme {
            Scheme::Aka => format!("aka_K={K_TEXT} aka_OP={OP_TEXT} aka_AMF={AMF_TEXT}"),
            Scheme::Digest | Scheme::DigestMd5 => format!("password={PASSWORD}"),
            Scheme::Giba(_) | Scheme::Nass(_) => String::new(),
        };
        let mut sipp = command(Target { addr: self.local, ..self.pcscf });
        sipp.arg(self.pcscf.addr.to_string()).args(["-inf", "fields.csv", "-m", "1", "-recv_timeout", "30000"]);
        sipp.args(["-cid_str", &format!("%u-{call}-{}", self.local.port()), "-base_cseq", &self.cseq.to_string()]);
        // Left alone, SIPp puts the P-CSCF's address in `uri`, where the Request-URI belongs.
        sipp.args(["-auth_uri", uri]);
        for (key, value) in [("user", user), ("domain", DOMAIN), ("contact", &self.contact)].iter().chain(keys) {
            sipp.args(["-key", key, value]);
        }
        self.cseq += 2;
        let fields = format!("SEQUENTIAL\n[authentication username={user}@{DOMAIN} {secret}]\n");
        Process::with_files(&mut sipp, &[("scenario.xml", scenario), ("fields.csv", &fields)])
    }
}

/// Accepts every REGISTER at `own`, until it is dropped.
pub fn application_server(own: Target) -> Process {
    Process::with_files(&mut command(own), &[("scenario.xml", SERVER)])
}

pub fn command(own: Target) -> Command {
    let ip = own.addr.ip().to_string();
    let mut sipp = Command::new("sipp");
    sipp.args(["-sf", "scenario.xml", "-nostdin", "-default_behaviors", "abortunexp"]);
    // Otherwise SIPp reads on while it should send, and finds the second of two close messages unexpected.
    sipp.args(["-max_recv_loops", "1"]);
    sipp.args(["-t", if own.transport == Transport::Tcp { "t1" } else { "u1" }]);
    sipp.args(["-i", &ip, "-p", &own.addr.port().to_string(), "-bind_local"]);
    sipp.args(["-mi", &ip, "-mp", &free_port().to_string(), "-ci", "127.0.0.1", "-cp", &free_port().to_string()]);
    sipp.args(["-trace_msg", "-message_file", "messages"]);
    sipp
}

/// What SIPp's record says that it has received, without retransmissions.
pub fn received(record: &str) -> Vec<Message> {
    recorded(record, " message received [", "] bytes :\n\n")
}

pub fn sent(record: &str) -> Vec<Message> {
    recorded(record, " message sent (", " bytes):\n\n")
}

fn recorded(record: &str, before_length: &str, after_length: &str) -> Vec<Message> {
    let mut texts = Vec::new();
    for entry in record.split(before_length).skip(1) {
        // The last entry may be half written.
        let Some((length, rest)) = entry.split_once(after_length) else { continue };
        texts.extend(
            rest.get(..length.parse().unwrap()).filter(|text| !text.trim().is_empty() && !texts.contains(text)),
        );
    }
    texts.into_iter().map(|text| Message::parse(text).unwrap()).collect()
}

/// Waits until a running SIPp has received `count` requests, and gives the last of them.
pub async fn request(sipp: &mut Process, count: usize) -> Request {
    eventually(&format!("SIPp has received {count} requests"), async || {
        let running = sipp.is_running();
        let enough = requests(sipp).len() >= count;
        assert!(enough || running, "SIPp ended before request {count}:\n{}", sipp.read("messages"));
        enough
    })
    .await;
    requests(sipp).swap_remove(count - 1)
}

pub fn requests(sipp: &Process) -> Vec<Request> {
    received(&sipp.read("messages")).into_iter().filter_map(Message::into_request).collect()
}

fn res_holds_a_zero(messages: &str) -> bool {
    let challenge = messages.lines().find_map(|line| line.strip_prefix("WWW-Authenticate:")).unwrap();
    let nonce = AkaNonce::decode(&AuthParams::parse(challenge).unwrap().get("nonce").unwrap()).unwrap();
    Usim::new(keys(), Sqn::ZERO).authenticate(&nonce).unwrap().res.as_bytes().contains(&0)
}
