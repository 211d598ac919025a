//! A state store that has gone back in time, or has lost a part of its records.

use ims_sip::Method;

use super::rig::dialog::{RegDialog, is_last, next_notify};
use super::rig::*;

const TEAM: &str = "
  - private_identities: [{impi: desk, password: x}, {impi: mobile, password: x}]
    implicit_sets: [{public_identities: ['sip:team@home1.net']}]
";

async fn text(from: &Ue, to: &mut Ue) {
    deliver(from, from.request(Method::Message, &to.identity()), to).await;
}

#[tokio::test(start_paused = true)]
async fn newer_phones_stay_and_a_deregistered_one_does_not_come_back() {
    for hss in [HssKind::Ours, HssKind::Standard] {
        let ims = Ims::planned(Plan { hss, ..Plan::default() }).await;
        let (mut alice, mut bob) = ims.alice_and_bob().await;
        ims.advance(2).await;
        let snapshot = ims.store.snapshot();
        let (mut handset, mut moved) = (ims.handset(), ims.alice_at("198.51.100.9:5060"));
        handset.register(600).await.status_is(200);
        alice.register(0).await.status_is(200);
        moved.register(600).await.status_is(200);
        bob.register(0).await.status_is(200);
        ims.advance(2).await;
        ims.store.roll_back(&snapshot);

        text(&handset, &mut moved).await;
        deliver(&moved, moved.request(Method::Message, "tel:+15555550101"), &mut handset).await;
        outcome(&moved, moved.request(Method::Message, BOB)).await.status_is(480);
        for gone in [&mut alice, &mut bob] {
            outcome(gone, gone.request(Method::Message, "tel:+15555550101")).await.status_is(403);
            gone.assert_quiet().await;
        }
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_is_checked_once_and_counts_as_it_is_while_the_hss_is_unreachable() {
    let ims = Ims::start().await;
    let (alice, mut bob) = ims.alice_and_bob().await;
    ims.advance(2).await;
    ims.store.roll_back(&ims.store.snapshot());
    ims.cx.set_unreachable(true);
    text(&alice, &mut bob).await;
    ims.cx.set_unreachable(false);
    ims.cx.take();
    text(&alice, &mut bob).await;
    assert!(ims.cx.take().contains(&"SAR NoAssignment".into()));
    text(&alice, &mut bob).await;
    assert_eq!((ims.cx.take(), ims.metric("ims_registrations_restored_total")), (vec!["LIR".to_owned()], 0));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_answer_that_was_accepted_is_not_accepted_again() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    let answer = alice.challenged(600).await;
    let snapshot = ims.store.snapshot();
    alice.send(answer.clone()).await.status_is(200);
    ims.store.roll_back(&snapshot);
    ims.alice_at("203.0.113.9:5060").send(answer).await.status_is(401);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_subscription_never_repeats_a_cseq_and_hears_why_the_operator_ended_it() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    alice.register(600).await.status_is(200);
    RegDialog::open(&mut alice).await;
    ims.advance(2).await;
    let snapshot = ims.store.snapshot();
    alice.register(600).await.status_is(200);
    let before = next_notify(&mut alice).await.unwrap();
    ims.advance(2).await;
    ims.store.roll_back(&snapshot);
    ims.admin("POST registrations/alice/deregister", "").await;
    let last = next_notify(&mut alice).await.unwrap();
    assert!(is_last(&last) && reginfo(&last)[0].contains("rejected"), "{last}");
    assert!(last.cseq().number > before.cseq().number, "{last}");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_phone_that_has_joined_a_shared_identity_since_rings_too() {
    for hss in [HssKind::Ours, HssKind::Standard] {
        let ims = Ims::planned(Plan { hss, subscribers: TEAM, ..Plan::default() }).await;
        let [mut desk, mut mobile] = [("desk", "198.51.100.7:5060"), ("mobile", "198.51.100.8:5060")]
            .map(|(impi, address)| ims.ue(impi, "team", ims_ue::Credentials::digest("x"), address));
        let mut alice = ims.alice();
        alice.register(600).await.status_is(200);
        desk.register(600).await.status_is(200);
        let snapshot = ims.store.snapshot();
        mobile.register(600).await.status_is(200);
        ims.advance(2).await;
        ims.store.roll_back(&snapshot);
        let _sent = alice.start(alice.request(Method::Message, "sip:team@home1.net"));
        for phone in [&mut desk, &mut mobile] {
            let message = phone.next().await;
            phone.reply(&message, 200);
        }
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_damaged_record_or_index_entry_is_made_again() {
    for name in ["user:bob@home1.net", "impu:tel:+15555550102", "user:alice@home1.net"] {
        let ims = Ims::start().await;
        let (mut alice, mut bob) = ims.alice_and_bob().await;
        ims.advance(3).await;
        assert!(ims.store.damage(name));
        text(&alice, &mut bob).await;
        ims.cx.set_unreachable(true);
        text(&bob, &mut alice).await;
        text(&alice, &mut bob).await;
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_rang_through_a_flush_is_not_released() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    let mut call = alice.start(alice.request(Method::Invite, BOB));
    let invite = bob.next().await;
    ims.flush().await;
    bob.reply(&invite, 200);
    drop(alice.start(Leg::of_caller(&call.final_response().await.unwrap().status_is(200)).ack()));
    assert_eq!(bob.next().await.request().method(), Method::Ack);
    ims.advance(10).await;
    assert_eq!(ims.stored("calls"), 2);
    alice.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_hss_without_restoration_still_corrects_the_profile() {
    let ims = Ims::planned(Plan { hss: HssKind::WithoutRestoration, ..Plan::default() }).await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    let snapshot = ims.store.snapshot();
    ims.import(" [{impi: alice, impu: 'sip:alice@home1.net sip:queen@home1.net', password: wonderland}]").await;
    ims.advance(3).await;
    ims.store.roll_back(&snapshot);
    text(&alice, &mut bob).await;
    ims.cx.set_unreachable(true);
    deliver(&bob, bob.request(Method::Message, "sip:queen@home1.net"), &mut alice).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_deregistration_that_the_check_of_another_replica_overtakes_gets_200() {
    for hss in [HssKind::Ours, HssKind::Standard] {
        let ims = Ims::planned(Plan { hss, ..Plan::default() }).await;
        let mut handset = ims.handset();
        handset.register(600).await.status_is(200);
        ims.advance(3).await;
        ims.store.roll_back(&ims.store.snapshot());
        // The record stays in doubt until the answer comes.
        ims.cx.refuse_sars(Some(ims_cx::ResultCode::UnableToComply));
        let answer = handset.challenged(0).await;
        ims.cx.refuse_sars(None);
        let sar = ims_cx::ServerAssignmentRequest {
            private_identity: format!("{}@{DOMAIN}", Ims::IMSI),
            server_name: "sip:scscf1.home1.net".into(),
            r#type: ims_cx::ServerAssignmentType::UserDeregistration.into(),
            ..Default::default()
        };
        // It stands for the copy that another replica has told the HSS of, and reaches the HSS after the UAR.
        ims.cx.delay_next_sar(std::time::Duration::from_millis(200), std::time::Duration::ZERO);
        let other_copy = async {
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
            ims_cx::Cx::server_assignment(&ims.hss, sar).await.unwrap()
        };
        tokio::join!(handset.send(answer), other_copy).0.status_is(200);
        ims.finish().await;
    }
}
