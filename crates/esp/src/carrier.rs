//! The data plane as SIP sees it.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Weak};

use ims_ipsec::Port;
use ims_sip::{Carrier, Channel, DropReason, HostPort, Stream};

use crate::packet::{self, Protocol};
use crate::plane::Plane;
use crate::set::Entry;

/// Weak, because the plane holds the endpoint's intake.
pub(crate) struct EspCarrier(pub(crate) Weak<Plane>);

impl EspCarrier {
    fn find(&self, channel: Channel) -> Option<(Arc<Plane>, Arc<Entry>)> {
        let plane = self.0.upgrade()?;
        plane.channel(channel).map(|entry| (plane, entry))
    }
}

impl Carrier for EspCarrier {
    /// TS 33.203 §7.1: over UDP, responses too go from the client port to the peer's server port.
    fn send(&self, channel: Channel, bytes: &[u8]) -> Result<(), DropReason> {
        let (plane, entry) = self.find(channel).ok_or(DropReason::SendFailed)?;
        plane.send(&entry, Port::Client, Protocol::Udp, packet::datagram(bytes).ok_or(DropReason::SendFailed)?)
    }

    fn connect(&self, channel: Channel) -> Pin<Box<dyn Future<Output = io::Result<Box<dyn Stream>>> + Send>> {
        let found = self.find(channel);
        Box::pin(async move {
            let (plane, entry) = found.ok_or(io::ErrorKind::NotConnected)?;
            let stream = plane.connect(entry)?.await.map_err(|_| io::ErrorKind::ConnectionRefused)?;
            Ok(Box::new(stream) as Box<dyn Stream>)
        })
    }

    fn sent_by(&self, channel: Channel) -> Option<HostPort> {
        let (_, entry) = self.find(channel)?;
        let state = entry.state.lock();
        Some(SocketAddr::new(entry.path(&state).from, state.ports(Port::Server).0).into())
    }
}
