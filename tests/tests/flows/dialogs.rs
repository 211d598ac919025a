//! Calls once they are up: routed by any replica, and ended by the network.

use ims_sip::{HeaderName, Method, Request};

use super::rig::dialog::{RegDialog, is_last};
use super::rig::*;

/// Takes the network's BYE, which must fit this end of the dialog.
async fn released(party: &mut impl Party, leg: &Leg) -> Request {
    let transaction = party.next().await;
    party.reply(&transaction, 200);
    let bye = transaction.request().clone();
    assert_eq!((bye.method(), bye.call_id()), (&Method::Bye, &*leg.call_id));
    assert_eq!((bye.to().as_str(), bye.from().as_str()), (&*leg.local, &*leg.remote));
    assert!(bye.cseq().number > 1000 && bye.headers().contains(HeaderName::new("Reason")), "{bye}");
    bye
}

#[tokio::test(start_paused = true)]
async fn deregistration_of_either_phone_in_any_way_sends_a_bye_each_way() {
    for (who, how) in ["alice", "bob"].into_iter().flat_map(|who| ["user", "network", "expiry"].map(|how| (who, how))) {
        let ims = Ims::start().await;
        let (mut alice, mut bob) = ims.alice_and_bob().await;
        let (calling, called) = connect(&mut alice, BOB, &mut bob).await;
        let leaving = if who == "alice" { &mut alice } else { &mut bob };
        match how {
            "user" => drop(leaving.register(0).await.status_is(200)),
            "network" => ims.admin(&format!("POST registrations/{who}/deregister"), "").await,
            _ => {
                leaving.register(60).await.status_is(200);
                ims.advance(59).await;
            }
        }
        released(&mut alice, &calling).await;
        released(&mut bob, &called).await;
        alice.assert_quiet().await;
        assert_eq!(ims.stored("calls"), 0, "{who} {how}");
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_calls_of_the_contact_that_left_are_released_and_a_refresh_releases_none() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    let mut laptop = ims.alice_at("198.51.100.7:5060");
    laptop.register(600).await.status_is(200);
    let (mut staying, _) = connect(&mut alice, BOB, &mut bob).await;
    let (leaving, called) = connect(&mut laptop, BOB, &mut bob).await;
    alice.register(600).await.status_is(200);
    laptop.register(0).await.status_is(200);
    released(&mut laptop, &leaving).await;
    released(&mut bob, &called).await;
    alice.assert_quiet().await;
    deliver(&alice, staying.request(Method::Bye), &mut bob).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_reg_event_dialog_is_not_released_but_gets_its_last_notify() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    let subscription = RegDialog::open(&mut alice).await;
    let (calling, called) = connect(&mut alice, BOB, &mut bob).await;
    alice.register(0).await.status_is(200);
    released(&mut bob, &called).await;
    let mut heard = Vec::new();
    for _ in 0..2 {
        let transaction = alice.next().await;
        alice.reply(&transaction, 200);
        let request = transaction.request();
        assert!(request.method() == Method::Bye || is_last(request));
        heard.push((request.method().to_string(), request.call_id().to_owned()));
    }
    heard.sort();
    assert_eq!(heard, [("BYE".into(), calling.call_id), ("NOTIFY".into(), subscription.subscribe.call_id().into())]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_answered_after_its_caller_was_deregistered_is_released() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    let mut call = alice.start(alice.request(Method::Invite, BOB));
    let invite = bob.next().await;
    ims.admin("POST registrations/alice/deregister", "").await;
    let called = bob.reply(&invite, 200);
    let calling = Leg::of_caller(&call.final_response().await.unwrap().status_is(200));
    released(&mut alice, &calling).await;
    released(&mut bob, &called).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_call_ends_at_its_upper_lifetime_at_the_latest_target() {
    let ims = Ims::with_flags(&["--max-call-time=5m"]).await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    let (mut calling, called) = connect(&mut alice, BOB, &mut bob).await;
    deliver(&alice, with(calling.request(Method::Update), "Contact", "<sip:moved@198.51.100.2>"), &mut bob).await;
    ims.advance(290).await;
    bob.assert_quiet().await;
    assert_eq!(released(&mut alice, &calling).await.uri().as_str(), "sip:moved@198.51.100.2");
    released(&mut bob, &called).await;
    ims.advance(40).await;
    assert_eq!(ims.stored("calls"), 0);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_bye_works_after_the_replica_that_set_up_the_call_has_gone() {
    for dead in ["10.1.0.1:5090", "10.1.0.2:5090"] {
        let ims = Ims::planned(Plan { pools: vec![pool(1, 2, &[])], ..Plan::default() }).await;
        let (mut alice, mut bob) = ims.alice_and_bob().await;
        let mut legs = Vec::new();
        for _ in 0..8 {
            legs.push(connect(&mut alice, BOB, &mut bob).await);
        }
        ims.kill(dead).await;
        for (index, (mut calling, mut called)) in legs.into_iter().enumerate() {
            match index % 2 {
                0 => deliver(&alice, calling.request(Method::Bye), &mut bob).await,
                _ => deliver(&bob, called.request(Method::Bye), &mut alice).await,
            };
        }
        assert_eq!(ims.stored("calls"), 0);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_goes_on_and_can_be_ended_while_the_state_store_is_unreachable() {
    let flags = &["--emergency-route=sip:10.9.0.1"];
    let ims = Ims::planned(Plan { flags, ..Plan::default() }).await;
    let ((mut alice, mut bob), mut centre) = (ims.alice_and_bob().await, ims.peer(1));
    let (mut calling, mut called) = connect(&mut alice, BOB, &mut bob).await;
    let (mut caller_in_need, mut helper) = connect(&mut alice, "tel:112", &mut centre).await;
    ims.store.set_available(false);
    deliver(&bob, called.request(Method::Invite), &mut alice).await;
    deliver(&centre, helper.request(Method::Update), &mut alice).await;

    // Nothing says who is at another port, and a request outside a dialog has no token.
    outcome(&ims.alice_at("198.51.100.2:5062"), calling.request(Method::Bye)).await.status_is(503);
    outcome(&alice, alice.request(Method::Message, BOB)).await.status_is(503);
    deliver(&alice, calling.request(Method::Bye), &mut bob).await;
    deliver(&alice, caller_in_need.request(Method::Bye), &mut centre).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_user_at_the_limit_of_calls_can_neither_call_nor_be_called() {
    let ims = Ims::with_flags(&["--max-calls=1"]).await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    let mut handset = ims.handset();
    handset.register(600).await.status_is(200);
    let (mut calling, _) = connect(&mut alice, BOB, &mut bob).await;
    outcome(&alice, alice.request(Method::Invite, "tel:+15555550101")).await.status_is(403);
    outcome(&handset, handset.request(Method::Invite, BOB)).await.status_is(486);
    deliver(&handset, handset.request(Method::Message, BOB), &mut bob).await;
    deliver(&alice, calling.request(Method::Bye), &mut bob).await;
    connect(&mut handset, BOB, &mut bob).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_subscription_to_another_phone_is_routed_both_ways() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    let mut sent = alice.start(with(alice.request(Method::Subscribe, BOB), "Event", "presence"));
    let subscribe = bob.next().await;
    let mut notifier = bob.reply(&subscribe, 200);
    let mut watcher = Leg::of_caller(&sent.final_response().await.unwrap().status_is(200));
    deliver(&bob, with(notifier.request(Method::Notify), "Event", "presence"), &mut alice).await;
    deliver(&alice, with(watcher.request(Method::Subscribe), "Event", "presence"), &mut bob).await;
    assert_eq!(ims.stored("calls"), 0);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn calls_that_ring_count_against_the_limit_until_they_end() {
    let ims = Ims::with_flags(&["--max-calls=1"]).await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    let mut call = alice.start(alice.request(Method::Invite, BOB));
    let ringing = bob.next().await;
    outcome(&alice, alice.request(Method::Invite, BOB)).await.status_is(403);
    bob.reply(&ringing, 486);
    call.final_response().await.unwrap().status_is(486);
    connect(&mut alice, BOB, &mut bob).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_caller_cannot_keep_a_call_from_the_network_nor_its_route_for_ever() {
    let ims = Ims::with_flags(&["--max-call-time=60s"]).await;
    let (mut alice, mut bob) = (ims.alice(), ims.bob());
    alice.register(7200).await.status_is(200);
    bob.register(7200).await.status_is(200);
    let long = format!("\"{}\" <{ALICE}>;tag=1", "a".repeat(1024));
    outcome(&alice, with(alice.request(Method::Invite, BOB), "From", &long)).await.status_is(400);

    let (mut calling, _) = connect(&mut alice, BOB, &mut bob).await;
    let mut bye = alice.start(calling.request(Method::Bye));
    let refused = bob.next().await;
    bob.reply(&refused, 500);
    bye.final_response().await.unwrap().status_is(500);
    assert_eq!(ims.stored("calls"), 2);

    ims.advance(3700).await;
    outcome(&alice, calling.request(Method::Info)).await.status_is(481);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_bye_is_not_delivered_to_the_next_user_of_the_port() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    let (_, mut called) = connect(&mut alice, BOB, &mut bob).await;
    drop(alice);
    let mut next = ims.bob_at("198.51.100.2:5060");
    next.register(600).await.status_is(200);
    outcome(&bob, called.request(Method::Bye)).await.status_is(430);
    next.assert_quiet().await;
    ims.finish().await;
}
