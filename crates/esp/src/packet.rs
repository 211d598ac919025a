//! What is inside ESP: a UDP datagram or a TCP segment, behind an IP header in tunnel mode (RFC 4303 §3.1).

use std::net::IpAddr;

use smoltcp::wire::checksum;

use crate::Discard;

const IP_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
/// The next header of a dummy packet (RFC 4303 §2.6).
pub(crate) const NO_NEXT_HEADER: u8 = 59;
pub(crate) const IPV4_HEADER: usize = 20;
const IPV6_HEADER: usize = 40;
pub(crate) const UDP_HEADER: usize = 8;
pub(crate) const TCP_HEADER: usize = 20;
const HOP_LIMIT: u8 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Tcp = 6,
    Udp = 17,
}

impl Protocol {
    fn from_number(number: u8) -> Option<Self> {
        [Self::Tcp, Self::Udp].into_iter().find(|protocol| *protocol as u8 == number)
    }

    fn checksum_at(self) -> usize {
        match self {
            Self::Tcp => 16,
            Self::Udp => 6,
        }
    }
}

/// The addresses that a checksum covers. Both are of one family.
#[derive(Clone, Copy)]
pub(crate) struct Path {
    pub(crate) from: IpAddr,
    pub(crate) to: IpAddr,
}

/// A whole datagram or segment, from its header on, whose checksum is right.
pub(crate) struct Segment<'a> {
    pub(crate) protocol: Protocol,
    pub(crate) bytes: &'a [u8],
}

impl<'a> Segment<'a> {
    pub(crate) fn parse(path: Path, next_header: u8, bytes: &'a [u8]) -> Result<Self, Discard> {
        let protocol = Protocol::from_number(next_header).ok_or(Discard::Malformed)?;
        let (bytes, header) = match protocol {
            // Bytes after the stated length are traffic flow confidentiality padding (RFC 4303 §2.7).
            Protocol::Udp => (bytes.get(..word(bytes, 4)?.into()).ok_or(Discard::Malformed)?, UDP_HEADER),
            Protocol::Tcp => (bytes, usize::from(word(bytes, 12)? >> 12) * 4),
        };
        if bytes.len() < header || (protocol == Protocol::Tcp && header < TCP_HEADER) {
            return Err(Discard::Malformed);
        }
        // The UDP checksum is optional over IPv4 (RFC 768), but not over IPv6 (RFC 8200 §8.1).
        let absent = protocol == Protocol::Udp && path.from.is_ipv4() && word(bytes, protocol.checksum_at())? == 0;
        if absent || sum(path, protocol, bytes) == u16::MAX {
            Ok(Self { protocol, bytes })
        } else {
            Err(Discard::Malformed)
        }
    }

    /// Source, then destination.
    pub(crate) fn ports(&self) -> Result<(u16, u16), Discard> {
        Ok((word(self.bytes, 0)?, word(self.bytes, 2)?))
    }
}

/// A datagram whose ports and checksum are left to [`address`].
pub(crate) fn datagram(payload: &[u8]) -> Option<Vec<u8>> {
    let length = u16::try_from(payload.len() + UDP_HEADER).ok()?;
    Some([&[0; 4][..], &length.to_be_bytes(), &[0; 2], payload].concat())
}

/// A whole UDP datagram (RFC 768), for a caller that seals its own ESP packets. `None` if `payload` is too long.
pub fn udp_datagram(from: IpAddr, to: IpAddr, ports: (u16, u16), payload: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = datagram(payload)?;
    address(Path { from, to }, ports, Protocol::Udp, &mut bytes);
    Some(bytes)
}

/// Fills in the ports and the checksum of one of our own datagrams or segments.
pub(crate) fn address(path: Path, (from, to): (u16, u16), protocol: Protocol, bytes: &mut [u8]) {
    let at = protocol.checksum_at();
    bytes[..2].copy_from_slice(&from.to_be_bytes());
    bytes[2..4].copy_from_slice(&to.to_be_bytes());
    bytes[at..at + 2].fill(0);
    let checksum = match !sum(path, protocol, bytes) {
        // In UDP, 0 means no checksum, so all ones are sent instead (RFC 768).
        0 if protocol == Protocol::Udp => u16::MAX,
        checksum => checksum,
    };
    bytes[at..at + 2].copy_from_slice(&checksum.to_be_bytes());
}

/// Puts an IP header before `bytes`, and gives the next header that says so. `None` if they do not fit.
pub(crate) fn wrap(path: Path, protocol: Protocol, bytes: &[u8]) -> Option<(u8, Vec<u8>)> {
    match (path.from, path.to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let [high, low] = u16::try_from(IPV4_HEADER + bytes.len()).ok()?.to_be_bytes();
            // With "don't fragment" the identification may stay 0 (RFC 6864 §4.1). Only the outer packet is fragmented.
            let fixed = [0x45, 0, high, low, 0, 0, 0x40, 0, HOP_LIMIT, protocol as u8, 0, 0];
            let mut packet = [&fixed[..], &from.octets(), &to.octets(), bytes].concat();
            let checksum = !checksum::data(&packet[..IPV4_HEADER]);
            packet[10..12].copy_from_slice(&checksum.to_be_bytes());
            Some((IP_IN_IP, packet))
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let [high, low] = u16::try_from(bytes.len()).ok()?.to_be_bytes();
            let fixed = [0x60, 0, 0, 0, high, low, protocol as u8, HOP_LIMIT];
            Some((IPV6_IN_IP, [&fixed[..], &from.octets(), &to.octets(), bytes].concat()))
        }
        _ => None,
    }
}

/// The addresses, the protocol and the payload of a tunnelled packet.
///
/// A fragment is refused, since an association that names ports cannot check it (RFC 4301 §7).
pub(crate) fn unwrap(next_header: u8, packet: &[u8]) -> Result<(Path, u8, &[u8]), Discard> {
    let part = |range| packet.get(range).ok_or(Discard::Malformed);
    let [first] = array(packet, 0)?;
    match (next_header, first >> 4) {
        (IP_IN_IP, 4) => {
            let header = usize::from(first & 0xf) * 4;
            let is_fragment = word(packet, 6)? & 0x3fff != 0;
            if header < IPV4_HEADER || is_fragment || checksum::data(part(0..header)?) != u16::MAX {
                return Err(Discard::Malformed);
            }
            let path = Path { from: array::<4>(packet, 12)?.into(), to: array::<4>(packet, 16)?.into() };
            Ok((path, packet[9], part(header..word(packet, 2)?.into())?))
        }
        (IPV6_IN_IP, 6) => {
            let path = Path { from: array::<16>(packet, 8)?.into(), to: array::<16>(packet, 24)?.into() };
            Ok((path, packet[6], part(IPV6_HEADER..IPV6_HEADER + usize::from(word(packet, 4)?))?))
        }
        _ => Err(Discard::Malformed),
    }
}

/// The one's complement sum of the pseudo-header and `bytes`.
fn sum(path: Path, protocol: Protocol, bytes: &[u8]) -> u16 {
    let of = |address| match address {
        IpAddr::V4(address) => checksum::data(&address.octets()),
        IpAddr::V6(address) => checksum::data(&address.octets()),
    };
    checksum::combine(&[of(path.from), of(path.to), protocol as u16, bytes.len() as u16, checksum::data(bytes)])
}

fn array<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N], Discard> {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or(Discard::Malformed)
}

fn word(bytes: &[u8], at: usize) -> Result<u16, Discard> {
    array(bytes, at).map(u16::from_be_bytes)
}
