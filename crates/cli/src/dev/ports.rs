//! Free ports for a core on one machine.

use std::collections::HashSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ims_runtime::Entropy;
use tokio::time::{Instant, sleep};

/// Below the ports that kernels hand to clients, so that they are still free when the core is started again.
const RANGE: Range<u16> = 10_000..32_000;
const ATTEMPTS: usize = 200;

pub struct Ports {
    entropy: Entropy,
    given: HashSet<SocketAddr>,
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
        if wanted.port() != 0 {
            return self.take(wanted).with_context(|| format!("cannot listen on {wanted}"));
        }
        for _ in 0..ATTEMPTS {
            let port = RANGE.start + u16::from_be_bytes(self.entropy.bytes()) % (RANGE.end - RANGE.start);
            match self.take(SocketAddr::new(wanted.ip(), port)) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                outcome => return outcome.with_context(|| format!("cannot listen on {wanted}")),
            }
        }
        bail!("found no free port at {}", wanted.ip())
    }

    /// The first of `ports` that is free, and otherwise any.
    pub fn prefer(&mut self, whom: &str, ip: IpAddr, ports: &[Option<u16>]) -> Result<SocketAddr> {
        let mut ports = ports.iter().flatten().map(|port| SocketAddr::new(ip, *port));
        let Some(first) = ports.next() else { return self.claim((ip, 0).into()) };
        self.claim(first).or_else(|error| {
            let other = ports.find_map(|next| self.take(next).ok()).map_or_else(|| self.claim((ip, 0).into()), Ok)?;
            tracing::warn!("{error:#}; the address for {whom} is {other} instead");
            Ok(other)
        })
    }

    fn take(&mut self, address: SocketAddr) -> io::Result<SocketAddr> {
        let overlaps = |given: &SocketAddr| {
            let is_wildcard = given.ip().is_unspecified() || address.ip().is_unspecified();
            given.port() == address.port() && (is_wildcard || given.ip() == address.ip())
        };
        if self.given.iter().any(overlaps) {
            return Err(io::Error::new(io::ErrorKind::AddrInUse, "another part of this core listens there"));
        }
        probe(address)?;
        self.given.insert(address);
        Ok(address)
    }
}

fn probe(address: SocketAddr) -> io::Result<()> {
    TcpListener::bind(address).and_then(|_| UdpSocket::bind(address)).map(drop)
}

/// Returns when no process has any of `addresses`, or after `limit`.
pub async fn await_free(addresses: &[SocketAddr], limit: Duration) {
    let is_taken = |address: &&SocketAddr| probe(**address).is_err_and(|it| it.kind() == io::ErrorKind::AddrInUse);
    let Some(address) = addresses.iter().find(is_taken) else { return };
    tracing::info!(%address, "waiting up to {} s for the ports of the last run", limit.as_secs());
    let deadline = Instant::now() + limit;
    while addresses.iter().any(|address| is_taken(&address)) && Instant::now() < deadline {
        sleep(Duration::from_millis(25)).await;
    }
}
