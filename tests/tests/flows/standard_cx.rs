//! The CSCFs against an HSS that has none of the extensions in `cx.proto`.

use ims_sip::Method;

use super::rig::dialog::{RegDialog, is_last, next_notify};
use super::rig::*;

const BOTH: [HssKind; 2] = [HssKind::Standard, HssKind::WithoutRestoration];
const HANDSET: &str = "tel:+15555550101";

async fn phones(plan: Plan) -> (Ims, Ue, Ue) {
    let ims = Ims::planned(plan).await;
    let (mut alice, mut handset) = (ims.alice(), ims.handset());
    alice.register(600).await.status_is(200);
    handset.register(600).await.status_is(200);
    ims.advance(2).await;
    (ims, alice, handset)
}

async fn text_both_ways(alice: &mut Ue, handset: &mut Ue) {
    deliver(alice, alice.request(Method::Message, HANDSET), handset).await;
    deliver(handset, handset.request(Method::Message, ALICE), alice).await;
}

#[tokio::test(start_paused = true)]
async fn phones_register_refresh_call_subscribe_and_leave() {
    for hss in BOTH {
        let (ims, mut alice, mut handset) = phones(Plan { hss, ..Plan::default() }).await;
        handset.register(600).await.status_is(200);
        let (mut calling, _) = connect(&mut alice, HANDSET, &mut handset).await;
        deliver(&alice, calling.request(Method::Bye), &mut handset).await;
        handset.register(0).await.status_is(200);
        outcome(&alice, alice.request(Method::Message, HANDSET)).await.status_is(480);
        RegDialog::open(&mut alice).await;
        ims.admin("POST registrations/alice/deregister", "").await;
        assert!(is_last(&next_notify(&mut alice).await.unwrap()));
        outcome(&alice, alice.request(Method::Message, HANDSET)).await.status_is(403);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_known_scheme_is_named_in_the_first_mar() {
    let ims = Ims::planned(Plan { hss: HssKind::Standard, flags: &["--ipsec"], ..Plan::default() }).await;
    ims.protected_handset().authenticate(None, 600).await;
    assert_eq!(ims.cx.take(), ["UAR", "MAR", "UAR", "SAR Registration"]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn after_a_flush_a_caller_a_callee_and_a_register_each_restore_the_user() {
    let (ims, mut alice, mut handset) = phones(Plan { hss: HssKind::Standard, ..Plan::default() }).await;
    ims.flush().await;
    text_both_ways(&mut alice, &mut handset).await;
    ims.flush().await;
    let mut desk = ims.alice_at("198.51.100.9:5060");
    assert_eq!(desk.register(600).await.status_is(200).contacts().count(), 2);
    assert_eq!(ims.at_hss("alice").await.contacts.len(), 2);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn without_restoration_information_a_record_in_doubt_is_kept() {
    let (ims, mut alice, mut handset) = phones(Plan { hss: HssKind::WithoutRestoration, ..Plan::default() }).await;
    ims.store.roll_back(&ims.store.snapshot());
    text_both_ways(&mut alice, &mut handset).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn another_pool_takes_over_from_a_dead_one() {
    for hss in BOTH {
        let ims = Ims::planned(Plan { hss, pools: vec![pool(1, 1, &[]), pool(2, 1, &[])], ..Plan::default() }).await;
        ims.publish(|directory| directory.scscf[1].weight = 0);
        let (mut alice, mut handset) = (ims.alice(), ims.handset());
        alice.register(600).await.status_is(200);
        handset.register(600).await.status_is(200);
        ims.publish(|directory| directory.scscf[1].weight = 1);
        ims.kill("10.1.0.1:5090").await;
        text_both_ways(&mut alice, &mut handset).await;
        assert_eq!(ims.at_hss("alice").await.scscf.unwrap(), "sip:scscf2.home1.net");
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_index_finds_all_who_share_an_identity() {
    let subscribers = "
  - private_identities: [{impi: desk, password: x}, {impi: mobile, password: x}]
    implicit_sets: [{public_identities: ['sip:team@home1.net']}]
";
    for hss in BOTH {
        let (ims, alice, _handset) = phones(Plan { hss, subscribers, ..Plan::default() }).await;
        let [mut desk, mut mobile] = [("desk", "198.51.100.7:5060"), ("mobile", "198.51.100.8:5060")]
            .map(|(impi, address)| ims.ue(impi, "team", ims_ue::Credentials::digest("x"), address));
        for phone in [&mut desk, &mut mobile] {
            phone.register(600).await.status_is(200);
        }
        assert_eq!(mobile.query().await.status_is(200).contacts().count(), 2);
        let _sent = alice.start(alice.request(Method::Message, "sip:team@home1.net"));
        for phone in [&mut desk, &mut mobile] {
            let message = phone.next().await;
            phone.reply(&message, 200);
        }
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_hss_that_is_unable_to_comply_ends_no_registration() {
    let (ims, mut alice, mut handset) = phones(Plan { hss: HssKind::Standard, ..Plan::default() }).await;
    ims.store.roll_back(&ims.store.snapshot());
    ims.cx.refuse_sars(Some(ims_cx::ResultCode::UnableToComply));
    text_both_ways(&mut alice, &mut handset).await;
    for expires in [600, 0] {
        alice.register(expires).await.status_is(504);
    }
    ims.cx.refuse_sars(None);
    text_both_ways(&mut alice, &mut handset).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_register_that_two_replicas_handle_gets_200_from_both() {
    let ims = Ims::planned(Plan { hss: HssKind::Standard, pools: vec![pool(1, 2, &[])], ..Plan::default() }).await;
    let mut handset = ims.handset();
    let answer = handset.challenged(600).await;
    ims.cx.delay_next_sar(std::time::Duration::ZERO, std::time::Duration::from_millis(1200));
    handset.send(answer).await.status_is(200);
    ims.advance(2).await;
    assert_eq!(ims.registrar_said("10.1."), [401, 200, 200]);
    ims.finish().await;
}
