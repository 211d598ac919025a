//! How a [`Carrier`](crate::Carrier) delivers what it has received to its endpoint.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use super::inbound::Inbound;
use crate::transport::Receiver;
use crate::{Channel, Flow, Stream, Transport};

/// It does not keep the endpoint running. Once that has stopped, what is handed in is dropped.
///
/// A call may re-enter the carrier, so the carrier must hold no lock across it.
#[derive(Clone)]
pub struct Intake(pub(super) Weak<Inbound>);

impl Intake {
    pub fn datagram(&self, channel: Channel, remote: SocketAddr, bytes: &[u8]) {
        if let Some(inbound) = self.running() {
            inbound.receive(bytes, Flow::carried(channel, Transport::Udp, remote));
        }
    }

    /// Serves a connection that the peer has opened. Call it inside a tokio runtime.
    pub fn stream(&self, channel: Channel, remote: SocketAddr, stream: Box<dyn Stream>) {
        if let Some(inbound) = self.running()
            && let Some(streams) = &inbound.stack.streams
        {
            let receiver: Arc<dyn Receiver> = inbound.clone();
            streams.adopt(Flow::carried(channel, Transport::Tcp, remote), stream, &receiver);
        }
    }

    fn running(&self) -> Option<Arc<Inbound>> {
        self.0.upgrade().filter(|inbound| !inbound.stack.is_stopped())
    }
}
