//! The sender of a request, as the network shows it: its address, whether a NAT is in the way, and its flow.

use std::net::SocketAddr;

use ims_sip::{Contact, DEFAULT_PORT, Flow, HeaderName, NameAddr, Request};

use crate::association::Place;
use crate::ipsec::Protected;

/// What a request came inside.
pub enum Security {
    None,
    /// A number for the TLS session.
    Tls(u64),
    Ipsec(Box<Protected>),
}

pub struct Phone {
    pub flow: Flow,
    pub security: Security,
    /// The host and port in its Via. Empty if it is protected, and so known by better means.
    pub sent_by: String,
    /// Where it says that it listens, at the address that it really has.
    pub listens_at: SocketAddr,
    /// It is unprotected, and its Via is not its address. A name there could hide a NAT too.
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

    pub fn protected(&self) -> Option<&Protected> {
        match &self.security {
            Security::Ipsec(over) => Some(over),
            Security::None | Security::Tls(_) => None,
        }
    }

    pub fn is_plain(&self) -> bool {
        matches!(self.security, Security::None)
    }

    pub fn place(&self) -> Place {
        match &self.security {
            Security::None => Place::Address(self.flow.remote),
            Security::Tls(session) => Place::Tls(*session),
            Security::Ipsec(over) => Place::Ipsec(over.holder),
        }
    }
}

/// What a REGISTER asks for, so far as the P-CSCF cares.
#[derive(Clone, Copy)]
pub struct Intent {
    /// It adds or refreshes a contact.
    pub binds: bool,
    /// It registers a flow (RFC 5626 §4.2).
    pub is_outbound: bool,
    pub is_emergency: bool,
}

impl Intent {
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
