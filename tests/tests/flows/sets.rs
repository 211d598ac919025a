//! The lifetimes of security associations, and the hand-over between sets (TS 24.229 §5.2.2.2, TS 33.203 §7.4).

use ims_sip::{HeaderName, Status, Transport};

use super::rig::dialog::{RegDialog, is_last};
use super::rig::handset::{Handset, Set};
use super::rig::{Expect, Ims, PCSCF, PCSCF_CORE, Plan, with_credential};
use super::sec_agree::{IPSEC, SECOND, SECOND_SIM, protection};
use super::selection::stand_in;

async fn subscribe(handset: &mut Handset, set: &Set) -> RegDialog {
    let mut dialog = RegDialog::of(&handset.ue);
    dialog.confirm(&handset.send(set, dialog.subscribe.clone()).await);
    handset.receive().await;
    dialog
}

/// A core that challenges every refresh that comes a minute after the last authentication.
async fn challenging() -> Ims {
    Ims::with_flags(&["--ipsec", "--reauthenticate-after=1m"]).await
}

#[tokio::test(start_paused = true)]
async fn a_refresh_needs_no_challenge_and_the_set_lasts_30_seconds_longer_than_the_registration() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut handset = ims.protected_handset();
    let set = handset.authenticate(None, 600).await;
    ims.advance(500).await;
    handset.ask(Some(&set), 600).await.status_is(200);
    assert_eq!(protection(&ims), "yes");
    ims.advance(625).await;
    assert!(handset.is_heard_on(&set).await);
    ims.advance(7).await;
    assert_eq!((ims.esp_sets(), handset.is_heard_on(&set).await), (0, false));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn after_reauthentication_the_old_set_is_used_until_the_phone_uses_the_new() {
    let ims = challenging().await;
    let mut handset = ims.protected_handset();
    let old = handset.authenticate(None, 600).await;
    let mut dialog = subscribe(&mut handset, &old).await;
    ims.advance(61).await;
    let new = handset.authenticate(Some(&old), 600).await;
    let (before, after) = (old.server.endpoint, new.server.endpoint);
    assert!(before.port_s == after.port_s && before.port_c != after.port_c && before.spi_s != after.spi_s);
    assert_eq!(handset.receive().await.0, old.channel);

    ims.advance(100).await;
    handset.send(&new, dialog.refresh(600)).await.status_is(200);
    assert_eq!(handset.receive().await.0, new.channel);
    assert!(handset.is_heard_on(&old).await);
    ims.advance(33).await;
    assert_eq!((ims.esp_sets(), handset.is_heard_on(&old).await), (1, false));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_new_set_takes_over_by_itself_when_the_old_is_about_to_end() {
    let ims = challenging().await;
    let mut handset = ims.protected_handset();
    let old = handset.authenticate(None, 120).await;
    subscribe(&mut handset, &old).await;
    ims.advance(100).await;
    let new = handset.authenticate(Some(&old), 600).await;
    assert_eq!(handset.receive().await.0, old.channel);
    ims.advance(20).await;
    ims.admin(&format!("POST registrations/{}/reauthenticate", Ims::IMSI), "").await;
    assert_eq!(handset.receive().await.0, new.channel);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn new_keys_mean_a_new_set_even_if_the_phone_offers_the_same_spis() {
    let ims = challenging().await;
    let mut handset = ims.protected_handset();
    let old = handset.authenticate(None, 600).await;
    ims.advance(61).await;
    let (new, answer) = handset.challenged(Some(&old), 600).await;
    handset.send(&old, answer.clone()).await.status_is(403);
    handset.send(&new, answer).await.status_is(200);

    // It reboots, and makes the same offer again.
    let again = handset.ue.phone.register(600);
    let challenge = handset.ue.send(handset.offer_again(again)).await.status_is(401);
    handset.esp.remove(new.channel);
    let (rebooted, answer) = handset.take(&challenge);
    handset.send(&rebooted, answer).await.status_is(200);
    assert_ne!(rebooted.server.endpoint.spi_s, new.server.endpoint.spi_s);
    assert_eq!(ims.esp_sets(), 1, "an initial registration ends every earlier set");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_challenge_after_a_resynchronisation_uses_the_newest_offer() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut handset = ims.protected(Ims::IMSI, "198.51.100.1", 1 << 20);
    let first = handset.ask(None, 600).await.status_is(401);
    let auts = handset.ue.phone.answer(&first).unwrap();
    assert!(auts.to_string().contains("auts="));
    let auts = handset.offer(auts);
    let second = handset.ue.send(auts).await.status_is(401);
    assert_eq!(ims.esp_sets(), 1);
    let (set, answer) = handset.take(&second);
    handset.send(&set, answer).await.status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_failed_attempt_leaves_nothing_behind() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut handset = ims.protected_handset();
    let assert_nothing = || assert_eq!((ims.esp_sets(), ims.at_pcscf()), (0, vec![]));

    let (_, answer) = handset.challenged(None, 600).await;
    let bad_mac = handset.offer(with_credential(answer, "response", Some("")));
    handset.ue.send(bad_mac).await.status_is(403);
    assert_nothing();

    let (set, answer) = handset.challenged(None, 600).await;
    handset.send(&set, with_credential(answer, "response", Some(&"0".repeat(32)))).await.status_is(403);
    ims.advance(34).await;
    assert_nothing();

    handset.challenged(None, 600).await;
    ims.advance(238).await;
    assert_eq!(ims.esp_sets(), 1);
    ims.advance(4).await;
    assert_nothing();
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_is_never_finished_leaves_the_set_in_use_alone() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut handset = ims.protected_handset();
    let set = handset.authenticate(None, 3600).await;
    for _ in 0..10 {
        handset.challenged(None, 600).await;
    }
    assert_eq!(ims.esp_sets(), 2);
    ims.advance(300).await;
    handset.ask(Some(&set), 600).await.status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_set_outlives_the_200_and_the_last_notify_of_a_deregistration() {
    for by_network in [false, true] {
        let ims = Ims::with_flags(IPSEC).await;
        let mut handset = ims.protected_handset();
        let set = handset.authenticate(None, 3600).await;
        subscribe(&mut handset, &set).await;
        ims.advance(2).await;
        match by_network {
            true => ims.admin(&format!("POST registrations/{}/deregister", Ims::IMSI), "").await,
            false => drop(handset.ask(Some(&set), 0).await.status_is(200)),
        }
        assert!(is_last(&handset.receive().await.1));
        ims.advance(25).await;
        assert!(handset.is_heard_on(&set).await);
        ims.advance(9).await;
        assert_eq!((ims.esp_sets(), ims.at_pcscf()), (0, vec![]));
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_set_that_has_outlived_its_registration_does_not_vouch_for_the_sims_next_phone() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut first = ims.protected_handset();
    let set = first.authenticate(None, 3600).await;
    first.ask(Some(&set), 0).await.status_is(200);
    ims.protected(Ims::IMSI, "198.51.100.9", 0).authenticate(None, 3600).await;
    first.ask(Some(&set), 3600).await.status_is(401);
    assert_eq!(protection(&ims), "no");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn phones_share_our_ports_and_may_begin_from_any_of_theirs() {
    let ims = Ims::planned(Plan { flags: IPSEC, subscribers: SECOND_SIM, ..Plan::default() }).await;
    let first = ims.protected_handset().authenticate(None, 600).await.server.endpoint;
    let mut second = ims.protected(SECOND, "198.51.100.9", 0);
    assert!(![5060, 6001, 7000].contains(&second.ue.endpoint.local_addr().port()));
    let other = second.authenticate(None, 600).await.server.endpoint;
    assert_eq!((first.port_c, first.port_s), (other.port_c, other.port_s));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_next_user_of_an_address_ends_the_last_ones_sets() {
    let ims = Ims::planned(Plan { flags: IPSEC, subscribers: SECOND_SIM, ..Plan::default() }).await;
    ims.protected_handset().authenticate(None, 600).await;
    ims.advance(1).await;
    let mut next = ims.protected(SECOND, "198.51.100.1", 0);
    let (set, answer) = next.challenged(None, 600).await;
    assert_eq!(ims.esp_sets(), 2);
    next.send(&set, answer).await.status_is(200);
    assert_eq!(ims.esp_sets(), 1);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_idle_protected_connection_still_brings_a_request_hours_later() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut handset = ims.protected_handset();
    handset.transport = Transport::Tcp;
    let set = handset.authenticate(None, 600_000).await;
    let mut dialog = subscribe(&mut handset, &set).await;
    handset.send(&set, dialog.refresh(600_000)).await.status_is(200);
    handset.receive().await;
    ims.advance(3 * 3600).await;
    ims.admin(&format!("POST registrations/{}/reauthenticate", Ims::IMSI), "").await;
    assert_eq!(handset.receive().await.1.top_via().transport(), "TCP");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_pcscf_that_is_killed_goes_on_with_the_same_sets() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let ims = Ims::with_flags(IPSEC).await;
        let restart = async || {
            ims.kill(PCSCF_CORE).await;
            ims.advance(1).await;
            ims.start_pcscf(PCSCF, PCSCF_CORE, None);
            ims.advance(1).await;
        };
        let mut handset = ims.protected_handset();
        handset.transport = transport;
        let (set, answer) = handset.challenged(None, 3600).await;
        restart().await;
        handset.send(&set, answer).await.status_is(200);
        subscribe(&mut handset, &set).await;
        let mut tap = ims.network.tap();
        handset.ask(Some(&set), 3600).await.status_is(200);
        handset.receive().await;
        ims.advance(1).await;
        let old: Vec<_> = tap.take().into_iter().filter(|it| it.to.to_string() == "192.0.2.1:50").collect();

        restart().await;
        let thief = ims.network.bind("198.51.100.1:51".parse().unwrap()).unwrap();
        old.iter().for_each(|packet| thief.send_to(packet.bytes.clone(), packet.to));
        ims.advance(1).await;
        assert!(!old.is_empty() && ims.metric("reason=\"replayed\"") == old.len() as u64);
        // The phone's own window would refuse a number that the P-CSCF had used before.
        ims.admin(&format!("POST registrations/{}/reauthenticate", Ims::IMSI), "").await;
        assert_eq!(handset.receive().await.0, set.channel);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_notify_that_comes_before_the_sets_are_read_again_is_only_put_off() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut handset = ims.protected_handset();
    let (set, answer) = handset.challenged(None, 3600).await;
    handset.send(&set, answer).await.status_is(200);
    subscribe(&mut handset, &set).await;
    ims.advance(1).await;
    ims.kill(PCSCF_CORE).await;
    ims.advance(1).await;

    // The store is back between two of the P-CSCF's attempts to read it.
    ims.store.set_available(false);
    ims.start_pcscf(PCSCF, PCSCF_CORE, None);
    tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    ims.store.set_available(true);
    ims.admin(&format!("POST registrations/{}/reauthenticate", Ims::IMSI), "").await;
    assert_eq!(handset.receive().await.0, set.channel);
    assert!(ims.metric("method=\"NOTIFY\",status=\"503\"") > 0, "the sets were read before the NOTIFY came");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn without_the_store_no_set_is_made() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut handset = ims.protected_handset();
    let first = handset.ue.phone.register(600);
    handset.ue.send(first).await.status_is(401);
    // An S-CSCF that still has its store.
    let challenge = ims.responses_from("10.1.0.1")[0].headers().get(HeaderName::WWW_AUTHENTICATE).unwrap().to_owned();
    stand_in(&ims, "10.1.0.1:5090", move |request| {
        request.response(Status::UNAUTHORIZED).with_header(HeaderName::WWW_AUTHENTICATE, &challenge)
    })
    .await;
    ims.store.set_available(false);
    let mut request = handset.register_request(600);
    request.headers_mut().remove(HeaderName::AUTHORIZATION);
    handset.ue.send(request).await.status_is(503);
    assert_eq!(ims.registrar_said("10.1.0.1"), [401, 401]);
    assert_eq!(ims.esp_sets(), 0);
    ims.finish().await;
}
