//! What a load test is to do.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;

use ims_ipsec::Policy;
use ims_sip::Timers;

use crate::{Credentials, Identity};

/// With this many phones, their SPIs stay below 2³¹.
pub const MAX_PHONES: u32 = 10_000_000;

/// Gives the subscriber of each phone, by its number from 0.
pub type Subscribers = Box<dyn Fn(u32) -> (Identity, Credentials) + Send>;

pub struct Plan {
    pub pcscf: SocketAddr,
    /// Phone n sends from `source` + n mod `sources`.
    pub source: IpAddr,
    pub sources: NonZeroU32,
    pub phones: NonZeroU32,
    pub ipsec: Option<Policy>,
    pub expires: u32,
    pub timers: Timers,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A first registration, or a refresh by a phone that has one.
    Register,
    /// Always an initial registration, after which the phone is forgotten. A subscriber that got 503 is tried next, so
    /// a registration storm needs only as many subscribers as are admitted.
    Attach,
    /// An OPTIONS that goes no further than the P-CSCF. Any final answer will do.
    Ping,
    Deregister,
}

impl Action {
    pub fn name(self) -> &'static str {
        match self {
            Self::Register => "register",
            Self::Attach => "attach",
            Self::Ping => "ping",
            Self::Deregister => "deregister",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Phase {
    pub action: Action,
    /// The phones take turns, going on from where the last phase stopped.
    pub count: u32,
    /// Procedures started per second.
    pub rate: NonZeroU32,
    /// No phase follows, so a phone need not be kept after its last turn.
    pub is_last: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("there can be at most {MAX_PHONES} phones")]
    TooManyPhones,
    #[error("the source addresses run past the last address")]
    Sources,
    #[error("ESP needs a raw socket, and so CAP_NET_RAW: run as root, or give the program that capability")]
    Privilege,
    #[error("cannot open a socket: {0}")]
    Socket(#[from] io::Error),
}
