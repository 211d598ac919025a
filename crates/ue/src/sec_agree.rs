//! sec-agree in the phone: the Security-Client that it offers, and the Security-Server that it reads from a 401
//! (RFC 3329, TS 33.203 §7.2 and Annex M).

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::time::{Duration, Instant};

use ims_auth::{Ck, Ik};
use ims_ipsec::{Mode, Offer, Policy, SaEndpoint, SecurityList, Spi};
use ims_sip::{HeaderName, Headers, Response};

use crate::sa_sets::SaSets;
use crate::{Agreement, Protection};

const SECURITY_CLIENT: HeaderName = HeaderName::new("Security-Client");
const SECURITY_SERVER: HeaderName = HeaderName::new("Security-Server");
const SECURITY_VERIFY: HeaderName = HeaderName::new("Security-Verify");
const P_ACCESS_NETWORK_INFO: HeaderName = HeaderName::new("P-Access-Network-Info");

/// A cell of the test network 001-01.
const ACCESS_NETWORK: &str = "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010000001";

/// How many SPIs one phone rotates through.
pub(crate) const SPI_BLOCK: u32 = 64;
/// RFC 4303 §2.1 reserves those below.
pub(crate) const FIRST_SPI: u32 = 256;

/// The algorithms, ports and SPIs from which a phone makes its security associations.
#[derive(Clone, Debug)]
pub(crate) struct IpsecConfig {
    pub policy: Policy,
    pub modes: &'static [Mode],
    pub address: IpAddr,
    /// It never changes, because it is in the contact (TS 33.203 §7.1).
    pub server_port: NonZeroU16,
    /// At least one.
    pub client_ports: Vec<NonZeroU16>,
    /// The start of its block, from [`FIRST_SPI`] up.
    pub first_spi: u32,
}

#[derive(Debug)]
pub(crate) struct SecAgree {
    pub config: IpsecConfig,
    pub sets: SaSets,
    /// The offset of the SPIs, and the index of the client port, in the current Security-Client.
    spi_offset: u32,
    port_index: usize,
}

impl SecAgree {
    pub fn new(config: IpsecConfig, now: Instant, transaction: Duration) -> Self {
        Self { config, sets: SaSets::new(now, transaction), spi_offset: 0, port_index: 0 }
    }

    /// Drops the temporary SA set, and chooses SPIs and a client port that no SA set uses.
    pub fn renew_offer(&mut self) {
        self.sets.drop_temporary();
        for _ in 0..SPI_BLOCK / 2 {
            self.spi_offset = (self.spi_offset + 2) % SPI_BLOCK;
            if self.sets.iter().all(|set| set.agreement.local.spi_c != self.offered().spi_c) {
                break;
            }
        }
        for _ in 0..self.config.client_ports.len() {
            self.port_index = (self.port_index + 1) % self.config.client_ports.len();
            if self.sets.iter().all(|set| set.agreement.local.port_c != self.offered().port_c) {
                break;
            }
        }
    }

    /// Sets up the temporary set for a valid challenge, or says why the 401 does not allow one.
    pub fn agree(&mut self, response: &Response, ck: Ck, ik: Ik) -> Result<(), String> {
        let written: Vec<&str> = response.headers().all(SECURITY_SERVER).collect();
        if written.is_empty() {
            return Err("it has no Security-Server".to_owned());
        }
        let list = SecurityList::parse(written.iter().copied()).map_err(in_security_server)?;
        let via = response.top_via();
        let seen_as = via.received().or(via.ip()).unwrap_or(self.config.address);
        let Offer { suite, mode, endpoint: peer, .. } = self.choose(&list, seen_as != self.config.address)?;
        let address = (mode == Mode::UdpEncapsulatedTunnel).then_some(seen_as);
        let agreement = Agreement { suite, mode, local: self.offered(), peer, ck, ik, address };
        agreement.associations().map_err(in_security_server)?;
        self.sets.add_temporary(agreement, written.join(", "));
        Ok(())
    }

    /// The protection of the next REGISTER.
    pub fn register_protection(&self) -> Protection {
        let exists = |protection: &Protection| self.sets.get(*protection).is_some();
        [Protection::Temporary, Protection::Established].into_iter().find(exists).unwrap_or(Protection::Unprotected)
    }

    pub fn add_security_client(&self, headers: &mut Headers) {
        headers.append(SECURITY_CLIENT, self.config.policy.security_client(self.offered(), self.config.modes));
    }

    /// Adds the headers of every request (RFC 3329 §2.3.1). Only a protected one names the cell (TS 24.229 §5.1.1.2.1).
    pub fn add_headers(&self, headers: &mut Headers, protection: Protection) {
        headers.append(HeaderName::REQUIRE, "sec-agree");
        headers.append(HeaderName::PROXY_REQUIRE, "sec-agree");
        if let Some(set) = self.sets.get(protection) {
            headers.append(SECURITY_VERIFY, &set.verify);
            headers.append(P_ACCESS_NETWORK_INFO, ACCESS_NETWORK);
        }
    }

    fn offered(&self) -> SaEndpoint {
        let IpsecConfig { server_port, client_ports, first_spi, .. } = &self.config;
        let spi = |offset| Spi::new(first_spi + self.spi_offset + offset).expect("the block starts above 0");
        SaEndpoint { spi_c: spi(0), spi_s: spi(1), port_c: client_ports[self.port_index], port_s: *server_port }
    }

    /// The mode that suits the path comes first. The other is taken if the P-CSCF lists nothing else.
    fn choose(&self, list: &SecurityList, behind_nat: bool) -> Result<Offer, String> {
        let IpsecConfig { policy, modes, .. } = &self.config;
        let suited = if behind_nat { Mode::UdpEncapsulatedTunnel } else { Mode::Transport };
        let first = modes.iter().copied().find(|mode| *mode == suited).unwrap_or(modes[0]);
        let other = || modes.iter().find_map(|mode| policy.choose_as_client(list, *mode).ok());
        policy.choose_as_client(list, first).or_else(|cause| other().ok_or_else(|| in_security_server(cause)))
    }
}

fn in_security_server(cause: impl std::fmt::Display) -> String {
    format!("in Security-Server, {cause}")
}
