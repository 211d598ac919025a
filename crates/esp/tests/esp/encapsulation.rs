//! Tunnel mode in UDP, for a phone behind NAT (RFC 3948, TS 33.203 Annex M).

use std::net::{IpAddr, SocketAddr};

use ims_esp::{Config, Discard, SaSet, SequenceNumbers};
use ims_ipsec::{Mode, Port};
use ims_sip::{Network, TransactionError, Transport};

use crate::support::*;

pub const NAT_PORT: u16 = 4500;
const TUNNEL: Mode = Mode::UdpEncapsulatedTunnel;
const PUBLIC: [u8; 4] = [198, 51, 100, 7];
const BORDER: [u8; 4] = [203, 0, 113, 1];

/// An IPv4 packet with a request.
pub fn tunnelled(from: [u8; 4], to: [u8; 4], call_id: u32) -> Vec<u8> {
    let udp = datagram(PHONE_CLIENT, PCSCF_SERVER, &options(call_id));
    let [high, low] = (20 + udp.len() as u16).to_be_bytes();
    with_checksum([&[0x45, 0, high, low, 0, 0, 0, 0, 64, UDP, 0, 0], &from[..], &to, &udp].concat())
}

fn with_checksum(mut packet: Vec<u8>) -> Vec<u8> {
    packet[10..12].fill(0);
    let sum = checksum(&packet[..20]);
    packet[10..12].copy_from_slice(&sum.to_be_bytes());
    packet
}

fn pcscf_at(network: &Network, address: IpAddr, peer: IpAddr) -> End {
    let config = Config { encapsulation_port: Some(NAT_PORT), ..Config::new(address) };
    End::new(network, config, SaSet { mode: TUNNEL, ..set(associations(SUITE, 0).1, peer) })
}

fn phone_at(network: &Network, private: IpAddr, public: IpAddr, pcscf: IpAddr) -> End {
    let config = Config { transport_mode: false, encapsulation_port: Some(0), ..Config::new(private) };
    let progress =
        SequenceNumbers { outer_port: Some(NAT_PORT), inner: Some((public, pcscf)), ..SequenceNumbers::default() };
    End::new(network, config, SaSet { mode: TUNNEL, progress, ..set(associations(SUITE, 0).0, pcscf) })
}

fn by_hand(network: &Network, port: u16) -> ByHand {
    let port = network.bind((PHONE, port).into()).unwrap();
    ByHand { port, associations: associations(SUITE, 0).0, to: (PCSCF, NAT_PORT).into() }
}

#[tokio::test(start_paused = true)]
async fn udp_and_tcp_pass_a_nat_and_follow_it_to_another_port() {
    for addresses in [["10.0.0.2", "198.51.100.7", "203.0.113.1"], ["fd00::2", "2001:db8::7", "2001:db8::1"]] {
        let [private, public, border] = addresses.map(|text| text.parse::<IpAddr>().unwrap());
        let (home, internet) = (Network::new(), Network::new());
        let (mut phone, mut pcscf) = (phone_at(&home, private, public, border), pcscf_at(&internet, border, public));
        for mapped in [61_000, 62_000] {
            let nat = bridge((&home, (public, mapped).into()), (&internet, (border, NAT_PORT).into()), |_| 1);
            for transport in [Transport::Udp, Transport::Tcp] {
                let flow = echo(&phone, &mut pcscf, transport, 3000).await;
                assert_eq!(flow.remote, SocketAddr::new(public, PHONE_CLIENT));
                echo(&pcscf, &mut phone, transport, 3000).await;
            }
            let _sent = phone.send(Transport::Udp, message(0));
            let text = pcscf.next().await.unwrap().request().to_bytes();
            let via = format!("SIP/2.0/UDP {};", SocketAddr::new(public, PHONE_SERVER));
            assert!(String::from_utf8_lossy(&text).contains(&via), "{text:?}");
            nat.abort();
            settle().await;
        }
        assert_eq!([phone.discards().await, pcscf.discards().await], [[], []]);
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_newest_authentic_packet_says_where_the_phone_is() {
    let network = Network::new();
    let (mut first, mut other) = (by_hand(&network, 61_000), by_hand(&network, 62_000));
    let mut pcscf = pcscf_at(&network, PCSCF, PHONE);
    let unknown = pcscf.send(Transport::Udp, message(0)).final_response().await;
    assert_eq!(unknown.err(), Some(TransactionError::Transport));

    let packet = |sequence, from| first.seal(Port::Client, sequence, 4, &tunnelled(from, BORDER, sequence));
    let mut forged = packet(3, PUBLIC);
    forged[30] ^= 1;
    first.send(packet(2, [10, 0, 0, 2]));
    [packet(1, PUBLIC), packet(2, PUBLIC), forged, vec![0xff]].into_iter().for_each(|late| other.send(late));
    assert_eq!(pcscf.requests().await, ["2", "1"]);
    assert_eq!(pcscf.discards().await, [Discard::Replayed, Discard::Forged]);

    let answers = first.received().await;
    assert!(answers.len() == 2 && other.received().await.is_empty());
    for Seen { next_header, payload, .. } in answers {
        assert_eq!((next_header, checksum(&payload[..20])), (4, 0));
        assert_eq!(payload[12..20], [BORDER, [10, 0, 0, 2]].concat());
    }
}

#[tokio::test(start_paused = true)]
async fn what_does_not_belong_in_the_tunnel_is_refused() {
    let network = Network::new();
    let (phone, mut pcscf) = (by_hand(&network, 61_000), pcscf_at(&network, PCSCF, PHONE));
    let sound = tunnelled(PUBLIC, BORDER, 1);
    phone.send(phone.seal(Port::Client, 1, 4, &sound));
    assert_eq!(pcscf.requests().await, ["1"]);

    let changed = |at: usize, value| [&sound[..at], &[value], &sound[at + 1..]].concat();
    let cases = [
        (4, tunnelled(PUBLIC, [192, 0, 2, 66], 2), Discard::WrongAddress),
        (4, with_checksum(changed(6, 0x20)), Discard::Malformed),
        (4, with_checksum(changed(2, 9)), Discard::Malformed),
        (4, changed(8, 63), Discard::Malformed),
        (41, sound.clone(), Discard::Malformed),
        (UDP, sound[20..].to_vec(), Discard::Malformed),
    ];
    for (sequence, (next_header, payload, reason)) in (2..).zip(cases) {
        phone.send(phone.seal(Port::Client, sequence, next_header, &payload));
        assert_eq!(pcscf.discards().await, [reason], "case {sequence}");
    }
    phone.send([&[0; 4][..], b"an IKE header"].concat());
    assert_eq!(pcscf.discards().await, [Discard::Unprotected]);
    phone.port.send_to(phone.seal(Port::Client, 20, 4, &sound), raw(PCSCF));
    assert_eq!(pcscf.discards().await, [Discard::WrongMode]);
    assert!(pcscf.requests().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_keep_alive_is_one_byte_and_is_sent_only_in_udp() {
    let network = Network::new();
    let (behind_nat, direct) = (phone_at(&network, "10.0.0.2".parse().unwrap(), PHONE, PCSCF), End::phone(&network));
    let mut tap = network.tap();
    behind_nat.esp.keep_alive(behind_nat.channel);
    direct.esp.keep_alive(direct.channel);
    let [sent] = &tap.take()[..] else { panic!("not one keep-alive") };
    assert_eq!((&sent.bytes[..], sent.to), (&[0xff][..], (PCSCF, NAT_PORT).into()));
    assert_eq!(Some(sent.from.port()), behind_nat.esp.encapsulation_port());
}
