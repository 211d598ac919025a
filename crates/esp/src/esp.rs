//! The public handle: it starts the data plane, and installs and removes SA sets.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::sync::{Arc, Weak};

use ims_ipsec::{Mode, Port, Spi};
use ims_sip::{Channel, Endpoint, Flow, Incoming, Network, Transport};

use crate::carrier::EspCarrier;
use crate::inbound::Inbound;
use crate::plane::{DataPlane, NAT_KEEP_ALIVE};
use crate::sa_set::InstalledSet;
use crate::sequencer::Sequencer;
use crate::socket::Medium;
use crate::sockets::Sockets;
use crate::tcp::Tcp;
use crate::{BindError, Config, InstallError, SaSet, SequenceStore};

/// Clones share one data plane. Dropping the last one stops it at once and frees its ports, as if its process had
/// been killed: no peer is told, and the endpoint that it carried can send no more.
#[derive(Clone)]
pub struct Esp(Arc<Owner>);

/// Tasks share these parts too, but dropping this stops them.
struct Owner(Arc<Inbound>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.plane.stop();
    }
}

impl Esp {
    /// Opens the system's sockets. Call it inside a tokio runtime.
    pub fn bind(config: Config) -> Result<(Self, Endpoint, Incoming), BindError> {
        Self::start(Medium::System, config)
    }

    /// Attaches to an in-memory network, where ESP travels between the ports [`MEMORY_PORT`](crate::MEMORY_PORT).
    /// Call it inside a tokio runtime.
    pub fn attach(network: &Network, config: Config) -> Result<(Self, Endpoint, Incoming), BindError> {
        Self::start(Medium::Memory(network), config)
    }

    fn start(medium: Medium<'_>, config: Config) -> Result<(Self, Endpoint, Incoming), BindError> {
        let sockets = Sockets::open(medium, &config)?;
        let sip = ims_sip::Config { bind: (sockets.locals[0].address, sockets.server_port.get()).into(), ..config.sip };
        let (plane, limits, mut carried) = (Arc::new(DataPlane::new(sockets, config.on_drop)), sip.limits, None);
        let inbound = Arc::new_cyclic(|inbound: &Weak<Inbound>| {
            let sequencer = Arc::new(Sequencer::new(Arc::clone(&plane), inbound.clone()));
            let tcp = Arc::new(Tcp::new(Arc::clone(&sequencer), limits.connections));
            let carrier = EspCarrier { sequencer: Arc::downgrade(&sequencer), tcp: Arc::downgrade(&tcp) };
            let (endpoint, incoming, intake) = Endpoint::carried(sip, Arc::new(carrier));
            carried = Some((endpoint, incoming));
            Inbound { plane, sequencer, tcp, intake }
        });
        inbound.listen(limits.gather_time);
        let (endpoint, incoming) = carried.expect("new_cyclic has run its closure");
        Ok((Self(Arc::new(Owner(inbound))), endpoint, incoming))
    }

    /// From now on a packet is delivered only once the stored `received` covers it, and no sequence number above the
    /// stored `send_limit` is used. A store that holds a clone of this handle keeps the data plane running for ever.
    pub fn set_sequence_store(&self, store: Arc<dyn SequenceStore>) {
        *self.0.0.sequencer.store.write() = Some(store);
    }

    pub fn server_port(&self) -> NonZeroU16 {
        self.plane().sockets.server_port
    }

    pub fn client_ports(&self) -> &[NonZeroU16] {
        &self.plane().sockets.client_ports
    }

    pub fn encapsulation_port(&self) -> Option<u16> {
        self.plane().sockets.encapsulation_port
    }

    /// Our address of the same family as `peer`.
    pub fn address_for(&self, peer: IpAddr) -> Option<IpAddr> {
        self.plane().sockets.local_for(peer).map(|local| local.address)
    }

    /// Whether no SA set receives on `spi`.
    pub fn is_free(&self, spi: Spi) -> bool {
        self.plane().sad.find_open(spi).is_none()
    }

    /// Installs an SA set, and returns our `spi_s` as its channel. SA sets are looked up by our SPIs only, so any
    /// number may share addresses and ports, and their ports need not be the reserved ones.
    pub fn install(&self, set: SaSet) -> Result<Channel, InstallError> {
        let local = self.plane().sockets.local_for(set.peer).ok_or(InstallError::NoAddress(set.peer))?;
        local.socket(set.mode).ok_or(InstallError::Mode(set.mode))?;
        self.plane().sad.install(Arc::new(InstalledSet::new(set, local.address)))
    }

    /// Removes an SA set. Data that was already written to its TCP connections gets a moment to leave.
    pub fn remove(&self, channel: Channel) {
        self.plane().sad.remove(channel);
    }

    /// For [`Endpoint::send_over`].
    pub fn flow(&self, channel: Channel, transport: Transport) -> Option<Flow> {
        let set = self.plane().sad.by_channel(channel)?;
        let remote = SocketAddr::new(set.peer, set.state.lock().ports(Port::Client).1);
        Some(Flow { transport, remote, connection: None, channel: Some(channel) })
    }

    /// Sends one NAT keep-alive, if the SA set is UDP-encapsulated. The end behind the NAT does so every 20 s
    /// (RFC 3948 §4).
    pub fn keep_alive(&self, channel: Channel) {
        if let Some(set) = self.plane().sad.by_channel(channel).filter(|set| set.mode == Mode::UdpEncapsulatedTunnel) {
            // If it is lost, the next keep-alive will do.
            let _ = self.plane().transmit(&set, &set.state.lock(), NAT_KEEP_ALIVE);
        }
    }

    pub fn sets(&self) -> usize {
        self.plane().sad.sets()
    }

    fn plane(&self) -> &DataPlane {
        &self.0.0.plane
    }
}
