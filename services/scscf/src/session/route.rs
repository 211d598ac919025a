//! Our entries in Service-Route, Route and Record-Route, and what they say when they come back.

use std::fmt;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ims_cscf::{DEVICE, DIALOG, FarEnd, ORIGINATING, POOL};
use ims_cx::SessionCase;
use ims_identity::{Domain, Impi};
use ims_runtime::trace;
use ims_sip::{HeaderName, HostPort, Method, NameAddr, Request, Uri};
use prost::Message;

use crate::refusal::Refusal;
use crate::{Scscf, digest_of};

/// Like [`DIALOG`], a user part that is followed by a token, whose purpose it also is.
const RETURNING: &str = "isc.";
const LONGEST_SET_UP: Duration = Duration::from_secs(3600);

pub enum Entry {
    /// From a phone, or from a server on a user's behalf.
    Originating(Option<Device>),
    Terminating,
    Returning(Position),
    Dialog(DialogToken),
}

/// One contact of one private identity. It stands in the Service-Route, which the P-CSCF does not let a phone change.
#[derive(Clone)]
pub struct Device {
    pub impi: Impi,
    /// See [`Binding::id`](crate::record::Binding::id). 0 stands for any.
    pub contact: u64,
}

/// The original dialog identifier (TS 24.229 §5.4.3.4): where a request was in its chain of servers.
#[derive(Clone, PartialEq, Message)]
pub struct Position {
    #[prost(string, tag = "1")]
    pub impu: String,
    #[prost(enumeration = "SessionCase", tag = "2")]
    pub case: i32,
    /// Of the criterion that sent it to the server.
    #[prost(uint32, tag = "3")]
    pub priority: u32,
    /// Names its [`Visit`](crate::record::Visit).
    #[prost(fixed64, tag = "4")]
    pub visit: u64,
    /// Milliseconds since 1970.
    #[prost(uint64, tag = "5")]
    pub expires_at: u64,
    #[prost(string, optional, tag = "6")]
    pub traceparent: Option<String>,
}

/// Lets the requests of one Call-ID through, with no look at the store.
#[derive(Clone, PartialEq, Message)]
pub struct DialogToken {
    #[prost(fixed64, tag = "1")]
    call_id: u64,
    /// Whose calls this one is kept among, if this pass was beside a phone. The home domain is left out.
    #[prost(string, optional, tag = "6")]
    home_user: Option<String>,
    /// The same, for a private identity of another realm.
    #[prost(string, optional, tag = "2")]
    impi: Option<String>,
    #[prost(string, optional, tag = "3")]
    pub traceparent: Option<String>,
    /// For a call: when it has been released at the latest, in milliseconds since 1970.
    #[prost(uint64, optional, tag = "4")]
    pub ends_at: Option<u64>,
    /// A server has diverted the call, which may therefore lead from one trunk to another.
    #[prost(bool, tag = "5")]
    pub is_diverted: bool,
    /// The [`FarEnd::address`] of the trunk that the first request came from.
    #[prost(string, optional, tag = "7")]
    previous: Option<String>,
    /// That of the trunk or server that it was sent to.
    #[prost(string, optional, tag = "8")]
    next: Option<String>,
    #[prost(bool, tag = "9")]
    is_next_a_trunk: bool,
    /// A digest of the caller's tag, which tells the direction of a request. Present with either address.
    #[prost(fixed32, optional, tag = "10")]
    caller: Option<u32>,
}

/// Who is on either side of one pass.
pub struct Neighbours<'a> {
    pub device: Option<&'a Device>,
    pub previous: Option<FarEnd>,
    pub next: Option<FarEnd>,
    /// Both are our own CSCFs, which know a pool by its name.
    pub are_cscfs: bool,
}

impl DialogToken {
    pub fn owner(&self, home: &Domain) -> Option<Impi> {
        Impi::in_domain(self.home_user.as_ref().or(self.impi.as_ref())?, home).ok()
    }

    /// The trunk or server on the caller's side of this pass, or on the callee's.
    pub fn far_end(&self, towards_callee: bool) -> Option<FarEnd> {
        let (address, is_trunk) =
            if towards_callee { (&self.next, self.is_next_a_trunk) } else { (&self.previous, true) };
        address.clone().map(|address| FarEnd { address, is_trunk })
    }

    /// The far end that a request of the dialog is for.
    pub fn receiver(&self, request: &Request) -> Option<FarEnd> {
        self.far_end(self.caller? == sender_of(request))
    }

    /// The far end that it comes from.
    pub fn sender(&self, request: &Request) -> Option<FarEnd> {
        self.far_end(self.caller? != sender_of(request))
    }
}

fn sender_of(request: &Request) -> u32 {
    digest_of(request.from().tag()) as u32
}

impl Scscf {
    /// Only the server reads it, so it needs an address and not the pool's name.
    pub(crate) fn return_route(&self, position: &Position) -> String {
        format!("<sip:{RETURNING}{}@{};lr>", self.cscf.seal(RETURNING, &position.encode_to_vec()), self.address())
    }

    pub(crate) fn record_route(&self, request: &Request, case: SessionCase, neighbours: Neighbours<'_>) -> String {
        let Neighbours { device, previous, next, are_cscfs } = neighbours;
        let is_call = request.method() == Method::Invite;
        let ends_at = self.cscf.context.clock.now() + self.settings.max_call_time + LONGEST_SET_UP;
        let impi = device.filter(|_| is_call).map(|device| device.impi.as_str());
        let home_user = impi.and_then(|impi| impi.strip_suffix(self.cscf.domain.as_str())?.strip_suffix('@'));
        let token = DialogToken {
            call_id: digest_of([request.call_id()]),
            home_user: home_user.map(String::from),
            impi: impi.filter(|_| home_user.is_none()).map(String::from),
            traceparent: trace::traceparent(),
            ends_at: is_call.then_some(ends_at.as_millis()),
            is_diverted: case == SessionCase::OriginatingCdiv,
            caller: (previous.is_some() || next.is_some()).then(|| sender_of(request)),
            is_next_a_trunk: next.as_ref().is_some_and(|next| next.is_trunk),
            previous: previous.map(|it| it.address),
            next: next.map(|it| it.address),
        };
        let token = self.cscf.seal(DIALOG, &token.encode_to_vec());
        match are_cscfs {
            true => format!("<sip:{DIALOG}{token}@{};lr>", self.name.host_and_port()),
            false => format!("<sip:{DIALOG}{token}@{};lr;{POOL}={}>", self.address(), self.name.host()),
        }
    }

    /// Where servers and trunks reach us. A pool's name is in the directory and not in DNS.
    pub(crate) fn address(&self) -> &HostPort {
        self.settings.pool_address.as_ref().unwrap_or(self.endpoint.advertised())
    }

    /// What the top Route says, if it is one of ours.
    pub(crate) fn own_entry(&self, request: &Request) -> Result<Option<Entry>, Refusal> {
        let Some(uri) = top_route(request) else { return Ok(None) };
        let user = uri.unescaped_user().unwrap_or_default();
        let entry = if user.starts_with(DIALOG) {
            self.dialog_token(&uri, request.call_id()).map(Entry::Dialog)
        } else if let Some(token) = user.strip_prefix(RETURNING) {
            self.cscf.open(RETURNING, token).and_then(|state| Position::decode(&*state).ok()).map(Entry::Returning)
        } else if !self.is_named_by(&uri) {
            return Ok(None);
        } else if let Some(device) = uri.unescaped_param(DEVICE) {
            Device::parse(&device).map(|device| Entry::Originating(Some(device)))
        } else if ims_cscf::is_originating(&uri) {
            Some(Entry::Originating(None))
        } else {
            Some(Entry::Terminating)
        };
        entry.map(Some).ok_or(Refusal::ForeignRoute)
    }

    /// The token in a Record-Route entry that we made for this Call-ID.
    pub(crate) fn dialog_token(&self, entry: &Uri<'_>, call_id: &str) -> Option<DialogToken> {
        let state = self.cscf.open(DIALOG, entry.unescaped_user()?.strip_prefix(DIALOG)?)?;
        DialogToken::decode(&*state).ok().filter(|token| token.call_id == digest_of([call_id]))
    }

    pub(crate) fn is_named_by(&self, uri: &Uri<'_>) -> bool {
        let is_host = |host: &str| uri.host().is_some_and(|named| named.eq_ignore_ascii_case(host));
        match uri.unescaped_param(POOL) {
            Some(pool) => pool.eq_ignore_ascii_case(self.name.host()),
            None => {
                is_host(self.name.host())
                    || self.endpoint.is_named_by(uri)
                    || self.settings.pool_address.as_ref().is_some_and(|address| is_host(address.host()))
            }
        }
    }
}

pub fn top_route(request: &Request) -> Option<Uri<'_>> {
    Some(NameAddr::parse(request.headers().list(HeaderName::ROUTE).next()?).ok()?.uri())
}

/// A Route entry for a server or a trunk, which are configured as plain URIs.
pub fn loose(uri: &Uri<'_>) -> String {
    let (address, _headers) = uri.as_str().split_once('?').unwrap_or((uri.as_str(), ""));
    format!("<{address}{}>", if uri.params().contains("lr") { "" } else { ";lr" })
}

impl Device {
    pub fn service_route(&self, server_name: &str) -> String {
        format!("<sip:{ORIGINATING}@{};lr;{DEVICE}={self}>", server_name.trim_start_matches("sip:"))
    }

    /// One that names no pool, and so gives nothing away where the topology is hidden.
    pub fn service_route_by_icscf(&self, home: &Domain) -> String {
        format!("<sip:{ORIGINATING}@icscf.{home};lr;{DEVICE}={self}>")
    }

    fn parse(text: &str) -> Option<Self> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
        let (contact, impi) = bytes.split_first_chunk()?;
        Some(Self { impi: str::from_utf8(impi).ok()?.parse().ok()?, contact: u64::from_be_bytes(*contact) })
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            &BASE64_URL_SAFE_NO_PAD.encode([&self.contact.to_be_bytes(), self.impi.as_str().as_bytes()].concat()),
        )
    }
}
