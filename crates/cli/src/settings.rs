//! The settings that several commands share.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use clap::Args;
use ims_admin::AdminToken;
use ims_cscf::Cscf;
pub use ims_cscf::secret;
use ims_cx::Cx;
use ims_identity::Domain;
use ims_runtime::directory::{self, Directory};
use ims_runtime::tls::MutualTls;
use ims_runtime::{Condition, Context};

/// Where each role listens unless told otherwise, so that four plain commands make a core.
pub const PCSCF_SIP: &str = "127.0.0.1:5060";
pub const PCSCF_CORE_SIP: &str = "127.0.0.1:5070";
pub const ICSCF_SIP: &str = "127.0.0.1:5080";
pub const SCSCF_SIP: &str = "127.0.0.1:5090";
pub const HSS_CX: &str = "127.0.0.1:50051";

#[derive(Args, Clone)]
#[command(next_help_heading = "Network")]
pub struct Home {
    /// The home network's domain, which is also the realm
    #[arg(long, value_name = "NAME", default_value = Domain::TEST_NETWORK)]
    pub domain: Domain,
}

/// What a CSCF that runs alone must be told of the others.
#[derive(Args)]
#[command(next_help_heading = "Network")]
pub struct Network {
    /// Where the other roles are, as YAML [default: each at its default address]
    #[arg(long, value_name = "YAML")]
    directory: Option<Directory>,
    /// Follow the directory that the operator publishes in this ConfigMap of the pod's namespace
    #[arg(long, value_name = "NAME", conflicts_with = "directory")]
    directory_config_map: Option<String>,
    #[command(flatten)]
    pub home: Home,
    #[command(flatten)]
    sip: ims_cscf::Settings,
}

impl Network {
    /// `own` is where this replica talks to the rest of the core.
    pub fn cscf(self, context: &Context, own: SocketAddr) -> Result<Cscf> {
        if self.sip.token_key.is_none() {
            tracing::warn!(
                "without --token-key, no other replica can open this one's tokens, nor can it after a restart"
            );
        }
        let domain = self.home.domain;
        let directory = match (self.directory_config_map, self.directory) {
            (Some(name), _) => {
                let live = directory::config_map::follow(context, &name).map_err(anyhow::Error::msg)?;
                tokio::spawn(await_listing(context.health.condition("a place in the directory"), live.clone(), own));
                live
            }
            (None, Some(directory)) => directory.fixed(),
            (None, None) => one_pool(&domain, ICSCF_SIP.parse()?, &[SCSCF_SIP.parse()?], HSS_CX.parse()?).fixed(),
        };
        Ok(Cscf { context: context.clone(), domain, directory, settings: self.sip })
    }

    pub fn is_fixed(&self) -> bool {
        self.directory_config_map.is_none()
    }
}

/// A replica is not ready until the directory lists it, since its peers would answer its requests with 403.
async fn await_listing(listed: Condition, mut directory: directory::Live, own: SocketAddr) {
    let seen = directory.wait_for(|it| it.has_cscf_at(own.ip()) || (own.ip().is_unspecified() && !it.peers.is_empty()));
    listed.set(seen.await.is_ok());
}

#[derive(Args)]
#[command(next_help_heading = "Network")]
pub struct CxSecurity {
    /// Use mutual TLS on Cx, with ca.crt, tls.crt and tls.key from this directory; the HSS's must be for the name `hss`
    #[arg(long, value_name = "DIR")]
    cx_tls: Option<PathBuf>,
}

impl CxSecurity {
    pub fn tls(&self) -> Result<Option<MutualTls>> {
        self.cx_tls.as_ref().map(MutualTls::open).transpose().context("--cx-tls")
    }

    pub fn client(&self, cscf: &Cscf) -> Result<Arc<dyn Cx>> {
        Ok(Arc::new(ims_cx::Client::new(&cscf.context, cscf.directory.clone(), self.tls()?)))
    }
}

/// `IP:PORT`. Brackets may stand round IPv4 too, so that `[$(POD_IP)]:5060` fits a pod of either family.
pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let unbracketed = |_| text.strip_prefix('[').unwrap_or_default().replacen("]:", ":", 1).parse();
    text.parse().or_else(unbracketed).map_err(|_| "expected IP:PORT, such as 127.0.0.1:5060 or [::1]:5060")
}

/// Whether this machine has the address.
pub fn is_own(ip: IpAddr) -> bool {
    ip.is_loopback() || (!ip.is_unspecified() && UdpSocket::bind((ip, 0)).is_ok())
}

/// The local address that leads to `peer`. One that is `given` is checked. Connecting a UDP socket sends nothing.
pub fn source_towards(peer: SocketAddr, given: Option<IpAddr>) -> io::Result<IpAddr> {
    let any = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let probe = UdpSocket::bind((given.unwrap_or(any), 0))?;
    probe.connect(peer)?;
    Ok(probe.local_addr()?.ip())
}

/// The directory of a core on one machine.
pub fn one_pool(domain: &Domain, icscf: SocketAddr, scscfs: &[SocketAddr], hss: SocketAddr) -> Directory {
    use directory::{Address, Pool};
    let name = ims_scscf::Name::of(domain).as_str().into();
    let replicas = scscfs.iter().copied().map(Address::Ip).collect();
    let pool = Pool { name, capabilities: Vec::new(), weight: 1, replicas, failed: false };
    Directory {
        icscf: vec![Address::Ip(icscf)],
        scscf: vec![pool],
        hss: vec![Address::Ip(hss)],
        ..Directory::default()
    }
}

#[derive(Args, Clone)]
#[command(next_help_heading = "HSS")]
pub struct Admin {
    /// Where the admin API listens
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = address_or_url)]
    pub admin: SocketAddr,
    /// The bearer token of the admin API, which needs one anywhere but on loopback
    #[arg(long, value_name = "TOKEN", value_parser = secret::<AdminToken>())]
    pub admin_token: Option<AdminToken>,
}

/// `IMS_ADMIN` also tells `ims subscriber` where to go, and is then a URL.
pub fn address_or_url(text: &str) -> Result<SocketAddr, &'static str> {
    address(text.trim_start_matches("http://").trim_end_matches('/'))
}
