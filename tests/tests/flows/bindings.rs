//! The registrar: contacts and their times.

use ims_auth::{Keys, Sqn};
use ims_sip::{HeaderName, Method, Response};
use ims_ue::Credentials;

use super::rig::*;

fn contacts(response: Response) -> Vec<String> {
    lines(response.status_is(200).headers(), "Contact").into_iter().map(Into::into).collect()
}

async fn bind(ue: &mut Ue, contact: &str) -> Response {
    ue.register_with(600, |request| with(request, "Contact", contact)).await
}

const SIM: &str = "sip:+15555550101@home1.net";
const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
const OPC: &str = "cd63cb71954a9f4e48a5994e37a02baf";

fn sim_at(ims: &Ims, user: &str, address: &str) -> Ue {
    let keys = Keys { k: K.parse().unwrap(), opc: OPC.parse().unwrap() };
    ims.ue(user, user, Credentials::aka(keys, Sqn::ZERO), address)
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
    let brief = alice.ask(59).await.status_is(423);
    assert_eq!(lines(brief.headers(), "Min-Expires"), ["60"]);
    assert_eq!(lines(brief.headers(), "Warning"), ["399 home1.net \"A registration must last at least 60 s\""]);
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
    assert_eq!(contacts(bind(&mut alice, "<sip:a@h>").await).len(), 2);
    assert_eq!(contacts(bind(&mut alice, "<sip:c@new>").await), ["<sip:a@h>;expires=600", "<sip:c@new>;expires=600"]);
    let long = bind(&mut alice, &format!("<sip:a@h>;x={}", "y".repeat(3072))).await.status_is(400);
    assert_eq!(long.reason(), "Bad Contact header: longer than 3072 bytes");
    assert_eq!(lines(long.headers(), "Warning"), ["399 home1.net \"Bad Contact header: longer than 3072 bytes\""]);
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
    assert_eq!(lines(refusal.headers(), "Warning"), ["399 home1.net \"Unsupported extension: teleport\""]);
    ims.alice().register_with(600, |request| with(request, "Require", "pref")).await.status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_phone_that_returns_twelve_times_from_new_addresses_registers_and_rings() {
    for (is_sim, identity, kept) in [(true, SIM, 1), (false, ALICE, 10)] {
        let ims = Ims::start().await;
        let mut bob = ims.bob();
        bob.register(600).await.status_is(200);
        for number in 1..=12 {
            let address = format!("203.0.113.{number}:5060");
            let mut phone = if is_sim { sim_at(&ims, Ims::IMSI, &address) } else { ims.alice_at(&address) };
            assert_eq!(contacts(phone.register(600_000).await).len(), kept.min(number));
            if number == 12 {
                connect(&mut bob, identity, &mut phone).await;
            }
            phone.endpoint.close().await;
        }
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_sims_new_contact_replaces_the_old_but_not_the_emergency_one_and_watchers_are_told() {
    let ims = Ims::with_flags(DIRECT).await;
    let (mut handset, mut watcher) = (ims.handset(), ims.peer(1));
    bind(&mut handset, "<sip:old>;+sip.instance=\"<urn:uuid:1>\"").await.status_is(200);
    watcher.watch(SIM).await;
    bind(&mut handset, "<sip:old;sos>").await.status_is(200);
    assert_eq!(contacts(handset.query().await).len(), 1);

    // The SIM is in another handset, and the S-CSCF knows its contacts only from the HSS.
    ims.lose_scscf_state().await;
    let moved = bind(&mut handset, "<sip:new>;+sip.instance=\"<urn:uuid:2>\"").await;
    assert_eq!(contacts(moved), ["<sip:new>;+sip.instance=\"<urn:uuid:2>\";expires=600"]);
    let told = reginfo(&watcher.answer(200).await);
    assert_eq!(told[1], format!("{SIM} active: sip:old terminated unregistered"));
    let at_hss = ims.at_hss(Ims::IMSI).await.contacts;
    assert!(at_hss.len() == 2 && at_hss[0].contact == "<sip:old;sos>", "{at_hss:?}");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_sim_does_not_replace_the_softphone_of_its_private_identity() {
    let ims = Ims::start().await;
    ims.import(&format!("\n  - {{impi: both, password: p, k: {K}, opc: {OPC}}}")).await;
    let mut softphone = ims.ue("both", "both", Credentials::digest("p"), "198.51.100.7:5060");
    let mut handset = sim_at(&ims, "both", "198.51.100.8:5060");
    bind(&mut handset, "<sip:first>").await.status_is(200);
    bind(&mut softphone, "<sip:soft>").await.status_is(200);
    assert_eq!(
        contacts(bind(&mut handset, "<sip:second>").await),
        ["<sip:soft>;expires=600", "<sip:second>;expires=600"]
    );
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_softphone_that_keeps_restarting_displaces_its_own_contacts_and_watchers_are_told() {
    let ims = Ims::with_flags(&["--max-contacts=2", "--trusted-peers=10.9.0.0/16"]).await;
    let (mut alice, mut watcher) = (ims.alice(), ims.peer(1));
    bind(&mut alice, "<sip:desk>").await.status_is(200);
    bind(&mut alice, "<sip:laptop:1>").await.status_is(200);
    watcher.watch(ALICE).await;
    assert_eq!(
        contacts(bind(&mut alice, "<sip:laptop:2>").await),
        ["<sip:desk>;expires=600", "<sip:laptop:2>;expires=600"]
    );
    assert_eq!(reginfo(&watcher.answer(200).await)[2], format!("{ALICE} active: sip:laptop:1 terminated rejected"));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_contact_that_is_spelled_anew_keeps_its_binding_and_its_route() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    let first = bind(&mut alice, "<sip:alice@[2001:db8::1];transport=udp>").await.status_is(200);
    let second = bind(&mut alice, "<sip:%61lice@[2001:DB8:0::1];Transport=UDP>").await;
    assert_eq!(lines(first.headers(), "Service-Route"), lines(second.headers(), "Service-Route"));
    assert_eq!(contacts(second).len(), 1);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_public_gruu_is_matched_whatever_its_escapes() {
    let ims = Ims::start().await;
    let (alice, mut bob) = (ims.alice_and_bob().await.0, ims.bob_at("198.51.100.4:5060"));
    let contact = format!("<{}>;+sip.instance=\"<urn:uuid:a1>\"", bob.phone.contact());
    bind(&mut bob, &contact).await.status_is(200);
    deliver(&alice, alice.request(Method::Message, &format!("{BOB};%67r=urn%3auuid:%411")), &mut bob).await;
    outcome(&alice, alice.request(Method::Message, &format!("{BOB};gr=urn:uuid:a2"))).await.status_is(480);
    ims.finish().await;
}
