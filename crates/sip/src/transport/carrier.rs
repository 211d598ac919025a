//! The seam for a protection that lies below SIP and outside this crate, such as ESP.

use std::io;
use std::pin::Pin;

use tokio::io::{AsyncRead, AsyncWrite};

use crate::{DropReason, HostPort};

/// One protected path of a [`Carrier`], to one peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Channel(pub u64);

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub type Connecting = Pin<Box<dyn Future<Output = io::Result<Box<dyn Stream>>> + Send>>;

/// Takes the place of sockets under [`Endpoint::carried`](crate::Endpoint::carried). The channel alone says where a
/// message goes, for requests and responses alike: Via and `rport` play no part.
///
/// It is called with none of the endpoint's locks held.
pub trait Carrier: Send + Sync + 'static {
    /// Sends a datagram, and never blocks.
    fn send(&self, channel: Channel, bytes: &[u8]) -> Result<(), DropReason>;

    /// Opens a connection. The future is dropped after [`Limits::connect_time`](crate::Limits).
    fn connect(&self, channel: Channel) -> Connecting;

    /// What our Via says on this channel, or `None` if it has gone.
    fn sent_by(&self, channel: Channel) -> Option<HostPort>;
}
