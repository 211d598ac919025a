//! The subscription that the P-CSCF's Path implies. What it has in common with the dialog is tested in `watching`.

use ims_sip::{Method, Request, Status};
use ims_ue::Credentials;

use super::outbound::{behind_nat, outbound};
use super::rig::*;
use super::screening::{ALICE, asserted};
use super::selection::stand_in;
use super::watching::{DIALOG, own_subscribes};

const TRUSTING: &[&str] = &["--trusted-peers=10.9.0.1"];

fn notifies(ims: &Ims) -> Vec<Request> {
    ims.requests_to(PCSCF_CORE).into_iter().filter(|it| it.method() == Method::Notify).collect()
}

/// The P-CSCF's URI in the Path of the last REGISTER.
fn last_path(ims: &Ims) -> String {
    lines(ims.last_at_icscf().headers(), "Path")[0].trim_matches(['<', '>']).into()
}

/// Tells the P-CSCF that the binding of Alice's that this REGISTER made has ended.
async fn report_end(core: &Peer, path: &str, register: &Request) -> u16 {
    let contact = lines(register.headers(), "Contact")[0].split(['<', '>']).nth(1).unwrap();
    let (call_id, cseq) = (register.call_id(), register.cseq().number);
    let body = format!(
        "<reginfo xmlns='urn:ietf:params:xml:ns:reginfo' state='full'>\
         <registration aor='sip:alice@home1.net' state='terminated'>\
         <contact state='terminated' callid='{call_id}' cseq='{cseq}'><uri>{contact}</uri></contact></registration></reginfo>"
    );
    let mut notify = with(core.request(Method::Notify, path), "Event", "reg");
    notify.set_body("application/reginfo+xml", body.into());
    let mut sent = core.endpoint().send(notify, ims_sip::Target::udp(PCSCF_CORE.parse().unwrap()));
    sent.final_response().await.unwrap().status().code()
}

#[tokio::test(start_paused = true)]
async fn a_phones_own_registers_cause_no_subscribe_and_no_notify_and_it_sees_nothing_of_it() {
    for flags in [&[][..], &["--thig"]] {
        let ims = Ims::with_flags(flags).await;
        let mut alice = ims.alice();
        for expires in [600, 600, 0, 60] {
            let ok = alice.register(expires).await.status_is(200).to_string();
            assert!(last_path(&ims).contains(";reg=") && !ok.contains(";reg=") && !ok.contains("Reg-Event"), "{ok}");
            ims.advance(100).await;
        }
        assert!(own_subscribes(&ims).is_empty() && notifies(&ims).is_empty());
        ims.assert_forgotten("alice").await;
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_path_asks_for_nothing_under_either_setting_or_for_an_emergency_registration() {
    let sos: fn(Request) -> Request = |request| with(request, "Contact", "<sip:alice@198.51.100.2:5060;sos>");
    for (flags, edit) in
        [(DIALOG, std::convert::identity as fn(_) -> _), (&["--watch-registrations=false"], |it| it), (&[], sos)]
    {
        let ims = Ims::with_flags(flags).await;
        ims.alice().register_with(600, edit).await.status_is(200);
        ims.advance(2).await;
        assert!(last_path(&ims).ends_with(";lr"), "{flags:?}");
        assert_eq!(own_subscribes(&ims).len(), usize::from(flags == DIALOG));
        ims.finish().await;
    }
}

#[test]
fn only_the_config_implies_and_only_by_default() {
    use ims_runtime::settings::from_flags;
    let read = |flags: &[&str]| {
        from_flags::<ims_pcscf::Config>(flags).map(|it| (it.watch_registrations, it.implies_subscription))
    };
    assert_eq!(read(&[]).unwrap(), (true, true));
    assert_eq!(read(DIALOG).unwrap(), (true, false));
    assert_eq!(read(&["--watch-registrations=false"]).unwrap(), (false, false));
    assert!(read(&["--watch-registrations=maybe"]).unwrap_err().to_string().contains("implied, true, false"));
    let config = ims_pcscf::Config::from(from_flags::<ims_pcscf::Settings>(&[]).unwrap());
    assert!(config.watch_registrations && !config.implies_subscription);
}

#[tokio::test(start_paused = true)]
async fn an_scscf_that_does_not_grant_it_gets_a_subscribe() {
    let ims = Ims::start().await;
    stand_in(&ims, "10.1.0.1:5090", |request| {
        let ok = request.response(Status::OK).with_header(ims_cscf::header::P_ASSOCIATED_URI, ALICE);
        let contact = lines(request.headers(), "Contact").concat();
        ok.with_header(ims_sip::HeaderName::CONTACT, contact).with_header(ims_sip::HeaderName::EXPIRES, 600)
    })
    .await;
    ims.alice().ask(600).await.status_is(200);
    ims.advance(2).await;
    assert_eq!(ims.requests_to(ICSCF).iter().filter(|it| it.method() == Method::Subscribe).count(), 1);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_notify_ends_only_the_registration_that_it_is_about() {
    let ims = Ims::with_flags(TRUSTING).await;
    let (mut alice, core) = (ims.alice(), ims.peer(1));
    let ok = alice.register(600).await.status_is(200);
    let (first_path, first) = (last_path(&ims), ims.last_at_icscf());
    let as_told = lines(ok.headers(), "Path")[0].trim_matches(['<', '>']);
    for guess in [as_told.to_owned(), format!("{as_told};reg=000000000000")] {
        assert_eq!(report_end(&core, &guess, &first).await, 481);
    }
    alice.register(600).await.status_is(200);
    let (second_path, second) = (last_path(&ims), ims.last_at_icscf());
    assert_eq!(report_end(&core, &first_path, &first).await, 200);
    assert_eq!(asserted(&ims, &alice).await.unwrap(), ALICE);

    // The 200 to this one never passes the P-CSCF.
    ims.kill("10.1.0.1:5090").await;
    assert!(!alice.ask(600).await.status().is_success());
    assert_eq!(report_end(&core, &last_path(&ims), &ims.last_at_icscf()).await, 200);
    assert_eq!(asserted(&ims, &alice).await, None);
    assert_eq!(report_end(&core, &second_path, &second).await, 481);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_notify_for_one_implicit_set_leaves_another_with_the_same_contact_and_call_id() {
    let subscribers = "
  - private_identities: [{impi: dave, password: a}]
    implicit_sets: [{public_identities: ['sip:dave@home1.net']}, {public_identities: ['sip:work@home1.net']}]";
    let ims = Ims::planned(Plan { subscribers, ..Plan::default() }).await;
    let [mut dave, mut elsewhere] =
        ["198.51.100.8:5060", "198.51.100.9:5060"].map(|at| ims.ue("dave", "dave", Credentials::digest("a"), at));
    let as_work = |request| with(request, "To", "<sip:work@home1.net>");
    dave.register(600).await.status_is(200);
    dave.register_with(600, as_work).await.status_is(200);
    let all = elsewhere.phone.remove_all();
    elsewhere.complete(all, as_work).await.status_is(200);
    ims.advance(1).await;
    let [notify] = &notifies(&ims)[..] else { panic!("one NOTIFY") };
    // A second copy finds only the other set.
    let mut again = with(notify.clone(), "Call-ID", "again");
    again.headers_mut().remove(ims_sip::HeaderName::VIA);
    ims.alice_at("10.0.0.1:5999").send_to(PCSCF_CORE, again).await.status_is(481);
    assert_eq!(asserted(&ims, &dave).await.unwrap(), "<sip:dave@home1.net>");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_flow_record_of_a_shortened_registration_ends_with_it() {
    let ims = Ims::start().await;
    behind_nat(&ims, ims.alice()).register_with(6000, outbound).await.status_is(200);
    ims.admin("POST registrations/alice/reauthenticate", "").await;
    ims.advance(62).await;
    ims.assert_forgotten("alice").await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_notify_is_passed_to_the_replica_that_has_the_security_associations() {
    let site = Site { pcscf_name: Some(SPARE_PCSCF_CORE), ..Plan::default().site };
    let ims = Ims::planned(Plan { flags: &["--ipsec"], site, ..Plan::default() }).await;
    ims.start_pcscf("192.0.2.2:5060", SPARE_PCSCF_CORE, None);
    ims.protected_handset().authenticate(None, 3600).await;
    ims.admin(&format!("POST registrations/{}/deregister", Ims::IMSI), "").await;
    ims.advance(1).await;
    assert_eq!(notifies(&ims).len(), 1);
    ims.assert_forgotten(Ims::IMSI).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_replaces_the_one_in_the_path_learns_of_a_deregistration() {
    for (address, subscribes) in [(PCSCF_CORE, 0), (SPARE_PCSCF_CORE, 1)] {
        let ims = Ims::start().await;
        let mut alice = ims.alice();
        alice.register(600).await.status_is(200);
        ims.kill(PCSCF_CORE).await;
        ims.start_pcscf(PCSCF, address, None);
        assert_eq!(asserted(&ims, &alice).await.unwrap(), ALICE);
        ims.advance(3).await;
        assert_eq!(own_subscribes(&ims).len(), subscribes);
        ims.admin("POST registrations/alice/deregister", "").await;
        ims.advance(3).await;
        assert_eq!(asserted(&ims, &alice).await, None);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_dialog_from_before_serves_until_the_next_refresh_and_is_then_given_up() {
    for refreshes in [false, true] {
        let mut ims = Ims::with_flags(DIALOG).await;
        let mut alice = ims.alice();
        alice.register(600).await.status_is(200);
        ims.advance(2).await;
        ims.restart_scscf_with(&[]).await;
        ims.kill(PCSCF_CORE).await;
        ims.start_pcscf(PCSCF, PCSCF_CORE, None);
        for _ in 0..if refreshes { 2 } else { 0 } {
            alice.register(600).await.status_is(200);
            ims.advance(2).await;
        }
        assert_eq!(asserted(&ims, &alice).await.unwrap(), ALICE);
        let before = notifies(&ims).len();
        ims.admin("POST registrations/alice/deregister", "").await;
        ims.advance(3).await;
        let is_in_dialog: Vec<_> = notifies(&ims)[before..].iter().map(|it| it.to().tag().is_some()).collect();
        assert_eq!((is_in_dialog, own_subscribes(&ims).len()), (vec![!refreshes], 1));
        assert_eq!(asserted(&ims, &alice).await, None);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_is_made_again_has_the_subscription_that_it_had() {
    for (flags, subscribes) in [(&[][..], 0), (DIALOG, 2)] {
        let ims = Ims::with_flags(flags).await;
        let mut alice = ims.alice();
        alice.register(600).await.status_is(200);
        ims.advance(2).await;
        ims.flush().await;
        assert_eq!(asserted(&ims, &alice).await.unwrap(), ALICE);
        ims.advance(2).await;
        assert_eq!(own_subscribes(&ims).len(), subscribes);
        let stored = || ims.at_pcscf().iter().filter(|name| name.starts_with("association:")).count();
        assert_eq!(stored(), 1);
        ims.admin("POST registrations/alice/deregister", "").await;
        ims.advance(3).await;
        assert_eq!(stored(), 0);
        ims.finish().await;
    }
}
