//! One REGISTER with its answer, or one ending of a registration. No field can hold a key, a nonce or a response.

use crate::Cause;

/// In bytes. Two whole lists of IPsec algorithms fit in a detail.
const MAX_DETAIL: usize = 640;
const MAX_IDENTITY: usize = 256;
const MAX_USER_AGENT: usize = 96;

#[derive(Clone, PartialEq, prost::Message)]
pub struct Entry {
    /// In milliseconds since 1970.
    #[prost(uint64, tag = "1")]
    pub at: u64,
    #[prost(enumeration = "Cause", tag = "2")]
    pub cause: i32,
    /// The cause in the words of the role that found it.
    #[prost(string, tag = "3")]
    pub detail: String,
    /// The furthest role that is known to have had the request.
    #[prost(enumeration = "Role", tag = "4")]
    pub role: i32,
    /// What the phone was answered, or 0 if it had not asked.
    #[prost(uint32, tag = "5")]
    pub status: u32,
    #[prost(enumeration = "Step", tag = "6")]
    pub step: i32,
    /// Empty in a subscriber's own record, whose id it is.
    #[prost(string, tag = "7")]
    pub impi: String,
    /// The transport, address and port that the request came from.
    #[prost(string, tag = "8")]
    pub source: String,
    #[prost(string, tag = "9")]
    pub user_agent: String,
    /// Empty unless the request was sampled.
    #[prost(string, tag = "10")]
    pub trace_id: String,
    #[prost(bool, tag = "11")]
    pub is_inside_ipsec: bool,
    /// The answer is an AKA challenge.
    #[prost(bool, tag = "12")]
    pub challenges_sim: bool,
    /// That challenge must be answered inside IPsec.
    #[prost(bool, tag = "13")]
    pub sets_up_ipsec: bool,
    /// When it is no longer shown. A record lasts as long as its newest entry.
    #[prost(uint64, tag = "14")]
    pub until: u64,
}

/// In the order in which a REGISTER meets them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, prost::Enumeration)]
pub enum Role {
    Pcscf = 0,
    Icscf = 1,
    Scscf = 2,
}

/// What a REGISTER has in its credentials.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum Step {
    Opening = 0,
    /// An answer to the open challenge, or the last answer again, as phones send it in a refresh.
    Response = 1,
    Auts = 2,
}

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

impl Entry {
    /// Cuts what a phone can make long.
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
            Cause::Barred | Cause::RoamingRefused | Cause::NoCapableScscf | Cause::ScscfAway => true,
            Cause::NothingToDeregister | Cause::Displaced => true,
            _ => self.role() == Role::Scscf,
        }
    }
}
