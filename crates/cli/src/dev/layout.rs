//! Where each CSCF of a one-machine core listens.
//!
//! The P-CSCF's core side is in every Path, so it stays on loopback and at its port, whatever becomes of the address
//! for trunks. Only an emergency route on another host, to which the P-CSCF sends by itself, moves it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context as _, Result};
use ims_identity::Domain;
use ims_runtime::Entropy;
use ims_runtime::directory::Directory;
use ims_sip::HostPort;
use ims_store::Store;

use super::machine::{MachineStore, SipAddresses};
use super::ports::{Ports, await_free};
use super::settings::Dev;
use super::trunk_side::{TRUNK_PORT, TrunkSide, find_trunk_side};
use crate::output::say;
use crate::settings::{is_own, one_pool};

/// How long a process that was killed may take to let go of its ports.
const RELEASE_TIME: Duration = Duration::from_secs(2);

pub struct Layout {
    pub run: SipAddresses,
    pub machine: MachineStore,
    /// The ports of `run` are taken already.
    pub ports: Ports,
    trunk_side: TrunkSide,
    has_thig: bool,
}

/// Chooses the addresses, and stores them for the next run.
pub async fn lay_out(dev: &Dev, store: &Store, entropy: &Entropy) -> Result<Layout> {
    let (mut machine, trunk_side) = (MachineStore::load(store, entropy).await?, find_trunk_side(dev).await?);
    let last = machine.last_run(dev.sip);
    if let Some(last) = &last {
        let addresses = [last.sip, last.pcscf, last.icscf].into_iter().chain(last.scscfs.iter().copied());
        await_free(&addresses.collect::<Vec<_>>(), release_time(dev)).await;
    }
    let mut ports = Ports::new(entropy.clone());
    let run = choose_ports(dev, &trunk_side, last, &mut ports)?;
    machine.save(&run).await?;
    tracing::info!(icscf = %run.icscf, scscf = ?run.scscfs, pcscf = %run.pcscf, "the core side listens");
    Ok(Layout { run, machine, ports, trunk_side, has_thig: dev.icscf.thig })
}

/// How long to wait for the last run's ports. The children of a killed `--split` core keep them while they drain.
fn release_time(dev: &Dev) -> Duration {
    match dev.split && dev.sip.port() != 0 {
        true => dev.process.drain_delay + dev.process.drain_timeout + RELEASE_TIME,
        false => RELEASE_TIME,
    }
}

fn choose_ports(
    dev: &Dev,
    trunk_side: &TrunkSide,
    last: Option<SipAddresses>,
    ports: &mut Ports,
) -> Result<SipAddresses> {
    let sip = match dev.sip.port() {
        0 => ports.prefer("phones", dev.sip.ip(), &[last.as_ref().map(|run| run.sip.port())])?,
        _ => ports.claim(dev.sip).context("--sip")?,
    };
    // At another port, phones have to register anew anyway.
    let last = last.filter(|run| run.sip.port() == sip.port());
    let last_icscf = last.as_ref().map(|run| run.icscf.port());
    let is_open = !trunk_side.bind.is_loopback();
    let icscf = match dev.trunk_sip.map(|address| address.port()) {
        None if is_open => ports.prefer("trunks", trunk_side.bind, &[Some(TRUNK_PORT), last_icscf])?,
        None | Some(0) => ports.prefer("trunks", trunk_side.bind, &[last_icscf])?,
        Some(port) => ports.claim((trunk_side.bind, port).into()).context("--trunk-sip")?,
    };

    // A firewall or a NAT must know the other ports that face outwards, so they lie beside that one.
    let beside = |offset: i16| icscf.port().checked_add_signed(offset).filter(|port| is_open && *port != 0);
    let pcscf = choose_pcscf(dev, trunk_side, beside(-1), last.as_ref().map(|run| run.pcscf), ports)?;
    let scscfs = (0..dev.scscf_replicas).map(|index| {
        let last = last.as_ref().and_then(|run| run.scscfs.get(usize::from(index))).map(SocketAddr::port);
        ports.prefer("an S-CSCF", trunk_side.bind, &[beside(1 + i16::from(index)), last])
    });
    Ok(SipAddresses { sip, pcscf, icscf, scscfs: scscfs.collect::<Result<_>>()? })
}

fn choose_pcscf(
    dev: &Dev,
    trunk_side: &TrunkSide,
    beside_trunk: Option<u16>,
    last: Option<SocketAddr>,
    ports: &mut Ports,
) -> Result<SocketAddr> {
    let ip = trunk_side.emergency.unwrap_or(loopback_for(trunk_side.bind));
    let chosen = match (dev.core_port, last.filter(|last| last.ip() == ip)) {
        (Some(port), _) => ports.claim((ip, port).into()).context("--core-port")?,
        (None, Some(last)) => ports.claim(last).context(
            "registered phones are reached through the P-CSCF's port of the last run. Free it, or start once with \
             --core-port 0 and have them register again",
        )?,
        (None, None) => ports.prefer("the P-CSCF", ip, &[beside_trunk.filter(|_| trunk_side.emergency.is_some())])?,
    };
    if let Some(last) = last.filter(|last| *last != chosen) {
        tracing::warn!("the P-CSCF has moved from {last} to {chosen}: no phone is reached until it registers again");
    }
    Ok(chosen)
}

impl Layout {
    /// Prints the `ready` line.
    pub fn announce(&self, domain: &Domain, tls: Option<SocketAddr>, admin: SocketAddr) {
        let tls = tls.map(|tls| format!(" tls={tls}")).unwrap_or_default();
        let (sip, trunk) = (self.run.sip, SocketAddr::new(self.trunk_side.local, self.run.icscf.port()));
        say(format_args!("ready sip={sip} admin=http://{admin} domain={domain} trunk={trunk}{tls}"));
    }

    /// What the I-CSCF or S-CSCF at `own` tells its peers. A NAT that moves the first port moves the others alike.
    pub fn advertised(&self, own: SocketAddr) -> Option<HostPort> {
        let given = self.trunk_side.advertise.as_ref()?;
        let shift = given.port().map_or(0, |port| port.wrapping_sub(self.run.icscf.port()));
        format!("{}:{}", given.host(), own.port().wrapping_add(shift)).parse().ok()
    }

    /// The CSCFs trust the addresses in it, so it has only this machine's: never a NAT's, which phones may share.
    pub fn directory(&self, domain: &Domain, hss: SocketAddr) -> Directory {
        let inner = |own: SocketAddr| match own.ip().is_unspecified() {
            true => SocketAddr::new(loopback_for(own.ip()), own.port()),
            false => own,
        };
        let scscfs: Vec<_> = self.run.scscfs.iter().copied().map(inner).collect();
        let mut directory = one_pool(domain, inner(self.run.icscf), &scscfs, hss);
        directory.peers.push(self.run.pcscf.ip());
        // With THIG, the I-CSCF is on the route under the address that it advertises.
        let advertised = self.trunk_side.advertise.as_ref().and_then(HostPort::ip);
        directory.peers.extend(advertised.filter(|ip| self.has_thig && is_own(*ip)));
        directory
    }
}

/// The loopback address that a socket at `bind` can talk to.
fn loopback_for(bind: IpAddr) -> IpAddr {
    if bind.is_ipv6() && !bind.is_unspecified() { Ipv6Addr::LOCALHOST.into() } else { Ipv4Addr::LOCALHOST.into() }
}
