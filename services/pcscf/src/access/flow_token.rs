//! Flow tokens (RFC 5626 §5.2): the flow to a phone, sealed into our Path and Record-Route.
//!
//! A token works without a stored record, so the NOTIFY that ends a registration still reaches the phone.

use std::net::{IpAddr, SocketAddr};

use ims_cscf::Cscf;
use ims_identity::Impi;
use ims_runtime::{UnixTime, trace};
use ims_sip::{HeaderName, NameAddr, Request, Transport, Uri};
use prost::Message;

use crate::association::Matches;
use crate::phone::{AssociationKey, Phone, SaOwner, Security, digest};
use crate::stored::{FlowToken, Registration};

const PURPOSE: &str = "flow";
/// The user in the token of an unregistered caller. No private identity is empty.
const NOBODY: &str = "";

impl FlowToken {
    /// A token for Path. `is_only_flow` is whether only this flow reaches the phone. An unregistered caller has no
    /// `user`.
    pub fn new(phone: &Phone, user: Option<&Impi>, is_only_flow: bool) -> Self {
        let remote = phone.flow.remote;
        Self {
            ip: match remote.ip() {
                IpAddr::V4(ip) => ip.octets().into(),
                IpAddr::V6(ip) => ip.octets().into(),
            },
            port: remote.port().into(),
            is_tcp: phone.flow.transport == Transport::Tcp,
            listening_port: (!is_only_flow && phone.is_plain()).then_some(phone.listens_at.port().into()),
            user: digest(user.map_or(NOBODY, Impi::as_str)),
            dialog: None,
            tls_session: match phone.security {
                Security::Tls(session) => Some(session),
                Security::None | Security::Ipsec(_) => None,
            },
            ipsec_is_emergency: phone.protected().map(|over| over.owner.is_emergency),
            ..Self::default()
        }
    }

    /// Names the replica that has the phone's connection, SAs or NAT binding, if the flow depends on one.
    pub fn held_by(self, replica: Option<SocketAddr>) -> Self {
        let replica = replica.filter(|_| self.is_tcp || self.listening_port.is_none());
        Self { replica: replica.map(|it| it.to_string()).unwrap_or_default(), ..self }
    }

    /// Turns this into a token for Record-Route.
    pub fn for_dialog(self, call_id: &str) -> Self {
        Self { dialog: Some(digest(call_id)), traceparent: self.traceparent.or_else(trace::traceparent), ..self }
    }

    pub fn for_user_of(self, registration: &Registration) -> Self {
        Self { user: digest(&registration.impi), ..self }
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

    /// Our token in a request's Route, and its index there. One entry of ours without a token may come before it.
    pub fn in_route(cscf: &Cscf, request: &Request) -> Option<(usize, Self)> {
        let routes = request.headers().list(HeaderName::ROUTE).take(2);
        let (at, token) = routes.enumerate().find_map(|(at, route)| Some((at, Self::in_route_entry(cscf, route)?)))?;
        token.dialog.is_none_or(|dialog| dialog == digest(request.call_id())).then_some((at, token))
    }

    pub fn in_route_entry(cscf: &Cscf, route: &str) -> Option<Self> {
        Self::in_uri(cscf, &NameAddr::parse(route).ok()?.uri())
    }

    pub fn in_uri(cscf: &Cscf, uri: &Uri<'_>) -> Option<Self> {
        Self::decode(&*cscf.open(PURPOSE, &uri.unescaped_user()?)?).ok()
    }

    pub fn in_path_of(cscf: &Cscf, registration: &Registration) -> Option<Self> {
        Self::in_uri(cscf, &Uri::parse(&registration.path).ok()?)
    }

    pub fn has_user_of(&self, registration: &Registration) -> bool {
        self.user == digest(&registration.impi)
    }

    /// Whether this is the dialog of an emergency call from a phone that was not registered.
    pub fn is_unregistered(&self) -> bool {
        self.is_emergency && self.user == digest(NOBODY)
    }

    pub fn issued(&self) -> UnixTime {
        UnixTime::from_millis(self.issued_at)
    }

    /// Whether a registration under the token's association key has a port of the token's phone. This is always so with
    /// TLS and IPsec, where a key has one phone.
    pub fn shares_port_with(&self, registration: &Registration) -> bool {
        let mut ports = [self.remote(), self.listens_at()].into_iter().flatten().map(|it| it.port());
        !matches!(self.association_key(), Some(AssociationKey::Address(_)))
            || ports.any(|port| registration.holds(port))
    }

    /// Other users' registrations that have a port of this token's phone.
    pub fn rivals_in<'a>(&'a self, found: &'a Matches) -> impl Iterator<Item = &'a Registration> {
        found.registrations().filter(|it| !self.has_user_of(it) && self.shares_port_with(it))
    }

    pub fn is_from_path(&self) -> bool {
        self.dialog.is_none()
    }

    pub fn association_key(&self) -> Option<AssociationKey> {
        let remote = self.remote()?;
        Some(match (self.tls_session, self.ipsec_is_emergency) {
            (Some(session), _) => AssociationKey::Tls(session),
            (_, Some(is_emergency)) => {
                AssociationKey::Ipsec(SaOwner { ip: remote.ip(), user: self.user, is_emergency })
            }
            (None, None) => AssociationKey::Address(remote),
        })
    }

    /// Whether a request has come by this token's flow, or on a new connection from the phone that listens there.
    pub fn is_from(&self, phone: &Phone) -> bool {
        let is_reconnected = self.is_tcp && phone.is_plain() && self.listens_at() == Some(phone.listens_at);
        self.association_key() == Some(phone.association_key()) || is_reconnected
    }

    /// Whether this is the record id of an association that the token's phone can be in.
    pub fn is_at(&self, id: &str) -> bool {
        self.association_key()
            .map(AssociationKey::record_ids)
            .is_some_and(|(one, other)| one == id || other.as_deref() == Some(id))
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
