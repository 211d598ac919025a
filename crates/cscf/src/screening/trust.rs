//! Decides from its source address whether a request is inside the trust domain, outside it, or refused.

use std::net::IpAddr;

use crate::Cscf;

/// Whom an endpoint faces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// Phones, and anyone else.
    Access,
    /// Other parts of the network. An unknown sender is refused.
    Core,
}

impl Side {
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Access => "access",
            Self::Core => "core",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sender {
    TrustedPeer,
    /// A phone or a trunk.
    Outsider,
}

/// `None` is a refusal. On the core side, `role_admits` decides about a source that is not a trusted peer.
pub(crate) fn screen(cscf: &Cscf, side: Side, source: IpAddr, role_admits: impl FnOnce() -> bool) -> Option<Sender> {
    match side {
        Side::Access => Some(Sender::Outsider),
        Side::Core if cscf.trusts(source) => Some(Sender::TrustedPeer),
        Side::Core if role_admits() => Some(Sender::Outsider),
        Side::Core => {
            tracing::info!(peer = %source, "refused a request from outside the trusted peers");
            None
        }
    }
}
