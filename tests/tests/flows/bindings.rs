//! The registrar: contacts and their times.

use ims_sip::{HeaderName, Response};
use ims_ue::Credentials;

use super::rig::*;

fn contacts(response: Response) -> Vec<String> {
    lines(response.status_is(200).headers(), "Contact").into_iter().map(Into::into).collect()
}

async fn bind(ue: &mut Ue, contact: &str) -> Response {
    ue.register_with(600, |request| with(request, "Contact", contact)).await
}

#[tokio::test(start_paused = true)]
async fn a_registration_expires_and_the_hss_is_told() {
    let ims = Ims::start().await;
    ims.alice().register(600).await.status_is(200);
    ims.advance(599).await;
    assert!(ims.is_registered("alice").await);
    ims.cx.take();
    ims.advance(3).await;
    assert_eq!(ims.cx.take(), ["SAR TimeoutDeregistration"]);
    ims.assert_forgotten("alice").await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn each_contact_expires_by_itself() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    bind(&mut alice, "<sip:a@h>;expires=100").await.status_is(200);
    bind(&mut alice, "<sip:b@h>").await.status_is(200);
    ims.advance(102).await;
    assert_eq!(contacts(alice.query().await), ["<sip:b@h>;expires=498"]);
    assert_eq!(ims.at_hss("alice").await.contacts.len(), 1);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn expiry_is_kept_within_its_bounds() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    assert_eq!(lines(alice.ask(59).await.status_is(423).headers(), "Min-Expires"), ["60"]);
    ims.assert_forgotten("alice").await;
    assert!(contacts(alice.register(60).await)[0].ends_with(";expires=60"));
    assert!(contacts(alice.register(u32::MAX).await)[0].ends_with(";expires=600000"));
    let unasked = alice.register_with(600, |mut request| {
        request.headers_mut().remove(HeaderName::EXPIRES);
        request
    });
    assert!(contacts(unasked.await)[0].ends_with(";expires=3600"));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn of_several_contacts_the_highest_q_is_kept_with_its_parameters() {
    let ims = Ims::start().await;
    let offered = "<sip:a@h>;q=0.1, <sip:b@h;transport=tcp>;q=0.7;+g.3gpp.smsip;expires=90, <sip:c@h>;q=1;expires=0";
    let kept = contacts(bind(&mut ims.alice(), offered).await);
    assert_eq!(kept, ["<sip:b@h;transport=tcp>;q=0.7;+g.3gpp.smsip;expires=90"]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_device_that_moves_replaces_its_contact() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    bind(&mut alice, "<sip:a@old>;+sip.instance=\"<urn:uuid:1>\"").await.status_is(200);
    let moved = bind(&mut alice, "<sip:a@new>;+sip.instance=\"<urn:uuid:1>\"").await;
    assert_eq!(contacts(moved), ["<sip:a@new>;+sip.instance=\"<urn:uuid:1>\";expires=600"]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn contacts_are_limited_in_number_and_size() {
    let ims = Ims::with_flags(&["--max-contacts=2"]).await;
    let mut alice = ims.alice();
    bind(&mut alice, "<sip:a@h>").await.status_is(200);
    bind(&mut alice, "<sip:b@h>").await.status_is(200);
    let refusal = bind(&mut alice, "<sip:c@h>").await.status_is(403);
    assert_eq!(lines(refusal.headers(), "Warning"), ["399 home1.net \"No more than 2 contacts\""]);
    assert_eq!(contacts(bind(&mut alice, "<sip:a@h>").await).len(), 2);
    let long = bind(&mut alice, &format!("<sip:a@h>;x={}", "y".repeat(3072))).await.status_is(400);
    assert_eq!(long.reason(), "Bad Contact header: longer than 3072 bytes");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_delayed_register_does_not_undo_a_newer_one() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    alice.register(600).await.status_is(200);
    alice.register_with(0, |request| with(request, "CSeq", "2 REGISTER")).await.status_is(500);
    assert!(ims.is_registered("alice").await);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_query_changes_nothing() {
    let ims = Ims::start().await;
    assert!(contacts(ims.alice().query().await).is_empty());
    ims.assert_forgotten("alice").await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn deregistering_an_unknown_contact_gets_481() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    alice.register(600).await.status_is(200);
    bind(&mut alice, "<sip:never@h>;expires=0").await.status_is(481);
    assert!(ims.is_registered("alice").await);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn star_removes_only_this_private_identitys_contacts() {
    let subscribers = "
  - private_identities: [{impi: desk, password: a}, {impi: mobile, password: b}]
    implicit_sets: [{public_identities: ['sip:shared@home1.net']}]";
    let ims = Ims::planned(Plan { subscribers, ..Plan::default() }).await;
    let mut desk = ims.ue("desk", "shared", Credentials::digest("a"), "198.51.100.5:5060");
    let mut mobile = ims.ue("mobile", "shared", Credentials::digest("b"), "198.51.100.6:5060");
    bind(&mut desk, "<sip:a@desk>").await.status_is(200);
    bind(&mut desk, "<sip:b@desk>").await.status_is(200);
    bind(&mut mobile, "<sip:c@mobile>").await.status_is(200);

    bind(&mut desk, "*").await.status_is(400);
    let all = desk.phone.remove_all();
    let removed = contacts(desk.complete(all, |request| request).await);
    assert!(removed.ends_with(&["<sip:a@desk>;expires=0".into(), "<sip:b@desk>;expires=0".into()]), "{removed:?}");
    assert_eq!(contacts(mobile.query().await), ["<sip:c@mobile>;expires=600"]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn any_identity_of_a_set_refreshes_and_ends_it() {
    let ims = Ims::start().await;
    let mut ue = ims.handset();
    ue.register(600).await.status_is(200);
    ue.register_with(0, |request| with(request, "To", "<sip:+15555550101@home1.net>")).await.status_is(200);
    ims.assert_forgotten(Ims::IMSI).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_unknown_requirement_gets_420() {
    let ims = Ims::start().await;
    let refusal = ims.alice().register_with(600, |request| with(request, "Require", "teleport")).await.status_is(420);
    assert_eq!(lines(refusal.headers(), "Unsupported"), ["teleport"]);
    ims.finish().await;
}
