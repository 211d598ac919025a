//! What happened in one case, as plain data: all that the judge is given.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ims_auth::Vector;
use ims_ipsec::{Offer, SecurityList};
use ims_sip::{Message, Request};

pub(super) enum Transcript {
    /// No REGISTER came to be challenged, for this reason.
    NotStarted(String),
    /// The REGISTER offered nothing to build a set from, for this reason.
    NoAgreement(Box<RawRequest>, String),
    Challenged(Box<Exchange>),
}

pub(super) struct Exchange {
    /// The REGISTER that was challenged.
    pub first: RawRequest,
    pub challenge: Challenge,
    pub answer: Received,
    /// What followed the 200, if one was sent.
    pub subscribe: Option<Received>,
    /// The addresses of the host names in the answer, or why they have none.
    pub names: BTreeMap<String, Result<Vec<IpAddr>, String>>,
}

pub(super) struct Challenge {
    pub vector: Vector,
    pub opaque: String,
    pub security_server: Option<SecurityList>,
    /// The entry of the phone's Security-Client that the set was built from.
    pub chosen: Offer,
}

pub(super) enum Received {
    Request(Box<RawRequest>),
    Unreadable(Unreadable),
    Nothing(Silence),
}

/// A request as the phone wrote it.
#[derive(Clone)]
pub(super) struct RawRequest {
    pub request: Request,
    /// How many bytes followed the headers, whatever Content-Length says.
    pub body_bytes: usize,
    pub source: IpAddr,
    pub path: SaPath,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SaPath {
    Unprotected,
    /// The set of the latest challenge.
    NewSet,
    EarlierSet,
}

/// A request that the SIP parser refused.
pub(super) struct Unreadable {
    /// The parser's words, which name the header at fault.
    pub reason: String,
    /// The header lines that the refusal repeated.
    pub lines: Vec<String>,
}

pub(super) struct Silence {
    pub waited: Duration,
    /// What came instead, and how often.
    pub instead: BTreeMap<String, usize>,
}

impl RawRequest {
    pub fn parse(bytes: &[u8], source: IpAddr, path: SaPath) -> Option<Self> {
        let bytes = bytes.trim_ascii_start();
        let request = Message::parse(bytes).ok()?.into_request()?;
        let head = bytes.windows(4).position(|window| window == b"\r\n\r\n")? + 4;
        Some(Self { request, body_bytes: bytes.len() - head, source, path })
    }
}

impl Unreadable {
    /// Reads the response that refused the request. It is taken as text, since it repeats the faulty header.
    pub fn from_refusal(bytes: &[u8]) -> Self {
        let text = String::from_utf8_lossy(bytes);
        let mut lines = text.lines();
        let reason = lines.next().and_then(|status| status.splitn(3, ' ').nth(2)).unwrap_or_default().to_owned();
        // This Content-Length is the refusal's own.
        Self { reason, lines: lines.filter(|line| !line.starts_with("Content-Length:")).map(str::to_owned).collect() }
    }
}

impl fmt::Display for Silence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "within {:?}", self.waited)?;
        self.instead.iter().try_for_each(|(what, count)| write!(f, "; {count} x {what}"))
    }
}
