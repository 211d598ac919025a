//! SIPp as one phone. Each REGISTER is a run of its own, so that a test can look at the core in between.

use std::net::SocketAddr;
use std::process::Command;

use ims_auth::{AkaNonce, Sqn, Usim};
use ims_sip::{AuthParams, Target, Transport};

use super::free_port;
use super::process::Process;
use super::subscribers::{AMF_TEXT, DOMAIN, K_TEXT, OP_TEXT, PASSWORD, Scheme, Subscriber, keys};

const SCENARIO: &str = include_str!("../../../sipp/register.xml");
/// Each try meets a zero byte with a chance of 3%.
const TRIES: usize = 8;

pub struct Sipp {
    pub contact: String,
    subscriber: Subscriber,
    pcscf: Target,
    local: SocketAddr,
    cseq: u32,
}

impl Sipp {
    pub fn new(subscriber: Subscriber, pcscf: Target) -> Self {
        let local = SocketAddr::new(pcscf.addr.ip(), free_port());
        let contact = format!("sip:{}@{local};transport={}", subscriber.imsi, pcscf.transport.as_str().to_lowercase());
        Self { contact, subscriber, pcscf, local, cseq: 1 }
    }

    /// Gets a 401 and then a 200, and gives SIPp's record of the messages.
    ///
    /// SIPp cuts RES at its first zero byte, and so earns a 403. That failure, and no other, is tried again.
    pub async fn register(&mut self, expires: u32) -> String {
        for _ in 0..TRIES {
            let mut sipp = self.start(expires);
            let (status, messages) = (sipp.finish().await.status, sipp.read("messages"));
            if status.success() {
                return messages;
            }
            let excused = self.subscriber.scheme == Scheme::Aka && messages.contains("SIP/2.0 403 ");
            assert!(excused && res_holds_a_zero(&messages), "SIPp ended with {status}:\n{messages}");
        }
        panic!("{TRIES} vectors in a row hold a zero byte");
    }

    fn start(&mut self, expires: u32) -> Process {
        let (user, ip) = (self.subscriber.imsi, self.local.ip().to_string());
        let secret = match self.subscriber.scheme {
            Scheme::Aka => format!("aka_K={K_TEXT} aka_OP={OP_TEXT} aka_AMF={AMF_TEXT}"),
            Scheme::Digest | Scheme::DigestMd5 => format!("password={PASSWORD}"),
        };
        let mut sipp = Command::new("sipp");
        sipp.arg(self.pcscf.addr.to_string()).args([
            "-sf",
            "scenario.xml",
            "-inf",
            "fields.csv",
            "-m",
            "1",
            "-nostdin",
        ]);
        sipp.args(["-t", if self.pcscf.transport == Transport::Tcp { "t1" } else { "u1" }]);
        sipp.args(["-i", &ip, "-p", &self.local.port().to_string(), "-bind_local"]);
        sipp.args(["-mi", &ip, "-mp", &free_port().to_string(), "-ci", "127.0.0.1", "-cp", &free_port().to_string()]);
        sipp.args(["-cid_str", &format!("%u-sipp-{}", self.local.port()), "-base_cseq", &self.cseq.to_string()]);
        // Left alone, SIPp puts the P-CSCF's address in `uri`, where the Request-URI belongs.
        sipp.args(["-auth_uri", DOMAIN, "-default_behaviors", "abortunexp", "-recv_timeout", "30000"]);
        sipp.args(["-trace_msg", "-message_file", "messages"]);
        for (key, value) in
            [("user", user), ("domain", DOMAIN), ("contact", &self.contact), ("expires", &expires.to_string())]
        {
            sipp.args(["-key", key, value]);
        }
        self.cseq += 2;
        let fields = format!("SEQUENTIAL\n[authentication username={user}@{DOMAIN} {secret}]\n");
        Process::with_files(&mut sipp, &[("scenario.xml", SCENARIO), ("fields.csv", &fields)])
    }
}

fn res_holds_a_zero(messages: &str) -> bool {
    let challenge = messages.lines().find_map(|line| line.strip_prefix("WWW-Authenticate:")).unwrap();
    let nonce = AkaNonce::decode(&AuthParams::parse(challenge).unwrap().get("nonce").unwrap()).unwrap();
    Usim::new(keys(), Sqn::ZERO).authenticate(&nonce).unwrap().res.as_bytes().contains(&0)
}
