//! ESP as a phone that has the keys can send it: fuzzed IP, UDP and TCP, sealed so that they pass the integrity check.
//!
//! The two low bits of the first byte choose tunnel mode and IPv6. Steps follow, separated by `|`:
//!
//! | Step | Does |
//! |---|---|
//! | `r` NEXT-HEADER BYTES | seals the bytes as they are |
//! | `u` BYTES | sends them in a sound datagram |
//! | `m` MASK | sends a request with the mask over its IP and UDP headers |
//! | `t` MASK DATA | sends a segment from the client port, with 12 bytes of mask over its numbers, flags and window |
//! | `T` MASK DATA | does the same from the server port |
//! | `c` | has the P-CSCF send a request over TCP |
//! | `w` BYTE | waits that many quarters of a second |
//! | `x` | removes the set |
//!
//! In a mask `0` changes nothing, which lets seeds be text.

#![no_main]

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::time::Duration;

use ims_esp::{Config, Esp, MEMORY_PORT, SaSet, SequenceNumbers};
use ims_fuzz::{keyed, paused, settle};
use ims_ipsec::{Associations, Mode, Port, Suite};
use ims_sip::{Message, Network, Status, Transport};

/// The cheapest. `esp_outer` covers the others.
const SUITE: Suite = Suite::ALL[7];
const MAX_STEPS: usize = 24;
const NAT_PORT: u16 = 4500;
const TCP: u8 = 6;
const UDP: u8 = 17;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| paused(run(bytes)));

async fn run(bytes: &[u8]) {
    let Some((&choice, script)) = bytes.split_first() else { return };
    let mode = if choice & 1 == 0 { Mode::Transport } else { Mode::UdpEncapsulatedTunnel };
    let [ours, theirs] = [7, 1].map(|host| match choice & 2 {
        0 => IpAddr::V4(Ipv4Addr::new(192, 0, 2, host)),
        _ => IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host.into())),
    });
    let network = Network::new();
    let config = Config { encapsulation_port: Some(NAT_PORT), client_ports: 1, ..Config::new(theirs) };
    let (esp, endpoint, mut incoming) = Esp::attach(&network, config).expect("the addresses are free");
    let progress = SequenceNumbers { inner: Some((theirs, ours)), ..SequenceNumbers::default() };
    let set = SaSet { associations: keyed::pcscf(SUITE), mode, peer: ours, progress };
    let channel = esp.install(set).expect("the SPIs are free");
    tokio::spawn(async move {
        while let Some(transaction) = incoming.next().await {
            assert_eq!((transaction.flow().channel, transaction.flow().remote.ip()), (Some(channel), ours));
            transaction.respond(transaction.request().response(Status::OK));
        }
    });

    let mut phone = Phone::new(&network, mode, ours, theirs);
    let mut transactions = Vec::new();
    for step in script.split(|&byte| byte == b'|').take(MAX_STEPS) {
        match step {
            [b'r', next_header, bytes @ ..] => phone.seal(Port::Client, *next_header, bytes),
            [b'u', payload @ ..] => phone.datagram(payload, &[]),
            [b'm', mask @ ..] => phone.datagram(&options(0), mask),
            [b't', rest @ ..] => phone.segment(Port::Client, rest),
            [b'T', rest @ ..] => phone.segment(Port::Server, rest),
            [b'c', ..] => {
                let request = Message::parse(options(1)).ok().and_then(Message::into_request);
                let flow = esp.flow(channel, Transport::Tcp);
                transactions.extend(request.zip(flow).map(|(request, flow)| endpoint.send_over(request, flow)));
            }
            [b'w', quarters, ..] => tokio::time::sleep(Duration::from_millis(250) * (*quarters).into()).await,
            [b'x', ..] => esp.remove(channel),
            _ => continue,
        }
        phone.receive().await;
    }

    // No step can have used this Call-ID.
    let id = BuildHasherDefault::<DefaultHasher>::new().hash_one(bytes);
    phone.datagram(&options(id), &[]);
    let answers = phone.receive().await.into_iter().filter_map(|bytes| Message::parse(bytes).ok()?.into_response());
    let served = answers.filter(|answer| answer.status() == Status::OK && answer.call_id() == id.to_string());
    assert_eq!(served.count(), esp.sets(), "a set serves for exactly as long as it is installed");
}

fn options(id: u64) -> Vec<u8> {
    format!(
        "OPTIONS sip:b SIP/2.0\r\nv: SIP/2.0/UDP a;branch=z9hG4bK{id}\r\nf: <sip:a>;tag=a\r\nt: <sip:b>\r\ni: {id}\r\n\
         CSeq: 1 OPTIONS\r\n\r\n"
    )
    .into()
}

/// It makes and checks packets by hand, so it shares no mistake with the data plane.
struct Phone {
    socket: ims_sip::Port,
    associations: Associations,
    mode: Mode,
    ours: Vec<u8>,
    theirs: Vec<u8>,
    pcscf: SocketAddr,
    sequence: NonZeroU32,
    /// The sequence and acknowledgement numbers that the P-CSCF expects next from each [`Port`].
    numbers: [(u32, u32); 2],
}

impl Phone {
    fn new(network: &Network, mode: Mode, ours: IpAddr, theirs: IpAddr) -> Self {
        let port = if mode == Mode::Transport { MEMORY_PORT } else { NAT_PORT };
        let octets = |address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        Self {
            socket: network.bind((ours, port).into()).expect("the address is free"),
            associations: keyed::phone(SUITE),
            mode,
            ours: octets(ours),
            theirs: octets(theirs),
            pcscf: (theirs, port).into(),
            sequence: NonZeroU32::MIN,
            numbers: [(0, 0); 2],
        }
    }

    fn datagram(&mut self, payload: &[u8], mask: &[u8]) {
        let (from, to) = self.associations.ports(Port::Client);
        let header = [from, to, 8 + payload.len() as u16, 0].map(u16::to_be_bytes);
        self.send(Port::Client, UDP, [header.as_flattened(), payload].concat(), mask);
    }

    /// Without its mask it is the ACK that the P-CSCF expects. A longer header takes its options from the data.
    fn segment(&mut self, port: Port, step: &[u8]) {
        let (mask, data) = step.split_at(step.len().min(12));
        let ((from, to), (sequence, acknowledged)) = (self.associations.ports(port), self.numbers[port as usize]);
        let header = [u32::from(from) << 16 | u32::from(to), sequence, acknowledged, 0x5010_1000, 0];
        let mut segment = [header.map(u32::to_be_bytes).as_flattened(), data].concat();
        apply(mask, &mut segment[4..]);
        self.send(port, TCP, segment, &[]);
    }

    fn send(&mut self, port: Port, protocol: u8, mut bytes: Vec<u8>, mask: &[u8]) {
        let addresses = [&self.ours[..], &self.theirs].concat();
        let sum = transport_checksum(&addresses, protocol, &bytes);
        let at = if protocol == TCP { 16 } else { 6 };
        bytes[at..at + 2].copy_from_slice(&(if sum == 0 { u16::MAX } else { sum }).to_be_bytes());

        let (next_header, header) = match (self.mode, self.pcscf) {
            (Mode::Transport, _) => (protocol, Vec::new()),
            (_, SocketAddr::V4(_)) => {
                let [high, low] = (20 + bytes.len() as u16).to_be_bytes();
                (4, [&[0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0], &addresses[..]].concat())
            }
            (_, SocketAddr::V6(_)) => {
                let [high, low] = (bytes.len() as u16).to_be_bytes();
                (41, [&[0x60, 0, 0, 0, high, low, protocol, 64], &addresses[..]].concat())
            }
        };
        let mut packet = [header, bytes].concat();
        apply(mask, &mut packet);
        if next_header == 4 {
            let sum = checksum(&packet[..packet.len().min(usize::from(packet[0] & 0xf) * 4)]);
            packet[10..12].copy_from_slice(&sum.to_be_bytes());
        }
        self.seal(port, next_header, &packet);
    }

    fn seal(&mut self, port: Port, next_header: u8, payload: &[u8]) {
        let mut packet = Vec::new();
        self.associations.seal(port, self.sequence, next_header, payload, &mut packet).expect("the input fits");
        self.sequence = self.sequence.saturating_add(1);
        self.socket.send_to(packet, self.pcscf);
    }

    /// Checks all that the P-CSCF has sent, and gives the payloads of its datagrams.
    async fn receive(&mut self) -> Vec<Vec<u8>> {
        settle().await;
        let mut payloads = Vec::new();
        while let Some(datagram) = self.socket.try_recv() {
            let mut packet = datagram.bytes.to_vec();
            let opened = self.associations.open(&mut packet).expect("the packet is authentic, and its number new");
            let (inner, direct) = (opened.payload, [&self.theirs[..], &self.ours].concat());
            let (addresses, protocol, bytes) = match opened.next_header {
                4 => (&inner[12..20], inner[9], &inner[20..]),
                41 => (&inner[8..40], inner[6], &inner[40..]),
                protocol => (&direct[..], protocol, inner),
            };
            assert_eq!(transport_checksum(addresses, protocol, bytes), 0);
            let word = |at: usize| u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]]);
            assert_eq!((word(0) as u16, (word(0) >> 16) as u16), self.associations.ports(opened.port));
            if protocol == TCP {
                let syn_and_fin = (bytes[13] & 3).count_ones();
                let length = bytes.len() as u32 - u32::from(bytes[12] >> 4) * 4 + syn_and_fin;
                self.numbers[opened.port as usize] = (word(8), word(4).wrapping_add(length));
            } else {
                payloads.push(bytes[8..].to_vec());
            }
        }
        payloads
    }
}

fn apply(mask: &[u8], bytes: &mut [u8]) {
    bytes.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask ^ b'0');
}

fn transport_checksum(addresses: &[u8], protocol: u8, bytes: &[u8]) -> u16 {
    checksum(&[addresses, &[0, protocol], &(bytes.len() as u16).to_be_bytes(), bytes].concat())
}

/// RFC 1071.
fn checksum(bytes: &[u8]) -> u16 {
    let sum: u32 = bytes.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0))).sum();
    let folded = (sum & 0xffff) + (sum >> 16);
    !((folded & 0xffff) + (folded >> 16)) as u16
}
