//! Opening the P-CSCF's access endpoints: plain, TLS and IPsec.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use clap::Args;
use ims_cscf::{Cscf, Listener, Side};
use ims_esp::Esp;
use ims_pcscf::{Access, IpsecSettings};
use ims_runtime::tls::ServerTls;
use ims_sip::{Endpoint, HostPort};

use crate::process::Process;
use crate::settings::address;

const TLS_PORT: u16 = 5061;

#[derive(Args, Clone)]
#[group(id = "tls-settings")]
#[command(next_help_heading = "TLS")]
pub struct Tls {
    /// Serve phones over TLS, with tls.crt and tls.key from this directory; they are read again when they change
    #[arg(long, value_name = "DIR")]
    tls_certificate: Option<PathBuf>,
    /// Where phones reach it by TLS [default: port 5061 beside --sip, or a free port if --sip picks one]
    #[arg(long, value_name = "ADDR", value_parser = address)]
    tls_sip: Option<SocketAddr>,
    /// The address that phones know for TLS, if it is not that one [default: the host of --advertise]
    #[arg(long, value_name = "HOST[:PORT]")]
    tls_advertise: Option<HostPort>,
}

impl Tls {
    pub fn certificate(&self) -> Result<Option<ServerTls>> {
        self.tls_certificate.as_ref().map(ServerTls::open).transpose().context("--tls-certificate")
    }

    /// `None` if TLS is off. `sip` is the plain address as it was given.
    pub fn address(&self, sip: SocketAddr) -> Result<Option<SocketAddr>> {
        ensure!(self.tls_certificate.is_some() || self.tls_sip.is_none(), "--tls-sip needs --tls-certificate");
        let beside = SocketAddr::new(sip.ip(), if sip.port() == 0 { 0 } else { TLS_PORT });
        Ok(self.tls_certificate.as_ref().map(|_| self.tls_sip.unwrap_or(beside)))
    }
}

/// The address for UDP and TCP as it was given, and its listener.
pub struct Plain<'a> {
    pub sip: SocketAddr,
    pub advertise: Option<&'a HostPort>,
    pub listener: Listener,
}

impl Process {
    /// Opens the TLS and IPsec endpoints that the settings ask for.
    pub fn open_access(&mut self, cscf: &Cscf, plain: Plain<'_>, tls: &Tls, ipsec: &IpsecSettings) -> Result<Access> {
        let mut access = Access::from(plain.listener);
        if let Some((bind, certificate)) = tls.address(plain.sip)?.zip(tls.certificate()?) {
            let advertised = tls.tls_advertise.clone().or_else(|| plain.advertise?.host().parse().ok());
            let listener =
                Endpoint::bind_tls(cscf.endpoint_config(Side::Access, bind, advertised), certificate.config());
            access.tls = Some(self.adopt(listener.with_context(|| format!("cannot listen for TLS on {bind}"))?));
        }
        if let Some(config) = ipsec.esp_config(cscf, &access.plain.0)? {
            let (esp, endpoint, incoming) = Esp::bind(config).context("--ipsec")?;
            access.ipsec = Some((esp, self.adopt((endpoint, incoming))));
        }
        Ok(access)
    }
}
