//! The interface to a security layer below SIP and outside this crate, such as ESP.

use std::io;
use std::pin::Pin;

use tokio::io::{AsyncRead, AsyncWrite};

use crate::{DropReason, HostPort};

/// One protected path of a [`Carrier`] to one peer. With ESP it is a set of security associations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Channel(pub u64);

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub type Connecting = Pin<Box<dyn Future<Output = io::Result<Box<dyn Stream>>> + Send>>;

/// Replaces the sockets of an endpoint made by [`Endpoint::carried`](crate::Endpoint::carried). Only the channel
/// decides where a request or a response goes: Via and `rport` are ignored.
///
/// It is called with none of the endpoint's locks held.
pub trait Carrier: Send + Sync + 'static {
    /// Sends a datagram, and never blocks.
    fn send(&self, channel: Channel, bytes: &[u8]) -> Result<(), DropReason>;

    /// Opens a connection. The future is dropped after [`Limits::connect_time`](crate::Limits).
    fn connect(&self, channel: Channel) -> Connecting;

    /// The sent-by of our Via on this channel, or `None` if the channel no longer exists.
    fn sent_by(&self, channel: Channel) -> Option<HostPort>;
}
