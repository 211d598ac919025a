//! One REGISTER with its answer, or one ending of a registration. No field can hold a key, a nonce or a response.

use crate::{Cause, HistoryEntry, Role};

/// In bytes. Two whole lists of IPsec algorithms fit in a detail.
const MAX_DETAIL: usize = 640;
const MAX_IDENTITY: usize = 256;
const MAX_USER_AGENT: usize = 96;

impl Role {
    pub const ALL: [Self; 3] = [Self::Pcscf, Self::Icscf, Self::Scscf];

    pub fn name(self) -> &'static str {
        match self {
            Self::Pcscf => "P-CSCF",
            Self::Icscf => "I-CSCF",
            Self::Scscf => "S-CSCF",
        }
    }
}

impl HistoryEntry {
    /// Truncates the texts whose length a phone controls.
    pub(crate) fn bounded(mut self) -> Self {
        let texts =
            [(&mut self.detail, MAX_DETAIL), (&mut self.impi, MAX_IDENTITY), (&mut self.user_agent, MAX_USER_AGENT)];
        for (text, limit) in texts {
            text.truncate(text.floor_char_boundary(limit));
        }
        self
    }

    /// The private identity without its domain.
    pub(crate) fn user(&self) -> &str {
        self.impi.rsplit_once('@').map_or(&self.impi, |(user, _)| user)
    }

    /// The source without its transport.
    pub(crate) fn address(&self) -> &str {
        self.source.rsplit_once(' ').map_or(&self.source, |(_, address)| address)
    }

    /// Whether the HSS has shown that the identity is a subscriber's. Anyone can make up the others.
    pub(crate) fn is_verified(&self) -> bool {
        match self.cause() {
            Cause::UnknownSubscriber | Cause::IdentitiesMismatch => false,
            Cause::Barred | Cause::RoamingRefused | Cause::NoCapableScscf | Cause::ScscfUnreachable => true,
            Cause::NothingToDeregister | Cause::Displaced => true,
            _ => self.role() == Role::Scscf,
        }
    }
}
