//! The S-CSCF's entries in Service-Route, Route (ISC) and Record-Route, and what they mean when they come back.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ims_cscf::{Cscf, DEVICE, DIALOG, FarEnd, ORIGINATING, POOL};
use ims_cx::SessionCase;
use ims_identity::{Domain, Impi};
use ims_runtime::trace;
use ims_sip::{Endpoint, HeaderName, HostPort, Method, NameAddr, Request, Uri};
use prost::Message;

use crate::{Config, Refusal, Result, stable_hash};

/// Like [`DIALOG`], the start of a user part that ends in a token, and the purpose that the token is sealed for.
const ISC: &str = "isc.";
const LONGEST_SET_UP: Duration = Duration::from_secs(3600);

pub enum OwnRoute {
    /// From a phone, or from a server on a user's behalf.
    Originating(Option<Device>),
    Terminating,
    /// Back from an application server.
    Isc(OriginalDialogId),
    Dialog(DialogToken),
}

/// One contact of one private identity. It stands in the Service-Route, which the P-CSCF does not let a phone change.
#[derive(Clone, PartialEq)]
pub struct Device {
    pub impi: Impi,
    /// See [`Binding::id`](crate::record::Binding::id). 0 stands for any.
    pub contact: u64,
}

/// The original dialog identifier (TS 24.229 §5.4.3.4): how far a request has come in its iFC chain.
#[derive(Clone, PartialEq, Message)]
pub struct OriginalDialogId {
    #[prost(string, tag = "1")]
    pub impu: String,
    #[prost(enumeration = "SessionCase", tag = "2")]
    pub case: i32,
    /// The priority of the iFC that sent the request to the server.
    #[prost(uint32, tag = "3")]
    pub priority: u32,
    /// The key of its [`IscResult`](crate::record::IscResult).
    #[prost(fixed64, tag = "4")]
    pub result_key: u64,
    /// Milliseconds since 1970.
    #[prost(uint64, tag = "5")]
    pub expires_at: u64,
    #[prost(string, optional, tag = "6")]
    pub traceparent: Option<String>,
}

/// Authorises the requests of one Call-ID, without a read of the store.
#[derive(Clone, PartialEq, Message)]
pub struct DialogToken {
    #[prost(fixed64, tag = "1")]
    call_id: u64,
    /// The private identity whose call record has the call, without the home domain. Absent if this entry serves no
    /// phone.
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
    /// A hash of the caller's tag, which tells the direction of a request. Present if either address is.
    #[prost(fixed32, optional, tag = "10")]
    caller: Option<u32>,
}

/// The previous and the next hop of an initial request.
pub struct Neighbours<'a> {
    pub device: Option<&'a Device>,
    pub previous: Option<FarEnd>,
    pub next: Option<FarEnd>,
    /// Both are our own CSCFs, which know a pool by its name.
    pub are_cscfs: bool,
}

impl DialogToken {
    /// The token in a Record-Route entry that we made for this Call-ID.
    pub fn open(cscf: &Cscf, entry: &Uri<'_>, call_id: &str) -> Option<Self> {
        let state = cscf.open(DIALOG, entry.unescaped_user()?.strip_prefix(DIALOG)?)?;
        Self::decode(&*state).ok().filter(|token| token.call_id == stable_hash([call_id]))
    }

    pub fn owner(&self, home: &Domain) -> Option<Impi> {
        Impi::in_domain(self.home_user.as_ref().or(self.impi.as_ref())?, home).ok()
    }

    /// The trunk or server next to us on the caller's side, or on the callee's.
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
    stable_hash(request.from().tag()) as u32
}

#[derive(Clone)]
pub struct Routes {
    pub config: Arc<Config>,
    pub endpoint: Endpoint,
}

impl Routes {
    /// What follows the user part in a URI that a server can send to. The pool's name is not in DNS.
    pub fn address_for_servers(&self) -> String {
        format!("{};{POOL}={}", self.address(), self.config.name.host())
    }

    /// The Route back from an application server. It has an address, since the server cannot resolve the name of a
    /// pool.
    pub fn isc_route(&self, id: &OriginalDialogId) -> String {
        format!("<sip:{ISC}{}@{};lr>", self.config.cscf.seal(ISC, &id.encode_to_vec()), self.address())
    }

    pub fn record_route(&self, request: &Request, case: SessionCase, neighbours: Neighbours<'_>) -> String {
        let Neighbours { device, previous, next, are_cscfs } = neighbours;
        let is_call = request.method() == Method::Invite;
        let ends_at = self.config.now() + self.config.settings.max_call_time + LONGEST_SET_UP;
        let impi = device.filter(|_| is_call).map(|device| device.impi.as_str());
        let home_user = impi.and_then(|impi| impi.strip_suffix(self.config.cscf.domain.as_str())?.strip_suffix('@'));
        let token = DialogToken {
            call_id: stable_hash([request.call_id()]),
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
        let token = self.config.cscf.seal(DIALOG, &token.encode_to_vec());
        match are_cscfs {
            true => format!("<sip:{DIALOG}{token}@{};lr>", self.config.name.host_and_port()),
            false => format!("<sip:{DIALOG}{token}@{};lr;{POOL}={}>", self.address(), self.config.name.host()),
        }
    }

    /// Where servers and trunks reach us. A pool's name is in the directory and not in DNS.
    pub fn address(&self) -> &HostPort {
        self.config.settings.pool_address.as_ref().unwrap_or(self.endpoint.advertised())
    }

    /// What the top Route says, if it is one of ours.
    pub fn own_route(&self, request: &Request) -> Result<Option<OwnRoute>> {
        let Some(uri) = top_route(request) else { return Ok(None) };
        let user = uri.unescaped_user().unwrap_or_default();
        let entry = if user.starts_with(DIALOG) {
            DialogToken::open(&self.config.cscf, &uri, request.call_id()).map(OwnRoute::Dialog)
        } else if let Some(token) = user.strip_prefix(ISC) {
            self.config
                .cscf
                .open(ISC, token)
                .and_then(|state| OriginalDialogId::decode(&*state).ok())
                .map(OwnRoute::Isc)
        } else if !self.is_named_by(&uri) {
            return Ok(None);
        } else if let Some(device) = uri.unescaped_param(DEVICE) {
            Device::parse(&device).map(|device| OwnRoute::Originating(Some(device)))
        } else if ims_cscf::is_originating(&uri) {
            Some(OwnRoute::Originating(None))
        } else {
            Some(OwnRoute::Terminating)
        };
        entry.map(Some).ok_or(Refusal::ForeignRoute)
    }

    pub fn is_named_by(&self, uri: &Uri<'_>) -> bool {
        let is_host = |host: &str| uri.host().is_some_and(|named| named.eq_ignore_ascii_case(host));
        match uri.unescaped_param(POOL) {
            Some(pool) => pool.eq_ignore_ascii_case(self.config.name.host()),
            None => {
                is_host(self.config.name.host())
                    || self.endpoint.is_named_by(uri)
                    || self.config.settings.pool_address.as_ref().is_some_and(|address| is_host(address.host()))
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

    /// A Service-Route that names no pool, and so reveals nothing under THIG.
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
