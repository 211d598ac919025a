//! What an operator can set of IPsec, and the packet layer's configuration that follows from it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use clap::value_parser;
use ims_cscf::{Cscf, Side};
use ims_esp::Discard;
use ims_ipsec::{Policy, Suite};
use ims_runtime::metrics;
use ims_sip::{Endpoint, Timers};

use super::sa_sets::MAX_SETS;

/// TS 24.229 table 7.7.1, for a P-CSCF towards a UE on a radio access.
const HANDSET_TIMERS: Timers =
    Timers { t1: Duration::from_secs(2), t2: Duration::from_secs(16), t4: Duration::from_secs(17) };

#[derive(Clone, Debug, clap::Args)]
#[group(id = "ipsec-settings")]
#[command(next_help_heading = "IPsec")]
pub struct IpsecSettings {
    /// Protect handsets with IPsec; needs CAP_NET_RAW
    #[arg(long)]
    pub ipsec: bool,

    /// Whether a phone with a SIM may register without IPsec
    #[arg(long, value_name = "POLICY", default_value = "optional")]
    pub sec_agree: SecAgree,

    /// The allowed pairs of algorithms, best first, such as hmac-sha-1-96/aes-cbc [default: all]
    #[arg(long, value_name = "ALG/EALG", value_delimiter = ',')]
    pub ipsec_algorithms: Vec<Suite>,

    /// Our address for ESP, one of each family [default: that of --sip]
    #[arg(long, value_name = "IP", value_delimiter = ',')]
    pub ipsec_address: Vec<IpAddr>,

    /// The first of the five protected ports that all phones share; one that is taken is skipped
    #[arg(long, value_name = "PORT", default_value_t = 5062)]
    pub ipsec_port: u16,

    /// Take ESP in UDP at this port, from phones behind NAT, which expect 4500 [default: off]
    #[arg(long, value_name = "PORT")]
    pub ipsec_nat_port: Option<u16>,

    /// Phones that have security associations; the next gets 503
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1..))]
    pub max_protected_phones: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum SecAgree {
    /// Such a phone is known by its address, and challenged on every REGISTER
    Optional,
    /// Answer 421
    Required,
}

#[derive(Debug, thiserror::Error)]
pub enum BadIpsecSettings {
    #[error("--sec-agree=required would refuse every phone with a SIM: give --ipsec too")]
    RequiredButOff,
    #[error("ESP needs to know its own address, and --sip names none: give --ipsec-address")]
    NoAddress,
    #[error("--ipsec-address takes one IPv4 address and one IPv6 address at most")]
    TwoOfAFamily,
}

impl IpsecSettings {
    /// `None` if IPsec is off. `plain` is where phones send their first REGISTER.
    pub fn esp_config(&self, cscf: &Cscf, plain: &Endpoint) -> Result<Option<ims_esp::Config>, BadIpsecSettings> {
        let addresses = self.addresses(plain.local_addr().ip())?;
        let Some(&first) = addresses.first() else { return Ok(None) };
        let counter = |reason: Discard| cscf.context.metrics.series(metrics::ESP_DROPPED, [reason.as_str()]);
        let counters = Discard::ALL.map(|reason| (reason, counter(reason)));
        let on_drop = move |reason: Discard, source: IpAddr| {
            tracing::debug!(%source, reason = reason.as_str(), "dropped a packet");
            if let Some((_, counter)) = counters.iter().find(|(counted, _)| *counted == reason) {
                counter.inc();
            }
        };
        let mut sip = cscf.endpoint_config(Side::Access, (first, self.ipsec_port).into(), None);
        // Only a phone with keys can connect, and handsets keep their connections.
        sip.limits.connections = sip.limits.connections.max(2 * self.max_protected_phones as usize);
        // An idle handset must be paged before it sees the SYN.
        sip.limits.connect_time = Duration::from_secs(10);
        sip.limits.fallback_time = 2 * HANDSET_TIMERS.t1;
        // The core gives up on a request after its own 64*T1. Waiting four times as long for an unreachable handset
        // would only delay the caller, the callee's other devices and call forwarding.
        sip.limits.response_time = sip.timers.transaction();
        sip.timers = HANDSET_TIMERS;
        Ok(Some(ims_esp::Config {
            addresses,
            first_port: self.ipsec_port,
            client_ports: MAX_SETS,
            transport_mode: true,
            encapsulation_port: self.ipsec_nat_port,
            sip,
            on_drop: Some(Arc::new(on_drop)),
        }))
    }

    /// Empty if IPsec is off.
    pub fn addresses(&self, sip: IpAddr) -> Result<Vec<IpAddr>, BadIpsecSettings> {
        let addresses = if self.ipsec_address.is_empty() { vec![sip] } else { self.ipsec_address.clone() };
        let ipv4 = addresses.iter().filter(|ip| ip.is_ipv4()).count();
        match self.ipsec {
            false if self.sec_agree == SecAgree::Required => Err(BadIpsecSettings::RequiredButOff),
            false => Ok(Vec::new()),
            true if addresses.iter().any(IpAddr::is_unspecified) => Err(BadIpsecSettings::NoAddress),
            true if ipv4 > 1 || addresses.len() - ipv4 > 1 => Err(BadIpsecSettings::TwoOfAFamily),
            true => Ok(addresses),
        }
    }

    pub(super) fn policy(&self) -> Policy {
        Policy::new(self.ipsec_algorithms.iter().copied()).unwrap_or_default()
    }
}
