//! SIP over TCP inside ESP.

use std::time::Duration;

use ims_esp::{Config, Discard, SequenceNumbers};
use ims_ipsec::Port;
use ims_sip::{Network, Status, TransactionError, Transport};
use tokio::time::sleep;

use crate::support::*;

const TO_SERVER: (u16, u16) = (PHONE_CLIENT, PCSCF_SERVER);

/// The flags, the sequence number and the acknowledgement number of each segment from the P-CSCF.
async fn segments(phone: &mut ByHand) -> Vec<(u8, u32, u32)> {
    let read = |Seen { payload, next_header, .. }| {
        assert_eq!(next_header, TCP);
        let number = |at: usize| u32::from_be_bytes(payload[at..at + 4].try_into().unwrap());
        (payload[13], number(4), number(8))
    };
    phone.received().await.into_iter().map(read).collect()
}

fn over_path(copies: impl FnMut(&[u8]) -> usize + Send + 'static) -> (End, End) {
    let (near, far) = (Network::new(), Network::new());
    bridge((&near, raw(PHONE)), (&far, raw(PCSCF)), copies);
    (End::phone(&near), End::pcscf(&far))
}

#[tokio::test(start_paused = true)]
async fn a_large_message_goes_in_packets_that_fit_any_path() {
    let network = Network::new();
    let (mut tap, phone, mut pcscf) = (network.tap(), End::phone(&network), End::pcscf(&network));
    echo(&phone, &mut pcscf, Transport::Tcp, 60_000).await;
    let largest = tap.take().iter().map(|packet| packet.bytes.len()).max().unwrap();
    // Room is left for two IPv6 headers and one of UDP.
    assert!((1000..=1280 - 88).contains(&largest), "{largest}");
}

#[tokio::test(start_paused = true)]
async fn the_loss_of_any_one_packet_is_repaired() {
    for lost in 1..=16 {
        let mut count = 0;
        let (phone, mut pcscf) = over_path(move |_| {
            count += 1;
            usize::from(count != lost)
        });
        echo(&phone, &mut pcscf, Transport::Tcp, 5000).await;
    }
}

#[tokio::test(start_paused = true)]
async fn steady_loss_and_duplication_are_repaired_on_one_connection() {
    let mut count = 0;
    let (mut phone, mut pcscf) = over_path(move |_| {
        count += 1;
        [(11, 0), (7, 2)].into_iter().find(|(every, _)| count % every == 0).map_or(1, |(_, copies)| copies)
    });
    let first = echo(&phone, &mut pcscf, Transport::Tcp, 20_000).await;
    echo(&pcscf, &mut phone, Transport::Tcp, 20_000).await;
    assert_eq!(echo(&phone, &mut pcscf, Transport::Tcp, 20_000).await, first);
    let discards = pcscf.discards().await;
    assert!(!discards.is_empty() && discards.iter().all(|reason| *reason == Discard::Replayed), "{discards:?}");
}

#[tokio::test(start_paused = true)]
async fn an_idle_connection_is_kept_and_costs_no_packets() {
    let network = Network::new();
    let (mut phone, mut pcscf) = (End::phone(&network), End::pcscf(&network));
    let first = echo(&phone, &mut pcscf, Transport::Tcp, 0).await;
    sleep(Duration::from_secs(1)).await;
    let mut tap = network.tap();
    sleep(Duration::from_secs(24 * 3600)).await;
    assert_eq!(tap.take(), []);
    assert_eq!(echo(&pcscf, &mut phone, Transport::Tcp, 0).await.remote.port(), PCSCF_SERVER);
    assert_eq!(echo(&phone, &mut pcscf, Transport::Tcp, 0).await, first);
}

#[tokio::test(start_paused = true)]
async fn a_phone_learns_of_a_restart_by_a_reset_and_connects_again() {
    let network = Network::new();
    let (phone, mut pcscf) = (End::phone(&network), End::pcscf(&network));
    echo(&phone, &mut pcscf, Transport::Tcp, 0).await;
    drop(pcscf);
    let mut pcscf = End::resumed(&network, SequenceNumbers { send_limit: [100; 2], ..SequenceNumbers::default() });
    sleep(Duration::from_secs(1)).await;
    assert_eq!(phone.endpoint.connections(), 0, "the acknowledgement of the response met a reset");
    echo(&phone, &mut pcscf, Transport::Tcp, 0).await;
}

#[tokio::test(start_paused = true)]
async fn a_request_on_an_idle_connection_that_the_peer_has_forgotten_goes_on_a_new_one() {
    for (we_opened_it, length) in [(true, 0), (false, 0), (true, 30_000), (false, 30_000)] {
        let network = Network::new();
        let (mut phone, mut pcscf) = (End::phone(&network), End::pcscf(&network));
        match we_opened_it {
            true => echo(&phone, &mut pcscf, Transport::Tcp, 0).await,
            false => echo(&pcscf, &mut phone, Transport::Tcp, 0).await,
        };
        for restart in 1..=2 {
            sleep(Duration::from_secs(5)).await;
            drop(pcscf);
            pcscf = End::resumed(
                &network,
                SequenceNumbers { send_limit: [restart * 1000; 2], ..SequenceNumbers::default() },
            );
            assert_eq!(echo(&phone, &mut pcscf, Transport::Tcp, length).await.remote.port(), PHONE_CLIENT);
            assert!(pcscf.requests().await.is_empty());
            assert_eq!(phone.endpoint.connections(), 1);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_the_peer_has_acknowledged_is_not_sent_again_after_a_reset() {
    let network = Network::new();
    let (phone, mut pcscf) = (End::phone(&network), End::pcscf(&network));
    echo(&phone, &mut pcscf, Transport::Tcp, 0).await;
    sleep(Duration::from_secs(5)).await;
    let mut unanswered = phone.send(Transport::Tcp, message(0));
    let received = pcscf.next().await.unwrap();
    sleep(Duration::from_millis(100)).await;
    drop((pcscf, received));

    let mut pcscf = End::resumed(&network, SequenceNumbers { send_limit: [100; 2], ..SequenceNumbers::default() });
    let _meets_the_reset = phone.send(Transport::Tcp, message(0));
    assert_eq!(unanswered.final_response().await.err(), Some(TransactionError::Transport));
    assert!(pcscf.next().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn a_new_syn_replaces_a_connection_whose_other_end_has_died() {
    let network = Network::new();
    let (mut phone, mut pcscf) = (End::phone(&network), End::pcscf(&network));
    let first = echo(&pcscf, &mut phone, Transport::Tcp, 0).await;
    assert_eq!(first.remote.port(), PCSCF_CLIENT);
    sleep(Duration::from_secs(1)).await;
    drop(pcscf);
    pcscf = End::resumed(&network, SequenceNumbers { send_limit: [100; 2], ..SequenceNumbers::default() });
    assert_ne!(echo(&pcscf, &mut phone, Transport::Tcp, 0).await.connection, first.connection);
    sleep(Duration::from_secs(5)).await;
    assert_eq!(phone.endpoint.connections(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_segment_for_no_connection_is_reset_and_a_reset_is_not() {
    let network = Network::new();
    let (mut phone, _pcscf) = (ByHand::new(&network), End::pcscf(&network));
    phone.send(phone.seal(Port::Client, 1, TCP, &segment(TO_SERVER, ACK, 70, 900)));
    phone.send(phone.seal(Port::Client, 2, TCP, &segment(TO_SERVER, RST, 70, 0)));
    // A client port takes no connections.
    phone.send(phone.seal(Port::Server, 1, TCP, &segment((PHONE_SERVER, PCSCF_CLIENT), SYN, u32::MAX, 0)));
    assert_eq!(segments(&mut phone).await, [(RST, 900, 0), (RST | ACK, 0, 0)]);
}

#[tokio::test(start_paused = true)]
async fn a_repeated_syn_belongs_to_its_connection() {
    let network = Network::new();
    let (mut phone, pcscf) = (ByHand::new(&network), End::pcscf(&network));
    phone.send(phone.seal(Port::Client, 1, TCP, &segment(TO_SERVER, SYN, 70, 0)));
    let [(flags, theirs, 71)] = segments(&mut phone).await[..] else { panic!("the SYN was not acknowledged") };
    assert_eq!(flags, SYN | ACK);
    phone.send(phone.seal(Port::Client, 2, TCP, &segment(TO_SERVER, SYN, 70, 0)));
    phone.send(phone.seal(Port::Client, 3, TCP, &segment(TO_SERVER, ACK, 71, theirs.wrapping_add(1))));
    assert_eq!(segments(&mut phone).await, []);
    assert_eq!(pcscf.endpoint.connections(), 1);
}

#[tokio::test(start_paused = true)]
async fn connections_are_limited_and_a_handshake_that_stalls_gives_its_place_back() {
    let (network, mut config) = (Network::new(), Config::new(PCSCF));
    config.sip.limits.connections = 1;
    let (mut phone, pcscf) = (ByHand::new(&network), End::new(&network, config, set(associations(SUITE, 0).1, PHONE)));
    let syn = segment(TO_SERVER, SYN, 70, 0);
    phone.send(phone.seal(Port::Client, 1, TCP, &syn));
    assert_eq!(segments(&mut phone).await[0].0, SYN | ACK);

    let (phones, pcscfs) = associations(SUITE, 1);
    pcscf.esp.install(set(pcscfs, PHONE)).unwrap();
    phone.associations = phones;
    phone.send(phone.seal(Port::Client, 1, TCP, &syn));
    assert_eq!(segments(&mut phone).await, [(RST | ACK, 0, 71)]);
    assert_eq!(pcscf.discards().await, [Discard::ConnectionLimit]);

    sleep(Duration::from_secs(33)).await;
    while phone.port.try_recv().is_some() {}
    phone.send(phone.seal(Port::Client, 2, TCP, &syn));
    assert_eq!(segments(&mut phone).await[0].0, SYN | ACK);
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_falls_silent_is_given_up() {
    let network = Network::new();
    let (phone, mut pcscf) = (End::phone(&network), End::pcscf(&network));
    echo(&phone, &mut pcscf, Transport::Tcp, 0).await;
    drop(phone);
    assert!(pcscf.send(Transport::Tcp, message(0)).final_response().await.is_err());
    sleep(Duration::from_secs(5)).await;
    assert_eq!(pcscf.endpoint.connections(), 0);

    // So is one that never answers a SYN.
    assert_eq!(pcscf.send(Transport::Tcp, message(0)).final_response().await.err(), Some(TransactionError::Transport));
    sleep(Duration::from_secs(5)).await;
    let mut tap = network.tap();
    sleep(Duration::from_secs(600)).await;
    assert_eq!(tap.take(), []);
}

#[tokio::test(start_paused = true)]
async fn an_answer_given_just_before_the_removal_of_its_set_still_arrives() {
    let network = Network::new();
    let (phone, mut pcscf) = (End::phone(&network), End::pcscf(&network));
    let mut transaction = phone.send(Transport::Tcp, message(0));
    let received = pcscf.next().await.unwrap();
    let mut response = received.request().response(Status::OK);
    response.set_body("text/plain", vec![b'x'; 30_000].into());
    received.respond(response);
    pcscf.esp.remove(pcscf.channel);
    assert_eq!(pcscf.esp.sets(), 0);

    assert_eq!(transaction.final_response().await.unwrap().body().len(), 30_000);
    sleep(Duration::from_secs(5)).await;
    assert_eq!((phone.endpoint.connections(), pcscf.endpoint.connections()), (0, 0));
    assert_eq!(pcscf.discards().await, []);
    let _refused = phone.send(Transport::Tcp, message(0));
    assert_eq!(pcscf.discards().await, [Discard::UnknownSpi]);
}

#[tokio::test(start_paused = true)]
async fn a_removed_set_hands_up_nothing_while_its_connection_closes() {
    let network = Network::new();
    let (phone, mut pcscf) = (End::phone(&network), End::pcscf(&network));
    echo(&phone, &mut pcscf, Transport::Tcp, 0).await;
    pcscf.esp.remove(pcscf.channel);
    let _late = [Transport::Udp, Transport::Tcp].map(|transport| phone.send(transport, message(0)));
    assert!(pcscf.next().await.is_none());
    assert_eq!(pcscf.discards().await[0], Discard::UnknownSpi);
}
