//! Where a carrier hands in what it has received.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use super::Stack;
use crate::transport::Receiver;
use crate::{Channel, Flow, Stream, Transport};

/// It does not keep the endpoint running. Once that has stopped, what is handed in is dropped.
///
/// A call can lead straight to the carrier's own methods, so the carrier must hold no lock across it.
#[derive(Clone)]
pub struct Intake(pub(super) Weak<Stack>);

impl Intake {
    pub fn datagram(&self, channel: Channel, remote: SocketAddr, bytes: &[u8]) {
        if let Some(stack) = self.running() {
            stack.receive(bytes, Flow::carried(channel, Transport::Udp, remote));
        }
    }

    /// Serves a connection that the peer has opened. Call it inside a tokio runtime.
    pub fn stream(&self, channel: Channel, remote: SocketAddr, stream: Box<dyn Stream>) {
        if let Some(stack) = self.running()
            && let Some(streams) = &stack.streams
        {
            let receiver: Arc<dyn Receiver> = stack.clone();
            streams.adopt(Flow::carried(channel, Transport::Tcp, remote), stream, &receiver);
        }
    }

    fn running(&self) -> Option<Arc<Stack>> {
        self.0.upgrade().filter(|stack| !stack.is_stopped())
    }
}
