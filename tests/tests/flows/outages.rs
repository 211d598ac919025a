//! The HSS or a store away, and replicas that race.

use std::time::Duration;

use ims_sip::{Method, Response};

use super::rig::*;

#[track_caller]
fn assert_deferred(response: Response, status: u16) {
    let response = response.status_is(status);
    assert!((1..=10).contains(&lines(response.headers(), "Retry-After")[0].parse::<u32>().unwrap()));
}

#[tokio::test(start_paused = true)]
async fn without_the_hss_the_answer_is_480_until_it_returns() {
    let ims = Ims::start().await;
    let mut ue = ims.handset();
    let answer = ue.challenged(600).await;
    ims.cx.set_unreachable(true);
    assert_deferred(ue.send(answer.clone()).await, 480);
    ims.cx.set_unreachable(false);
    ue.send(answer).await.status_is(200);
    ims.finish().await;
}

/// Alice and Bob are registered, and then the HSS is unreachable. The trunk at 10.9.0.1 takes every global number.
async fn without_the_hss(pools: u8, flags: &'static [&'static str]) -> (Ims, Ue, Ue) {
    let pools = (1..=pools).map(|number| pool(number, 1, &[])).collect();
    let ims = Ims::planned(Plan { flags, pools, ..Plan::default() }).await;
    let (alice, bob) = ims.alice_and_bob().await;
    ims.advance(5).await;
    ims.cx.set_unreachable(true);
    (ims, alice, bob)
}

const WITH_TRUNK: &[&str] = &["--country-code=1", "--trunk=+=sip:10.9.0.1", "--trusted-peers=10.9.0.2"];
const HIDING: &[&str] = &["--country-code=1", "--trunk=+=sip:10.9.0.1", "--trusted-peers=10.9.0.2", "--thig"];
/// Each request goes to a pool of its own choice, so this many meet both.
const ROUNDS: usize = 6;

#[tokio::test(start_paused = true)]
async fn without_the_hss_registered_phones_call_and_message_each_other() {
    for (pools, flags) in [(1, WITH_TRUNK), (2, WITH_TRUNK), (2, HIDING)] {
        let (ims, mut alice, mut bob) = without_the_hss(pools, flags).await;
        for dialled in [BOB, "tel:+15555550102", "sip:5555550102@home1.net", "tel:5555550102;phone-context=home1.net"] {
            let (mut calling, _) = connect(&mut alice, dialled, &mut bob).await;
            deliver(&alice, calling.request(Method::Bye), &mut bob).await;
            deliver(&alice, alice.request(Method::Message, dialled), &mut bob).await;

            let (_, mut called) = connect(&mut bob, ALICE, &mut alice).await;
            deliver(&alice, called.request(Method::Bye), &mut bob).await;
        }
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn without_the_hss_a_trunk_calls_a_registered_phone() {
    for (pools, flags) in [(1, WITH_TRUNK), (2, WITH_TRUNK), (2, HIDING)] {
        let (ims, _alice, mut bob) = without_the_hss(pools, flags).await;
        let mut trunk = ims.peer(1);
        trunk.scscf = ICSCF;
        for dialled in ["tel:+15555550102", "sip:5555550102@203.0.113.1", "sip:+15555550102@gw.example;user=phone"] {
            let (_, mut called) = connect(&mut trunk, dialled, &mut bob).await;
            deliver(&bob, called.request(Method::Bye), &mut trunk).await;
        }
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn without_the_hss_a_server_sends_for_a_registered_user_and_watches_them() {
    for pools in [1, 2] {
        let (ims, _alice, mut bob) = without_the_hss(pools, WITH_TRUNK).await;
        let mut server = ims.peer(2);
        server.scscf = ICSCF;
        for _ in 0..ROUNDS {
            let request = with(server.request(Method::Message, BOB), "Route", "<sip:10.0.1.1:5080;lr;orig>");
            deliver(&server, with(request, "P-Asserted-Identity", &format!("<{ALICE}>")), &mut bob).await;
        }
        for _ in 0..ROUNDS {
            let (_, notify) = server.watch(ALICE).await;
            assert!(reginfo(&notify)[0].starts_with(&format!("{ALICE} active")), "{notify}");
        }
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn without_the_hss_the_other_pool_serves_the_users_of_a_dead_one() {
    for dead in ["10.1.0.1:5090", "10.2.0.1:5090"] {
        let (ims, mut alice, mut bob) = without_the_hss(2, WITH_TRUNK).await;
        ims.kill(dead).await;
        for _ in 0..ROUNDS {
            deliver(&alice, alice.request(Method::Message, BOB), &mut bob).await;
            let (mut calling, _) = connect(&mut bob, ALICE, &mut alice).await;
            deliver(&bob, calling.request(Method::Bye), &mut alice).await;
        }
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn without_the_hss_whoever_is_not_registered_is_480_and_the_request_does_not_loop() {
    for pools in [1, 2] {
        let (ims, alice, _bob) = without_the_hss(pools, &[]).await;
        for dialled in ["tel:+15555550101", "sip:nobody@home1.net"] {
            let invite = alice.request(Method::Invite, dialled);
            let refusal = outcome(&alice, invite.clone()).await;
            assert!(lines(refusal.headers(), "Warning")[0].contains("HSS"), "{refusal}");
            assert_deferred(refusal, 480);
            let is_it = |it: &ims_sip::Request| it.method() == Method::Invite && it.call_id() == invite.call_id();
            assert_eq!(ims.requests_to(ICSCF).into_iter().filter(is_it).count(), 1);
        }
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn without_a_store_the_answer_is_5xx_until_it_returns() {
    let ims = Ims::start().await;
    let mut ue = ims.handset();
    let answer = ue.challenged(600).await;
    ims.store.set_available(false);
    // The P-CSCF is the first to need the store.
    assert_deferred(ue.send(answer.clone()).await, 503);
    ims.store.set_available(true);
    ue.send(answer).await.status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn what_cannot_be_stored_gets_no_200_and_lapses_at_the_hss() {
    let ims = Ims::start().await;
    let mut ue = ims.handset();
    let answer = ue.challenged(600).await;
    ims.cx.delay_next_sar(Duration::ZERO, Duration::from_millis(200));
    let outage = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        ims.store.set_available(false);
    };
    tokio::join!(ue.send(answer), outage).0.status_is(503);
    assert!(ims.is_registered(Ims::IMSI).await);

    ims.store.set_available(true);
    ims.advance(600 + 300).await;
    ims.assert_forgotten(Ims::IMSI).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn after_a_loss_of_state_a_stranger_cannot_deregister_a_user_at_the_hss() {
    let ims = Ims::start().await;
    ims.alice().register(3600).await.status_is(200);
    ims.lose_scscf_state().await;
    ims.alice_at("203.0.113.9:5060").ask(0).await.status_is(401);
    ims.advance(3000).await;
    assert_eq!(ims.at_hss("alice").await.contacts.len(), 1);
    ims.advance(600 + 300).await;
    ims.assert_forgotten("alice").await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_expiry_during_an_hss_outage_is_told_afterwards() {
    let ims = Ims::start().await;
    ims.alice().register(60).await.status_is(200);
    ims.cx.set_unreachable(true);
    ims.advance(200).await;
    ims.cx.set_unreachable(false);
    ims.assert_forgotten("alice").await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_request_that_was_handled_gets_the_same_answer_at_another_replica() {
    let ims =
        Ims::planned(Plan { pools: vec![pool(1, 2, &[])], flags: &["--trusted-peers=10.9.9.9"], ..Plan::default() })
            .await;
    let (mut ue, proxy) = (ims.handset(), ims.alice_at("10.9.9.9:5060"));
    let mut request = ue.phone.register(600);
    for (status, name) in [(401, "WWW-Authenticate"), (200, "Authentication-Info")] {
        let response = ue.send(request.clone()).await.status_is(status);
        let (handled, answer) = (ims.requests_to("10.1.").pop().unwrap(), ims.responses_from("10.1.").pop().unwrap());
        ims.cx.take();
        for replica in ["10.1.0.1:5090", "10.1.0.2:5090"] {
            let again = proxy.send_to(replica, handled.clone()).await.status_is(status);
            assert_eq!(lines(again.headers(), name), lines(answer.headers(), name));
        }
        assert!(ims.cx.take().is_empty());
        if status == 200 {
            proxy.send_to("10.1.0.1:5090", with(handled, "Expires", "0")).await.status_is(401);
        }
        request = ue.phone.answer(&response).unwrap_or(request);
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn two_replicas_that_handle_one_answer_at_once_agree() {
    let ims = Ims::planned(Plan { flags: DIRECT, pools: vec![pool(1, 2, &[])], ..Plan::default() }).await;
    let mut ue = ims.handset();
    let answer = ue.challenged(600).await;
    ims.cx.delay_next_sar(Duration::from_millis(1200), Duration::ZERO);
    ue.send(answer).await.status_is(200);
    ims.advance(2).await;
    assert_eq!(ims.registrar_said("10.1."), [401, 200, 200]);
    assert_eq!(ims.at_hss(Ims::IMSI).await.contacts.len(), 1);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_expiry_that_loses_to_a_new_registration_is_undone_at_the_hss() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    alice.register(60).await.status_is(200);
    ims.advance(59).await;
    ims.cx.take();
    ims.cx.delay_next_sar(Duration::from_secs(5), Duration::ZERO);
    ims.advance(3).await;
    assert_eq!(ims.cx.take(), ["SAR TimeoutDeregistration"]);
    alice.register(600).await.status_is(200);
    ims.advance(10).await;
    assert!(ims.is_registered("alice").await);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_challenge_that_was_never_stored_lapses_at_the_hss() {
    let ims = Ims::start().await;
    ims.alice().ask(600).await.status_is(401);
    ims.lose_scscf_state().await;
    ims.advance(3590).await;
    assert!(ims.at_hss("alice").await.authentication_pending);
    ims.assert_forgotten("alice").await;
    ims.finish().await;
}
