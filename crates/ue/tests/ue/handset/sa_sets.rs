//! Temporary, established and old sets (TS 24.229 §5.1.1.5.1).

use ims_ipsec::{Policy, Suite};
use ims_sip::{HeaderName, Method, Network, Status, Target, Transport};
use ims_ue::{Credentials, Event, Failure, Handset, Ipsec, PhoneError, Protection, REG_AWAIT_AUTH};
use tokio::time::sleep;

use super::pcscf::*;
use crate::support::*;

const ACCESS_INFO: HeaderName = HeaderName::new("P-Access-Network-Info");

fn sets(handset: &Handset) -> (Vec<Protection>, usize) {
    let ways = [Protection::Temporary, Protection::Established, Protection::Old]
        .into_iter()
        .filter(|way| handset.set(*way).is_some());
    (ways.collect(), handset.esp().expect("IPsec").sets())
}

#[tokio::test(start_paused = true)]
async fn the_answer_goes_over_the_temporary_set_and_the_subscribe_over_the_new_one() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let network = Network::new();
        let (mut access, mut pcscf) = (access(&network, Some(Ipsec::default())), Pcscf::on(&network));
        access.pcscf.transport = transport;
        let mut handset = handset(access, 0);
        let script = async {
            let opening = pcscf.expect(Method::Register, None).await;
            let challenged = pcscf.challenge(&opening);
            let answer = pcscf.expect(Method::Register, Some(challenged.channel)).await;
            let (first, second) = (opening.request(), answer.request());
            assert!(!first.headers().contains(VERIFY) && !first.headers().contains(ACCESS_INFO));
            assert!(first.headers().has_token(HeaderName::PROXY_REQUIRE, "sec-agree"));
            assert_eq!(second.headers().get(CLIENT), first.headers().get(CLIENT));
            assert_eq!(second.headers().get(VERIFY), Some(challenged.server.as_str()));
            assert_eq!((second.call_id(), second.cseq().number), (first.call_id(), first.cseq().number + 1));
            assert!(proves(second, challenged.vector.xres.as_bytes()) && second.headers().contains(ACCESS_INFO));
            let contact = second.contacts().find_map(|contact| contact.address()).unwrap().uri();
            assert_eq!([contact.port(), second.top_via().port()], [Some(offered(first).port_s.get()); 2]);
            assert_eq!(answer.flow().transport, transport);
            grant(&answer, 600);
            challenged
        };
        let (outcome, challenged) = tokio::join!(handset.register(600_000), script);
        assert_eq!((outcome.unwrap().expires, sets(&handset)), (600, (vec![Protection::Established], 1)));

        let subscribe = pcscf.subscribe(&mut handset, challenged.channel, 600).await;
        assert_eq!([subscribe.uri().as_str(), subscribe.from().uri().as_str()], [DEFAULT_IDENTITY; 2]);
        assert_eq!(subscribe.headers().get(VERIFY), Some(challenged.server.as_str()));
        let route: Vec<_> = subscribe.headers().list(HeaderName::ROUTE).collect();
        assert!(route[0].starts_with(&format!("<sip:192.0.2.2:{};", pcscf.esp.server_port())), "{route:?}");
        assert_eq!(route[1..], ["<sip:orig@scscf.example;lr>"]);
    }
}

#[tokio::test(start_paused = true)]
async fn the_networks_preference_decides_among_the_pairs_that_the_phone_has() {
    let network = Network::new();
    let policy = Policy::new([Suite::ALL[7], Suite::ALL[2], Suite::ALL[4]]).unwrap();
    let mut handset = handset(access(&network, Some(Ipsec { policy, ..Ipsec::default() })), 0);
    Pcscf::on(&network).register(&mut handset, None, 600).await;
    assert_eq!(handset.set(Protection::Established).unwrap().suite, Suite::ALL[2]);
}

#[tokio::test(start_paused = true)]
async fn a_set_lives_for_the_registration_and_thirty_seconds_and_is_never_shortened() {
    for (second_grant, challenged, life) in [(100, false, 630), (100, true, 630), (900, false, 930), (900, true, 930)] {
        let (mut handset, mut pcscf) = pair();
        let channel = pcscf.register(&mut handset, None, 600).await;
        if challenged {
            pcscf.register(&mut handset, Some(channel), second_grant).await;
        } else {
            let script = async { grant(&pcscf.expect(Method::Register, Some(channel)).await, second_grant) };
            tokio::join!(handset.register(600), script).0.unwrap();
        }
        sleep((life - 1) * SECOND).await;
        assert_eq!(handset.begin(600).way, Protection::Established);
        sleep(SECOND).await;
        let initial = handset.begin(600);
        assert_eq!((initial.way, param(&initial.request, "nonce").unwrap()), (Protection::Unprotected, String::new()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_offers_new_spis_and_a_new_client_port_and_verifies_the_set_in_use() {
    let (mut handset, mut pcscf) = pair();
    pcscf.register(&mut handset, None, 600).await;
    let (in_use, peer) = handset.set(Protection::Established).map(|set| (set.local, set.peer)).unwrap();
    // More than the phone has SPIs and ports to take turns with.
    for _ in 0..70 {
        let refresh = handset.begin(600);
        let offer = offered(&refresh.request);
        assert!([offer.spi_c, offer.spi_s].iter().all(|spi| ![in_use.spi_c, in_use.spi_s].contains(spi)));
        assert!(offer.port_c != in_use.port_c && offer.port_s == in_use.port_s);
        assert_eq!(list(&refresh.request, VERIFY).offers().next().unwrap().endpoint, peer);
    }
}

#[tokio::test(start_paused = true)]
async fn the_old_set_serves_until_the_network_uses_the_new_one_and_its_transactions_are_over() {
    let (mut handset, mut pcscf) = pair();
    let old = pcscf.register(&mut handset, None, 3600).await;
    let subscribe = pcscf.subscribe(&mut handset, old, 3600).await;
    let new = pcscf.register(&mut handset, Some(old), 3600).await;
    idle(&mut handset, 100 * SECOND).await;

    for (channel, way) in [(old, Protection::Old), (new, Protection::Established)] {
        let notify = pcscf.notify(&subscribe, "state='active' event='refreshed'");
        let event = pcscf.deliver(&mut handset, notify, channel).await;
        assert!(matches!(&event, Event::Notified(notification) if notification.way == way), "{event:?}");
    }
    idle(&mut handset, 31 * SECOND).await;
    assert_eq!(sets(&handset), (vec![Protection::Established, Protection::Old], 2));
    idle(&mut handset, 2 * SECOND).await;
    assert_eq!(sets(&handset), (vec![Protection::Established], 1));
}

#[tokio::test(start_paused = true)]
async fn a_refused_answer_deletes_the_temporary_set_and_keeps_the_established_one() {
    let (mut handset, mut pcscf) = pair();
    let established = pcscf.register(&mut handset, None, 3600).await;
    let script = async {
        let first = pcscf.expect(Method::Register, Some(established)).await;
        let temporary = pcscf.challenge(&first).channel;
        refuse(&pcscf.expect(Method::Register, Some(temporary)).await, Status::FORBIDDEN);
    };
    assert!(cause(tokio::join!(handset.register(600), script).0).contains("403"));
    assert_eq!(sets(&handset), (vec![Protection::Established], 1));
    pcscf.subscribe(&mut handset, established, 600).await;
}

#[tokio::test(start_paused = true)]
async fn a_temporary_set_ends_with_reg_await_auth_and_a_later_200_is_a_failure() {
    let (mut handset, mut pcscf) = pair();
    let first = handset.begin(600);
    let script = async {
        let first = pcscf.expect(Method::Register, None).await;
        pcscf.challenge(&first)
    };
    let (challenge, _) = tokio::join!(handset.exchange(first), script);
    let second = handset.answer(&challenge.unwrap()).unwrap();
    idle(&mut handset, REG_AWAIT_AUTH - SECOND).await;
    assert_eq!(sets(&handset), (vec![Protection::Temporary], 1));
    idle(&mut handset, 2 * SECOND).await;
    assert_eq!(sets(&handset), (vec![], 0));
    assert_eq!(handset.accept(&ok(&second.request, 600)).unwrap_err(), PhoneError::TemporarySetExpired.into());
    assert_eq!(handset.exchange(second).await.unwrap_err(), Failure::NoSuchSet(Protection::Temporary));
}

#[tokio::test(start_paused = true)]
async fn a_second_challenge_replaces_the_temporary_set() {
    let (mut handset, mut pcscf) = pair();
    let script = async {
        let first = pcscf.expect(Method::Register, None).await;
        let temporary = pcscf.challenge(&first).channel;
        pcscf.authenticate(Some(temporary), 600).await
    };
    tokio::join!(handset.register(600), script).0.unwrap();
    assert_eq!(sets(&handset), (vec![Protection::Established], 1));
}

#[tokio::test(start_paused = true)]
async fn the_set_outlives_a_deregistration_for_the_last_notify() {
    let (mut handset, mut pcscf) = pair();
    let channel = pcscf.register(&mut handset, None, 3600).await;
    let subscribe = pcscf.subscribe(&mut handset, channel, 3600).await;
    let script = async { grant(&pcscf.expect(Method::Register, Some(channel)).await, 0) };
    tokio::join!(handset.register(0), script).0.unwrap();

    let last = pcscf.notify(&subscribe, "state='terminated' event='unregistered'");
    assert!(matches!(pcscf.deliver(&mut handset, last, channel).await, Event::Notified(_)));
    idle(&mut handset, 33 * SECOND).await;
    assert_eq!(sets(&handset), (vec![], 0));
    idle(&mut handset, 7200 * SECOND).await;
    assert!(pcscf.within(SECOND).await.is_none());
}

#[tokio::test(start_paused = true)]
async fn nothing_unprotected_is_believed() {
    let (mut handset, mut pcscf) = pair();
    let script = async { grant(&pcscf.expect(Method::Register, None).await, 600) };
    assert_eq!(tokio::join!(handset.register(600), script).0.unwrap_err(), PhoneError::Unprotected.into());

    let channel = pcscf.register(&mut handset, None, 3600).await;
    let subscribe = pcscf.subscribe(&mut handset, channel, 3600).await;
    let notify = pcscf.notify(&subscribe, "state='terminated' event='rejected'");
    let mut plain = pcscf.plain.send(notify, Target::udp(handset.local_addr()));
    let ((), response) = tokio::join!(idle(&mut handset, SECOND), plain.final_response());
    assert_eq!((response.unwrap().status(), handset.registration().is_some()), (Status::FORBIDDEN, true));
}

#[tokio::test(start_paused = true)]
async fn a_password_cannot_have_ipsec() {
    let access = access(&Network::new(), Some(Ipsec::default()));
    let error = Handset::open(identity(), Credentials::digest(PASSWORD), access).err().unwrap();
    assert!(error.to_string().contains("a password gives none"));
}
