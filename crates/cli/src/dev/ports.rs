//! Free ports for the children of `ims dev --split`.

use std::collections::HashSet;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::ops::Range;

use anyhow::{Context, Result};
use ims_runtime::Entropy;

/// Below the ports that kernels hand to clients, so that a child's are still free when it is started again.
const RANGE: Range<u16> = 10_000..32_000;
const ATTEMPTS: usize = 200;

pub struct Ports {
    entropy: Entropy,
    given: HashSet<u16>,
}

impl Ports {
    pub fn new(entropy: Entropy) -> Self {
        Self { entropy, given: HashSet::new() }
    }

    pub fn on_loopback(&mut self) -> Result<SocketAddr> {
        self.claim((Ipv4Addr::LOCALHOST, 0).into())
    }

    /// `wanted` if it is free, or with port 0, a free port at its address.
    pub fn claim(&mut self, wanted: SocketAddr) -> Result<SocketAddr> {
        let mut outcome = Err(io::ErrorKind::AddrInUse.into());
        for _ in 0..ATTEMPTS {
            let random = RANGE.start + u16::from_be_bytes(self.entropy.bytes()) % (RANGE.end - RANGE.start);
            let address = SocketAddr::new(wanted.ip(), if wanted.port() == 0 { random } else { wanted.port() });
            if outcome.is_err() && self.given.insert(address.port()) {
                outcome = TcpListener::bind(address).and_then(|_| UdpSocket::bind(address)).map(|_| address);
            }
        }
        outcome.with_context(|| format!("cannot listen on {wanted}"))
    }
}
