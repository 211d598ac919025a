//! Calls and messages between registered phones.

use ims_sip::{Method, Request, Status};
use ims_ue::Credentials;

use super::rig::*;

const INSTANCE: &str = "+sip.instance=\"<urn:uuid:00000000-0000-1000-8000-00000000000";

/// Registers Bob at `198.51.100.N`, with these parameters on his Contact.
async fn device(ims: &Ims, number: u8, params: &str) -> (Ue, ims_sip::Response) {
    let mut bob = ims.bob_at(&format!("198.51.100.{number}:5060"));
    let contact = format!("<{}>;{params}", bob.phone.contact());
    let edit = |request: Request| with(with(request, "Contact", &contact), "Supported", "path, gruu, outbound");
    let ok = bob.register_with(600, edit).await.status_is(200);
    (bob, ok)
}

#[tokio::test(start_paused = true)]
async fn a_call_rings_is_answered_and_ends_from_either_side() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    for is_caller_first in [true, false] {
        ims.cx.take();
        let mut call = alice.start(alice.request(Method::Invite, BOB));
        let invite = bob.next().await;
        let request = invite.request();
        assert_eq!(request.uri().as_str(), bob.phone.contact());
        assert_eq!(lines(request.headers(), "P-Called-Party-ID"), [format!("<{BOB}>")]);
        assert_eq!(lines(request.headers(), "P-Asserted-Identity"), [format!("<{ALICE}>")]);
        let routes = lines(request.headers(), "Record-Route");
        assert_eq!(routes.iter().filter(|hop| hop.ends_with("@scscf1.home1.net;lr>")).count(), 2, "{routes:?}");
        assert_eq!(ims.cx.take(), ["LIR"]);

        bob.reply(&invite, 180);
        for status in [100, 180] {
            call.next_response().await.unwrap().unwrap().status_is(status);
        }
        let mut called = bob.reply(&invite, 200);
        let mut calling = Leg::of_caller(&call.final_response().await.unwrap().status_is(200));
        drop(alice.start(calling.ack()));
        assert_eq!(bob.next().await.request().method(), Method::Ack);
        assert_eq!(ims.stored("calls"), 2);
        match is_caller_first {
            true => deliver(&alice, calling.request(Method::Bye), &mut bob).await,
            false => deliver(&bob, called.request(Method::Bye), &mut alice).await,
        };
        assert_eq!(ims.stored("calls"), 0);
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_binary_body_and_unknown_headers_arrive_unchanged() {
    let ims = Ims::start().await;
    let (alice, mut bob) = ims.alice_and_bob().await;
    let mut message = with(alice.request(Method::Message, BOB), "X-Odd", "a ,  \"b\"");
    message.set_body("application/vnd.3gpp.sms", (0..=255).chain(*b"\r\n\r\n").collect());
    let arrived = deliver(&alice, message.clone(), &mut bob).await;
    assert_eq!((arrived.body(), lines(arrived.headers(), "X-Odd")), (message.body(), vec!["a ,  \"b\""]));
    assert!(lines(arrived.headers(), "Record-Route").iter().all(|hop| !hop.contains("dlg.")));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_call_stops_ringing_and_leaves_no_record() {
    let ims = Ims::start().await;
    let (alice, mut bob) = ims.alice_and_bob().await;
    let mut call = alice.start(alice.request(Method::Invite, BOB));
    let invite = bob.next().await;
    bob.reply(&invite, 180);
    call.cancel(None);
    let callee = async {
        invite.cancelled().await;
        bob.reply(&invite, 487)
    };
    tokio::join!(call.final_response(), callee).0.unwrap().status_is(487);
    assert_eq!(ims.stored("calls"), 0);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn unknown_and_barred_callees_get_404_and_absent_ones_480() {
    let ims = Ims::start().await;
    let (mut alice, mut handset) = (ims.alice(), ims.handset());
    alice.register(600).await.status_is(200);
    handset.register(600).await.status_is(200);
    let barred = format!("sip:{}@{DOMAIN}", Ims::IMSI);
    for (callee, status) in
        [("sip:nobody@home1.net", 404), ("sip:a@elsewhere.example", 404), (&barred, 404), (BOB, 480)]
    {
        outcome(&alice, alice.request(Method::Invite, callee)).await.status_is(status);
    }
    handset.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_barred_identity_cannot_call() {
    let ims = Ims::with_flags(DIRECT).await;
    let (mut handset, mut bob, server) = (ims.handset(), ims.bob(), ims.peer(1));
    handset.register(600).await.status_is(200);
    bob.register(600).await.status_is(200);
    let as_user = |user: &str| {
        let request = with(server.request(Method::Message, BOB), "Route", "<sip:scscf1.home1.net;lr;orig>");
        with(request, "P-Asserted-Identity", &format!("<sip:{user}@home1.net>"))
    };
    outcome(&server, as_user(Ims::IMSI)).await.status_is(403);
    let arrived = deliver(&server, as_user("+15555550101"), &mut bob).await;
    assert_eq!(lines(arrived.headers(), "P-Asserted-Identity"), ["<sip:+15555550101@home1.net>", "<tel:+15555550101>"]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn every_spelling_of_a_number_reaches_its_owner() {
    let ims = Ims::with_flags(&["--country-code=1"]).await;
    let (alice, mut bob) = ims.alice_and_bob().await;
    for number in [
        "tel:+1-555-555-0102",
        "tel:5555550102;phone-context=home1.net",
        "tel:0015555550102",
        "sip:+15555550102@home1.net;user=phone",
        "sip:05555550102;phone-context=home1.net@home1.net;user=phone",
        "sip:5555550102@home1.net",
    ] {
        deliver(&alice, alice.request(Method::Message, number), &mut bob).await;
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn all_devices_ring_and_the_first_to_answer_cancels_the_rest() {
    let ims = Ims::start().await;
    let (mut alice, mut desk) = ims.alice_and_bob().await;
    let (mut mobile, _) = device(&ims, 4, "q=1").await;
    let call = alice.start(alice.request(Method::Invite, BOB));
    let ringing = desk.next().await;
    desk.reply(&ringing, 180);
    let (_, mut called) = accept(&alice, call, &mut mobile).await;
    ringing.cancelled().await;
    desk.reply(&ringing, 487);
    deliver(&mobile, called.request(Method::Bye), &mut alice).await;
    assert_eq!(ims.stored("calls"), 0);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_lower_q_rings_only_after_the_higher_have_failed_and_never_after_a_6xx() {
    let ims = Ims::start().await;
    let (alice, mut desk) = ims.alice_and_bob().await;
    let (mut mobile, _) = device(&ims, 4, "q=0.5").await;
    for (first, second, best) in [(500, Some(486), 486), (603, None, 603)] {
        let mut call = alice.start(alice.request(Method::Invite, BOB));
        let invite = desk.next().await;
        mobile.assert_quiet().await;
        desk.reply(&invite, first);
        if let Some(status) = second {
            let invite = mobile.next().await;
            mobile.reply(&invite, status);
        }
        call.final_response().await.unwrap().status_is(best);
    }
    mobile.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_gruu_reaches_one_device_and_a_temporary_one_ends_with_its_registration() {
    let ims = Ims::start().await;
    let (alice, mut desk) = ims.alice_and_bob().await;
    let (mut mobile, ok) = device(&ims, 4, &format!("{INSTANCE}1>\"")).await;
    let gruu = |name| {
        let value = ok.contacts().find_map(|contact| contact.address()?.params().get(name));
        ims_sip::unquote(value.unwrap()).into_owned()
    };
    for name in ["pub-gruu", "temp-gruu"] {
        deliver(&alice, alice.request(Method::Message, &gruu(name)), &mut mobile).await;
    }
    mobile.register(0).await.status_is(200);
    for (name, status) in [("pub-gruu", 480), ("temp-gruu", 404)] {
        outcome(&alice, alice.request(Method::Message, &gruu(name))).await.status_is(status);
    }
    desk.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_flows_of_one_device_are_tried_in_turn_and_a_430_never_reaches_the_caller() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    alice.register(600).await.status_is(200);
    let (mut older, _) = device(&ims, 4, &format!("{INSTANCE}1>\";reg-id=1")).await;
    let (mut newer, _) = device(&ims, 5, &format!("{INSTANCE}1>\";reg-id=2")).await;
    deliver(&alice, alice.request(Method::Message, BOB), &mut newer).await;
    older.assert_quiet().await;

    // Another user takes over an address, and with it the flow.
    let take_over = async |gone: Ue| {
        let address = gone.endpoint.local_addr().to_string();
        gone.endpoint.close().await;
        let mut other = ims.alice_at(&address);
        other.register(600).await.status_is(200);
        other
    };
    let mut first = take_over(newer).await;
    deliver(&alice, alice.request(Method::Message, BOB), &mut older).await;
    let _second = take_over(older).await;
    outcome(&alice, alice.request(Method::Message, BOB)).await.status_is(480);
    first.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_shared_identity_rings_at_every_private_identity_and_a_wildcard_at_its_owner() {
    let ims = Ims::start().await;
    ims.import(
        "
  - private_identities: [{impi: erin, password: e}, {impi: tablet, password: t}]
    implicit_sets: [{public_identities: ['sip:erin@home1.net', 'sip:room-![0-9]+!@home1.net']}]",
    )
    .await;
    let mut alice = ims.alice();
    let mut erin = ims.ue("erin", "erin", Credentials::digest("e"), "198.51.100.9:5060");
    let mut tablet = ims.ue("tablet", "erin", Credentials::digest("t"), "198.51.100.10:5060");
    for ue in [&mut alice, &mut erin, &mut tablet] {
        ue.register(600).await.status_is(200);
    }
    let mut call = alice.start(alice.request(Method::Invite, "sip:room-12@home1.net"));
    for ue in [&mut erin, &mut tablet] {
        let invite = ue.next().await;
        assert_eq!(lines(invite.request().headers(), "P-Called-Party-ID"), ["<sip:room-12@home1.net>"]);
        ue.reply(&invite, 486);
    }
    assert_eq!(call.final_response().await.unwrap().status(), Status::BUSY_HERE);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_call_crosses_pools() {
    let subscribers = "  - {impi: carol, password: c, capabilities: {mandatory: [7]}}
  - {impi: dave, password: d, capabilities: {mandatory: [8]}}";
    let ims =
        Ims::planned(Plan { pools: vec![pool(1, 1, &[7]), pool(2, 2, &[8])], subscribers, ..Plan::default() }).await;
    let mut carol = ims.ue("carol", "carol", Credentials::digest("c"), "198.51.100.9:5060");
    let mut dave = ims.ue("dave", "dave", Credentials::digest("d"), "198.51.100.10:5060");
    for ue in [&mut carol, &mut dave] {
        ue.register(600).await.status_is(200);
    }
    let (_, mut called) = connect(&mut carol, "sip:dave@home1.net", &mut dave).await;
    assert!(["@scscf1.", "@scscf2."].iter().all(|pool| called.route.iter().any(|hop| hop.contains(pool))));
    deliver(&dave, called.request(Method::Bye), &mut carol).await;
    assert_eq!(ims.stored("calls"), 0);
    ims.finish().await;
}
