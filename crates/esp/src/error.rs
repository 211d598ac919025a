//! Why the data plane cannot start, cannot install an SA set, or discards a packet.

use std::io;
use std::net::{IpAddr, SocketAddr};

use ims_ipsec::{Mode, OpenError, Spi};

#[derive(Debug, thiserror::Error)]
pub enum BindError {
    #[error(
        "IPsec needs the capability CAP_NET_RAW, which this process lacks: run it as root, grant it with \
         `sudo setcap cap_net_raw+ep PROGRAM`, or add NET_RAW to the container's capabilities"
    )]
    Privilege,
    #[error("IPsec needs an address")]
    NoAddress,
    #[error("IPsec cannot use {0}: give one address of this machine, the one that its peers send to")]
    NotUnicast(IpAddr),
    #[error("IPsec takes one address of each family, but was given {0} and {1}")]
    SameFamily(IpAddr, IpAddr),
    #[error("IPsec needs at least one protected client port")]
    NoClientPort,
    #[error("IPsec needs {wanted} free ports from {first} up, and found {found}")]
    NoPorts { first: u16, wanted: usize, found: usize },
    #[error("cannot open a socket for ESP on {address}: {error}")]
    Raw { address: IpAddr, error: io::Error },
    #[error("cannot bind {address} as {purpose}: {error}")]
    Port { purpose: &'static str, address: SocketAddr, error: io::Error },
}

impl BindError {
    pub fn is_privilege(&self) -> bool {
        matches!(self, Self::Privilege)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum InstallError {
    #[error("SPI {0} belongs to another set")]
    SpiInUse(Spi),
    #[error("IPsec has no address of the same family as {0}")]
    NoAddress(IpAddr),
    #[error("mod={0} is not turned on")]
    Mode(Mode),
}

/// Why a packet was discarded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Discard {
    UnknownSpi,
    /// Too short for its algorithms, or cut inside a cipher block.
    Truncated,
    /// The ICV is wrong.
    Forged,
    Replayed,
    /// The source is not the peer of its SA set, or the inner destination is not our address.
    WrongAddress,
    /// Authentic, but the ports inside are not those of its association.
    WrongPort,
    /// UDP-encapsulated for an SA set in transport mode, or the reverse.
    WrongMode,
    /// Authentic, but what is inside is not a whole UDP datagram or TCP segment with a right checksum.
    Malformed,
    /// Plain UDP to a protected port, or something other than ESP to the encapsulation port.
    Unprotected,
    /// Too many packets already wait for the sequence store or for their TCP connection.
    Backlog,
    /// Its sequence number could not be stored.
    Unrecorded,
    /// A SYN beyond the limit on connections.
    ConnectionLimit,
}

impl Discard {
    pub const ALL: [Self; 12] = [
        Self::UnknownSpi,
        Self::Truncated,
        Self::Forged,
        Self::Replayed,
        Self::WrongAddress,
        Self::WrongPort,
        Self::WrongMode,
        Self::Malformed,
        Self::Unprotected,
        Self::Backlog,
        Self::Unrecorded,
        Self::ConnectionLimit,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::UnknownSpi => "unknown_spi",
            Self::Truncated => "truncated",
            Self::Forged => "forged",
            Self::Replayed => "replayed",
            Self::WrongAddress => "wrong_address",
            Self::WrongPort => "wrong_port",
            Self::WrongMode => "wrong_mode",
            Self::Malformed => "malformed",
            Self::Unprotected => "unprotected",
            Self::Backlog => "backlog",
            Self::Unrecorded => "unrecorded",
            Self::ConnectionLimit => "connection_limit",
        }
    }
}

impl From<OpenError> for Discard {
    fn from(error: OpenError) -> Self {
        match error {
            OpenError::Truncated => Self::Truncated,
            OpenError::UnknownSpi => Self::UnknownSpi,
            OpenError::Forged => Self::Forged,
            OpenError::Replayed(_) => Self::Replayed,
            OpenError::BadPadding => Self::Malformed,
        }
    }
}
