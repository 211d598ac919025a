//! Which of this machine's addresses faces its trunks, application servers and emergency route.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Result, ensure};
use ims_cscf::Trunk;
use ims_sip::{HostPort, Resolver, Uri};

use super::settings::Dev;
use crate::settings::{is_own, source_towards};

/// The I-CSCF's port where `--trunk-sip` is not given. It is also the default of `ims icscf`.
pub const TRUNK_PORT: u16 = 5080;
/// Addresses for documentation, which only a default route leads to. Nothing is sent to them.
const ANY_REMOTE_HOST: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1)), IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1))];

/// Where the I-CSCF and the S-CSCFs listen, and what their peers are told.
pub struct TrunkSide {
    /// The address to listen on, which may be a wildcard.
    pub bind: IpAddr,
    /// The address of this machine that peers reach.
    pub local: IpAddr,
    /// What stands in Via and Record-Route, if not `bind`.
    pub advertise: Option<HostPort>,
    /// Our address towards the emergency route, if that is on another host.
    pub emergency: Option<IpAddr>,
}

/// A host or a network of the settings that 127.0.0.1 cannot talk to.
struct Peer {
    name: String,
    /// Empty if its name could not be looked up.
    addresses: Vec<IpAddr>,
}

impl Peer {
    async fn at(uri: &str, resolver: &Resolver) -> Option<Self> {
        let uri = Uri::parse(uri).ok()?;
        let targets = resolver.resolve(&uri).await;
        let targets = targets.inspect_err(|error| tracing::warn!("cannot find {}: {error}", uri.host().unwrap_or("")));
        let addresses: Vec<_> = targets.iter().flatten().map(|target| target.addr.ip()).collect();
        let is_here = addresses.iter().any(|ip| ip.is_ipv4() && is_own(*ip));
        (!is_here).then(|| Self { name: uri.host().unwrap_or("").into(), addresses })
    }

    /// The address that the system would send to it from, of those that a socket at `bind` has.
    fn source(&self, bind: Option<IpAddr>) -> Option<IpAddr> {
        let addresses = if self.addresses.is_empty() { &ANY_REMOTE_HOST[..] } else { &self.addresses };
        let mut usable = addresses.iter().copied().filter(|ip| bind.is_none_or(|bind| carries(bind, *ip)));
        usable.find_map(|ip| source_towards((ip, ims_sip::DEFAULT_PORT).into(), None).ok())
    }
}

pub async fn find_trunk_side(dev: &Dev) -> Result<TrunkSide> {
    let resolver = Resolver::system();
    let peers = peers(dev, &resolver).await;
    let given = dev.trunk_sip.map(|address| address.ip().to_canonical());
    let local = match given.filter(|ip| !ip.is_unspecified()) {
        Some(ip) => ip,
        None => guess_address(dev, &peers, given),
    };
    let bind = given.unwrap_or(local);
    ensure!(
        is_own(local),
        "--trunk-sip: {local} is not an address of this machine; behind NAT, it belongs in --trunk-advertise"
    );
    for peer in &peers {
        check_reach(peer, bind, local);
    }

    let is_translated = |host: &HostPort| !host.ip().is_some_and(is_own);
    let advertise = dev.trunk_advertise.clone().or_else(|| public_host(dev, &peers, local));
    ensure!(
        !dev.icscf.thig || !advertise.as_ref().is_some_and(is_translated),
        "with --thig, --trunk-advertise must be an address of this machine, since the S-CSCF sends to it too"
    );
    let advertise = advertise.or_else(|| bind.is_unspecified().then(|| host_of(local)).flatten());

    let centre = match &dev.pcscf.emergency_route {
        Some(route) => Peer::at(route, &resolver).await,
        None => None,
    };
    let emergency = centre.map(|centre| centre.source(Some(bind)).filter(|_| bind.is_unspecified()).unwrap_or(local));
    check_trust(dev, local);
    Ok(TrunkSide { bind, local, advertise, emergency: emergency.filter(|ip| !ip.is_loopback()) })
}

/// Trunks first, since the first peer decides the address.
async fn peers(dev: &Dev, resolver: &Resolver) -> Vec<Peer> {
    let uris = dev.cscf.trunk.iter().map(Trunk::uri).chain(dev.pcscf.emergency_route.as_deref());
    let named = futures_util::future::join_all(uris.map(|uri| Peer::at(uri, resolver))).await;
    check_named_trunks(dev, &named);
    let networks = dev.cscf.trunk_peers.iter().chain(&dev.cscf.trusted_peers).filter_map(|network| {
        let is_here = network.addr().is_loopback()
            || (network.prefix_len() == network.max_prefix_len() && is_own(network.addr()));
        let member = network.hosts().next().filter(|_| network.prefix_len() > 0);
        (!is_here).then(|| Peer { name: network.to_string(), addresses: member.into_iter().collect() })
    });
    named.into_iter().flatten().chain(networks).collect()
}

/// Loopback, unless there is a peer on another host or `--trunk-sip` is a wildcard.
fn guess_address(dev: &Dev, peers: &[Peer], wildcard: Option<IpAddr>) -> IpAddr {
    let anyone = Peer { name: String::new(), addresses: Vec::new() };
    let fits = |ip: &IpAddr| !ip.is_loopback() && !ip.is_unspecified() && wildcard.is_none_or(|it| carries(it, *ip));
    let guess = peers.iter().filter_map(|peer| peer.source(wildcard)).find(fits).or_else(|| {
        wildcard?;
        let phones_side = [Some(dev.sip.ip()), dev.advertise.as_ref().and_then(HostPort::ip)];
        phones_side.into_iter().flatten().filter(|ip| is_own(*ip)).chain(anyone.source(wildcard)).find(fits)
    });
    if guess.is_none() && wildcard.is_some() && dev.trunk_advertise.is_none() {
        tracing::warn!("cannot tell at which address other hosts reach this machine: set --trunk-advertise");
    }
    guess.unwrap_or(Ipv4Addr::LOCALHOST.into())
}

/// A peer on the Internet cannot reach a private address, so it is given the one that phones are given.
fn public_host(dev: &Dev, peers: &[Peer], local: IpAddr) -> Option<HostPort> {
    let is_public = |peer: &&Peer| peer.addresses.first().is_some_and(|ip| !is_private(*ip));
    let peer = peers.iter().find(is_public).filter(|_| is_private(local))?;
    let public = dev.advertise.as_ref().filter(|host| !dev.icscf.thig && !host.ip().is_some_and(is_private));
    if public.is_none() {
        let name = &peer.name;
        tracing::warn!("{name} is given the private address {local}: if it is beyond a NAT, set --trunk-advertise");
    }
    public?.host().parse().ok()
}

/// `found` starts with one entry for each trunk.
fn check_named_trunks(dev: &Dev, found: &[Option<Peer>]) {
    let is_named = |trunk: &Trunk| Uri::parse(trunk.uri()).is_ok_and(|uri| uri.ip().is_none());
    let named = dev.cscf.trunk.iter().zip(found).filter(|(trunk, _)| is_named(trunk)).flat_map(|(_, peer)| peer);
    let is_listed = |ip: &IpAddr| dev.cscf.trunk_peers.iter().chain(&dev.cscf.trusted_peers).any(|it| it.contains(ip));
    for Peer { name, addresses } in named {
        if let Some(ip) = addresses.iter().find(|ip| !is_listed(ip)) {
            tracing::warn!("for {name} to call in or hang up, add {ip} to --trunk-peers");
        }
    }
}

/// Warns if this machine's own network is trusted, since phones are likely to be on it too.
fn check_trust(dev: &Dev, local: IpAddr) {
    let shared =
        dev.cscf.trusted_peers.iter().filter(|it| it.prefix_len() < it.max_prefix_len() && it.contains(&local));
    for network in shared.filter(|_| !local.is_loopback()) {
        tracing::warn!("any phone in {network} can act as any user: name only your servers in --trusted-peers");
    }
}

fn check_reach(peer: &Peer, bind: IpAddr, local: IpAddr) {
    let name = &peer.name;
    match peer.source(Some(bind)).filter(|source| !bind.is_loopback() || source.is_loopback()) {
        None => {
            let example = peer.source(None).map(|ip| format!(", such as {}", SocketAddr::new(ip, TRUNK_PORT)));
            let example = example.unwrap_or_default();
            tracing::warn!(
                "{name} cannot be reached from {bind}: set --trunk-sip to an address with a route to it{example}"
            );
        }
        Some(source) if source != local && !source.is_loopback() => {
            tracing::warn!("{name} is given {local}, but the route to it leaves from {source}: check --trunk-sip");
        }
        Some(_) => {}
    }
}

/// Whether a socket at `bind` can send to this family. Only the IPv6 wildcard takes both.
fn carries(bind: IpAddr, peer: IpAddr) -> bool {
    bind.is_ipv4() == peer.is_ipv4() || bind == Ipv6Addr::UNSPECIFIED
}

fn is_private(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_private(),
        IpAddr::V6(ip) => ip.is_unique_local(),
    }
}

fn host_of(ip: IpAddr) -> Option<HostPort> {
    HostPort::from(SocketAddr::new(ip, 0)).host().parse().ok()
}
