//! How a handset reaches its P-CSCF, and why it may fail to open its ports.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ims_ipsec::{Mode, Policy};
use ims_sip::{Network, Observer, Target, Timers};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;

#[derive(Clone)]
pub struct Access {
    /// The unprotected port. 0 picks a free one.
    pub local: SocketAddr,
    /// Its transport is also the one inside ESP.
    pub pcscf: Target,
    /// An in-memory network to use in place of sockets. It carries unprotected messages by UDP only.
    pub network: Option<Network>,
    pub ipsec: Option<Ipsec>,
    /// Whom to trust, and the name that the P-CSCF's certificate must have.
    pub tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
    pub timers: Timers,
    pub observer: Option<Arc<dyn Observer>>,
    /// Makes Call-IDs, branches and SPIs repeatable. Only for simulation.
    pub seed: Option<u64>,
}

impl Access {
    pub fn new(local: IpAddr, pcscf: Target) -> Self {
        let (local, timers) = ((local, 0).into(), Timers::default());
        Self { local, pcscf, network: None, ipsec: None, tls: None, timers, observer: None, seed: None }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Ipsec {
    pub policy: Policy,
    /// The P-CSCF's port for ESP in UDP. With it the phone offers `UDP-enc-tun` too.
    pub nat_port: Option<u16>,
    /// Offers only `UDP-enc-tun`, which needs no raw socket and so no privilege.
    pub encapsulated_only: bool,
}

impl Ipsec {
    pub(super) fn modes(&self) -> Result<&'static [Mode], OpenError> {
        match (self.nat_port, self.encapsulated_only) {
            (None, false) => Ok(&[Mode::Transport]),
            (None, true) => Err(OpenError::Settings("UDP encapsulation needs the P-CSCF's port for it")),
            (Some(_), false) => Ok(&[Mode::Transport, Mode::UdpEncapsulatedTunnel]),
            (Some(_), true) => Ok(&[Mode::UdpEncapsulatedTunnel]),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{0}")]
    Settings(&'static str),
    #[error(transparent)]
    Socket(#[from] io::Error),
    #[error(transparent)]
    Esp(#[from] ims_esp::BindError),
}

impl OpenError {
    pub fn is_privilege(&self) -> bool {
        matches!(self, Self::Esp(error) if error.is_privilege())
    }
}
