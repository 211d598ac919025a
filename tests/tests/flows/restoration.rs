//! S-CSCF restoration (TS 23.380): lost state, dead pools, and requests that come too late.

use std::time::Duration;

use ims_sip::{HeaderName, Method, Request};

use super::rig::dialog::{RegDialog, is_last, next_notify};
use super::rig::*;

const FIRST: &str = "10.1.0.1:5090";
const SECOND_POOL: &str = "sip:scscf2.home1.net";

/// Alice and Bob, registered at the first of two pools.
async fn two_pools(flags: &'static [&'static str]) -> (Ims, Ue, Ue) {
    let ims = Ims::planned(Plan { flags, pools: vec![pool(1, 1, &[]), pool(2, 1, &[])], ..Plan::default() }).await;
    ims.publish(|directory| directory.scscf[1].weight = 0);
    let (alice, bob) = ims.alice_and_bob().await;
    ims.publish(|directory| directory.scscf[1].weight = 1);
    ims.advance(2).await;
    (ims, alice, bob)
}

async fn settled(flags: &'static [&'static str]) -> (Ims, Ue, Ue) {
    let ims = Ims::with_flags(flags).await;
    let (alice, bob) = ims.alice_and_bob().await;
    ims.advance(2).await;
    (ims, alice, bob)
}

async fn text(from: &Ue, to: &mut Ue) -> Request {
    deliver(from, from.request(Method::Message, &to.identity()), to).await
}

#[tokio::test(start_paused = true)]
async fn after_a_flush_phones_send_receive_and_call_as_before() {
    for flags in [&[][..], &["--thig"]] {
        let (ims, mut alice, mut bob) = settled(flags).await;
        ims.flush().await;
        assert_eq!(lines(text(&alice, &mut bob).await.headers(), "P-Asserted-Identity"), [format!("<{ALICE}>")]);
        ims.advance(2).await;
        ims.flush().await;
        let (_, mut called) = connect(&mut alice, BOB, &mut bob).await;
        assert_eq!(called.route.concat().contains("scscf1"), flags.is_empty());
        deliver(&bob, called.request(Method::Bye), &mut alice).await;
        assert_eq!(ims.metric("ims_registrations_restored_total"), 4);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_flush_gives_a_stranger_nobodys_identity() {
    let (ims, _alice, mut bob) = settled(&[]).await;
    ims.flush().await;
    for address in ["198.51.100.9:5060", "198.51.100.2:5999"] {
        let stranger = ims.alice_at(address);
        outcome(&stranger, stranger.request(Method::Message, BOB)).await.status_is(403);
    }
    let asking = with(bob.request(Method::Options, ALICE), "Recall-Bindings", "guess");
    assert!(outcome(&bob, asking).await.status_is(403).body().is_empty());
    bob.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_protected_phone_is_reached_inside_its_association_after_a_flush() {
    let (ims, mut alice, _bob) = settled(&["--ipsec"]).await;
    let mut handset = ims.protected_handset();
    let set = handset.authenticate(None, 600).await;
    ims.advance(2).await;
    ims.flush().await;
    let (answer, (channel, _)) =
        tokio::join!(outcome(&alice, alice.request(Method::Message, "tel:+15555550101")), handset.receive());
    assert_eq!((answer.status().code(), channel), (200, set.channel));
    let (answer, _) = tokio::join!(handset.send(&set, handset.ue.request(Method::Message, ALICE)), async {
        let message = alice.next().await;
        alice.reply(&message, 200)
    });
    answer.status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_protected_refresh_or_deregistration_is_restored_without_a_challenge() {
    let ims = Ims::with_flags(&["--ipsec"]).await;
    let mut handset = ims.protected_handset();
    let set = handset.authenticate(None, 600).await;
    for expires in [600, 0] {
        ims.advance(2).await;
        ims.lose_scscf_state().await;
        handset.ask(Some(&set), expires).await.status_is(200);
        assert_eq!(ims.is_registered(Ims::IMSI).await, expires > 0);
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_register_after_a_flush_keeps_the_users_other_contacts() {
    for expires in [600, 0] {
        let (ims, mut alice, bob) = settled(&[]).await;
        let mut desk = ims.alice_at("198.51.100.9:5060");
        desk.register(600).await.status_is(200);
        ims.advance(2).await;
        ims.flush().await;
        assert_eq!(alice.register(expires).await.status_is(200).contacts().count(), 2);
        assert_eq!(ims.at_hss("alice").await.contacts.len(), if expires > 0 { 2 } else { 1 });
        text(&bob, &mut desk).await;
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_restored_subscription_goes_on_and_a_restored_binding_expires_on_time() {
    let (ims, mut alice, _bob) = settled(&[]).await;
    let mut dialog = RegDialog::open(&mut alice).await;
    alice.register(600).await.status_is(200);
    let before = next_notify(&mut alice).await.unwrap();
    ims.advance(100).await;
    ims.flush().await;
    alice.send(dialog.refresh(3600)).await.status_is(200);
    let after = next_notify(&mut alice).await.unwrap();
    assert!(after.cseq().number > before.cseq().number && after.from().tag() == before.from().tag(), "{after}");

    ims.advance(495).await;
    assert!(next_notify(&mut alice).await.is_none() && ims.is_registered("alice").await);
    ims.advance(2).await;
    let last = next_notify(&mut alice).await.unwrap();
    assert!(is_last(&last) && reginfo(&last)[0].contains("expired") && !ims.is_registered("alice").await, "{last}");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn what_was_deregistered_or_has_expired_is_not_restored() {
    let (ims, mut alice, mut bob) = settled(&[]).await;
    let mut handset = ims.handset();
    handset.register(60).await.status_is(200);
    bob.register(0).await.status_is(200);
    ims.advance(2).await;
    ims.flush().await;
    ims.advance(60).await;
    for (phone, identity) in [(&bob, BOB), (&handset, "tel:+15555550101")] {
        outcome(&alice, alice.request(Method::Message, identity)).await.status_is(480);
        outcome(phone, phone.request(Method::Message, ALICE)).await.status_is(403);
    }
    alice.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn without_restoration_the_answers_are_500_and_504_and_the_phone_can_register_anew() {
    let (ims, mut alice, bob) = settled(&["--restoration=false", "--ipsec"]).await;
    let mut handset = ims.protected_handset();
    let set = handset.authenticate(None, 600).await;
    ims.advance(2).await;
    ims.lose_scscf_state().await;
    handset.ask(Some(&set), 600).await.status_is(500);
    outcome(&alice, alice.request(Method::Message, BOB)).await.status_is(504);
    alice.phone = ims.alice_at("198.51.100.2:5061").phone;
    alice.register(600).await.status_is(200);
    outcome(&alice, alice.request(Method::Message, &bob.identity())).await.status_is(480);
    assert_eq!(ims.metric("ims_registrations_restored_total"), 0);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn another_pool_takes_over_callers_callees_and_their_calls_from_a_dead_one() {
    for flags in [&[][..], &["--thig"]] {
        let (ims, mut alice, mut bob) = two_pools(flags).await;
        let (mut calling, _) = connect(&mut alice, BOB, &mut bob).await;
        ims.kill(FIRST).await;
        text(&alice, &mut bob).await;
        for user in ["alice", "bob"] {
            assert_eq!(ims.at_hss(user).await.scscf.unwrap(), SECOND_POOL);
        }
        deliver(&alice, calling.request(Method::Bye), &mut bob).await;
        assert_eq!(ims.stored("calls"), 0);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_pool_that_returns_takes_nobody_back_and_serves_nothing_stale() {
    let (ims, mut alice, mut bob) = two_pools(&["--watch-registrations=false"]).await;
    ims.kill(FIRST).await;
    text(&alice, &mut bob).await;
    ims.admin("POST registrations/bob/deregister", "").await;
    ims.start_scscf(&pool(1, 1, &[]), FIRST);
    for _ in 0..2 {
        // Their Service-Routes still name the first pool.
        let mut note = alice.start(alice.request(Method::Message, ALICE));
        let arrived = alice.next().await;
        alice.reply(&arrived, 200);
        note.final_response().await.unwrap().status_is(200);
        outcome(&bob, bob.request(Method::Message, ALICE)).await.status_is(403);
        outcome(&alice, alice.request(Method::Message, BOB)).await.status_is(480);
        ims.advance(10).await;
    }
    assert!(ims.requests_to(FIRST).iter().filter(|it| it.method() == Method::Message).count() > 2);
    assert_eq!(ims.at_hss("alice").await.scscf.unwrap(), SECOND_POOL);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_hss_empties_a_pool_and_the_phones_notice_nothing() {
    let (ims, mut alice, mut bob) = two_pools(&[]).await;
    RegDialog::open(&mut alice).await;
    let (mut calling, _) = connect(&mut alice, BOB, &mut bob).await;
    let order = |to: &str| format!(r#"{{"from": "sip:scscf1.home1.net", "to": [{to}]}}"#);
    let second = format!(r#"{{"name": "{SECOND_POOL}", "weight": 1}}"#);
    assert_eq!(ims.ask_admin("POST moves", &order("")).await, r#"{"moved":0,"unfit":2,"next":null}"#);
    assert_eq!(ims.ask_admin("POST moves", &order(&second)).await, r#"{"moved":2,"unfit":0,"next":null}"#);
    assert_eq!(ims.ask_admin("POST moves", &order(&second)).await, r#"{"moved":0,"unfit":0,"next":null}"#);
    assert_eq!(ims.metric("ims_registrations_restored_total"), 2);
    ims.advance(32).await;
    alice.assert_quiet().await;
    let before = ims.requests_to("10.2.").len();
    text(&alice, &mut bob).await;
    let served = ims.requests_to("10.2.").split_off(before);
    assert_eq!(served.iter().filter(|it| it.method() == Method::Message).count(), 2, "both passes are the new pool's");

    ims.publish(|directory| drop(directory.scscf.remove(0)));
    text(&bob, &mut alice).await;
    deliver(&alice, calling.request(Method::Bye), &mut bob).await;
    ims.admin("POST registrations/alice/deregister", "").await;
    assert!(is_last(&next_notify(&mut alice).await.unwrap()));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_pool_that_is_marked_failed_is_sent_nothing() {
    let (ims, mut alice, mut bob) = two_pools(&[]).await;
    ims.publish(|directory| directory.scscf[0].failed = true);
    let sent = ims.requests_to(FIRST).len();
    text(&alice, &mut bob).await;
    alice.register(600).await.status_is(200);
    assert_eq!(ims.requests_to(FIRST).len(), sent);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_sar_that_was_held_up_cannot_undo_what_came_after_it() {
    for (held_up, then) in [(600, 0), (0, 600)] {
        let ims = Ims::planned(Plan { flags: DIRECT, pools: vec![pool(1, 2, &[])], ..Plan::default() }).await;
        let mut ue = ims.handset();
        if held_up == 0 {
            ue.register(600).await.status_is(200);
        }
        let answer = ue.challenged(held_up).await;
        ims.cx.delay_next_sar(Duration::from_secs(10), Duration::ZERO);
        ue.send(answer).await.status_is(200);
        ue.register(then).await.status_is(200);
        ims.advance(12).await;
        assert_eq!(ims.is_registered(Ims::IMSI).await, then > 0);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_register_that_was_held_up_is_refused_and_a_repeated_deregistration_is_not() {
    let (ims, mut alice, _bob) = settled(DIRECT).await;
    let mut pcscf = ims.peer(1);
    pcscf.scscf = ICSCF;
    let again = async |request: &Request| pcscf.send(request.clone()).await;
    alice.register(0).await.status_is(200);
    let deregistration = ims.last_at_icscf();
    again(&deregistration).await.status_is(200);
    ims.advance(1).await;
    alice.register(600).await.status_is(200);
    for seconds in [0, 40] {
        ims.advance(seconds).await;
        ims.cx.take();
        let refusal = again(&deregistration).await.status_is(500);
        assert!(refusal.headers().get(HeaderName::WARNING).unwrap().contains("held up"), "{refusal}");
        assert!(!ims.cx.take().contains(&"MAR".into()));
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_refresh_whose_200_never_passed_the_pcscf_does_not_end_the_registration() {
    let (ims, mut alice, bob) = settled(&[]).await;
    ims.cx.delay_next_sar(Duration::ZERO, Duration::from_secs(12));
    alice.register(600).await.status_is(504);
    ims.advance(60).await;
    text(&bob, &mut alice).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_deregistration_that_is_challenged_after_it_took_effect_gets_200() {
    let (ims, mut alice, _bob) = settled(&[]).await;
    alice.register(0).await.status_is(200);
    ims.flush().await;
    assert_eq!(alice.register(0).await.status_is(200).contacts().count(), 0);
    ims.advance(33).await;
    alice.register(0).await.status_is(403);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_register_that_waited_at_a_frozen_pool_does_not_take_the_user_back() {
    let (ims, mut alice, _bob) = two_pools(DIRECT).await;
    ims.kill(FIRST).await;
    alice.register(600).await.status_is(200);
    let waited = ims.requests_to(FIRST).into_iter().rfind(|it| it.method() == Method::Register).unwrap();
    ims.start_scscf(&pool(1, 1, &[]), FIRST);
    let repeated = ims.peer(1).send(waited.clone()).await.status_is(200);
    assert_eq!(scscf_in(repeated.headers(), "Service-Route"), "scscf2.home1.net");
    ims.advance(1).await;
    alice.register(600).await.status_is(200);
    ims.peer(1).send(waited).await.status_is(500);
    assert_eq!(ims.at_hss("alice").await.scscf.unwrap(), SECOND_POOL);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_watchers_of_a_shared_identity_hear_of_the_phone_that_has_stayed_silent() {
    let subscribers = "
  - private_identities: [{impi: desk, password: x}, {impi: mobile, password: x}]
    implicit_sets: [{public_identities: ['sip:team@home1.net']}]
";
    let ims = Ims::planned(Plan { subscribers, ..Plan::default() }).await;
    let [mut desk, mut mobile] = [("desk", "198.51.100.7:5060"), ("mobile", "198.51.100.8:5060")]
        .map(|(impi, address)| ims.ue(impi, "team", ims_ue::Credentials::digest("x"), address));
    desk.register(600).await.status_is(200);
    mobile.register(600).await.status_is(200);
    RegDialog::open(&mut desk).await;
    ims.flush().await;
    assert_eq!(mobile.register(600).await.status_is(200).contacts().count(), 2);
    let notify = next_notify(&mut desk).await.unwrap();
    assert!(!is_last(&notify) && reginfo(&notify).len() == 2, "{notify}");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_callee_whose_from_is_not_its_own_hangs_up_after_a_flush() {
    let (ims, mut alice, mut bob) = settled(&[]).await;
    let call = alice.start(with(alice.request(Method::Invite, BOB), "To", "<sip:sales@home1.net>"));
    let (_, mut called) = accept(&alice, call, &mut bob).await;
    ims.advance(1).await;
    ims.flush().await;
    deliver(&bob, called.request(Method::Bye), &mut alice).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_protected_refresh_that_was_held_up_does_not_bring_back_the_address_that_the_phone_has_left() {
    let ims = Ims::with_flags(&["--ipsec", "--trusted-peers=10.9.0.1"]).await;
    let mut handset = ims.protected_handset();
    let set = handset.authenticate(None, 600).await;
    handset.ask(Some(&set), 600).await.status_is(200);
    let refresh = ims.requests_to(FIRST).into_iter().rfind(|it| it.method() == Method::Register).unwrap();
    ims.advance(1).await;
    let mut moved = ims.protected(Ims::IMSI, "198.51.100.77", 0);
    let set = moved.authenticate(None, 600).await;
    let all = with(with(moved.register_request(0), "Contact", "*"), "Expires", "0");
    moved.send(&set, all).await.status_is(200);
    moved.authenticate(None, 600).await;
    ims.peer(1).send(refresh).await.status_is(500);
    assert_eq!(ims.at_hss(Ims::IMSI).await.contacts.len(), 1);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_pool_that_has_just_returned_is_tried_when_the_other_dies() {
    let (ims, mut alice, _bob) = two_pools(&["--watch-registrations=false"]).await;
    ims.kill(FIRST).await;
    alice.register(600).await.status_is(200);
    ims.start_scscf(&pool(1, 1, &[]), FIRST);
    ims.kill("10.2.0.1:5090").await;
    alice.register(600).await.status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_user_who_is_deleted_between_the_sar_and_the_swap_is_not_served() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = (ims.alice(), ims.bob());
    bob.register(600).await.status_is(200);
    let answer = alice.challenged(600).await;
    ims.cx.delay_next_sar(Duration::ZERO, Duration::from_millis(800));
    let deletion = async {
        tokio::time::sleep(Duration::from_millis(50)).await;
        ims.admin("DELETE subscribers/alice", "").await;
    };
    tokio::join!(alice.send(answer), deletion).0.status_is(403);
    outcome(&alice, alice.request(Method::Message, BOB)).await.status_is(403);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn without_restoration_a_phone_that_has_just_deregistered_can_register_with_its_last_credentials() {
    let ims = Ims::with_flags(&["--restoration=false"]).await;
    let mut alice = ims.alice();
    for expires in [600, 0, 600] {
        alice.register(expires).await.status_is(200);
    }
    ims.finish().await;
}

/// A `user` record in a pool's own table, with none of the fields that a REGISTER leaves.
#[derive(PartialEq, prost::Message)]
struct RestoredByFirstRelease {}

impl ims_store::Record for RestoredByFirstRelease {
    const KIND: &'static str = "user";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
}

#[tokio::test(start_paused = true)]
async fn a_replica_of_the_first_release_can_read_back_what_it_has_restored() {
    let (ims, alice, mut bob) = settled(&[]).await;
    let (table, impi) = (ims.store.scoped_table("sip:scscf1.home1.net"), "alice@home1.net");
    let is_there = async || table.get(impi).await.unwrap().record.is_some();
    // Each round meets the sweep at another moment.
    for _ in 0..4 {
        let later = ims_runtime::UnixTime::from_millis(u64::MAX / 2);
        table.put(impi, ims_store::Change::put(&RestoredByFirstRelease {}).timer(later)).await.unwrap();
        text(&alice, &mut bob).await;
        tokio::time::sleep(Duration::from_millis(500)).await;
        assert!(is_there().await);
        tokio::time::sleep(Duration::from_millis(4000)).await;
        assert!(!is_there().await);
    }
    ims.finish().await;
}
