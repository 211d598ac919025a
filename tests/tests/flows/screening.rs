//! The P-CSCF, and whom the core trusts.

use ims_sip::{HeaderName, Method, Request, Target, Transport, Uri};
use ims_ue::Credentials;

use super::rig::dialog::{RegDialog, is_last, next_notify};
use super::rig::*;

pub fn protection(ims: &Ims) -> Option<String> {
    auth_param(ims.last_at_icscf().headers(), "Authorization", "integrity-protected")
}

#[tokio::test(start_paused = true)]
async fn the_pcscf_adds_path_its_network_and_a_charging_vector() {
    let ims = Ims::with_flags(&["--visited-network-id=visited1.net"]).await;
    ims.alice().register(600).await.status_is(200);
    let [first, second] = &ims.requests_to("10.1.0.1")[..] else { panic!("two REGISTERs") };
    assert_eq!(first.uri().as_str(), "sip:scscf1.home1.net");
    assert_eq!(first.max_forwards(), Some(68));
    let [path] = lines(first.headers(), "Path")[..] else { panic!("{first}") };
    assert!(path.contains("@10.0.0.1:5070;lr;reg=") && !path.contains("198.51.100.2"), "{path}");
    assert_eq!(lines(first.headers(), "Require"), ["path"]);
    assert_eq!(lines(first.headers(), "P-Visited-Network-ID"), ["\"visited1.net\""]);
    let [one, other] = [first, second].map(|request| lines(request.headers(), "P-Charging-Vector")[0]);
    assert!(one.starts_with("icid-value=") && one.ends_with(";orig-ioi=\"visited1.net\"") && one != other);
    ims.finish().await;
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
    ims.finish().await;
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
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn integrity_protected_follows_the_ip_address_check_table() {
    let ims = Ims::start().await;
    let mut ue = ims.alice();
    let answer = ue.challenged(600).await;
    assert_eq!(protection(&ims), None);
    ue.send(answer).await.status_is(200);
    assert_eq!(protection(&ims).unwrap(), "ip-assoc-pending");
    ue.ask(600).await.status_is(200);
    assert_eq!(protection(&ims).unwrap(), "ip-assoc-yes");
    ims.advance(601).await;
    ue.ask(600).await.status_is(401);
    assert_ne!(protection(&ims).as_deref(), Some("ip-assoc-yes"));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_address_never_vouches_for_a_sim() {
    let ims = Ims::start().await;
    let mut ue = ims.handset();
    ue.register(600).await.status_is(200);
    assert_eq!(protection(&ims).unwrap(), "ip-assoc-pending");
    ue.ask(600).await.status_is(401);
    assert_eq!(protection(&ims).unwrap(), "ip-assoc-pending");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn another_user_at_the_same_address_and_port_takes_over_its_entry() {
    let ims = Ims::start().await;
    let mut alice = ims.alice_at("198.51.100.7:5060");
    let mut other = ims.bob().phone;
    other.move_to(alice.endpoint.local_addr(), Transport::Udp);
    alice.register(600).await.status_is(200);
    std::mem::swap(&mut alice.phone, &mut other);
    let mut shared = alice;
    shared.register(600).await.status_is(200);

    std::mem::swap(&mut shared.phone, &mut other);
    shared.register(0).await.status_is(200);
    assert_eq!(protection(&ims).unwrap(), "ip-assoc-pending");
    std::mem::swap(&mut shared.phone, &mut other);
    shared.ask(600).await.status_is(200);
    assert_eq!(protection(&ims).unwrap(), "ip-assoc-yes");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_deregistration_from_another_port_removes_the_entry() {
    let ims = Ims::start().await;
    ims.alice_at("198.51.100.7:5555").register(600).await.status_is(200);
    let mut restarted = ims.alice_at("198.51.100.7:6666");
    let all = restarted.phone.remove_all();
    restarted.complete(all, |request| request).await.status_is(200);
    ims.assert_forgotten("alice").await;
    ims.finish().await;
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
    ims.finish().await;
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
    for (method, uri, status) in [
        (Method::Invite, "sip:bob@other.net", 403),
        (Method::Message, "sip:bob@other.net", 403),
        (Method::Options, "sip:bob@home1.net", 403),
        (Method::Bye, "sip:bob@home1.net", 481),
        (Method::Options, "sip:home1.net", 200),
    ] {
        let cseq = format!("1 {method}");
        let mut request = Request::new(method, Uri::parse(uri).unwrap());
        for name in [HeaderName::FROM, HeaderName::TO, HeaderName::CALL_ID] {
            request.headers_mut().append(name, register.headers().get(name).unwrap());
        }
        request.headers_mut().append(HeaderName::CSEQ, cseq);
        alice.send(request).await.status_is(status);
    }
    assert!(ims.requests_to("10.").is_empty());

    for inside in ["10.0.0.1:5070", "10.0.1.1:5080", "10.1.0.1:5090"] {
        alice.send_to(inside, register.clone()).await.status_is(403);
    }
    assert!(ims.cx.take().is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn every_refusal_of_the_pcscf_has_a_warning() {
    let ims = Ims::with_flags(DIRECT).await;
    let (mut alice, core) = (ims.alice(), ims.peer(1));
    let (register, message) = (alice.phone.register(600), alice.request(Method::Message, "sip:bob@home1.net"));
    let (phone, inside) = (&alice.endpoint, core.endpoint());
    for (sender, address, request, status) in [
        (phone, PCSCF, with(register.clone(), "To", "<mailto:alice@home1.net>"), 400),
        (phone, PCSCF, with(register.clone(), "Require", "sec-agree"), 420),
        (phone, PCSCF, with(register.clone(), "Proxy-Require", "unheard-of"), 420),
        (phone, PCSCF, with(register.clone(), "Max-Forwards", "0"), 483),
        (phone, PCSCF, with(message.clone(), "Proxy-Require", "pref"), 403),
        (phone, PCSCF, alice.request(Method::Message, "mailto:bob@home1.net"), 416),
        (phone, PCSCF, alice.request(Method::Bye, "sip:bob@home1.net"), 481),
        (inside, PCSCF_CORE, register, 403),
        (inside, PCSCF_CORE, with(message, "Proxy-Require", "pref"), 403),
        (inside, PCSCF_CORE, core.request(Method::Options, "sip:bob@home1.net"), 404),
        (inside, PCSCF_CORE, core.request(Method::Notify, "sip:bob@home1.net"), 481),
    ] {
        let mut sent = sender.send(request, Target::udp(address.parse().unwrap()));
        let refusal = sent.final_response().await.unwrap().status_is(status);
        assert!(matches!(lines(refusal.headers(), "Warning")[..], [it] if it.starts_with("399 ")), "{refusal}");
    }
    ims.finish().await;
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
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn requiring_sec_agree_gets_420_with_the_remedy() {
    let ims = Ims::start().await;
    for name in ["Require", "Proxy-Require"] {
        let refusal = ims.handset().register_with(600, |request| with(request, name, "sec-agree")).await.status_is(420);
        assert_eq!(lines(refusal.headers(), "Unsupported"), ["sec-agree"]);
        assert!(refusal.reason().contains("IPsec is off"));
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_malformed_identity_gets_400_that_names_the_header() {
    let ims = Ims::start().await;
    for (name, value) in [("Authorization", "Digest username=\"open"), ("To", "<mailto:alice@home1.net>")] {
        let refusal = ims.alice().register_with(600, |request| with(request, name, value)).await.status_is(400);
        assert!(refusal.reason().starts_with(&format!("Bad {name} header")), "{refusal}");
    }
    ims.finish().await;
}

pub fn bob_at(ims: &Ims, address: &str) -> Ue {
    ims.ue("bob", "+15555550102", Credentials::digest("builder"), address)
}

/// The identity that the P-CSCF asserts for this phone's next request, or `None` if it takes the phone for a stranger.
pub async fn asserted(ims: &Ims, ue: &Ue) -> Option<String> {
    asserted_for(ims, ue, RegDialog::of(ue).subscribe).await
}

async fn asserted_for(ims: &Ims, ue: &Ue, subscribe: Request) -> Option<String> {
    let call_id = format!("probe-{}", ims.context.entropy.u64());
    // The S-CSCF refuses it for this Accept, so it leaves nothing behind.
    let answer = ue.send(with(with(subscribe, "Call-ID", &call_id), "Accept", "text/plain")).await;
    let Some(relayed) = ims.requests_to("10.").into_iter().find(|it| it.call_id() == call_id) else {
        assert_eq!(lines(answer.status_is(403).headers(), "Warning"), [STRANGER]);
        return None;
    };
    Some(lines(relayed.headers(), "P-Asserted-Identity").join(", "))
}

const STRANGER: &str = "399 home1.net \"Nobody is registered at this address\"";
pub const ALICE: &str = "<sip:alice@home1.net>";
pub const BOB: &str = "<sip:+15555550102@home1.net>";

const BUNDLED: &str = "
  - {imsi: '001010000000077', msisdn: '15555550177', ip: 198.51.100.77}
  - {impi: fixed, line_id: line-17}";

pub fn without_credentials(mut request: Request) -> Request {
    request.headers_mut().remove(HeaderName::AUTHORIZATION);
    request
}

#[tokio::test(start_paused = true)]
async fn an_entry_for_an_address_also_holds_the_sent_by() {
    let ims = Ims::start().await;
    let mut alice = ims.alice_at("198.51.100.7:5060");
    alice.register(600).await.status_is(200);
    assert_eq!(asserted(&ims, &alice).await.unwrap(), ALICE);
    assert_eq!(asserted(&ims, &ims.alice_at("198.51.100.7:5062")).await, None);

    let mut bob = bob_at(&ims, "198.51.100.7:5064");
    bob.register(600).await.status_is(200);
    assert_eq!((asserted(&ims, &alice).await, asserted(&ims, &bob).await), (Some(ALICE.into()), Some(BOB.into())));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_line_comes_from_the_pcscfs_own_table() {
    let flags = &["--access-line=198.51.100.0/24=fiber:trunk,198.51.100.16/29=dsl:line-17"];
    let ims = Ims::planned(Plan { flags, subscribers: BUNDLED, ..Plan::default() }).await;
    let claim = "ADSL;dsl-location=\"line-17\";network-provided";
    let claiming = |request| with(without_credentials(request), "P-Access-Network-Info", claim);
    for (address, said) in
        [("203.0.113.5:5060", vec![]), ("198.51.100.30:5060", vec!["GPON;fiber-location=\"trunk\";network-provided"])]
    {
        let mut elsewhere = ims.ue("fixed", "fixed", Credentials::digest(""), address);
        elsewhere.register_with(600, claiming).await.status_is(403);
        assert_eq!(lines(ims.last_at_icscf().headers(), "P-Access-Network-Info"), said);
    }

    let mut at_home = ims.ue("fixed", "fixed", Credentials::digest(""), "198.51.100.17:5060");
    at_home.register_with(600, without_credentials).await.status_is(200);
    assert_eq!(lines(ims.last_at_icscf().headers(), "P-Access-Network-Info"), [claim]);
    assert_eq!(asserted(&ims, &at_home).await.unwrap(), "<sip:fixed@home1.net>");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_giba_registration_gets_an_entry_that_vouches_for_no_credentials() {
    let ims = Ims::planned(Plan { subscribers: BUNDLED, ..Plan::default() }).await;
    let imsi = "001010000000077";
    let mut ue = ims.ue(imsi, imsi, Credentials::digest(""), "198.51.100.77:5060");
    ue.register_with(600, without_credentials).await.status_is(200);
    assert_eq!(asserted(&ims, &ue).await.unwrap(), "<sip:+15555550177@home1.net>");

    let credentials = format!("Digest username=\"{imsi}\", realm=\"home1.net\", nonce=\"\", response=\"\"");
    let register = with(ue.phone.query(), "Authorization", &credentials);
    ue.send(register).await;
    assert_eq!(protection(&ims), None);

    let by_number = |request| with(without_credentials(request), "To", "<sip:+15555550177@home1.net>");
    ue.register_with(0, by_number).await.status_is(200);
    assert_eq!(asserted(&ims, &ue).await, None);
    ims.assert_forgotten(imsi).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_emergency_registration_has_its_own_place_in_the_entry() {
    let ims = Ims::with_flags(super::watching::DIALOG).await;
    let mut alice = ims.alice();
    let sos = |request| with(request, "Contact", "<sip:alice@198.51.100.2:5060;sos>");
    alice.register(600).await.status_is(200);
    alice.register_with(600, sos).await.status_is(200);
    assert_eq!(protection(&ims).unwrap(), "ip-assoc-pending");
    assert_eq!(asserted(&ims, &alice).await.unwrap(), ALICE);
    ims.advance(2).await;
    assert_eq!(super::watching::own_subscribes(&ims).len(), 1);

    alice.register(0).await.status_is(200);
    let refusal = alice.send(RegDialog::of(&alice).subscribe).await.status_is(403);
    assert!(lines(refusal.headers(), "Warning")[0].contains("serves emergency calls only"), "{refusal}");
    ims.advance(2).await;
    alice.register_with(60, sos).await.status_is(200);
    assert_eq!(protection(&ims).unwrap(), "ip-assoc-yes");
    ims.advance(60).await;
    ims.assert_forgotten("alice").await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_identity_is_asserted_from_the_table_and_never_believed() {
    let ims = Ims::start().await;
    let mut ue = ims.handset();
    ue.register(600).await.status_is(200);
    let default = "<sip:+15555550101@home1.net>";
    for (name, value, expected) in [
        ("P-Asserted-Identity", BOB, default),
        ("P-Preferred-Identity", BOB, default),
        ("P-Preferred-Identity", "<sip:001010000000001@home1.net>", default),
        ("P-Preferred-Identity", "\"Me\" <tel:+15555550101>", "<tel:+15555550101>"),
    ] {
        let subscribe = with(RegDialog::of(&ue).subscribe, name, value);
        assert_eq!(asserted_for(&ims, &ue, subscribe).await.unwrap(), expected);
    }
    assert!(ims.requests_to("10.").iter().all(|it| lines(it.headers(), "P-Preferred-Identity").is_empty()));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_subscribe_is_forced_along_the_service_route_and_notify_comes_back_by_the_flow() {
    let ims = Ims::with_flags(&["--watch-registrations=false"]).await;
    let mut alice = ims.alice();
    let registered = alice.register(600).await.status_is(200);
    let mut dialog = RegDialog::of(&alice);
    let mut subscribe = dialog.subscribe.clone();
    for name in ["Route", "Record-Route", "Contact"] {
        subscribe = with(subscribe, name, "<sip:203.0.113.9;lr>");
    }
    let ok = alice.send(subscribe).await;
    dialog.confirm(&ok);

    let inside = ims.requests_to("10.1.0.1").pop().unwrap();
    assert_eq!(lines(inside.headers(), "Route"), lines(registered.headers(), "Service-Route"));
    let [core, access] = lines(inside.headers(), "Record-Route")[..] else { panic!("{inside}") };
    assert!(core.ends_with("@10.0.0.1:5070;lr>") && access == "<sip:192.0.2.1:5060;lr>", "{inside}");
    let notify = next_notify(&mut alice).await.unwrap();
    assert!(lines(notify.headers(), "Route").is_empty() && lines(notify.headers(), "P-Charging-Vector").is_empty());
    assert_eq!(lines(notify.headers(), "Record-Route")[0], access);

    alice.send(dialog.refresh(3600)).await.status_is(200);
    assert!(!is_last(&next_notify(&mut alice).await.unwrap()));
    alice.send(dialog.refresh(0)).await.status_is(200);
    assert!(is_last(&next_notify(&mut alice).await.unwrap()));
    assert!(ims.requests_to("203.").is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_last_notify_reaches_a_phone_whose_entry_has_gone() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    alice.register(600).await.status_is(200);
    RegDialog::open(&mut alice).await;
    ims.advance(599).await;
    assert!(is_last(&next_notify(&mut alice).await.unwrap()));
    assert_eq!(asserted(&ims, &alice).await, None);
    ims.assert_forgotten("alice").await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_dialog_is_of_no_use_to_another_phone_or_for_another_target() {
    let ims = Ims::with_flags(&["--watch-registrations=false"]).await;
    let (mut alice, mut bob) = (ims.alice(), bob_at(&ims, "198.51.100.3:5060"));
    alice.register(600).await.status_is(200);
    bob.register(600).await.status_is(200);
    let refresh = RegDialog::open(&mut alice).await.refresh(3600);
    let notify = ims.requests_to(PCSCF_CORE).pop().unwrap();
    let sent_inside = ims.requests_to("10.").len();

    let stranger = ims.alice_at("203.0.113.5:5060");
    stranger.send(refresh.clone()).await.status_is(403);
    bob.send(refresh.clone()).await.status_is(403);
    alice.send(with(refresh.clone(), "Call-ID", "another")).await.status_is(403);
    alice.send(with(refresh.clone(), "Route", "<sip:made-up@10.0.0.1:5070;lr>")).await.status_is(403);
    let mut elsewhere = refresh;
    elsewhere.set_uri(Uri::parse("sip:203.0.113.9").unwrap());
    alice.send(elsewhere).await.status_is(403);
    assert_eq!(ims.requests_to("10.").len(), sent_inside);

    let mut copied = notify;
    copied.headers_mut().remove(HeaderName::VIA);
    stranger.send(copied.clone()).await.status_is(403);
    stranger.send_to(PCSCF_CORE, copied).await.status_is(403);
    assert!(next_notify(&mut alice).await.is_none() && ims.requests_to("203.").is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_identity_within_a_wildcard_of_the_set_may_be_preferred() {
    let subscribers = "\n  - {impi: pbx, impu: 'sip:pbx@home1.net sip:desk-![0-9]+!@home1.net', password: p}";
    let ims = Ims::planned(Plan { subscribers, ..Plan::default() }).await;
    let mut pbx = ims.ue("pbx", "pbx", Credentials::digest("p"), "198.51.100.6:5060");
    pbx.register(600).await.status_is(200);
    ims.advance(2).await;
    let desk = "<sip:desk-12@home1.net>";
    for (preferred, expected) in [(desk, desk), ("<sip:desk-x@home1.net>", "<sip:pbx@home1.net>")] {
        let subscribe = with(RegDialog::of(&pbx).subscribe, "P-Preferred-Identity", preferred);
        assert_eq!(asserted_for(&ims, &pbx, subscribe).await.unwrap(), expected);
    }
    ims.finish().await;
}
