//! One phone of a load: its address and ports, and its end of ESP.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::{NonZeroU16, NonZeroU32};
use std::time::Instant;

use ims_esp::udp_datagram;
use ims_ipsec::{Associations, Mode, Port, spi_of};

use super::{Plan, Subscribers};
use crate::sa_sets::SaSetId;
use crate::sec_agree::{FIRST_SPI, IpsecConfig, SPI_BLOCK};
use crate::{Phone, Protection};

const PROTOCOL_UDP: u8 = 17;
const UDP_HEADER: usize = 8;
/// A server port and two client ports. They exist only inside ESP, so the kernel holds none of them.
const PORTS_EACH: u32 = 3;
const FIRST_PORT: u32 = 10_000;
const PHONES_PER_ADDRESS: u32 = (u16::MAX as u32 - FIRST_PORT) / PORTS_EACH;

pub(super) struct Member {
    pub phone: Phone,
    pub address: IpAddr,
    /// Its protected server port, with IPsec.
    pub server_port: u16,
    sets: Vec<InstalledSet>,
}

struct InstalledSet {
    id: SaSetId,
    associations: Associations,
    sent: u32,
}

impl Member {
    pub fn new(index: u32, plan: &Plan, subscribers: &Subscribers, udp_port: u16, now: Instant) -> Self {
        let address = nth_address(plan.source, index % plan.sources).expect("the last address was checked");
        let (identity, credentials) = subscribers(index);
        let seed = plan.seed.wrapping_add(index.into());
        let mut phone = Phone::new(identity, credentials, SocketAddr::new(address, udp_port), seed);
        let port = |offset| {
            let number = FIRST_PORT + index / plan.sources % PHONES_PER_ADDRESS * PORTS_EACH + offset;
            u16::try_from(number).ok().and_then(NonZeroU16::new).expect("the ports of an address fit")
        };
        if let Some(policy) = &plan.ipsec {
            let config = IpsecConfig {
                policy: policy.clone(),
                modes: &[Mode::Transport],
                address,
                server_port: port(0),
                client_ports: vec![port(1), port(2)],
                first_spi: FIRST_SPI + index * SPI_BLOCK,
            };
            phone.protect(config, now, plan.timers.transaction());
        }
        Self { phone, address, server_port: port(0).get(), sets: Vec::new() }
    }

    /// The number of the phone whose SPI an ESP packet has.
    pub fn addressed_by(packet: &[u8]) -> Option<u32> {
        Some(spi_of(packet).ok()?.get().checked_sub(FIRST_SPI)? / SPI_BLOCK)
    }

    /// The ESP packet that takes `message` to the P-CSCF's server port. `None` if the phone has no such set.
    pub fn seal(&mut self, protection: Protection, message: &[u8], pcscf: IpAddr) -> Option<Vec<u8>> {
        let sets = self.phone.sets()?;
        let set = sets.get(protection)?;
        self.sets.retain(|sa| sets.iter().any(|set| set.id == sa.id));
        if self.sets.iter().all(|sa| sa.id != set.id) {
            self.sets.reserve_exact(1);
            self.sets.push(InstalledSet { id: set.id, associations: set.agreement.associations().ok()?, sent: 0 });
        }
        let sa = self.sets.iter_mut().find(|sa| sa.id == set.id)?;
        sa.sent = sa.sent.checked_add(1)?;
        let datagram = udp_datagram(self.address, pcscf, sa.associations.ports(Port::Client), message)?;
        let mut packet = Vec::with_capacity(sa.associations.sealed_len(datagram.len()));
        sa.associations.seal(Port::Client, NonZeroU32::new(sa.sent)?, PROTOCOL_UDP, &datagram, &mut packet).ok()?;
        Some(packet)
    }

    /// The message in an authentic packet that has the ports of its association.
    pub fn open<'a>(&mut self, packet: &'a mut [u8]) -> Option<&'a [u8]> {
        let spi = spi_of(packet).ok()?;
        let receives = |sa: &&mut InstalledSet| {
            let local = sa.associations.local();
            spi == local.spi_c || spi == local.spi_s
        };
        let sa = self.sets.iter_mut().find(receives)?;
        let opened = sa.associations.open(packet).ok().filter(|opened| opened.next_header == PROTOCOL_UDP)?;
        let header = opened.payload.first_chunk::<UDP_HEADER>()?;
        let [from, to, length] = [0, 2, 4].map(|at| u16::from_be_bytes([header[at], header[at + 1]]));
        let message = opened
            .payload
            .get(UDP_HEADER..length.into())
            .filter(|_| sa.associations.ports(opened.port) == (to, from))?;
        self.phone.on_received(Some(sa.id));
        Some(message)
    }
}

pub(super) fn nth_address(first: IpAddr, n: u32) -> Option<IpAddr> {
    Some(match first {
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits().checked_add(n)?).into(),
        IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits().checked_add(n.into())?).into(),
    })
}
