//! Agreeing on IPsec, and what is refused on the way (RFC 3329, TS 33.203 §7.2).

use ims_ipsec::{Policy, SecurityList, Suite};
use ims_sip::Transport;

use super::rig::dialog::RegDialog;
use super::rig::{Expect, Ims, Plan, auth_param, lines, with, with_credential};

pub const IPSEC: &[&str] = &["--ipsec"];
pub const SECOND: &str = "001010000000002";
pub const SECOND_SIM: &str =
    "  - {imsi: '001010000000002', k: 465b5ce8b199b49faa5f0a2ee238a6bc, opc: cd63cb71954a9f4e48a5994e37a02baf}\n";

pub fn protection(ims: &Ims) -> String {
    auth_param(ims.last_at_icscf().headers(), "Authorization", "integrity-protected").unwrap()
}

fn policy(pairs: &[&str]) -> Policy {
    Policy::new(pairs.iter().map(|pair| pair.parse().unwrap())).unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_handset_registers_and_subscribes_with_every_pair_over_udp_and_tcp() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut handset = ims.protected_handset();
    for (suite, transport) in Suite::ALL.into_iter().flat_map(|it| [(it, Transport::Udp), (it, Transport::Tcp)]) {
        (handset.policy, handset.transport) = (Policy::new([suite]).unwrap(), transport);
        let (set, answer) = handset.challenged(None, 600).await;
        assert_eq!((set.server.suite, &*protection(&ims)), (suite, "no"));
        handset.send(&set, answer).await.status_is(200);
        assert_eq!(protection(&ims), "yes");

        let mut dialog = RegDialog::of(&handset.ue);
        let subscribe = with(dialog.subscribe.clone(), "Call-ID", &format!("{}", set.channel.0));
        dialog.subscribe = subscribe.clone();
        let ok = handset.send(&set, subscribe).await;
        let own = format!("<sip:192.0.2.1:{}", set.server.endpoint.port_s);
        assert!(lines(ok.headers(), "Record-Route").last().unwrap().contains(&own), "{ok}");
        dialog.confirm(&ok);
        assert_eq!(handset.receive().await.0, set.channel);
        handset.send(&set, dialog.refresh(0)).await.status_is(200);
        handset.receive().await;
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn our_preference_chooses_among_the_offers_and_the_core_sees_nothing_of_it() {
    let ims =
        Ims::with_flags(&["--ipsec", "--ipsec-algorithms=null/aes-gcm,hmac-sha-1-96/null,hmac-md5-96/null"]).await;
    let mut handset = ims.protected_handset();
    handset.policy = policy(&["hmac-sha-1-96/aes-cbc", "hmac-md5-96/null", "hmac-sha-1-96/null"]);
    let challenge = handset.ask(None, 600).await.status_is(401);
    let server: SecurityList = lines(challenge.headers(), "Security-Server")[0].parse().unwrap();
    let listed: Vec<_> = server.offers().map(|offer| offer.suite.to_string()).collect();
    assert_eq!(listed, ["hmac-sha-1-96/null", "hmac-md5-96/null"]);
    assert_eq!(["ck", "ik"].map(|key| auth_param(challenge.headers(), "WWW-Authenticate", key)), [None, None]);

    let (set, answer) = handset.take(&challenge);
    handset.send(&set, answer).await.status_is(200);
    let inside = ims.last_at_icscf().to_string();
    assert!(!inside.contains("sec-agree") && !inside.contains("Security-"), "{inside}");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn no_common_algorithm_is_494_with_both_lists() {
    let ims = Ims::with_flags(&["--ipsec", "--ipsec-algorithms=null/aes-gcm"]).await;
    let mut handset = ims.protected_handset();
    handset.policy = policy(&["hmac-md5-96/null"]);
    let refusal = handset.ask(None, 600).await.status_is(494);
    assert!(
        lines(refusal.headers(), "Warning")[0].contains("[hmac-md5-96/null] and the network allows [null/aes-gcm]")
    );
    assert!(lines(refusal.headers(), "Security-Server")[0].contains("ealg=aes-gcm"));

    let bare = with(handset.ue.phone.register(600), "Require", "sec-agree");
    handset.ue.send(bare).await.status_is(494);
    let garbled = with(handset.register_request(600), "Security-Client", "ipsec-3gpp;=");
    handset.ue.send(garbled).await.status_is(400);
    assert_eq!(ims.requests_to(super::rig::ICSCF).len(), 0);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn where_ipsec_is_required_a_sim_without_it_gets_421_and_a_password_still_works() {
    let ims = Ims::with_flags(&["--ipsec", "--sec-agree=required"]).await;
    let mut bare = ims.handset();
    let refusal = bare.ask(600).await.status_is(421);
    assert_eq!(
        (lines(refusal.headers(), "Require"), lines(refusal.headers(), "WWW-Authenticate")),
        (vec!["sec-agree"], vec![])
    );
    let knowing = with(bare.phone.register(600), "Supported", "path, sec-agree");
    bare.send(knowing).await.status_is(494);
    ims.alice().register(600).await.status_is(200);
    ims.protected_handset().authenticate(None, 600).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn where_ipsec_is_optional_a_sim_registers_without_it() {
    let ims = Ims::with_flags(IPSEC).await;
    ims.handset().register(600).await.status_is(200);
    assert_eq!((protection(&ims), ims.esp_sets()), ("ip-assoc-pending".into(), 0));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_password_user_that_offers_ipsec_registers_without_it() {
    let ims = Ims::with_flags(IPSEC).await;
    let handset = ims.protected_handset();
    let ok = ims.alice().register_with(600, |request| handset.offer_again(request)).await.status_is(200);
    assert_eq!((lines(ok.headers(), "Security-Server").len(), ims.esp_sets()), (0, 0));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_changed_client_list_a_wrong_mirror_or_another_identity_ends_the_attempt() {
    let ims = Ims::planned(Plan { flags: IPSEC, subscribers: SECOND_SIM, ..Plan::default() }).await;
    let mut handset = ims.protected_handset();
    for (fault, status) in [("client_changed", 494), ("verify_mismatch", 494), ("other_identity", 403)] {
        let (set, answer) = handset.challenged(None, 600).await;
        let fewer = |name| lines(answer.headers(), name)[0].split_once(',').unwrap().1.to_owned();
        let wrong = match fault {
            "client_changed" => with(answer.clone(), "Security-Client", &fewer("Security-Client")),
            "verify_mismatch" => with(answer.clone(), "Security-Verify", &fewer("Security-Verify")),
            _ => with_credential(answer.clone(), "username", Some(SECOND)),
        };
        handset.send(&set, wrong).await.status_is(status);
        assert_eq!(ims.metric(&format!("reason=\"{fault}\"")), 1);
        handset.send(&set, answer).await.status_is(403);
        assert!(!ims.is_registered(Ims::IMSI).await);
    }
    ims.advance(34).await;
    assert_eq!((ims.esp_sets(), ims.at_pcscf()), (0, vec![]));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_registered_phone_cannot_act_as_another() {
    let ims = Ims::planned(Plan { flags: IPSEC, subscribers: SECOND_SIM, ..Plan::default() }).await;
    let (mut first, mut second) = (ims.protected_handset(), ims.protected(SECOND, "198.51.100.9", 0));
    let (own, _) = (first.authenticate(None, 600).await, second.authenticate(None, 600).await);
    first.send(&own, second.register_request(0)).await.status_is(403);
    first.send(&own, RegDialog::of(&second.ue).subscribe).await.status_is(403);
    assert!(ims.is_registered(SECOND).await);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn plain_packets_from_a_protected_phones_address_have_none_of_its_rights() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut handset = ims.protected_handset();
    handset.authenticate(None, 600).await;
    handset.ue.send(RegDialog::of(&handset.ue).subscribe).await.status_is(403);
    handset.ask(None, 0).await.status_is(401);
    assert!(ims.is_registered(Ims::IMSI).await);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_overheard_answer_is_worth_nothing_outside_ipsec() {
    let ims = Ims::with_flags(IPSEC).await;
    let (_, mut answer) = ims.protected_handset().challenged(None, 600).await;
    for name in ["Security-Client", "Security-Verify", "Require", "Proxy-Require"] {
        answer.headers_mut().remove(ims_sip::HeaderName::new(name));
    }
    ims.alice().send(answer).await.status_is(401);
    assert!(!ims.is_registered(Ims::IMSI).await);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_temporary_set_carries_nothing_but_the_answer() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut handset = ims.protected_handset();
    handset.authenticate(None, 600).await;
    let (temporary, _) = handset.challenged(None, 600).await;
    handset.send(&temporary, RegDialog::of(&handset.ue).subscribe).await.status_is(403);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn nat_without_encapsulation_is_named() {
    for (flags, cause) in [(IPSEC, "--ipsec-nat-port"), (&["--ipsec", "--ipsec-nat-port=4500"], "UDP-enc-tun")] {
        let ims = Ims::with_flags(flags).await;
        let request = ims.protected_handset().register_request(600);
        let request = with(request, "Via", "SIP/2.0/UDP 192.168.1.7:5060;branch=z9hG4bKnat;rport");
        let mut port = ims.network.bind("203.0.113.5:40000".parse().unwrap()).unwrap();
        port.send_to(request.to_bytes(), super::rig::PCSCF.parse().unwrap());
        let refusal = ims_sip::Message::parse(port.recv().await.bytes).unwrap().into_response().unwrap().status_is(403);
        let warning = lines(refusal.headers(), "Warning")[0];
        assert!(warning.contains("behind NAT") && warning.contains(cause), "{warning}");
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn beyond_the_limit_a_new_phone_gets_503_and_a_known_one_does_not() {
    let flags = &["--ipsec", "--max-protected-phones=1"];
    let ims = Ims::planned(Plan { flags, subscribers: SECOND_SIM, ..Plan::default() }).await;
    let mut first = ims.protected_handset();
    first.authenticate(None, 600).await;
    ims.protected(SECOND, "198.51.100.9", 0).ask(None, 600).await.status_is(503);
    first.authenticate(None, 600).await;
    ims.finish().await;
}

/// Sends these very bytes, unprotected, from the phone's address.
async fn send_raw(ims: &Ims, from: &str, request: &ims_sip::Request) -> ims_sip::Response {
    let mut port = ims.network.bind(from.parse().unwrap()).unwrap();
    port.send_to(request.to_bytes(), super::rig::PCSCF.parse().unwrap());
    ims_sip::Message::parse(port.recv().await.bytes).unwrap().into_response().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_copy_of_an_accepted_answer_does_not_get_its_200_outside_ipsec() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut handset = ims.protected_handset();
    let (set, answer) = handset.challenged(None, 600).await;
    let ok = handset.send(&set, answer.clone()).await.status_is(200);
    let copy = with(answer, "Via", lines(ok.headers(), "Via")[0]);
    send_raw(&ims, &format!("198.51.100.1:{}", handset.offered.port_c), &copy).await.status_is(401);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn where_ipsec_is_required_an_offer_cannot_be_dropped_after_the_challenge() {
    let ims = Ims::with_flags(&["--ipsec", "--sec-agree=required"]).await;
    let mut handset = ims.protected_handset();
    let mut first = handset.register_request(600);
    first.headers_mut().remove(ims_sip::HeaderName::AUTHORIZATION);
    let challenge = handset.ue.send(first).await.status_is(401);
    let bare = handset.ue.phone.answer(&challenge).unwrap();
    handset.ue.send(bare).await.status_is(421);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_register_that_comes_twice_is_told_the_same_set() {
    let ims = Ims::with_flags(IPSEC).await;
    let via = "SIP/2.0/UDP 198.51.100.1:4000;branch=z9hG4bKtwice";
    let request = with(ims.protected_handset().register_request(600), "Via", via);
    let first = send_raw(&ims, "198.51.100.1:4000", &request).await.status_is(401);
    ims.kill(super::rig::PCSCF_CORE).await;
    ims.advance(1).await;
    ims.start_pcscf(super::rig::PCSCF, super::rig::PCSCF_CORE, None);
    ims.advance(1).await;
    let second = send_raw(&ims, "198.51.100.1:4000", &request).await.status_is(401);
    assert_eq!(lines(first.headers(), "Security-Server"), lines(second.headers(), "Security-Server"));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn one_identity_challenged_at_many_addresses_costs_one_set() {
    let ims = Ims::with_flags(IPSEC).await;
    for host in 10..20 {
        ims.protected(Ims::IMSI, &format!("198.51.100.{host}"), 0).ask(None, 600).await.status_is(401);
    }
    assert_eq!((ims.esp_sets(), ims.at_pcscf().len()), (1, 1));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_emergency_registration_gets_a_set_beside_the_normal_one() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut handset = ims.protected_handset();
    let normal = handset.authenticate(None, 600).await;
    let sos = |request| with(request, "Contact", "<sip:sos@198.51.100.1:7000;sos>");
    let request = sos(handset.register_request(600));
    let challenge = handset.send(&normal, request).await.status_is(401);
    let (emergency, answer) = handset.take(&challenge);
    handset.send(&emergency, sos(answer)).await.status_is(200);
    ims.advance(40).await;
    handset.ask(Some(&normal), 600).await.status_is(200);
    assert_eq!(ims.esp_sets(), 2);
    ims.finish().await;
}
