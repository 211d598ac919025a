//! Packets that must not reach SIP, and the reason that each is given.

use std::collections::HashSet;

use ims_esp::{Config, Discard, SaSet};
use ims_ipsec::{Mode, Port};
use ims_sip::Network;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::encapsulation::{NAT_PORT, tunnelled};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn damaged_and_repeated_packets_are_refused_and_do_not_shut_out_the_true_one() {
    let network = Network::new();
    let (mut phone, mut pcscf) = (ByHand::new(&network), End::pcscf(&network));
    let genuine = phone.request(1);
    let flipped = |at: usize| [&genuine[..at], &[genuine[at] ^ 0x40], &genuine[at + 1..]].concat();
    let cases = [
        (flipped(0), Discard::UnknownSpi),
        (flipped(4), Discard::Forged),
        (flipped(60), Discard::Forged),
        (flipped(genuine.len() - 1), Discard::Forged),
        (genuine[..genuine.len() - 1].to_vec(), Discard::Truncated),
        (genuine[..7].to_vec(), Discard::Truncated),
        (Vec::new(), Discard::Truncated),
    ];
    for (packet, reason) in cases {
        phone.send(packet);
        assert_eq!(pcscf.discards().await, [reason]);
    }
    network.bind("192.0.2.66:50".parse().unwrap()).unwrap().send_to(genuine.clone(), raw(PCSCF));
    assert_eq!(pcscf.discards().await, [Discard::WrongAddress]);
    assert!(pcscf.requests().await.is_empty() && phone.received().await.is_empty());

    phone.send(genuine.clone());
    phone.send(genuine);
    assert_eq!(pcscf.requests().await, ["1"]);
    assert_eq!(pcscf.discards().await, [Discard::Replayed]);
    assert_eq!(phone.received().await.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_authentic_packet_must_hold_sound_udp_or_tcp_between_the_ports_of_its_association() {
    let network = Network::new();
    let (mut phone, mut pcscf) = (ByHand::new(&network), End::pcscf(&network));
    let (udp, syn) = (|from, to| datagram(from, to, &options(1)), segment((PHONE_CLIENT, PCSCF_SERVER), SYN, 1, 0));
    let changed = |mut bytes: Vec<u8>, at: usize, value: u8| {
        bytes[at] = value;
        bytes
    };
    let cases = [
        (UDP, udp(PHONE_CLIENT, 5060), Discard::WrongPort),
        (UDP, udp(PHONE_CLIENT + 9, PCSCF_SERVER), Discard::WrongPort),
        (UDP, udp(PHONE_SERVER, PCSCF_CLIENT), Discard::WrongPort),
        (TCP, segment((PHONE_CLIENT, 22), SYN, 1, 0), Discard::WrongPort),
        (UDP, changed(udp(PHONE_CLIENT, PCSCF_SERVER), 7, 1), Discard::Malformed),
        (UDP, changed(udp(PHONE_CLIENT, PCSCF_SERVER), 4, 9), Discard::Malformed),
        (UDP, changed(udp(PHONE_CLIENT, PCSCF_SERVER), 5, 7), Discard::Malformed),
        (UDP, vec![0; 3], Discard::Malformed),
        (TCP, changed(syn.clone(), 7, 2), Discard::Malformed),
        (TCP, syn[..19].to_vec(), Discard::Malformed),
        (1, vec![8, 0, 0xf7, 0xff, 0, 0, 0, 0], Discard::Malformed),
        (4, tunnelled([198, 51, 100, 7], [203, 0, 113, 1], 1), Discard::Malformed),
    ];
    for (sequence, (next_header, payload, reason)) in (1..).zip(cases) {
        phone.send(phone.seal(Port::Client, sequence, next_header, &payload));
        assert_eq!(pcscf.discards().await, [reason], "case {sequence}");
    }
    assert!(pcscf.requests().await.is_empty() && phone.received().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn dummy_packets_and_padding_that_hides_a_length_are_no_faults() {
    let network = Network::new();
    let (phone, mut pcscf) = (ByHand::new(&network), End::pcscf(&network));
    phone.send(phone.seal(Port::Client, 1, 59, b"nothing"));
    let padded = [datagram(PHONE_CLIENT, PCSCF_SERVER, &options(2)), vec![0xaa; 100]].concat();
    phone.send(phone.seal(Port::Client, 2, UDP, &padded));
    assert_eq!(pcscf.requests().await, ["2"]);
    assert_eq!(pcscf.discards().await, []);
}

#[tokio::test(start_paused = true)]
async fn plain_packets_to_a_protected_port_are_dropped_in_silence() {
    let network = Network::new();
    let (mut plain, mut pcscf) = (network.bind((PHONE, 5060).into()).unwrap(), End::pcscf(&network));
    for port in pcscf.esp.client_ports().iter().chain([&pcscf.esp.server_port()]) {
        plain.send_to(options(1), (PCSCF, port.get()).into());
    }
    assert_eq!(pcscf.discards().await, [Discard::Unprotected; 5]);
    assert!(pcscf.requests().await.is_empty() && plain.try_recv().is_none());
}

#[test]
fn each_reason_has_a_label_of_its_own() {
    assert_eq!(Discard::ALL.map(Discard::as_str).into_iter().collect::<HashSet<_>>().len(), Discard::ALL.len());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(3948),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// A phone that has the keys can put anything inside.
    #[test]
    fn nothing_inside_a_packet_stops_the_plane(
        is_tunnel: bool,
        damages in vec((select(vec![4, 6, 17, 41]), vec((0..32usize, any::<u8>()), 0..4), any::<Index>()), 1..24),
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        runtime.block_on(async {
            let (network, config) = (Network::new(), Config { encapsulation_port: Some(NAT_PORT), ..Config::new(PCSCF) });
            let mut phone = ByHand::new(&network);
            let (mode, sound_header, sound) = if is_tunnel {
                phone.to.set_port(NAT_PORT);
                (Mode::UdpEncapsulatedTunnel, 4, tunnelled([10, 0, 0, 2], [203, 0, 113, 1], 100))
            } else {
                (Mode::Transport, UDP, datagram(PHONE_CLIENT, PCSCF_SERVER, &options(100)))
            };
            let mut pcscf = End::new(&network, config, SaSet { mode, ..set(associations(SUITE, 0).1, PHONE) });
            for (sequence, (next_header, changes, cut)) in (1..).zip(damages) {
                let mut payload = sound.clone();
                changes.into_iter().for_each(|(at, value)| payload[at] = value);
                payload.truncate(cut.index(64));
                phone.send(phone.seal(Port::Client, sequence, next_header, &payload));
            }
            phone.send(phone.seal(Port::Client, 100, sound_header, &sound));
            assert_eq!(pcscf.requests().await, ["100"]);
        });
    }
}
