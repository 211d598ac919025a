//! Our entries in Service-Route, Route and Record-Route, and what they say when they come back.

use std::fmt;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ims_cscf::{DEVICE, DIALOG, ORIGINATING, POOL};
use ims_cx::SessionCase;
use ims_runtime::trace;
use ims_sip::{HeaderName, Method, NameAddr, Request, Uri};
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
    pub impi: String,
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
    /// Names its [`Visit`](super::Visit).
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
    /// Whose calls this one is kept among, if this pass was beside a phone.
    #[prost(string, optional, tag = "2")]
    pub impi: Option<String>,
    #[prost(string, optional, tag = "3")]
    pub traceparent: Option<String>,
    /// For a call: when it has been released at the latest, in milliseconds since 1970.
    #[prost(uint64, optional, tag = "4")]
    pub ends_at: Option<u64>,
    /// A server has diverted the call, which may therefore lead from one trunk to another.
    #[prost(bool, tag = "5")]
    pub is_diverted: bool,
}

impl Scscf {
    pub(crate) fn service_route(&self, device: &Device) -> String {
        format!("<sip:{ORIGINATING}@{};lr;{DEVICE}={device}>", self.name.host_and_port())
    }

    /// One that names no pool, and so gives nothing away where the topology is hidden.
    pub(crate) fn service_route_by_icscf(&self, device: &Device) -> String {
        format!("<sip:{ORIGINATING}@icscf.{};lr;{DEVICE}={device}>", self.cscf.domain)
    }

    pub(crate) fn return_route(&self, position: &Position) -> String {
        self.entry_with(RETURNING, &position.encode_to_vec(), false)
    }

    pub(crate) fn record_route(
        &self,
        request: &Request,
        case: SessionCase,
        device: Option<&Device>,
        by_name: bool,
    ) -> String {
        let is_call = request.method() == Method::Invite;
        let ends_at = self.cscf.context.clock.now() + self.settings.max_call_time + LONGEST_SET_UP;
        let token = DialogToken {
            call_id: digest_of([request.call_id()]),
            impi: device.filter(|_| is_call).map(|device| device.impi.clone()),
            traceparent: trace::traceparent(),
            ends_at: is_call.then_some(ends_at.as_millis()),
            is_diverted: case == SessionCase::OriginatingCdiv,
        };
        self.entry_with(DIALOG, &token.encode_to_vec(), by_name)
    }

    /// A pool's name is in the directory and not in DNS, so a server or a trunk is given an address as well.
    fn entry_with(&self, kind: &str, state: &[u8], by_name: bool) -> String {
        let token = self.cscf.seal(kind, state);
        let address = self.settings.pool_address.as_ref().unwrap_or(self.endpoint.advertised());
        match by_name {
            true => format!("<sip:{kind}{token}@{};lr>", self.name.host_and_port()),
            false => format!("<sip:{kind}{token}@{address};lr;{POOL}={}>", self.name.host()),
        }
    }

    /// What the top Route says, if it is one of ours.
    pub(crate) fn own_entry(&self, request: &Request) -> Result<Option<Entry>, Refusal> {
        let Some(uri) = top_route(request) else { return Ok(None) };
        let user = uri.user().unwrap_or_default();
        let opened = |kind| Some(self.cscf.open(kind, user.strip_prefix(kind)?));
        let entry = if let Some(state) = opened(DIALOG) {
            let token = state.and_then(|state| DialogToken::decode(&*state).ok());
            token.filter(|token| token.call_id == digest_of([request.call_id()])).map(Entry::Dialog)
        } else if let Some(state) = opened(RETURNING) {
            state.and_then(|state| Position::decode(&*state).ok()).map(Entry::Returning)
        } else if !self.is_named_by(&uri) {
            return Ok(None);
        } else if let Some(device) = uri.param(DEVICE) {
            Device::parse(device).map(|device| Entry::Originating(Some(device)))
        } else if ims_cscf::is_originating(&uri) {
            Some(Entry::Originating(None))
        } else {
            Some(Entry::Terminating)
        };
        entry.map(Some).ok_or(Refusal::ForeignRoute)
    }

    pub(crate) fn is_named_by(&self, uri: &Uri<'_>) -> bool {
        let is_host = |host: &str| uri.host().is_some_and(|named| named.eq_ignore_ascii_case(host));
        match uri.param(POOL) {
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
    fn parse(text: &str) -> Option<Self> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
        let (contact, impi) = bytes.split_first_chunk()?;
        Some(Self { impi: str::from_utf8(impi).ok()?.into(), contact: u64::from_be_bytes(*contact) })
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BASE64_URL_SAFE_NO_PAD.encode([&self.contact.to_be_bytes(), self.impi.as_bytes()].concat()))
    }
}
