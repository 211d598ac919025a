//! The data plane as the transport of a SIP endpoint.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use ims_ipsec::Port;
use ims_sip::{Carrier, Channel, Connecting, DropReason, HostPort, Stream};

use crate::packet::{self, Protocol};
use crate::sa_set::InstalledSet;
use crate::sequencer::Sequencer;
use crate::tcp::Tcp;

/// The references are weak, so that the endpoint does not keep a stopped data plane in memory.
pub(crate) struct EspCarrier {
    pub(crate) sequencer: Weak<Sequencer>,
    pub(crate) tcp: Weak<Tcp>,
}

impl EspCarrier {
    fn find(&self, channel: Channel) -> Option<(Arc<Sequencer>, Arc<InstalledSet>)> {
        let sequencer = self.sequencer.upgrade()?;
        sequencer.plane.sad.by_channel(channel).map(|set| (sequencer, set))
    }
}

impl Carrier for EspCarrier {
    /// TS 33.203 §7.1: over UDP, responses too go from the client port to the peer's server port.
    fn send(&self, channel: Channel, bytes: &[u8]) -> Result<(), DropReason> {
        let (sequencer, set) = self.find(channel).ok_or(DropReason::SendFailed)?;
        sequencer.send(&set, Port::Client, Protocol::Udp, packet::datagram(bytes).ok_or(DropReason::SendFailed)?)
    }

    fn connect(&self, channel: Channel) -> Connecting {
        let found = self.tcp.upgrade().zip(self.find(channel));
        Box::pin(async move {
            let (tcp, (_, set)) = found.ok_or(io::ErrorKind::NotConnected)?;
            let stream = tcp.connect(set)?.await.map_err(|_| io::ErrorKind::ConnectionRefused)?;
            Ok(Box::new(stream) as Box<dyn Stream>)
        })
    }

    fn sent_by(&self, channel: Channel) -> Option<HostPort> {
        let (_, set) = self.find(channel)?;
        let state = set.state.lock();
        Some(SocketAddr::new(set.path(&state).from, state.ports(Port::Server).0).into())
    }
}
