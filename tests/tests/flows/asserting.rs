//! What the P-CSCF says of a phone in a call, what it keeps from it, and how it holds it to its route.

use ims_sip::{HeaderName, Method, Request, Response};

use super::rig::*;
use super::screening::{ALICE, BOB};

pub const TO_BOB: &str = "sip:+15555550102@home1.net";
const SCSCF: &str = "10.1.0.1";

pub async fn registered(mut ue: Ue) -> Ue {
    ue.register(600).await.status_is(200);
    ue
}

fn last_at_scscf(ims: &Ims, method: Method) -> Request {
    ims.requests_to(SCSCF).into_iter().rfind(|it| it.method() == method).unwrap()
}

/// The first copy of a request that the P-CSCF sent on.
fn relayed(ims: &Ims, request: &Request) -> Request {
    ims.requests_to(SCSCF).into_iter().find(|it| it.call_id() == request.call_id()).unwrap()
}

fn set(response: &mut Response, name: &'static str, value: &str) {
    response.headers_mut().set(HeaderName::new(name), value);
}

#[tokio::test(start_paused = true)]
async fn a_phone_may_prefer_a_sip_uri_and_a_tel_uri_of_its_set() {
    let ims = Ims::start().await;
    let ue = registered(ims.handset()).await;
    let (sip, tel) = ("<sip:+15555550101@home1.net>", "<tel:+15555550101>");
    for (preferred, expected) in [([tel, sip], vec![tel, sip]), ([BOB, tel], vec![tel]), ([sip, sip], vec![sip])] {
        let message = with(ue.request(Method::Message, TO_BOB), "P-Preferred-Identity", &preferred.join(", "));
        outcome(&ue, message.clone()).await;
        assert_eq!(lines(relayed(&ims, &message).headers(), "P-Asserted-Identity"), expected);
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_service_route_is_that_of_the_registration_with_the_requests_contact() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    let mut routes = Vec::new();
    for contact in ["<sip:one@198.51.100.2:5060>", "<sip:two@198.51.100.2:5060>"] {
        let ok = alice.register_with(600, |request| with(request, "Contact", contact)).await.status_is(200);
        routes.push((contact, lines(ok.headers(), "Service-Route")[0].to_owned()));
    }
    assert_ne!(routes[0].1, routes[1].1);
    for (contact, route) in &routes {
        let by_contact = with(with(alice.request(Method::Message, TO_BOB), "Contact", contact), "Route", &routes[0].1);
        let by_route = with(alice.request(Method::Message, TO_BOB), "Route", route);
        for message in [by_contact, by_route] {
            outcome(&alice, message.clone()).await;
            assert_eq!(lines(relayed(&ims, &message).headers(), "Route"), [route]);
        }
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_answer_asserts_the_called_identity_or_a_preferred_one_of_the_set() {
    let ims = Ims::start().await;
    let (alice, mut ue) = (registered(ims.alice()).await, registered(ims.handset()).await);
    let (sip, tel) = ("<sip:+15555550101@home1.net>", "<tel:+15555550101>");
    for (claim, value, expected) in
        [("P-Asserted-Identity", BOB, sip), ("P-Preferred-Identity", BOB, sip), ("P-Preferred-Identity", tel, tel)]
    {
        let mut call = alice.start(alice.request(Method::Invite, "sip:+15555550101@home1.net"));
        let invite = ue.next().await;
        for status in [180, 486] {
            ue.reply_with(&invite, status, |response| set(response, claim, value));
        }
        call.final_response().await.unwrap().status_is(486);
        let sent = |status| {
            let own = |it: &Response| it.status().code() == status && it.call_id() == invite.request().call_id();
            ims.responses_from(PCSCF_CORE).into_iter().find(own).unwrap()
        };
        assert_eq!(lines(sent(180).headers(), "P-Asserted-Identity"), [expected]);
        assert!(!sent(486).to_string().contains("-Identity") && !sent(180).to_string().contains("P-Preferred"));
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn privacy_and_location_hold_in_requests_and_responses() {
    let ims = Ims::start().await;
    let (alice, mut bob) = (registered(ims.alice()).await, registered(ims.bob()).await);
    let cell = "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01";
    for (privacy, is_shown) in [("none", true), ("id", false), ("user; Header;critical", false)] {
        let message = with(alice.request(Method::Message, TO_BOB), "Privacy", privacy);
        let mut sent = alice.start(with(message.clone(), "P-Access-Network-Info", cell));
        let arrived = bob.next().await;
        bob.reply_with(&arrived, 200, |response| {
            set(response, "Privacy", privacy);
            set(response, "P-Access-Network-Info", cell);
        });
        let ok = sent.final_response().await.unwrap().status_is(200);
        for (headers, identity) in [(arrived.request().headers(), ALICE), (ok.headers(), BOB)] {
            assert_eq!(lines(headers, "P-Asserted-Identity").first(), is_shown.then_some(&identity), "{privacy}");
            assert!(lines(headers, "P-Access-Network-Info").is_empty());
        }
        let inside = relayed(&ims, &message);
        assert_eq!(lines(inside.headers(), "P-Asserted-Identity"), [ALICE]);
        assert_eq!(lines(inside.headers(), "P-Access-Network-Info"), [cell]);
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_private_caller_is_not_given_away_later_in_the_call() {
    let ims = Ims::start().await;
    let (alice, mut bob) = (registered(ims.alice()).await, registered(ims.bob()).await);
    let call = alice.start(with(alice.request(Method::Invite, TO_BOB), "Privacy", "id"));
    let (mut calling, _) = accept(&alice, call, &mut bob).await;
    deliver(&alice, calling.request(Method::Bye), &mut bob).await;
    assert!(ims.requests_to("198.51.100.3").iter().all(|it| lines(it.headers(), "P-Asserted-Identity").is_empty()));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn neither_end_of_a_call_can_skip_add_or_change_a_hop() {
    let ims = Ims::with_flags(&["--watch-registrations=false"]).await;
    let (mut alice, mut bob) = (registered(ims.alice()).await, registered(ims.bob()).await);
    let (mut calling, mut called) = connect(&mut alice, TO_BOB, &mut bob).await;
    let sent_inside = ims.requests_to("10.").len();
    let edits: [fn(&mut Vec<String>); 6] = [
        |route| drop(route.remove(2)),
        |route| route.truncate(2),
        |route| drop(route.drain(..2)),
        |route| route.insert(3, "<sip:203.0.113.9;lr>".into()),
        |route| route[2] = route[2].replace(";lr", ";lr;orig"),
        |route| route.reverse(),
    ];
    for (ue, leg) in [(&alice, &calling), (&bob, &called)] {
        for edit in edits {
            let mut leg = leg.clone();
            edit(&mut leg.route);
            drop(ue.start(leg.ack()));
            outcome(ue, leg.request(Method::Info)).await.status_is(403);
        }
    }
    assert_eq!(ims.requests_to("10.").len(), sent_inside);

    calling.route.remove(0);
    deliver(&alice, calling.request(Method::Info), &mut bob).await;
    deliver(&bob, called.request(Method::Bye), &mut alice).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_stranger_who_knows_a_dialog_gets_nothing_through_not_even_an_ack() {
    let ims = Ims::with_flags(&["--watch-registrations=false"]).await;
    let (mut alice, mut bob) = (registered(ims.alice()).await, registered(ims.bob()).await);
    let other_user = registered(ims.handset()).await;
    let (mut calling, _) = connect(&mut alice, TO_BOB, &mut bob).await;
    let sent_inside = ims.requests_to("10.").len();
    for ue in [ims.alice_at("203.0.113.5:5060"), other_user] {
        drop(ue.start(calling.ack()));
        drop(ue.start(ue.request(Method::Ack, TO_BOB)));
        outcome(&ue, calling.request(Method::Bye)).await.status_is(403);
    }
    bob.assert_quiet().await;
    assert_eq!(ims.requests_to("10.").len(), sent_inside);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn what_a_called_phone_does_to_via_and_record_route_is_undone() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = (registered(ims.alice()).await, registered(ims.bob()).await);
    let mut call = alice.start(alice.request(Method::Invite, TO_BOB));
    let invite = bob.next().await;
    let mut called = bob.reply_with(&invite, 200, |response| {
        let vias = format!("{}, SIP/2.0/UDP 203.0.113.9;branch=z9hG4bK1", response.top_via());
        set(response, "Via", &vias);
        set(response, "Record-Route", "<sip:203.0.113.9;lr>");
    });
    let ok = call.final_response().await.unwrap().status_is(200);
    assert!(!ok.to_string().contains("203.0.113.9"), "{ok}");
    let mut calling = Leg::of_caller(&ok);
    assert_eq!(calling.route.len(), called.route.len());
    deliver(&alice, calling.request(Method::Info), &mut bob).await;
    deliver(&bob, called.request(Method::Bye), &mut alice).await;
    assert_eq!(last_at_scscf(&ims, Method::Bye).call_id(), ok.call_id());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_dialog_that_a_notify_makes_is_bound_to_its_route() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = (registered(ims.alice()).await, registered(ims.bob()).await);
    let mut subscription = alice.start(with(alice.request(Method::Subscribe, TO_BOB), "Event", "dialog"));
    let subscribe = bob.next().await;
    let mut notifier = bob.reply(&subscribe, 200);
    subscription.final_response().await.unwrap().status_is(200);
    let notify = with(notifier.request(Method::Notify), "Contact", &format!("<{}>", bob.contact()));
    let mut sent = bob.start(with(with(notify, "Event", "dialog"), "Subscription-State", "active;expires=60"));
    let notified = alice.next().await;
    let mut subscriber = alice.reply(&notified, 200);
    sent.final_response().await.unwrap().status_is(200);

    let mut shortened = subscriber.clone();
    shortened.route.remove(2);
    outcome(&alice, shortened.request(Method::Subscribe)).await.status_is(403);
    deliver(&alice, with(subscriber.request(Method::Subscribe), "Event", "dialog"), &mut bob).await;
    ims.finish().await;
}
