//! The registrar: implicit sets, GRUUs, flows and emergency registrations.

use ims_sip::{NameAddr, Request, Response, unquote};
use ims_ue::Credentials;

use super::rig::*;

const TEAM: &str = "
  - private_identities: [{impi: desk, password: a}, {impi: mobile, password: b}]
    profiles: {office: {criteria: []}}
    implicit_sets:
      - public_identities:
          - sip:team@home1.net
          - {impu: 'sip:hidden@home1.net', barred: true}
          - {impu: 'sip:office@home1.net', profile: office}
          - 'sip:+1555!.*!@home1.net'";
const INSTANCE: &str = "+sip.instance=\"<urn:uuid:00000000-0000-1000-8000-000a95a0e128>\"";

fn contacts(ok: Response) -> Vec<String> {
    lines(ok.status_is(200).headers(), "Contact").into_iter().map(Into::into).collect()
}

fn offer(contact: &str, supported: &str) -> impl Fn(Request) -> Request {
    move |request| with(with(request, "Contact", contact), "Supported", supported)
}

fn param(contact: &str, name: &str) -> Option<String> {
    NameAddr::parse(contact).unwrap().params().get(name).map(|value| unquote(value).into())
}

#[tokio::test(start_paused = true)]
async fn a_barred_identity_registers_its_set_and_a_range_comes_with_it() {
    let ims = Ims::planned(Plan { subscribers: TEAM, ..Plan::default() }).await;
    let ok = ims.ue("desk", "hidden", Credentials::digest("a"), "198.51.100.5:5060").register(600).await.status_is(200);
    let associated = "<sip:team@home1.net>, <sip:+1555!.*!@home1.net>, <sip:office@home1.net>";
    assert_eq!(lines(ok.headers(), "P-Associated-URI"), [associated]);
    ims.ue("desk", "+15559", Credentials::digest("a"), "198.51.100.5:5062").register(600).await.status_is(403);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_200_lists_the_contacts_of_all_who_share_the_identity() {
    let ims = Ims::planned(Plan { subscribers: TEAM, ..Plan::default() }).await;
    let mut desk = ims.ue("desk", "team", Credentials::digest("a"), "198.51.100.5:5060");
    let mut mobile = ims.ue("mobile", "office", Credentials::digest("b"), "198.51.100.6:5060");
    desk.register_with(600, offer("<sip:desk>", "path")).await.status_is(200);
    let both = contacts(mobile.register_with(300, offer("<sip:mobile>", "path")).await);
    assert_eq!(both, ["<sip:mobile>;expires=300", "<sip:desk>;expires=600"]);
    assert_eq!(contacts(desk.query().await).len(), 2);

    mobile.register_with(0, offer("<sip:desk>", "path")).await.status_is(481);
    let left = contacts(desk.register_with(0, offer("<sip:desk>", "path")).await);
    assert_eq!(left, ["<sip:mobile>;expires=300", "<sip:desk>;expires=0"]);
    assert_eq!(contacts(mobile.query().await), ["<sip:mobile>;expires=300"]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_identity_that_joins_a_registered_set_finds_its_bindings() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    alice.register(600).await.status_is(200);
    ims.import("\n  - {impi: alice, impu: ['sip:alice@home1.net', 'sip:al@home1.net'], password: wonderland}").await;
    let as_al = |request| with(with(request, "To", "<sip:al@home1.net>"), "Contact", "<sip:second>");
    assert_eq!(contacts(alice.register_with(600, as_al).await).len(), 2);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_new_path_replaces_the_old_in_its_order() {
    let ims = Ims::with_flags(DIRECT).await;
    let (pcscf, mut ue) = (ims.peer(1), ims.handset());
    pcscf.authenticate(&mut ue, "no", "yes").await;
    for path in [vec!["<sip:a;lr>", "<sip:b;lr>"], vec!["<sip:c;lr>"]] {
        let ok = pcscf.vouch(with(ue.phone.register(600), "Path", &path.join(", ")), "yes").await.status_is(200);
        assert_eq!(lines(ok.headers(), "Path"), [path.join(", ")]);
        assert_eq!(ims.at_hss(Ims::IMSI).await.contacts[0].path, path);
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_instance_gets_a_lasting_public_gruu_and_a_new_temporary_one_each_time() {
    let ims = Ims::start().await;
    let mut ue = ims.handset();
    let contact = format!("<sip:h>;{INSTANCE};pub-gruu=\"sip:forged\";temp-gruu=\"sip:forged\"");
    let first = contacts(ue.register_with(600, offer(&contact, "gruu")).await).remove(0);
    let second = contacts(ue.register_with(600, offer(&contact, "gruu")).await).remove(0);
    // The identity in To is barred, so the default one stands in.
    let public = "sip:+15555550101@home1.net;gr=urn:uuid:00000000-0000-1000-8000-000a95a0e128";
    for contact in [&first, &second] {
        let temporary = param(contact, "temp-gruu").unwrap();
        assert_eq!(param(contact, "pub-gruu").unwrap(), public);
        assert!(
            temporary.starts_with("sip:tgruu.") && temporary.ends_with("@home1.net;gr") && !contact.contains("forged")
        );
    }
    assert_ne!(param(&first, "temp-gruu"), param(&second, "temp-gruu"));
    assert!(!contacts(ue.register_with(600, offer(&contact, "path")).await)[0].contains("gruu"));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_gruu_hides_an_imei_and_cannot_be_a_contact() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    let bound = contacts(
        alice.register_with(600, offer("<sip:h>;+sip.instance=\"<urn:gsma:imei:35209900-176148-0>\"", "gruu")).await,
    );
    let public = param(&bound[0], "pub-gruu").unwrap();
    assert!(public.starts_with("sip:alice@home1.net;gr=urn:uuid:") && !public.contains("176148"), "{public}");
    for looping in [public.as_str(), "sip:alice@home1.net", "tel:+15555550101"] {
        alice.register_with(600, offer(&format!("<{looping}>;{INSTANCE}"), "gruu")).await.status_is(403);
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn flows_are_known_by_instance_and_reg_id_if_the_edge_keeps_them() {
    let ims = Ims::with_flags(DIRECT).await;
    let (pcscf, mut ue) = (ims.peer(1), ims.handset());
    pcscf.authenticate(&mut ue, "no", "yes").await;
    let mut flow = async |contact: String, path| {
        pcscf.vouch(with(offer(&contact, "outbound")(ue.phone.register(600)), "Path", path), "yes").await
    };
    const EDGE: &str = "<sip:token@edge;lr;ob>";

    let ok = flow(format!("<sip:h>;{INSTANCE};reg-id=1"), EDGE).await;
    assert_eq!(lines(ok.headers(), "Require"), ["outbound"]);
    assert_eq!(contacts(flow(format!("<sip:h>;{INSTANCE};reg-id=2"), EDGE).await).len(), 3);
    let moved = contacts(flow(format!("<sip:moved>;{INSTANCE};reg-id=1"), EDGE).await);
    assert_eq!(
        moved[1..],
        [format!("<sip:h>;{INSTANCE};reg-id=2;expires=600"), format!("<sip:moved>;{INSTANCE};reg-id=1;expires=600")]
    );

    let refusal = flow(format!("<sip:h>;{INSTANCE};reg-id=3"), "<sip:edge;lr>").await.status_is(439);
    assert_eq!(refusal.reason(), "First Hop Lacks Outbound Support");
    assert!(lines(refusal.headers(), "Warning")[0].contains("no ob in Path"), "{refusal}");
    flow(format!("<sip:h>;{INSTANCE};reg-id=3, <sip:other>"), EDGE).await.status_is(400);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_emergency_registration_lives_beside_the_normal_one_until_it_expires() {
    let ims = Ims::with_flags(DIRECT).await;
    let (mut alice, mut watcher) = (ims.alice(), ims.peer(1));
    let (normal, sos) = (format!("<sip:h>;{INSTANCE}"), format!("<sip:h;sos>;{INSTANCE}"));
    alice.register_with(600, offer(&normal, "path")).await.status_is(200);
    watcher.watch("sip:alice@home1.net").await;
    assert_eq!(contacts(alice.register_with(300, offer(&sos, "gruu")).await), [format!("{sos};expires=300")]);
    watcher.assert_quiet().await;
    assert_eq!(contacts(alice.query().await), [format!("{normal};expires=597")]);

    alice.register_with(0, offer(&sos, "path")).await.status_is(501);
    let all = alice.phone.remove_all();
    assert_eq!(contacts(alice.complete(all, |request| request).await), [format!("{normal};expires=0")]);
    assert_eq!(reginfo(&watcher.answer(200).await), ["sip:alice@home1.net terminated: sip:h terminated unregistered"]);
    assert!(ims.at_hss("alice").await.contacts[0].contact.contains(";sos"));
    ims.advance(300).await;
    ims.assert_forgotten("alice").await;
    ims.finish().await;
}

/// Nothing that a peer sees shows orig-ioi yet, so this reads the stored record by its field numbers.
#[tokio::test(start_paused = true)]
async fn icid_and_orig_ioi_are_stored() {
    #[derive(prost::Message)]
    struct User {
        #[prost(message, required, tag = "3")]
        registration: Charging,
    }
    #[derive(prost::Message)]
    struct Charging {
        #[prost(string, tag = "4")]
        icid: String,
        #[prost(string, tag = "5")]
        orig_ioi: String,
    }
    impl ims_store::Record for User {
        const KIND: &'static str = "user";
        const FORMAT: u32 = u32::MAX;
        const SECRET: bool = true;
    }

    let ims = Ims::with_flags(DIRECT).await;
    let (pcscf, mut ue) = (ims.peer(1), ims.handset());
    pcscf.authenticate(&mut ue, "no", "yes").await;
    let refresh = with(ue.phone.register(600), "P-Charging-Vector", "icid-value=\"a;b\"; orig-ioi=visited1.net");
    pcscf.vouch(refresh, "yes").await.status_is(200);
    let users = ims.store.table::<User>();
    let stored = users.get("001010000000001@home1.net").await.unwrap().record.unwrap().registration;
    assert_eq!((stored.icid.as_str(), stored.orig_ioi.as_str()), ("a;b", "visited1.net"));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_emergency_contact_does_not_carry_a_normal_one_past_the_roaming_check() {
    let subscribers = "
  - private_identities: [{impi: carol, password: c}]
    implicit_sets: [{public_identities: ['sip:carol@home1.net']}]
    visited_networks: [partner.net]";
    let ims = Ims::planned(Plan { subscribers, flags: &["--visited-network-id=far.net"], ..Plan::default() }).await;
    let mixed = || offer("<sip:decoy;sos>;q=0.1, <sip:normal>;q=1", "path");
    ims.ue("carol", "carol", Credentials::digest("c"), "198.51.100.4:5060")
        .register_with(600, mixed())
        .await
        .status_is(403);
    ims.alice().register_with(600, mixed()).await.status_is(400);
    ims.finish().await;
}
