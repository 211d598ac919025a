//! The handle by which an owner starts the data plane and gives it sets.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::sync::Arc;

use ims_ipsec::{Port, Spi};
use ims_sip::{Channel, Endpoint, Flow, Incoming, Network, Transport};

use crate::plane::Plane;
use crate::socket::Medium;
use crate::wire::Wire;
use crate::{BindError, Config, InstallError, Ledger, Set};

/// Clones share one data plane. Dropping the last one stops it at once and frees its ports, as if its process had
/// been killed: no peer is told, and the endpoint that it carried can send no more.
#[derive(Clone)]
pub struct Esp(Arc<Owner>);

/// Tasks hold the plane too, but only this keeps it running.
struct Owner(Arc<Plane>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.stop();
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
        let (plane, endpoint, incoming) = Plane::start(Wire::open(medium, &config)?, config);
        Ok((Self(Arc::new(Owner(plane))), endpoint, incoming))
    }

    /// From now on no packet is acted on until a stored `received` covers it, and no number is used above a stored
    /// `send_limit`. A ledger that holds a clone of this handle keeps the plane running for ever.
    pub fn keep_ledger(&self, ledger: Arc<dyn Ledger>) {
        *self.plane().ledger.write() = Some(ledger);
    }

    pub fn server_port(&self) -> NonZeroU16 {
        self.plane().wire.server_port
    }

    pub fn client_ports(&self) -> &[NonZeroU16] {
        &self.plane().wire.client_ports
    }

    pub fn encapsulation_port(&self) -> Option<u16> {
        self.plane().wire.encapsulation_port
    }

    /// Our address of the same family as `peer`.
    pub fn address_for(&self, peer: IpAddr) -> Option<IpAddr> {
        self.plane().wire.side_for(peer).map(|side| side.address)
    }

    /// Whether no set receives on `spi`.
    pub fn is_free(&self, spi: Spi) -> bool {
        self.plane().open_entry(spi).is_none()
    }

    /// The channel is our `spi_s`. Sets are found by our SPIs alone, so any number may share addresses and ports,
    /// and their ports need not be the held ones.
    pub fn install(&self, set: Set) -> Result<Channel, InstallError> {
        self.plane().install(set)
    }

    /// Takes nothing more from the set. What was already written to its connections gets a moment to leave.
    pub fn remove(&self, channel: Channel) {
        self.plane().remove(channel);
    }

    /// For [`Endpoint::send_over`].
    pub fn flow(&self, channel: Channel, transport: Transport) -> Option<Flow> {
        let entry = self.plane().channel(channel)?;
        let remote = SocketAddr::new(entry.peer, entry.state.lock().ports(Port::Client).1);
        Some(Flow { transport, remote, connection: None, channel: Some(channel) })
    }

    /// Sends one NAT keep-alive, if the set is in UDP. The end behind the NAT does so every 20 s (RFC 3948 §4).
    pub fn keep_alive(&self, channel: Channel) {
        self.plane().keep_alive(channel);
    }

    pub fn sets(&self) -> usize {
        self.plane().sets()
    }

    fn plane(&self) -> &Arc<Plane> {
        &self.0.0
    }
}
