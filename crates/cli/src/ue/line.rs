//! The simulated phone's way to a P-CSCF.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ims_identity::Domain;
use ims_sip::{Config, Endpoint, HostPort, Observer, Resolver, Target, Uri};
use ims_ue::{Credentials, Failure, Identity, Phone, Registration};

#[derive(clap::Args)]
pub struct Line {
    /// The P-CSCF: an address or a name, with or without a port
    #[arg(long, value_name = "HOST[:PORT]", default_value = "127.0.0.1:5060")]
    pcscf: HostPort,
    /// The home domain
    #[arg(long, default_value = Domain::TEST_NETWORK)]
    pub domain: Domain,
    /// The transport to the P-CSCF
    #[arg(long, default_value = "udp", value_parser = ["udp", "tcp"], ignore_case = true)]
    transport: String,
    /// How long to wait for each answer
    #[arg(long, value_name = "SECONDS", default_value_t = 32, value_parser = clap::value_parser!(u64).range(1..=600))]
    timeout: u64,
}

pub struct Done {
    pub phone: Phone,
    pub registration: Registration,
    pub endpoint: Endpoint,
    pub pcscf: Target,
}

impl Line {
    /// Tries the addresses of the P-CSCF in turn, until one answers (RFC 3263 §4.3).
    pub async fn register(
        &self,
        who: &Identity,
        credentials: &Credentials,
        expires: u32,
        observer: Option<Arc<dyn Observer>>,
    ) -> Result<Done> {
        let uri = format!("sip:{};transport={}", self.pcscf, self.transport);
        let targets = Resolver::system().resolve(&Uri::parse(&uri)?).await.context("cannot find the P-CSCF")?;
        let mut silences = Vec::new();
        for pcscf in targets {
            let endpoint = match self.endpoint_towards(pcscf, observer.clone()) {
                Ok(endpoint) => endpoint,
                Err(error) => {
                    silences.push(format!("cannot send to {pcscf}: {error}"));
                    continue;
                }
            };
            let mut phone = Phone::new(who.clone(), credentials.clone(), endpoint.local_addr(), rand::random());
            phone.move_to(endpoint.local_addr(), pcscf.transport);
            // This run has a port of its own, so it cannot name the contact that an earlier run bound.
            let first = if expires == 0 { phone.remove_all() } else { phone.register(expires) };
            match ims_ue::complete(&mut phone, &endpoint, pcscf, first, |_| {}).await {
                Err(silence @ Failure::NoAnswer { .. }) => silences.push(silence.to_string()),
                outcome => return Ok(Done { registration: outcome?, phone, endpoint, pcscf }),
            }
        }
        bail!(silences.join("; "))
    }

    /// Binds the local address that leads to `pcscf`, since Via and Contact must name it.
    fn endpoint_towards(&self, pcscf: Target, observer: Option<Arc<dyn Observer>>) -> io::Result<Endpoint> {
        let probe = match pcscf.addr.is_ipv4() {
            true => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
            false => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
        }?;
        probe.connect(pcscf.addr)?;
        let mut config = Config { observer, ..Config::new((probe.local_addr()?.ip(), 0).into()) };
        // RFC 3261 §17.1.2.2: a transaction lasts 64 × T1.
        config.timers.t1 = Duration::from_secs(self.timeout) / 64;
        Ok(Endpoint::bind(config)?.0)
    }
}
