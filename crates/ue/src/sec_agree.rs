//! The phone's side of the security agreement: what it offers, and what it takes from a 401
//! (RFC 3329, TS 33.203 §7.2 and Annex M).

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::time::{Duration, Instant};

use ims_auth::{Ck, Ik};
use ims_ipsec::{Endpoint, Mode, Offer, Policy, SecurityList, Spi};
use ims_sip::{HeaderName, Headers, Response};

use crate::sets::Sets;
use crate::{Agreement, Way};

const SECURITY_CLIENT: HeaderName = HeaderName::new("Security-Client");
const SECURITY_SERVER: HeaderName = HeaderName::new("Security-Server");
const SECURITY_VERIFY: HeaderName = HeaderName::new("Security-Verify");
const P_ACCESS_NETWORK_INFO: HeaderName = HeaderName::new("P-Access-Network-Info");

/// A cell of the test network 001-01.
const ACCESS_NETWORK: &str = "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010000001";

/// The SPIs that one phone takes turns with.
pub(crate) const SPI_BLOCK: u32 = 64;
/// RFC 4303 §2.1 reserves those below.
pub(crate) const FIRST_SPI: u32 = 256;

/// What a phone has to make security associations with.
#[derive(Clone, Debug)]
pub(crate) struct Protection {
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
    pub protection: Protection,
    pub sets: Sets,
    /// Counts the offers. The latest is the one in Security-Client.
    spi_turn: u32,
    port_turn: usize,
}

impl SecAgree {
    pub fn new(protection: Protection, now: Instant, transaction: Duration) -> Self {
        Self { protection, sets: Sets::new(now, transaction), spi_turn: 0, port_turn: 0 }
    }

    /// Gives up the attempt under way, and moves to SPIs and a client port that no set has.
    pub fn offer_afresh(&mut self) {
        self.sets.drop_temporary();
        for _ in 0..SPI_BLOCK / 2 {
            self.spi_turn = (self.spi_turn + 2) % SPI_BLOCK;
            if self.sets.iter().all(|set| set.agreement.local.spi_c != self.offered().spi_c) {
                break;
            }
        }
        for _ in 0..self.protection.client_ports.len() {
            self.port_turn = (self.port_turn + 1) % self.protection.client_ports.len();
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
        let seen_as = via.received().or(via.ip()).unwrap_or(self.protection.address);
        let Offer { suite, mode, endpoint: peer, .. } = self.choose(&list, seen_as != self.protection.address)?;
        let address = (mode == Mode::UdpEncapsulatedTunnel).then_some(seen_as);
        let agreement = Agreement { suite, mode, local: self.offered(), peer, ck, ik, address };
        agreement.associations().map_err(in_security_server)?;
        self.sets.add_temporary(agreement, written.join(", "));
        Ok(())
    }

    /// What the next REGISTER goes over.
    pub fn register_way(&self) -> Way {
        let existing = [Way::Temporary, Way::Established].into_iter().find(|way| self.sets.get(*way).is_some());
        existing.unwrap_or(Way::Unprotected)
    }

    pub fn add_security_client(&self, headers: &mut Headers) {
        headers.append(SECURITY_CLIENT, self.protection.policy.security_client(self.offered(), self.protection.modes));
    }

    /// What every request carries (RFC 3329 §2.3.1). The cell is told only under protection (TS 24.229 §5.1.1.2.1).
    pub fn add_headers(&self, headers: &mut Headers, way: Way) {
        headers.append(HeaderName::REQUIRE, "sec-agree");
        headers.append(HeaderName::PROXY_REQUIRE, "sec-agree");
        if let Some(set) = self.sets.get(way) {
            headers.append(SECURITY_VERIFY, &set.verify);
            headers.append(P_ACCESS_NETWORK_INFO, ACCESS_NETWORK);
        }
    }

    fn offered(&self) -> Endpoint {
        let Protection { server_port, client_ports, first_spi, .. } = &self.protection;
        let spi = |offset| Spi::new(first_spi + self.spi_turn + offset).expect("the block starts above 0");
        Endpoint { spi_c: spi(0), spi_s: spi(1), port_c: client_ports[self.port_turn], port_s: *server_port }
    }

    /// The mode that suits the path comes first. The other is taken if the P-CSCF lists nothing else.
    fn choose(&self, list: &SecurityList, behind_nat: bool) -> Result<Offer, String> {
        let Protection { policy, modes, .. } = &self.protection;
        let suited = if behind_nat { Mode::UdpEncapsulatedTunnel } else { Mode::Transport };
        let first = modes.iter().copied().find(|mode| *mode == suited).unwrap_or(modes[0]);
        let other = || modes.iter().find_map(|mode| policy.choose_as_client(list, *mode).ok());
        policy.choose_as_client(list, first).or_else(|cause| other().ok_or_else(|| in_security_server(cause)))
    }
}

fn in_security_server(cause: impl std::fmt::Display) -> String {
    format!("in Security-Server, {cause}")
}
