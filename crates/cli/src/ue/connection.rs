//! Finding a P-CSCF for the simulated phone, and registering through it.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ims_identity::Domain;
use ims_ipsec::{Policy, Suite};
use ims_sip::{HostPort, Observer, Resolver, Target, Timers, Uri};
use ims_ue::{Access, Credentials, Failure, Handset, Identity, Ipsec, Registration};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;

use crate::settings::source_towards;

/// Where the P-CSCF is, and whether to ask it for IPsec.
#[derive(clap::Args)]
pub struct Destination {
    /// The P-CSCF: an address or a name, with or without a port
    #[arg(long, value_name = "HOST[:PORT]", default_value = "127.0.0.1")]
    pcscf: HostPort,
    /// The home domain
    #[arg(long, default_value = Domain::TEST_NETWORK)]
    pub domain: Domain,
    /// How long to wait for each answer
    #[arg(long, value_name = "SECONDS", default_value_t = 32, value_parser = clap::value_parser!(u64).range(1..=600))]
    timeout: u64,
    /// Agree on IPsec and register over ESP, as a handset does; needs AKA and CAP_NET_RAW
    #[arg(long)]
    ipsec: bool,
    /// The pairs of algorithms to offer, such as hmac-sha-1-96/aes-cbc [default: all]
    #[arg(long, value_name = "ALG/EALG,...", value_delimiter = ',', requires = "ipsec")]
    ipsec_algorithms: Vec<Suite>,
}

impl Destination {
    /// In the order to try them (RFC 3263 §4).
    pub async fn targets(&self, transport: &str) -> Result<Vec<Target>> {
        let uri = format!("sip:{};transport={transport}", self.pcscf);
        Resolver::system().resolve(&Uri::parse(&uri)?).await.context("cannot find the P-CSCF")
    }

    /// RFC 3261 §17.1.2.2: a transaction lasts 64 × T1.
    pub fn timers(&self) -> Timers {
        Timers { t1: Duration::from_secs(self.timeout) / 64, ..Timers::default() }
    }

    /// `None` without IPsec.
    pub fn policy(&self) -> Option<Policy> {
        self.ipsec.then(|| Policy::new(self.ipsec_algorithms.iter().copied()).unwrap_or_default())
    }
}

#[derive(clap::Args)]
pub struct Connection {
    #[command(flatten)]
    pub to: Destination,
    /// Offer ESP in UDP too, for a way through NAT, to this port of the P-CSCF; the standard's is 4500
    #[arg(long, value_name = "PORT", requires = "ipsec", value_parser = clap::value_parser!(u16).range(1..))]
    ipsec_nat_port: Option<u16>,
    /// Offer nothing but ESP in UDP, which needs no privilege
    #[arg(long, requires = "ipsec_nat_port")]
    ipsec_nat_only: bool,
    /// The transport to the P-CSCF, inside ESP too
    #[arg(long, default_value = "udp", value_parser = ["udp", "tcp", "tls"], ignore_case = true)]
    transport: String,
    /// TLS: the PEM certificates of the authorities to trust
    #[arg(long, value_name = "FILE", required_if_eq("transport", "tls"), conflicts_with = "ipsec")]
    tls_ca: Option<PathBuf>,
    /// TLS: the name that the P-CSCF's certificate must have [default: the host of --pcscf]
    #[arg(long, value_name = "NAME", requires = "tls_ca")]
    tls_name: Option<String>,
    /// The address to send from [default: the one that leads to the P-CSCF]
    #[arg(long, value_name = "IP")]
    source: Option<IpAddr>,
}

impl Connection {
    /// Tries the addresses of the P-CSCF in turn, until one answers (RFC 3263 §4.3).
    pub async fn register(
        &self,
        who: &Identity,
        credentials: &Credentials,
        expires: u32,
        observer: Option<Arc<dyn Observer>>,
    ) -> Result<(Handset, Registration)> {
        let tls = self.tls()?;
        let (nat_port, encapsulated_only) = (self.ipsec_nat_port, self.ipsec_nat_only);
        let ipsec = self.to.policy().map(|policy| Ipsec { policy, nat_port, encapsulated_only });
        let mut silences = Vec::new();
        for pcscf in self.to.targets(&self.transport).await? {
            let local = match source_towards(pcscf.addr, self.source) {
                Ok(local) => local,
                Err(error) => {
                    silences.push(format!("cannot send to {pcscf}: {error}"));
                    continue;
                }
            };
            let (ipsec, tls, observer, timers) = (ipsec.clone(), tls.clone(), observer.clone(), self.to.timers());
            let access = Access { ipsec, tls, observer, timers, ..Access::new(local, pcscf) };
            let mut handset = Handset::open(who.clone(), credentials.clone(), access)?;
            // This run has a port of its own, so it cannot name the contact that an earlier run bound.
            let outcome = if expires == 0 { handset.remove_all().await } else { handset.register(expires).await };
            match outcome {
                Err(silence @ Failure::NoAnswer { .. }) => silences.push(format!("{silence}{}", self.hint(&handset))),
                outcome => return Ok((handset, outcome?)),
            }
        }
        bail!(silences.join("; "))
    }

    /// The likeliest cause when the P-CSCF does not answer.
    fn hint(&self, handset: &Handset) -> &'static str {
        match (handset.set(ims_ue::Protection::Temporary), &self.tls_ca) {
            (Some(_), _) => " (the challenge came, so look for a firewall or NAT that stops ESP)",
            (_, Some(_)) => " (if it listens there, its certificate may not fit --tls-ca and --tls-name)",
            _ => "",
        }
    }

    fn tls(&self) -> Result<Option<(Arc<ClientConfig>, ServerName<'static>)>> {
        let Some(path) = &self.tls_ca else { return Ok(None) };
        ensure!(self.transport.eq_ignore_ascii_case("tls"), "--tls-ca needs --transport tls");
        let name = match (&self.tls_name, self.to.pcscf.ip()) {
            (Some(name), _) => ServerName::try_from(name.clone()).context("--tls-name")?,
            (None, Some(ip)) => ip.into(),
            (None, None) => ServerName::try_from(self.to.pcscf.host().to_owned()).context("--pcscf")?,
        };
        Ok(Some((ims_runtime::tls::client_config(path).context("--tls-ca")?, name)))
    }
}
