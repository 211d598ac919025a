//! The P-CSCF's own subscription to the reg event (TS 24.229 §5.2.3, §5.2.4), as a dialog and as implied by the Path.

use std::time::Duration;

use axum::body::Body;
use ims_sip::{Method, Request};
use tower::ServiceExt;

use super::outbound::behind_nat;
use super::rig::*;
use super::screening::{ALICE, asserted, bob_at};

pub const DIALOG: &[&str] = &["--watch-registrations=true"];
const BOTH: [&[&str]; 2] = [DIALOG, &[]];

/// Those that reached the S-CSCF.
pub fn own_subscribes(ims: &Ims) -> Vec<Request> {
    let is_own = |it: &Request| it.method() == Method::Subscribe && it.from().uri().user() == Some("term");
    ims.requests_to("10.1.0.1").into_iter().filter(is_own).collect()
}

async fn watched_alice(ims: &Ims, expires: u32) -> Ue {
    let mut alice = ims.alice();
    alice.register(expires).await.status_is(200);
    ims.advance(2).await;
    alice
}

async fn order(ims: &Ims, action: &str) {
    let request = axum::http::Request::post(format!("/v1/registrations/alice/{action}")).header("host", "localhost");
    let answer = ims.admin_api.router(None).oneshot(request.body(Body::empty()).unwrap()).await.unwrap();
    assert!(answer.status().is_success(), "{answer:?}");
}

#[tokio::test(start_paused = true)]
async fn the_pcscf_subscribes_after_the_200_and_once_for_all_refreshes() {
    let ims = Ims::with_flags(DIALOG).await;
    let mut ue = ims.handset();
    ims.advance(1).await;
    ue.register(600).await.status_is(200);
    assert!(own_subscribes(&ims).is_empty());
    for _ in 0..3 {
        ims.advance(400).await;
        ue.register(600).await.status_is(200);
    }
    let [subscribe] = &own_subscribes(&ims)[..] else { panic!("one SUBSCRIBE") };
    assert_eq!(subscribe.uri().as_str(), "sip:+15555550101@home1.net");
    assert_eq!(lines(subscribe.headers(), "P-Asserted-Identity"), ["<sip:term@10.0.0.1:5070>"]);
    assert_eq!((lines(subscribe.headers(), "Event"), subscribe.expires()), (vec!["reg"], Some(600_000)));
    let answers = ims.responses_from(PCSCF_CORE);
    assert!(!answers.is_empty() && answers.iter().all(|it| it.status().code() == 200), "{answers:?}");
    ue.register(0).await.status_is(200);
    ims.assert_forgotten(Ims::IMSI).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn by_a_setting_the_pcscf_does_not_subscribe() {
    let ims = Ims::with_flags(&["--watch-registrations=false"]).await;
    let alice = watched_alice(&ims, 600).await;
    assert!(own_subscribes(&ims).is_empty());
    assert_eq!(asserted(&ims, &alice).await.unwrap(), ALICE);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_deregistration_by_the_network_clears_the_entry_even_before_the_subscription() {
    for flags in BOTH {
        for seconds_before in [2, 0] {
            let ims = Ims::with_flags(flags).await;
            let mut alice = ims.alice();
            alice.register(600).await.status_is(200);
            ims.advance(seconds_before).await;
            order(&ims, "deregister").await;
            ims.advance(3).await;
            assert_eq!(asserted(&ims, &alice).await, None);
            ims.assert_forgotten("alice").await;
            ims.finish().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_shortened_registration_shortens_the_entry() {
    for flags in BOTH {
        let ims = Ims::with_flags(flags).await;
        let alice = watched_alice(&ims, 3600).await;
        order(&ims, "reauthenticate").await;
        ims.advance(30).await;
        assert_eq!(asserted(&ims, &alice).await.unwrap(), ALICE);
        // No further NOTIFY can come.
        ims.kill("10.1.0.1:5090").await;
        ims.advance(35).await;
        assert_eq!(asserted(&ims, &alice).await, None);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_changed_profile_changes_the_identities_that_are_asserted() {
    for flags in BOTH {
        let ims = Ims::with_flags(flags).await;
        let alice = watched_alice(&ims, 600).await;
        let file =
            "subscribers: [{impi: alice, impu: 'sip:queen@home1.net sip:alice@home1.net', password: wonderland}]";
        ims.admin_api.import(file, "changed.yaml").await.unwrap();
        ims.advance(3).await;
        assert_eq!(asserted(&ims, &alice).await.unwrap(), "<sip:queen@home1.net>");
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_entry_at_an_address_that_the_phone_has_left_is_cleared() {
    for flags in BOTH {
        let ims = Ims::with_flags(flags).await;
        let (mut before, mut after) = (ims.alice_at("198.51.100.7:5060"), ims.alice_at("198.51.100.8:5060"));
        let same_device = |request: Request| {
            let contact = format!("{};+sip.instance=\"<urn:uuid:1>\"", lines(request.headers(), "Contact")[0]);
            with(request, "Contact", &contact)
        };
        before.register_with(600, same_device).await.status_is(200);
        ims.advance(2).await;
        after.register_with(600, same_device).await.status_is(200);
        ims.advance(2).await;
        assert_eq!((asserted(&ims, &before).await, asserted(&ims, &after).await), (None, Some(ALICE.into())));
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn so_is_that_of_a_phone_whose_nat_has_moved_it_under_the_same_contact() {
    for flags in BOTH {
        let ims = Ims::with_flags(flags).await;
        let mut before = behind_nat(&ims, ims.alice_at("198.51.100.7:1001"));
        let mut after = behind_nat(&ims, ims.alice_at("198.51.100.8:1002"));
        before.register(600).await.status_is(200);
        ims.advance(2).await;
        std::mem::swap(&mut before.phone, &mut after.phone);
        after.register(600).await.status_is(200);
        ims.advance(12).await;
        assert_eq!((asserted(&ims, &before).await, asserted(&ims, &after).await), (None, Some(ALICE.into())));
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn another_replica_refreshes_the_subscription_ten_minutes_before_its_end() {
    let ims = Ims::with_flags(DIALOG).await;
    let mut alice = watched_alice(&ims, 600_000).await;
    tokio::time::advance(Duration::from_secs(300_000)).await;
    alice.register(600_000).await.status_is(200);
    let granted = ims.responses_from("10.1.0.1").iter().find(|it| it.cseq().method == "SUBSCRIBE").unwrap().expires();
    ims.kill(PCSCF_CORE).await;
    ims.start_pcscf(PCSCF, SPARE_PCSCF_CORE, None);
    tokio::time::advance(Duration::from_secs(u64::from(granted.unwrap()) - 300_610)).await;
    ims.advance(2).await;
    assert_eq!(own_subscribes(&ims).len(), 1);
    ims.advance(10).await;

    let [first, refresh] = &own_subscribes(&ims)[..] else { panic!("two SUBSCRIBEs") };
    assert_eq!((refresh.call_id(), refresh.cseq().number), (first.call_id(), 2));
    assert!(refresh.to().tag().is_some() && lines(refresh.headers(), "Contact")[0].ends_with("@10.0.0.2:5070>"));
    order(&ims, "deregister").await;
    ims.advance(3).await;
    assert_eq!(asserted(&ims, &alice).await, None);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_subscription_that_fails_is_tried_again_and_leaves_the_entry_alone() {
    let ims = Ims::with_flags(DIALOG).await;
    let mut alice = ims.alice();
    ims.advance(1).await;
    alice.register(600).await.status_is(200);
    ims.publish(|directory| directory.scscf[0].replicas.clear());
    ims.advance(60).await;
    assert_eq!(ims.requests_to(ICSCF).iter().filter(|it| it.method() == Method::Subscribe).count(), 5);
    ims.publish(|directory| directory.scscf[0] = pool(1, 1, &[]));
    assert_eq!(asserted(&ims, &alice).await.unwrap(), ALICE);
    ims.advance(70).await;
    assert_eq!(own_subscribes(&ims).len(), 1);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_subscription_of_an_overwritten_entry_is_ended_by_481() {
    let ims = Ims::with_flags(DIALOG).await;
    let phone = watched_alice(&ims, 600).await.phone;
    bob_at(&ims, "198.51.100.2:5060").register(600).await.status_is(200);
    let mut alice = Ue { phone, ..ims.alice() };
    alice.register(600).await.status_is(200);
    ims.advance(2).await;
    assert!(ims.responses_from(PCSCF_CORE).iter().any(|it| it.status().code() == 481));
    assert_eq!(asserted(&ims, &alice).await.unwrap(), ALICE);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_sets_of_a_protected_phone_end_with_a_registration_that_the_network_ends_or_shortens() {
    for flags in [&["--ipsec", "--watch-registrations=true"][..], &["--ipsec"]] {
        for (action, seconds) in [("deregister", 34), ("reauthenticate", 94)] {
            let ims = Ims::with_flags(flags).await;
            ims.protected_handset().authenticate(None, 3600).await;
            ims.advance(2).await;
            ims.admin(&format!("POST registrations/{}/{action}", Ims::IMSI), "").await;
            ims.advance(seconds - 10).await;
            assert_eq!(ims.esp_sets(), 1, "{flags:?} {action}");
            ims.advance(10).await;
            assert_eq!(ims.esp_sets(), 0, "{flags:?} {action}");
            ims.finish().await;
        }
    }
}
