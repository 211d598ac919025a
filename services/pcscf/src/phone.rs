//! The sender of a request as the network shows it, and the key under which its registrations are stored.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use ims_cscf::header;
use ims_identity::{Impi, Impu};
use ims_sip::{Channel, Contact, DEFAULT_PORT, Flow, HeaderName, Headers, NameAddr, Request};
use sha2::{Digest, Sha256};

use crate::stored::{ChallengeTerms, SaStage};

/// The protection that a request arrived with.
pub enum Security {
    None,
    /// Identifies the TLS session.
    Tls(u64),
    Ipsec(Box<ReceivingSaSet>),
}

pub struct Phone {
    pub flow: Flow,
    pub security: Security,
    /// The host and port in its Via. Empty for a protected phone, which its TLS session or SAs identify.
    pub sent_by: String,
    /// The port at which it says that it listens, with the packet's source address.
    pub listens_at: SocketAddr,
    /// It is unprotected, and its Via does not have its source address. A host name there counts as NAT too.
    pub is_behind_nat: bool,
}

impl Phone {
    pub fn of(request: &Request, flow: Flow, security: Security) -> Self {
        let is_plain = matches!(security, Security::None);
        let via = request.top_via();
        let port = via.port().unwrap_or(DEFAULT_PORT);
        let is_symmetric = !flow.transport.is_reliable() && via.params().contains("rport");
        Self {
            flow,
            security,
            sent_by: if is_plain { format!("{}:{port}", via.host().to_ascii_lowercase()) } else { String::new() },
            listens_at: if is_symmetric { flow.remote } else { SocketAddr::new(flow.remote.ip(), port) },
            is_behind_nat: is_plain && via.ip() != Some(flow.remote.ip()),
        }
    }

    pub fn protected(&self) -> Option<&ReceivingSaSet> {
        match &self.security {
            Security::Ipsec(over) => Some(over),
            Security::None | Security::Tls(_) => None,
        }
    }

    pub fn is_plain(&self) -> bool {
        matches!(self.security, Security::None)
    }

    pub fn association_key(&self) -> AssociationKey {
        match &self.security {
            Security::None => AssociationKey::Address(self.flow.remote),
            Security::Tls(session) => AssociationKey::Tls(*session),
            Security::Ipsec(over) => AssociationKey::Ipsec(over.owner),
        }
    }
}

/// What a REGISTER asks for, so far as the P-CSCF cares.
#[derive(Clone, Copy)]
pub struct RegisterIntent {
    /// It adds or refreshes a contact.
    pub binds: bool,
    /// It registers a flow (RFC 5626 §4.2).
    pub is_outbound: bool,
    pub is_emergency: bool,
}

impl RegisterIntent {
    pub fn of(request: &Request) -> Self {
        let contacts = || request.contacts().filter_map(Contact::address);
        let names_flow = |it: NameAddr<'_>| it.params().contains("reg-id") && it.params().contains("+sip.instance");
        Self {
            binds: contacts().any(|it| it.expires().or(request.expires()) != Some(0)),
            is_outbound: request.headers().has_token(HeaderName::SUPPORTED, "outbound") && contacts().any(names_flow),
            is_emergency: ims_cscf::is_emergency(request),
        }
    }
}

/// The SA set that a request arrived over.
pub struct ReceivingSaSet {
    pub owner: SaOwner,
    pub impi: Impi,
    pub channel: Channel,
    pub stage: SaStage,
    pub is_encapsulated: bool,
    /// The terms of the phone's pending challenge, which may belong to another of its SA sets.
    pub terms: Option<ChallengeTerms>,
    /// Our address and protected server port.
    pub local: SocketAddr,
}

/// Identifies a phone in the IP address check table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AssociationKey {
    Address(SocketAddr),
    Tls(u64),
    Ipsec(SaOwner),
}

impl AssociationKey {
    /// The record ids of the association for this flow, and of the one for the whole IP address.
    pub fn record_ids(self) -> (String, Option<String>) {
        match self {
            Self::Address(source) => (source.to_string(), Some(source.ip().to_string())),
            Self::Tls(session) => (format!("tls/{session:016x}"), None),
            Self::Ipsec(owner) => (owner.to_string(), None),
        }
    }

    /// Both record ids, starting with the one that is more likely to have the phone.
    pub fn record_ids_in_order(self, is_tied_to_port: bool) -> impl Iterator<Item = String> {
        let (port_id, address_id) = self.record_ids();
        let keys = if is_tied_to_port { [Some(port_id), address_id] } else { [address_id, Some(port_id)] };
        keys.into_iter().flatten()
    }
}

/// The phone that SA sets belong to. An emergency registration has its own (TS 24.229 §5.2.10.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SaOwner {
    pub ip: IpAddr,
    /// A digest of the private identity.
    pub user: u64,
    pub is_emergency: bool,
}

impl SaOwner {
    /// Reads what `Display` wrote.
    pub fn parse(id: &str) -> Option<Self> {
        let mut parts = id.strip_prefix("ipsec/")?.split('/');
        let (ip, user) = (parts.next()?.parse().ok()?, u64::from_str_radix(parts.next()?, 16).ok()?);
        Some(Self { ip, user, is_emergency: parts.next().is_some() })
    }
}

impl fmt::Display for SaOwner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ipsec/{}/{:016x}{}", self.ip, self.user, if self.is_emergency { "/sos" } else { "" })
    }
}

pub fn digest(text: &str) -> u64 {
    u64::from_be_bytes(*Sha256::digest(text).first_chunk().expect("SHA-256 gives 32 bytes"))
}

/// The identities in P-Preferred-Identity.
pub fn preferred_identities(headers: &Headers) -> Vec<Impu> {
    let values = headers.list(header::P_PREFERRED_IDENTITY).take(2);
    values.filter_map(|value| Impu::parse(NameAddr::parse(value).ok()?.uri().as_str()).ok()).collect()
}
