//! The transport layer (RFC 3261 §18). It finds where a message ends, and reads nothing else of it.
//!
//! [`Datagrams`] sends datagrams. [`Streams`] holds the connections, which its [`Opener`] establishes. A [`Carrier`]
//! can replace the sockets under both. All deliver to a [`Receiver`].

mod batching;
mod carrier;
mod connection;
mod error;
pub(crate) mod memory;
mod opener;
pub(crate) mod socket;
mod streams;
pub(crate) mod stun;
pub(crate) mod udp;
mod udp_only;

use std::fmt;
use std::net::SocketAddr;

use bytes::Bytes;

pub use batching::ReceiveBatching;
pub use carrier::{Carrier, Channel, Connecting, Stream};
pub(crate) use connection::{Connection, Offer};
pub use error::{DropReason, SendError};
pub use memory::{Datagram, Network, Port, Tap};
pub(crate) use opener::Opener;
pub(crate) use streams::Streams;

use crate::Unframed;

/// The port of a URI or Via that names none.
pub const DEFAULT_PORT: u16 = 5060;
pub const DEFAULT_TLS_PORT: u16 = 5061;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    /// As Via writes it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        }
    }

    pub fn is_reliable(self) -> bool {
        self != Self::Udp
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Where to send a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    pub transport: Transport,
    pub addr: SocketAddr,
}

impl Target {
    pub fn udp(addr: SocketAddr) -> Self {
        Self { transport: Transport::Udp, addr }
    }

    pub fn tcp(addr: SocketAddr) -> Self {
        Self { transport: Transport::Tcp, addr }
    }

    pub fn tls(addr: SocketAddr) -> Self {
        Self { transport: Transport::Tls, addr }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.transport, self.addr)
    }
}

/// Tells the connections of one endpoint apart. It is never reused, and after a restart only by a chance of
/// about one in 2^62.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId(u64);

impl ConnectionId {
    pub fn get(self) -> u64 {
        self.0
    }
}

impl From<u64> for ConnectionId {
    fn from(id: u64) -> Self {
        Self(id)
    }
}

/// The flow that a message came or went over, as the socket reports it and not as its headers claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub transport: Transport,
    /// Never IPv4-mapped.
    pub remote: SocketAddr,
    pub connection: Option<ConnectionId>,
    /// Set exactly when a [`Carrier`] is below.
    pub channel: Option<Channel>,
}

impl Flow {
    pub fn new(transport: Transport, remote: SocketAddr) -> Self {
        Self { transport, remote: canonical(remote), connection: None, channel: None }
    }

    pub fn udp(remote: SocketAddr) -> Self {
        Self::new(Transport::Udp, remote)
    }

    pub fn carried(channel: Channel, transport: Transport, remote: SocketAddr) -> Self {
        Self { channel: Some(channel), ..Self::new(transport, remote) }
    }
}

/// A dual-stack socket reports IPv4 peers as IPv6. One peer must have one address.
pub(crate) fn canonical(addr: SocketAddr) -> SocketAddr {
    let ip = addr.ip().to_canonical();
    if ip.is_ipv4() { SocketAddr::new(ip, addr.port()) } else { addr }
}

/// The layer above the transports.
pub(crate) trait Receiver: Send + Sync {
    /// One datagram, or one frame of a stream.
    fn receive(&self, bytes: &[u8], flow: Flow);

    /// The stream is about to close, and an answer sent now is the last thing on it.
    fn unframed(&self, unframed: &Unframed, flow: Flow);

    fn dropped(&self, reason: DropReason, flow: Flow);

    /// A message could not be sent on this flow.
    fn send_failed(&self, cause: SendError, flow: Flow) {
        self.dropped(cause.drop_reason(), flow);
    }

    /// Called with true once many datagrams have been read without emptying the socket, and with false when it is
    /// empty.
    fn set_behind(&self, _is_behind: bool) {}
}

pub(crate) trait Datagrams: Send + Sync {
    /// Never blocks.
    fn send(&self, bytes: &Bytes, to: SocketAddr) -> Result<(), SendError>;

    /// Nothing is sent after this.
    fn close(&self);
}
