//! Emergency requests at the P-CSCF (TS 24.229 §5.2.10).

use ims_sip::{Method, Request, Response, Uri};

use super::asserting::{TO_BOB, registered};
use super::outbound::behind_nat;
use super::rig::*;

const SOS: &str = "urn:service:sos";
/// The centre is `ims.peer(1)`, and is not a trusted peer.
const ROUTED: &[&str] = &["--emergency-route=sip:10.9.0.1:5060", "--emergency-numbers=112,999"];
const OPEN: &[&str] = &["--emergency-route=sip:10.9.0.1:5060", "--emergency-unregistered"];

/// Checks a 380, and returns the action that it asks for.
#[track_caller]
fn action(response: Response) -> Option<String> {
    let response = response.status_is(380);
    assert_eq!(lines(response.headers(), "P-Asserted-Identity").len(), 1);
    action_in(&response)
}

#[track_caller]
fn action_in(response: &Response) -> Option<String> {
    assert_eq!(lines(response.headers(), "Content-Type"), ["application/3gpp-ims+xml"]);
    assert_eq!(lines(response.headers(), "Warning").len(), 1);
    let document = roxmltree::Document::parse(std::str::from_utf8(response.body()).unwrap()).unwrap();
    let service = document.root_element().first_element_child().unwrap();
    assert!(document.root_element().has_tag_name("ims-3gpp") && service.has_tag_name("alternative-service"));
    let text = |name| service.children().find(|it| it.has_tag_name(name)).and_then(|it| it.text());
    assert_eq!((text("type"), text("reason").is_some()), (Some("emergency"), true));
    text("action").map(String::from)
}

#[tokio::test(start_paused = true)]
async fn without_a_route_every_form_gets_380_from_the_uri_in_path() {
    let ims = Ims::with_flags(&["--watch-registrations=false"]).await;
    let mut alice = ims.alice();
    let ok = alice.register(600).await.status_is(200);
    let sent_inside = ims.requests_to("10.").len();
    for uri in [
        SOS,
        "URN:service:SOS.fire",
        "tel:112",
        "tel:9-1-1;phone-context=+1",
        "sip:112;phone-context=home1.net@home1.net;user=phone",
        "sip:%3911@192.0.2.1",
    ] {
        let refusal = outcome(&alice, alice.request(Method::Invite, uri)).await;
        assert_eq!(lines(refusal.headers(), "P-Asserted-Identity"), lines(ok.headers(), "Path"), "{uri}");
        assert_eq!(action(refusal), None);
    }
    assert_eq!(ims.requests_to("10.").len(), sent_inside);

    for uri in ["urn:service:sossy", "sip:1120@home1.net", "tel:+112"] {
        let request = alice.request(Method::Invite, uri);
        assert_ne!(outcome(&alice, request.clone()).await.status().code(), 380, "{uri}");
        assert!(ims.requests_to("10.1.").iter().any(|it| it.call_id() == request.call_id()), "{uri}");
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_call_goes_to_the_route_and_its_dialog_works_both_ways() {
    let ims = Ims::with_flags(ROUTED).await;
    let (mut ue, mut centre) = (registered(ims.handset()).await, ims.peer(1));
    let (mut calling, mut called) = connect(&mut ue, "tel:999", &mut centre).await;
    let invite = ims.requests_to("10.9.0.1").remove(0);
    assert_eq!((invite.uri().as_str(), invite.to().uri().as_str()), (SOS, "tel:999"));
    assert_eq!(lines(invite.headers(), "Route"), ["<sip:10.9.0.1:5060;lr>"]);
    assert_eq!(lines(invite.headers(), "P-Asserted-Identity"), ["<sip:+15555550101@home1.net>", "<tel:+15555550101>"]);

    let mut elsewhere = Leg { target: "sip:+19005550100@203.0.113.9".into(), ..calling.clone() };
    // As after a change of the centre's Contact. It reaches the route alone, and names no number.
    assert_eq!(deliver(&ue, elsewhere.request(Method::Update), &mut centre).await.uri().as_str(), SOS);
    assert_eq!(deliver(&ue, elsewhere.request(Method::Invite), &mut centre).await.uri().as_str(), SOS);
    assert!(ims.requests_to("203.").is_empty());
    deliver(&centre, called.request(Method::Info), &mut ue).await;
    // The registration has run out by now.
    ims.advance(700).await;
    deliver(&ue, calling.request(Method::Update), &mut centre).await;
    deliver(&centre, called.request(Method::Bye), &mut ue).await;
    assert_eq!(ims.metric("outcome=\"routed\""), 1);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_stranger_to_the_core_can_use_no_other_token() {
    let ims = Ims::with_flags(ROUTED).await;
    let (mut alice, mut bob, centre) = (ims.alice(), registered(ims.bob()).await, ims.peer(1));
    let ok = alice.register(600).await.status_is(200);
    let (_, mut called) = connect(&mut alice, TO_BOB, &mut bob).await;
    called.route.drain(..called.route.len() - 2);
    let by_path = with(centre.request(Method::Message, &alice.contact()), "Route", lines(ok.headers(), "Path")[0]);
    for request in [by_path, called.request(Method::Bye)] {
        outcome(&centre, request).await.status_is(403);
    }
    alice.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_route_that_fails_or_is_silent_gives_380() {
    let ims = Ims::with_flags(ROUTED).await;
    let alice = registered(ims.alice()).await;
    for method in [Method::Invite, Method::Message] {
        assert_eq!(action(outcome(&alice, alice.request(method, SOS)).await), None);
    }
    ims.advance(40).await;

    let mut centre = ims.peer(1);
    for status in [404, 503, 603] {
        let mut call = alice.start(alice.request(Method::Invite, SOS));
        let invite = centre.next().await;
        centre.reply(&invite, 180);
        ims.advance(20).await;
        centre.reply(&invite, status);
        assert_eq!(action(call.final_response().await.unwrap()), None);
    }
    ims.store.set_available(false);
    assert_eq!(action(outcome(&alice, alice.request(Method::Invite, SOS)).await), None);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_gives_up_gets_487() {
    let ims = Ims::with_flags(ROUTED).await;
    let (alice, mut centre) = (registered(ims.alice()).await, ims.peer(1));
    let mut call = alice.start(alice.request(Method::Invite, SOS));
    let invite = centre.next().await;
    centre.reply(&invite, 180);
    call.cancel(None);
    let giving_up = async {
        invite.cancelled().await;
        centre.reply(&invite, 487);
    };
    tokio::join!(call.final_response(), giving_up).0.unwrap().status_is(487);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_unregistered_caller_is_told_to_register_for_the_emergency() {
    let ims = Ims::with_flags(ROUTED).await;
    let (alice, mut centre) = (ims.alice(), ims.peer(1));
    let refusal = outcome(&alice, alice.request(Method::Invite, SOS)).await;
    assert_eq!(action(refusal).unwrap(), "emergency-registration");
    centre.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_emergency_registration_serves_nothing_else() {
    let ims = Ims::with_flags(&["--emergency-route=sip:10.9.0.1:5060", "--trusted-peers=10.9.0.1"]).await;
    let (mut alice, mut centre) = (ims.alice(), ims.peer(1));
    let sos = |request| with(request, "Contact", "<sip:alice@198.51.100.2:5060;sos>");
    let ok = alice.register_with(600, sos).await.status_is(200);
    outcome(&alice, alice.request(Method::Invite, TO_BOB)).await.status_is(403);
    let by_path = with(centre.request(Method::Invite, &alice.contact()), "Route", lines(ok.headers(), "Path")[0]);
    outcome(&centre, by_path).await.status_is(403);

    let (mut calling, _) = connect(&mut alice, "urn:service:sos.police", &mut centre).await;
    assert!(ims.requests_to("10.9.0.1")[0].uri().as_str().ends_with("sos.police"));
    deliver(&alice, calling.request(Method::Bye), &mut centre).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_route_that_says_only_100_gives_380_and_the_phones_token_is_no_way_into_the_core() {
    let ims = Ims::with_flags(ROUTED).await;
    let (mut alice, mut centre) = (registered(ims.alice()).await, ims.peer(1));
    let (calling, _) = connect(&mut alice, SOS, &mut centre).await;
    let mut reversed = Leg { route: calling.route[1..].into(), ..calling };
    alice.send_to(PCSCF_CORE, reversed.request(Method::Notify)).await.status_is(403);

    let mut call = alice.start(alice.request(Method::Invite, SOS));
    let _held = centre.next().await;
    let answer = tokio::time::timeout(std::time::Duration::from_secs(20), call.final_response()).await;
    assert_eq!(action(answer.unwrap().unwrap()), None);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn by_a_setting_an_unregistered_phone_calls_without_an_identity_and_its_dialog_works_both_ways() {
    let ims = Ims::with_flags(OPEN).await;
    let (mut ue, mut centre) = (behind_nat(&ims, ims.alice()), ims.peer(1));
    let mut invite = with(ue.request(Method::Invite, "sip:911@203.0.113.9"), "Route", "<sip:203.0.113.9;lr>");
    let claims = ["P-Asserted-Identity", "P-Preferred-Identity", "Remote-Party-ID"];
    for name in claims {
        invite = with(invite, name, "<tel:+15555550101>");
    }
    let (mut calling, mut called) = accept(&ue, ue.start(invite), &mut centre).await;
    let invite = ims.requests_to("10.9.0.1").remove(0);
    assert_eq!((invite.uri().as_str(), lines(invite.headers(), "Route")), (SOS, vec!["<sip:10.9.0.1:5060;lr>"]));
    assert!(claims.iter().all(|name| lines(invite.headers(), name).is_empty()), "{invite}");
    assert_eq!((ims.at_pcscf().len(), ims.metric("outcome=\"routed_unregistered\"")), (0, 1));

    for method in [Method::Update, Method::Info] {
        deliver(&ue, calling.request(method.clone()), &mut centre).await;
        deliver(&centre, called.request(method), &mut ue).await;
    }
    ue.register(600).await.status_is(200);
    deliver(&ue, calling.request(Method::Invite), &mut centre).await;
    deliver(&centre, called.request(Method::Bye), &mut ue).await;
    assert!(ims.requests_to("203.").is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn and_so_it_does_while_the_state_store_is_away() {
    let ims = Ims::with_flags(OPEN).await;
    let (mut alice, mut centre) = (registered(ims.alice()).await, ims.peer(1));
    ims.store.set_available(false);
    let (mut calling, mut called) = connect(&mut alice, SOS, &mut centre).await;
    deliver(&centre, called.request(Method::Info), &mut alice).await;
    deliver(&alice, calling.request(Method::Bye), &mut centre).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_unregistered_caller_reaches_nothing_but_the_emergency_service() {
    let ims = Ims::with_flags(OPEN).await;
    let (mut ue, mut bob, mut centre) = (ims.alice(), registered(ims.bob()).await, ims.peer(1));
    let (mut calling, _) = connect(&mut ue, SOS, &mut centre).await;
    outcome(&ue, ue.request(Method::Invite, TO_BOB)).await.status_is(403);
    assert_eq!(action(outcome(&ue, ue.request(Method::Subscribe, SOS)).await).unwrap(), "emergency-registration");
    for method in [Method::Refer, Method::Subscribe, Method::Notify, Method::Message] {
        outcome(&ue, calling.request(method)).await.status_is(403);
    }
    outcome(&ims.alice_at("203.0.113.5:5060"), calling.request(Method::Bye)).await.status_is(403);
    outcome(&ue, with(calling.request(Method::Invite), "Call-ID", "another")).await.status_is(403);
    let mut detour = calling.clone();
    detour.route.push("<sip:203.0.113.9;lr>".into());
    outcome(&ue, detour.request(Method::Invite)).await.status_is(403);
    centre.assert_quiet().await;

    // The centre may have changed its Contact, so a BYE can have another target. It still goes to the route.
    for target in ["sip:+19005550100@10.9.0.1:5060", "sip:+19005550100@203.0.113.9", TO_BOB] {
        let mut elsewhere = Leg { target: target.into(), ..calling.clone() };
        outcome(&ue, elsewhere.request(Method::Invite)).await.status_is(403);
        deliver(&ue, elsewhere.request(Method::Bye), &mut centre).await;
    }
    bob.assert_quiet().await;
    assert!(ims.requests_to("203.").is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn one_source_has_ten_unregistered_calls_a_minute_and_others_are_not_held_back() {
    let ims = Ims::with_flags(OPEN).await;
    let mut centre = ims.peer(1);
    let from = |port: u16| ims.alice_at(&format!("198.51.100.7:{port}"));
    for port in 1001..1010 {
        connect(&mut from(port), SOS, &mut centre).await;
    }
    let mut last = from(1010);
    let (mut calling, _) = connect(&mut last, SOS, &mut centre).await;
    let refusal = outcome(&last, last.request(Method::Invite, SOS)).await;
    assert!(lines(refusal.headers(), "Warning")[0].contains("Too many"), "{refusal}");
    assert_eq!(action(refusal), None);
    connect(&mut ims.alice(), SOS, &mut centre).await;
    connect(&mut registered(from(1011)).await, SOS, &mut centre).await;

    // Within the calls it has 600 requests a minute, of which ten were ACKs.
    for _ in 0..590 {
        deliver(&last, calling.request(Method::Info), &mut centre).await;
    }
    outcome(&last, calling.request(Method::Info)).await.status_is(503);
    ims.advance(6).await;
    connect(&mut last, SOS, &mut centre).await;
    ims.finish().await;
}

fn for_emergency(request: Request) -> Request {
    with(request, "Contact", "<sip:ue@198.51.100.2:5060;sos>;+sip.instance=\"<urn:gsma:imei:1>\";expires=600000")
}

fn as_roamer(mut request: Request) -> Request {
    request.set_uri(Uri::parse("sip:ims.other.net").unwrap());
    with(request, "To", "<sip:262010000000009@ims.other.net>")
}

#[tokio::test(start_paused = true)]
async fn by_that_setting_a_roamer_registers_for_an_emergency_and_for_nothing_else() {
    let ims = Ims::with_flags(OPEN).await;
    let (mut ue, mut centre) = (ims.alice(), ims.peer(1));
    let register = for_emergency(as_roamer(ue.phone.register(600)));
    let refusal = ue.send(with(register.clone(), "Require", "sec-agree")).await.status_is(420);
    assert_eq!(lines(refusal.headers(), "Unsupported"), ["sec-agree"]);
    assert_eq!(action_in(&refusal).unwrap(), "anonymous-emergencycall");

    let ok = ue.send(register).await.status_is(200);
    let contact = "<sip:ue@198.51.100.2:5060;sos>;+sip.instance=\"<urn:gsma:imei:1>\";expires=3600";
    assert_eq!(lines(ok.headers(), "Contact"), [contact]);
    assert_eq!(lines(ok.headers(), "P-Associated-URI"), ["<sip:262010000000009@ims.other.net>"]);
    ue.register_with(600, as_roamer).await.status_is(404);
    outcome(&ue, ue.request(Method::Invite, TO_BOB)).await.status_is(403);
    assert!(ims.requests_to("10.").is_empty() && ims.at_pcscf().is_empty());
    assert_eq!((ims.metric("cause=\"emergency_roamer\""), ims.metric("cause=\"registered\"")), (1, 0));

    let (mut calling, _) = connect(&mut ue, SOS, &mut centre).await;
    assert!(lines(ims.requests_to("10.9.0.1")[0].headers(), "P-Asserted-Identity").is_empty());
    deliver(&ue, calling.request(Method::Bye), &mut centre).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_failed_emergency_registration_offers_an_unregistered_call_only_under_that_setting() {
    for flags in [OPEN, ROUTED] {
        let ims = Ims::with_flags(flags).await;
        let mut unknown = ims.ue("mallory", "mallory", ims_ue::Credentials::digest("m"), "198.51.100.2:5060");
        assert!(unknown.register(600).await.status_is(403).body().is_empty());
        let refusal = unknown.register_with(600, for_emergency).await.status_is(403);
        if flags == OPEN {
            assert_eq!(action_in(&refusal).unwrap(), "anonymous-emergencycall");
        } else {
            let roamer = unknown.register_with(600, |it| for_emergency(as_roamer(it))).await.status_is(403);
            assert!(refusal.body().is_empty() && roamer.body().is_empty());
            assert!(lines(roamer.headers(), "Warning")[0].contains("another network's subscriber"), "{roamer}");
        }
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn by_a_setting_the_route_gets_a_number_in_place_of_the_urn() {
    let flags =
        &["--emergency-route=sip:10.9.0.1:5060", "--emergency-numbers=999,112", "--emergency-request-uri=number"];
    let ims = Ims::with_flags(flags).await;
    let (alice, mut centre) = (registered(ims.alice()).await, ims.peer(1));
    for (uri, to, number) in [
        ("tel:1-1-2", "tel:1-1-2", "112"),
        ("sip:%39%399@203.0.113.9;user=phone", "tel:112", "999"),
        ("urn:service:sos.fire", "urn:service:sos.fire", "999"),
        (SOS, "tel:112;phone-context=home1.net", "112"),
        (SOS, "tel:+19005550100", "999"),
    ] {
        let invite = with(alice.request(Method::Invite, uri), "To", &format!("<{to}>"));
        let (mut calling, _) = accept(&alice, alice.start(invite), &mut centre).await;
        let arrived = ims.requests_to("10.9.0.1").into_iter().find(|it| it.call_id() == calling.call_id).unwrap();
        assert_eq!(arrived.uri().as_str(), format!("sip:{number}@10.9.0.1:5060"), "{uri}");
        deliver(&alice, calling.request(Method::Bye), &mut centre).await;
    }
    ims.finish().await;
}
