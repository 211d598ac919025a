//! SIP over UDP inside ESP, and the table of sets.

use std::net::{IpAddr, SocketAddr};

use ims_esp::{Config, Discard, InstallError, SaSet, SequenceNumbers};
use ims_ipsec::{Mode, Port, Suite};
use ims_sip::{Network, TransactionError, Transport};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn every_pair_carries_udp_and_tcp_both_ways_over_both_families() {
    let ipv6: [IpAddr; 2] = ["2001:db8::7", "2001:db8::1"].map(|text| text.parse().unwrap());
    for suite in Suite::ALL {
        for [phone_address, pcscf_address] in [[PHONE, PCSCF], ipv6] {
            let (network, (phones, pcscfs)) = (Network::new(), associations(suite, 0));
            let mut tap = network.tap();
            let mut phone = End::new(&network, Config::new(phone_address), set(phones, pcscf_address));
            let both = Config { addresses: vec![PCSCF, ipv6[1]], ..Config::new(PCSCF) };
            let mut pcscf = End::new(&network, both, set(pcscfs, phone_address));
            for transport in [Transport::Udp, Transport::Tcp] {
                let flow = echo(&phone, &mut pcscf, transport, 1501).await;
                assert_eq!(flow.remote, SocketAddr::new(phone_address, PHONE_CLIENT));
                echo(&pcscf, &mut phone, transport, 0).await;
            }
            let packets = tap.take();
            assert!(packets.iter().all(|packet| [raw(phone_address), raw(pcscf_address)].contains(&packet.to)));
            let is_readable = packets.iter().any(|packet| packet.bytes.windows(6).any(|text| text == b"secret"));
            assert_eq!(is_readable, suite.encryption().name() == "null", "{suite}");
            assert_eq!([phone.discards().await, pcscf.discards().await], [[], []]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_datagram_may_be_as_large_as_one_packet_holds() {
    let network = Network::new();
    let (phone, mut pcscf) = (End::phone(&network), End::pcscf(&network));
    echo(&phone, &mut pcscf, Transport::Udp, 65_000).await;
    let outcome = phone.send(Transport::Udp, message(65_400)).final_response().await;
    assert_eq!(outcome.err(), Some(TransactionError::Transport));
}

#[tokio::test(start_paused = true)]
async fn udp_is_taken_on_both_pairs_and_always_leaves_by_the_client_port() {
    let network = Network::new();
    let (mut phone, mut pcscf) = (ByHand::new(&network), End::pcscf(&network));
    phone.send(phone.request(1));
    phone.send(phone.seal(Port::Server, 1, UDP, &datagram(PHONE_SERVER, PCSCF_CLIENT, &options(2))));
    assert_eq!(pcscf.requests().await, ["1", "2"]);

    let answers = phone.received().await;
    assert_eq!(answers.iter().map(|seen| (seen.sequence, seen.next_header)).collect::<Vec<_>>(), [(1, UDP), (2, UDP)]);
    for Seen { payload, .. } in answers {
        assert_eq!(payload[..4], [PCSCF_CLIENT, PHONE_SERVER].map(u16::to_be_bytes).concat());
        let pseudo = [&[203, 0, 113, 1, 198, 51, 100, 7, 0, UDP][..], &(payload.len() as u16).to_be_bytes()].concat();
        assert_eq!(checksum(&[pseudo, payload].concat()), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn via_names_the_protected_server_port() {
    let network = Network::new();
    let (phone, mut pcscf) = (End::phone(&network), End::pcscf(&network));
    let _sent = phone.send(Transport::Udp, message(0));
    let text = pcscf.next().await.unwrap().request().to_bytes();
    assert!(String::from_utf8_lossy(&text).contains("SIP/2.0/UDP 198.51.100.7:41002;"), "{text:?}");
}

#[tokio::test(start_paused = true)]
async fn any_number_of_sets_share_addresses_and_ports() {
    let network = Network::new();
    let (mut phone, mut pcscf) = (End::phone(&network), End::pcscf(&network));
    let install = |(phones, pcscfs)| {
        (phone.esp.install(set(phones, PCSCF)).unwrap(), pcscf.esp.install(set(pcscfs, PHONE)).unwrap())
    };
    let channels: Vec<_> = (1..500).map(|number| associations(SUITE, number)).map(install).collect();
    assert_eq!(pcscf.esp.sets(), 500);
    for pair in channels.into_iter().step_by(50) {
        (phone.channel, pcscf.channel) = pair;
        echo(&phone, &mut pcscf, Transport::Udp, 0).await;
        echo(&phone, &mut pcscf, Transport::Tcp, 0).await;
    }
    assert_eq!(pcscf.endpoint.connections(), 10);
}

#[tokio::test(start_paused = true)]
async fn a_removed_set_takes_and_sends_nothing_and_frees_its_spis() {
    let network = Network::new();
    let (phone, mut pcscf) = (ByHand::new(&network), End::pcscf(&network));
    let (ours, flow) = (phone.associations.peer(), pcscf.esp.flow(pcscf.channel, Transport::Udp).unwrap());
    let again = || set(associations(SUITE, 0).1, PHONE);
    assert_eq!(pcscf.channel.0, u64::from(ours.spi_s.get()));
    assert!(!pcscf.esp.is_free(ours.spi_c) && !pcscf.esp.is_free(ours.spi_s));
    assert_eq!(pcscf.esp.install(again()), Err(InstallError::SpiInUse(ours.spi_c)));

    pcscf.esp.remove(pcscf.channel);
    pcscf.esp.remove(pcscf.channel);
    phone.send(phone.request(1));
    assert_eq!(pcscf.discards().await, [Discard::UnknownSpi]);
    assert!(pcscf.requests().await.is_empty());
    assert_eq!(
        pcscf.endpoint.send_over(message(0), flow).final_response().await.err(),
        Some(TransactionError::Transport)
    );
    assert_eq!((pcscf.esp.sets(), pcscf.esp.flow(pcscf.channel, Transport::Udp)), (0, None));
    assert!(pcscf.esp.is_free(ours.spi_c) && pcscf.esp.is_free(ours.spi_s));
    assert_eq!(pcscf.esp.install(again()), Ok(pcscf.channel));
}

#[tokio::test(start_paused = true)]
async fn a_set_that_no_socket_could_serve_is_not_installed() {
    let pcscf = End::pcscf(&Network::new());
    let (ipv6, mode) = ("2001:db8::7".parse().unwrap(), Mode::UdpEncapsulatedTunnel);
    assert_eq!(pcscf.esp.install(set(associations(SUITE, 1).1, ipv6)), Err(InstallError::NoAddress(ipv6)));
    assert_eq!(
        pcscf.esp.install(SaSet { mode, ..set(associations(SUITE, 1).1, PHONE) }),
        Err(InstallError::Mode(mode))
    );
    assert_eq!(pcscf.esp.sets(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_sequence_number_never_starts_again() {
    let network = Network::new();
    let nearly_spent = SequenceNumbers { send_limit: [u32::MAX - 1; 2], ..SequenceNumbers::default() };
    let (mut phone, pcscf) = (ByHand::new(&network), End::resumed(&network, nearly_spent));
    let _last = pcscf.send(Transport::Udp, message(0));
    assert_eq!(pcscf.send(Transport::Udp, message(0)).final_response().await.err(), Some(TransactionError::Transport));
    assert_eq!(phone.received().await.iter().map(|seen| seen.sequence).collect::<Vec<_>>(), [u32::MAX]);
}
