//! The P-CSCF, and whom the core trusts.

use ims_sip::{HeaderName, Method, Request, Uri};
use ims_ue::Credentials;

use super::rig::*;

fn protection(ims: &Ims) -> Option<String> {
    auth_param(ims.last_at_icscf().headers(), "Authorization", "integrity-protected")
}

#[tokio::test(start_paused = true)]
async fn the_pcscf_adds_path_its_network_and_a_charging_vector() {
    let ims = Ims::with_flags(&["--visited-network-id=visited1.net"]).await;
    ims.alice().register(600).await.status_is(200);
    let [first, second] = &ims.requests_to("10.1.0.1")[..] else { panic!("two REGISTERs") };
    assert_eq!(first.uri().as_str(), "sip:scscf1.home1.net");
    assert_eq!(first.max_forwards(), Some(68));
    assert_eq!(lines(first.headers(), "Path"), ["<sip:term@10.0.0.1:5070;lr>"]);
    assert_eq!(lines(first.headers(), "Require"), ["path"]);
    assert_eq!(lines(first.headers(), "P-Visited-Network-ID"), ["\"visited1.net\""]);
    let [one, other] = [first, second].map(|request| lines(request.headers(), "P-Charging-Vector")[0]);
    assert!(one.starts_with("icid-value=") && one.ends_with(";orig-ioi=\"visited1.net\"") && one != other);
}

#[tokio::test(start_paused = true)]
async fn nothing_that_only_the_network_may_say_is_believed_from_a_phone() {
    let ims = Ims::start().await;
    let mut ue = ims.handset();
    let mut request = with_credential(ue.phone.register(600), "integrity-protected", Some("forged"));
    for (name, value) in [
        ("Authorization", "Digest username=\"x\", realm=\"x\", INTEGRITY-PROTECTED=forged"),
        ("P-Asserted-Identity", "<sip:forged@home1.net>"),
        ("path", "<sip:forged;lr>"),
        ("P-Visited-Network-ID", "forged"),
        ("P-Charging-Vector", "icid-value=forged"),
        ("P-Charging-Function-Addresses", "ccf=forged"),
        ("P-Access-Network-Info", "ADSL;dsl-location=forged;Network-Provided, IEEE-802.11;i-wlan-node-id=own"),
        ("Route", "<sip:forged;lr>"),
        ("Service-Route", "<sip:forged;lr>"),
        ("traceparent", "forged"),
    ] {
        request.headers_mut().append(HeaderName::new(name), value);
    }
    ue.send(request).await.status_is(401);
    let forwarded = ims.last_at_icscf();
    assert!(!forwarded.to_string().contains("forged"), "{forwarded}");
    assert_eq!(lines(forwarded.headers(), "P-Access-Network-Info"), ["IEEE-802.11;i-wlan-node-id=own"]);
}

#[tokio::test(start_paused = true)]
async fn keys_and_charging_stop_at_the_pcscf() {
    let ims = Ims::start().await;
    ims.handset().register(600).await.status_is(200);
    let (inside, outside) = (ims.responses_from("10.1.0.1"), ims.responses_from(PCSCF));
    for key in ["ik", "ck"] {
        assert_eq!(auth_param(inside[0].headers(), "WWW-Authenticate", key).unwrap().len(), 32);
        assert_eq!(auth_param(outside[0].headers(), "WWW-Authenticate", key), None);
    }
    assert!(lines(inside[1].headers(), "P-Charging-Vector")[0].ends_with(";term-ioi=\"home1.net\""));
    assert!(lines(outside[1].headers(), "P-Charging-Vector").is_empty());
}

#[tokio::test(start_paused = true)]
async fn integrity_protected_follows_the_ip_address_check_table() {
    let ims = Ims::start().await;
    let mut ue = ims.handset();
    let answer = ue.challenged(600).await;
    assert_eq!(protection(&ims), None);
    ue.send(answer).await.status_is(200);
    assert_eq!(protection(&ims).unwrap(), "ip-assoc-pending");
    ue.ask(600).await.status_is(401);
    assert_eq!(protection(&ims).unwrap(), "ip-assoc-yes");
    ims.advance(601).await;
    ue.ask(600).await.status_is(401);
    assert_ne!(protection(&ims).as_deref(), Some("ip-assoc-yes"));
}

#[tokio::test(start_paused = true)]
async fn another_user_at_the_same_address_takes_over_its_entry() {
    let ims = Ims::start().await;
    let mut alice = ims.alice_at("198.51.100.7:5060");
    let mut bob = ims.ue("bob", "+15555550102", Credentials::digest("builder"), "198.51.100.7:5062");
    alice.register(600).await.status_is(200);
    bob.register(600).await.status_is(200);

    alice.register(0).await.status_is(200);
    assert_eq!(protection(&ims).unwrap(), "ip-assoc-pending");
    bob.ask(600).await.status_is(200);
    assert_eq!(protection(&ims).unwrap(), "ip-assoc-yes");
}

#[tokio::test(start_paused = true)]
async fn a_deregistration_from_another_port_removes_the_entry() {
    let ims = Ims::start().await;
    ims.alice_at("198.51.100.7:5555").register(600).await.status_is(200);
    let mut restarted = ims.alice_at("198.51.100.7:6666");
    let all = restarted.phone.remove_all();
    restarted.complete(all, |request| request).await.status_is(200);
    ims.assert_forgotten("alice").await;
}

#[tokio::test(start_paused = true)]
async fn the_entry_lasts_while_any_implicit_set_is_registered() {
    let subscribers = "
  - private_identities: [{impi: dave, password: a}]
    implicit_sets: [{public_identities: ['sip:dave@home1.net']}, {public_identities: ['sip:work@home1.net']}]";
    let ims = Ims::planned(Plan { subscribers, ..Plan::default() }).await;
    let mut dave = ims.ue("dave", "dave", Credentials::digest("a"), "198.51.100.8:5060");
    let as_work = |request| with(request, "To", "<sip:work@home1.net>");
    dave.register(600).await.status_is(200);
    let work = dave.register_with(600, as_work).await.status_is(200);
    assert_eq!(lines(work.headers(), "P-Associated-URI"), ["<sip:work@home1.net>"]);
    dave.register_with(0, as_work).await.status_is(200);
    dave.ask(0).await.status_is(200);
    assert_eq!(protection(&ims).unwrap(), "ip-assoc-yes");
    ims.assert_forgotten("dave").await;
}

#[tokio::test(start_paused = true)]
async fn nothing_is_relayed_for_a_stranger() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    let register = alice.phone.register(600);

    let mut abroad = register.clone();
    abroad.set_uri(Uri::parse("sip:other.net").unwrap());
    alice.send(abroad).await.status_is(404);
    alice.send(with(register.clone(), "Via", "SIP/2.0/UDP 203.0.113.1;branch=z9hG4bK1")).await.status_is(403);
    alice.send(with(register.clone(), "Max-Forwards", "0")).await.status_is(483);
    for (method, uri, status) in [(Method::Message, "sip:bob@other.net", 405), (Method::Options, "sip:home1.net", 200)]
    {
        let cseq = format!("1 {method}");
        let mut request = Request::new(method, Uri::parse(uri).unwrap());
        *request.headers_mut() = with(register.clone(), "CSeq", &cseq).headers().clone();
        alice.send(request).await.status_is(status);
    }
    assert!(ims.requests_to("10.").is_empty());

    for inside in ["10.0.0.1:5070", "10.0.1.1:5080", "10.1.0.1:5090"] {
        alice.send_to(inside, register.clone()).await.status_is(403);
    }
    assert!(ims.cx.take().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_trusted_peer_may_send_to_the_icscf() {
    let ims = Ims::with_flags(&["--trusted-peers=198.51.100.0/24"]).await;
    let mut alice = ims.alice();
    let register = alice.phone.register(600);
    let challenge = alice.send_to("10.0.1.1:5080", register).await.status_is(401);
    // No P-CSCF has vouched for the answer, so it counts as a first REGISTER.
    let answer = alice.phone.answer(&challenge).unwrap();
    alice.send_to("10.0.1.1:5080", answer).await.status_is(401);
}

#[tokio::test(start_paused = true)]
async fn requiring_sec_agree_gets_420_with_the_remedy() {
    let ims = Ims::start().await;
    for name in ["Require", "Proxy-Require"] {
        let refusal = ims.handset().register_with(600, |request| with(request, name, "sec-agree")).await.status_is(420);
        assert_eq!(lines(refusal.headers(), "Unsupported"), ["sec-agree"]);
        assert!(refusal.reason().contains("IPsec is off"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_malformed_identity_gets_400_that_names_the_header() {
    let ims = Ims::start().await;
    for (name, value) in [("Authorization", "Digest username=\"open"), ("To", "<mailto:alice@home1.net>")] {
        let refusal = ims.alice().register_with(600, |request| with(request, name, value)).await.status_is(400);
        assert!(refusal.reason().starts_with(&format!("Bad {name} header")), "{refusal}");
    }
}
