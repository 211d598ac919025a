//! Flow tokens (RFC 5626 §5.2): the way back to a phone, sealed into our Path and Record-Route.
//!
//! A token needs no record, so a NOTIFY that says that the registration has gone still finds the phone.

use std::net::{IpAddr, SocketAddr};

use ims_cscf::Cscf;
use ims_runtime::trace;
use ims_sip::{HeaderName, NameAddr, Request, Transport};
use prost::Message;
use sha2::{Digest, Sha256};

use crate::association::Place;
use crate::ipsec::Holder;
use crate::phone::{Phone, Security};

const PURPOSE: &str = "flow";

#[derive(Clone, PartialEq, Message)]
pub struct FlowToken {
    #[prost(bytes = "vec", tag = "1")]
    ip: Vec<u8>,
    #[prost(uint32, tag = "2")]
    port: u32,
    #[prost(bool, tag = "3")]
    is_tcp: bool,
    /// Where else the phone can be reached, unless it uses outbound or is behind NAT.
    #[prost(uint32, optional, tag = "4")]
    listening_port: Option<u32>,
    /// Digests, which keep the headers short: of the private identity, and of the Call-ID if this is for a dialog.
    #[prost(fixed64, tag = "5")]
    user: u64,
    #[prost(fixed64, optional, tag = "6")]
    dialog: Option<u64>,
    #[prost(fixed64, optional, tag = "7")]
    tls_session: Option<u64>,
    /// Present if the phone uses IPsec: whether the sets are those of an emergency registration.
    #[prost(bool, optional, tag = "8")]
    ipsec_is_emergency: Option<bool>,
    /// The core address of the replica that holds the flow. Empty if any replica can reach the phone.
    #[prost(string, tag = "9")]
    replica: String,
    /// Names the flows that will succeed this one, or is 0: see [`crate::moves`].
    #[prost(fixed64, tag = "10")]
    pub device: u64,
    /// It is for an emergency registration or an emergency call.
    #[prost(bool, tag = "11")]
    pub is_emergency: bool,
    /// In the copy that a phone is given: a digest of the hops that its requests must take after us.
    #[prost(fixed64, optional, tag = "12")]
    pub onward: Option<u64>,
    /// Of the request that made the dialog, if that was traced.
    #[prost(string, optional, tag = "13")]
    pub traceparent: Option<String>,
    /// When the REGISTER came or the dialog began, in milliseconds since 1970.
    #[prost(uint64, tag = "14")]
    pub issued_at: u64,
    /// If `onward` covers the far end's Contact too: the digest of the hops alone.
    #[prost(fixed64, optional, tag = "15")]
    pub route: Option<u64>,
}

impl FlowToken {
    /// For Path. `is_only_way` is whether the phone can be reached by this flow alone.
    pub fn new(phone: &Phone, impi: &str, is_only_way: bool) -> Self {
        let remote = phone.flow.remote;
        Self {
            ip: match remote.ip() {
                IpAddr::V4(ip) => ip.octets().into(),
                IpAddr::V6(ip) => ip.octets().into(),
            },
            port: remote.port().into(),
            is_tcp: phone.flow.transport == Transport::Tcp,
            listening_port: (!is_only_way && phone.is_plain()).then_some(phone.listens_at.port().into()),
            user: digest(impi),
            dialog: None,
            tls_session: match phone.security {
                Security::Tls(session) => Some(session),
                Security::None | Security::Ipsec(_) => None,
            },
            ipsec_is_emergency: phone.protected().map(|over| over.holder.is_emergency),
            ..Self::default()
        }
    }

    /// Says which replica has the connection, the security associations or the hole in the NAT, if there is one.
    pub fn held_by(self, replica: Option<SocketAddr>) -> Self {
        let replica = replica.filter(|_| self.is_tcp || self.listening_port.is_none());
        Self { replica: replica.map(|it| it.to_string()).unwrap_or_default(), ..self }
    }

    /// For Record-Route.
    pub fn for_dialog(self, call_id: &str) -> Self {
        Self { dialog: Some(digest(call_id)), traceparent: self.traceparent.or_else(trace::traceparent), ..self }
    }

    pub fn for_user(self, impi: &str) -> Self {
        Self { user: digest(impi), ..self }
    }

    /// The same dialog, over the flow of another token.
    pub fn moved_to(self, flow: Self) -> Self {
        let Self { dialog, user, is_emergency, traceparent, .. } = self;
        Self { dialog, user, is_emergency, traceparent, ..flow }
    }

    pub fn replica(&self) -> Option<SocketAddr> {
        self.replica.parse().ok()
    }

    pub fn seal(&self, cscf: &Cscf) -> String {
        cscf.seal(PURPOSE, &self.encode_to_vec())
    }

    /// Our token in a request's Route, and its place there. One entry of ours without a token may come before it.
    pub fn in_route(cscf: &Cscf, request: &Request) -> Option<(usize, Self)> {
        let routes = request.headers().list(HeaderName::ROUTE).take(2);
        let (at, token) = routes.enumerate().find_map(|(at, route)| Some((at, Self::in_entry(cscf, route)?)))?;
        (token.is_from_path() || token.is_for_dialog(request.call_id())).then_some((at, token))
    }

    pub fn in_entry(cscf: &Cscf, entry: &str) -> Option<Self> {
        Self::decode(&*cscf.open(PURPOSE, &NameAddr::parse(entry).ok()?.uri().unescaped_user()?)?).ok()
    }

    pub fn is_of(&self, impi: &str) -> bool {
        self.user == digest(impi)
    }

    pub fn is_from_path(&self) -> bool {
        self.dialog.is_none()
    }

    fn is_for_dialog(&self, call_id: &str) -> bool {
        self.dialog == Some(digest(call_id))
    }

    pub fn place(&self) -> Option<Place> {
        let remote = self.remote()?;
        Some(match (self.tls_session, self.ipsec_is_emergency) {
            (Some(session), _) => Place::Tls(session),
            (_, Some(is_emergency)) => Place::Ipsec(Holder { ip: remote.ip(), user: self.user, is_emergency }),
            (None, None) => Place::Address(remote),
        })
    }

    /// Whether a request has come by this token's flow, or on a new connection from the phone that listens there.
    pub fn is_from(&self, phone: &Phone) -> bool {
        let is_reconnected = self.is_tcp && phone.is_plain() && self.listens_at() == Some(phone.listens_at);
        self.place() == Some(phone.place()) || is_reconnected
    }

    /// Whether the table's entry with this key is one for the token's place.
    pub fn is_at(&self, key: &str) -> bool {
        self.place().map(Place::keys).is_some_and(|(one, other)| one == key || other.as_deref() == Some(key))
    }

    pub fn transport(&self) -> Transport {
        match (self.tls_session, self.is_tcp) {
            (Some(_), _) => Transport::Tls,
            (None, true) => Transport::Tcp,
            (None, false) => Transport::Udp,
        }
    }

    pub fn remote(&self) -> Option<SocketAddr> {
        let v4 = <[u8; 4]>::try_from(&*self.ip).map(IpAddr::from);
        let ip = v4.or_else(|_| <[u8; 16]>::try_from(&*self.ip).map(IpAddr::from)).ok()?;
        Some(SocketAddr::new(ip, self.port.try_into().ok()?))
    }

    pub fn listens_at(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.remote()?.ip(), self.listening_port?.try_into().ok()?))
    }
}

pub fn digest(text: &str) -> u64 {
    u64::from_be_bytes(*Sha256::digest(text).first_chunk().expect("SHA-256 gives 32 bytes"))
}
