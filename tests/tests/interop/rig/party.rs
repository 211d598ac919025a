//! SIPp as a phone or a trunk in a network namespace. Each step of a call is a run of its own, which sends to the
//! address that the route names, so a call can outlast a restart of the core and fails if that address is out of reach.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, Ordering};

use ims_sip::{HeaderName, Headers, Message, NameAddr, Request, Target};

use super::calling::{self, ANSWER, HANG_UP, Record, User, played, uris};
use super::netns::Namespace;
use super::process::Process;
use super::sipp::{self, Sipp};
use super::subscribers::DOMAIN;

const INVITE: &str = include_str!("../../../sipp/invite.xml");
const ACK: &str = include_str!("../../../sipp/ack.xml");
const TAKE_BYE: &str = include_str!("../../../sipp/take-bye.xml");

pub struct Party<'a> {
    host: &'a Namespace,
    local: SocketAddr,
    identity: String,
    contact: String,
    /// Where it sends a new call.
    proxy: SocketAddr,
}

/// One party's side of a call that is up.
pub struct Leg<'a> {
    party: &'a Party<'a>,
    call_id: String,
    from: String,
    to: String,
    target: String,
    route: Vec<String>,
}

pub struct Call<'a> {
    pub caller: Leg<'a>,
    pub callee: Leg<'a>,
    /// As the callee got it.
    pub invite: Request,
}

impl<'a> Party<'a> {
    pub async fn phone(host: &'a Namespace, user: User, pcscf: SocketAddr) -> Self {
        let _inside = host.enter();
        let mut sipp = Sipp::at(user.address.into(), user.subscriber(), Target::udp(pcscf));
        sipp.register(600).await;
        let identity = format!("sip:{}@{DOMAIN}", user.imsi);
        Self { host, local: sipp.local, identity, contact: sipp.contact, proxy: pcscf }
    }

    pub fn trunk(host: &'a Namespace, local: SocketAddr, core: SocketAddr) -> Self {
        let (identity, contact) = (format!("sip:+442079460000@{local};user=phone"), format!("sip:gateway@{local}"));
        Self { host, local, identity, contact, proxy: core }
    }

    /// Returns once `callee` has the ACK.
    pub async fn call(&'a self, target: &str, callee: &'a Self) -> Call<'a> {
        let mut answering = callee.listen(ANSWER).await;
        let (call_id, inviting) = self.invite(target);
        let answer = played(inviting).await.response(200, "INVITE");
        let mut caller = Leg::new(self, &call_id, answer.headers(), answer.headers());
        caller.route.reverse();
        played(caller.send(ACK)).await;
        sipp::request(&mut answering, 2).await;

        let record = Record { text: answering.read("messages") };
        let invite = record.request("INVITE");
        let sent = sipp::sent(&record.text).into_iter().filter_map(Message::into_response).next_back().unwrap();
        let mut callee = Leg::new(callee, invite.call_id(), sent.headers(), invite.headers());
        std::mem::swap(&mut callee.from, &mut callee.to);
        Call { caller, callee, invite }
    }

    /// The status of a call that must fail.
    pub async fn refused(&self, target: &str) -> u16 {
        let (_, mut inviting) = self.invite(target);
        assert!(!inviting.finish().await.status.success());
        let record = inviting.read("messages");
        let last = sipp::received(&record).pop().and_then(Message::into_response);
        last.unwrap_or_else(|| panic!("no response in\n{record}")).status().code()
    }

    pub async fn listen(&self, scenario: &str) -> Process {
        let _inside = self.host.enter();
        calling::listen(Target::udp(self.local), scenario, &self.contact).await
    }

    fn invite(&self, target: &str) -> (String, Process) {
        static CALLS: AtomicU32 = AtomicU32::new(0);
        let call_id = format!("call-{}", CALLS.fetch_add(1, Ordering::Relaxed));
        let keys = [("from", self.identity.as_str()), ("target", target), ("contact", &self.contact)];
        let inviting = self.play(INVITE, self.proxy, &call_id, &keys);
        (call_id, inviting)
    }

    fn play(&self, scenario: &str, next_hop: SocketAddr, call_id: &str, keys: &[(&str, &str)]) -> Process {
        let _inside = self.host.enter();
        let mut command = sipp::command(Target::udp(self.local));
        command.arg(next_hop.to_string()).args(["-m", "1", "-recv_timeout", "30000", "-cid_str", call_id]);
        for (key, value) in keys {
            command.args(["-key", key, value]);
        }
        Process::with_files(&mut command, &[("scenario.xml", scenario)])
    }
}

impl<'a> Leg<'a> {
    /// `answer` has both tags, and `received` is what the far end sent.
    fn new(party: &'a Party<'a>, call_id: &str, answer: &Headers, received: &Headers) -> Self {
        let [from, to] = [HeaderName::FROM, HeaderName::TO].map(|name| answer.get(name).unwrap().to_owned());
        let route = received.list(HeaderName::RECORD_ROUTE).map(String::from).collect();
        Self { party, call_id: call_id.into(), from, to, target: uris(received, "Contact")[0].into(), route }
    }

    /// Where its requests go.
    pub fn next_hop(&self) -> SocketAddr {
        let uri = NameAddr::parse(&self.route[0]).unwrap().uri();
        SocketAddr::new(uri.ip().unwrap_or_else(|| panic!("{uri} has no address")), uri.port().unwrap_or(5060))
    }

    /// Sends a BYE that `other` must get and answer.
    pub async fn hang_up(&self, other: &Self) {
        let taking = other.party.listen(TAKE_BYE).await;
        played(self.send(HANG_UP)).await;
        assert_eq!(played(taking).await.request("BYE").call_id(), other.call_id);
    }

    fn send(&self, scenario: &str) -> Process {
        let route = self.route.join(", ");
        let keys = [("from", self.from.as_str()), ("to", &self.to), ("target", &self.target), ("route", &route)];
        self.party.play(scenario, self.next_hop(), &self.call_id, &keys)
    }
}
