//! All the sockets of a data plane, and the choice of its ports, which are the same on each of its addresses.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::sync::Arc;

use ims_ipsec::Mode;

use crate::socket::{Medium, Socket};
use crate::{BindError, Config};

/// How many ports may turn out to be taken before the search gives up.
const SKIPPED_PORTS: usize = 256;

/// The sockets on one address.
pub(crate) struct LocalAddress {
    pub(crate) address: IpAddr,
    raw: Option<Arc<Socket>>,
    encapsulating: Option<Arc<Socket>>,
    pub(crate) guards: Vec<Arc<Socket>>,
}

impl LocalAddress {
    pub(crate) fn socket(&self, mode: Mode) -> Option<&Arc<Socket>> {
        match mode {
            Mode::Transport => self.raw.as_ref(),
            Mode::UdpEncapsulatedTunnel => self.encapsulating.as_ref(),
        }
    }
}

pub(crate) struct Sockets {
    /// Never empty.
    pub(crate) locals: Vec<LocalAddress>,
    pub(crate) server_port: NonZeroU16,
    pub(crate) client_ports: Vec<NonZeroU16>,
    pub(crate) encapsulation_port: Option<u16>,
}

impl Sockets {
    pub(crate) fn open(medium: Medium<'_>, config: &Config) -> Result<Self, BindError> {
        let addresses = checked(&config.addresses)?;
        if config.client_ports == 0 {
            return Err(BindError::NoClientPort);
        }
        let mut locals = Vec::new();
        for &address in &addresses {
            let raw = config.transport_mode.then(|| raw(medium, address)).transpose()?;
            locals.push(LocalAddress { address, raw, encapsulating: None, guards: Vec::new() });
        }
        let mut encapsulation_port = None;
        if let Some(port) = config.encapsulation_port {
            let sockets = on_each(&addresses, port, "the port of ESP in UDP", |address| Socket::udp(medium, address))?;
            encapsulation_port = Some(sockets[0].port);
            locals.iter_mut().zip(sockets).for_each(|(local, socket)| local.encapsulating = Some(socket));
        }
        let mut client_ports = reserve_ports(medium, config, &addresses, &mut locals)?;
        Ok(Self { locals, server_port: client_ports.remove(0), client_ports, encapsulation_port })
    }

    pub(crate) fn local_for(&self, peer: IpAddr) -> Option<&LocalAddress> {
        self.locals.iter().find(|local| local.address.is_ipv4() == peer.to_canonical().is_ipv4())
    }

    pub(crate) fn close(&self) {
        for local in &self.locals {
            local.raw.iter().chain(&local.encapsulating).chain(&local.guards).for_each(|socket| socket.close());
        }
    }
}

fn checked(given: &[IpAddr]) -> Result<Vec<IpAddr>, BindError> {
    let mut addresses: Vec<IpAddr> = Vec::new();
    for address in given.iter().map(IpAddr::to_canonical) {
        if address.is_unspecified() || address.is_multicast() {
            return Err(BindError::NotUnicast(address));
        }
        if let Some(other) = addresses.iter().find(|other| other.is_ipv4() == address.is_ipv4()) {
            return Err(BindError::SameFamily(*other, address));
        }
        addresses.push(address);
    }
    if addresses.is_empty() { Err(BindError::NoAddress) } else { Ok(addresses) }
}

fn raw(medium: Medium<'_>, address: IpAddr) -> Result<Arc<Socket>, BindError> {
    Socket::raw(medium, address).map(Arc::new).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => BindError::Privilege,
        _ => BindError::Raw { address, error },
    })
}

/// The server port, then the client ports.
fn reserve_ports(
    medium: Medium<'_>,
    config: &Config,
    addresses: &[IpAddr],
    locals: &mut [LocalAddress],
) -> Result<Vec<NonZeroU16>, BindError> {
    let (first, wanted) = (config.first_port, config.client_ports.saturating_add(1));
    let mut ports = Vec::new();
    for candidate in (first..=u16::MAX).take(wanted.saturating_add(SKIPPED_PORTS)) {
        let port = if first == 0 { 0 } else { candidate };
        match on_each(addresses, port, "a protected port", |address| Socket::guard(medium, address)) {
            Ok(sockets) => {
                ports.extend(NonZeroU16::new(sockets[0].port));
                locals.iter_mut().zip(sockets).for_each(|(local, socket)| local.guards.push(socket));
            }
            Err(BindError::Port { error, .. }) if error.kind() == io::ErrorKind::AddrInUse => {}
            Err(error) => return Err(error),
        }
        if ports.len() == wanted {
            return Ok(ports);
        }
    }
    Err(BindError::NoPorts { first, wanted, found: ports.len() })
}

/// Binds one port on every address. For port 0 that is the one which the first address gets.
fn on_each(
    addresses: &[IpAddr],
    mut port: u16,
    purpose: &'static str,
    bind: impl Fn(SocketAddr) -> io::Result<Socket>,
) -> Result<Vec<Arc<Socket>>, BindError> {
    let bind = |&ip| {
        let address = SocketAddr::new(ip, port);
        let socket = bind(address).map_err(|error| BindError::Port { purpose, address, error })?;
        port = socket.port;
        Ok(Arc::new(socket))
    };
    addresses.iter().map(bind).collect()
}
