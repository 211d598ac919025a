//! Topology hiding at the I-CSCF (TS 24.229 §5.10.4).

use ims_sip::{HeaderName, Method, Uri};

use super::rig::dialog::{RegDialog, is_last, next_notify};
use super::rig::*;
use super::screening::asserted;
use super::selection::stand_in;

/// Nothing that the P-CSCF or a phone was sent has an S-CSCF's name or address in it.
fn assert_nothing_inner_left(ims: &Ims) {
    let requests = [PCSCF_CORE, "198."].into_iter().flat_map(|to| ims.requests_to(to)).map(|it| it.to_string());
    let goes_in = |response: &ims_sip::Response| response.top_via().to_string().contains(" 10.1.0.");
    let responses = ims.responses_from(ICSCF).into_iter().filter(|it| !goes_in(it));
    for message in requests.chain(responses.map(|it| it.to_string())) {
        assert!(!["scscf1", "10.1.0.", "inner.example"].iter().any(|it| message.contains(it)), "{message}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_icscf_tops_the_service_route_and_the_rest_is_a_token() {
    let ims = Ims::with_flags(&["--thig"]).await;
    let ok = ims.alice().register(600).await.status_is(200);
    let route: Vec<_> = ok.headers().list(HeaderName::new("Service-Route")).collect();
    let [top, hidden] = route[..] else { panic!("{ok}") };
    assert_eq!(top, "<sip:icscf.home1.net;lr>");
    assert!(hidden.ends_with("@home1.net;lr;tokenized-by=home1.net>"), "{hidden}");
    assert_nothing_inner_left(&ims);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn subscribe_and_notify_pass_through_and_show_nothing_inner() {
    let ims = Ims::with_flags(&["--thig"]).await;
    let mut alice = ims.alice();
    alice.register(600).await.status_is(200);
    let mut dialog = RegDialog::open(&mut alice).await;
    let inside = ims.requests_to("10.1.0.1").into_iter().find(|it| it.call_id() == dialog.subscribe.call_id()).unwrap();
    assert_eq!(scscf_in(inside.headers(), "Route"), "scscf1.home1.net");
    ims.advance(2).await;
    alice.send(dialog.refresh(3600)).await.status_is(200);
    assert!(!is_last(&next_notify(&mut alice).await.unwrap()));

    // Only the P-CSCF's own subscription can tell it of a deregistration from elsewhere.
    let mut elsewhere = ims.alice_at("198.51.100.9:5060");
    let all = elsewhere.phone.remove_all();
    elsewhere.complete(all, |request| request).await.status_is(200);
    assert!(is_last(&next_notify(&mut alice).await.unwrap()));
    ims.advance(1).await;
    assert_eq!(asserted(&ims, &alice).await, None);
    assert_nothing_inner_left(&ims);
    assert!(
        ims.responses_from(ICSCF).iter().filter(|it| it.cseq().method == "NOTIFY").all(|it| it.status().is_success())
    );
    ims.assert_forgotten("alice").await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_inner_record_route_is_hidden_and_comes_back_as_the_route() {
    let ims = Ims::with_flags(&["--thig", "--watch-registrations=false"]).await;
    let mut alice = ims.alice();
    alice.register(600).await.status_is(200);
    stand_in(&ims, "10.1.0.1:5090", |request| {
        let mut ok = request.response(ims_sip::Status::OK).with_header(HeaderName::CONTACT, "<sip:scscf1.home1.net>");
        let routes = ["<sip:a.inner.example;lr>", "<sip:b.inner.example;lr>"].into_iter();
        let routes = routes.chain(request.headers().list(HeaderName::RECORD_ROUTE));
        routes.for_each(|route| ok.headers_mut().append(HeaderName::RECORD_ROUTE, route));
        ok
    })
    .await;
    let mut dialog = RegDialog::of(&alice);
    dialog.confirm(&alice.send(dialog.subscribe.clone()).await);
    assert_nothing_inner_left(&ims);
    alice.send(dialog.refresh(60)).await.status_is(200);
    let inside = ims.requests_to("10.1.0.1").pop().unwrap();
    assert_eq!(inside.uri().as_str(), "sip:scscf1.home1.net");
    assert_eq!(lines(inside.headers(), "Route"), ["<sip:b.inner.example;lr>", "<sip:a.inner.example;lr>"]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_token_that_the_network_did_not_make_for_this_use_is_refused() {
    let ims = Ims::with_flags(&["--thig", "--watch-registrations=false", "--trusted-peers=10.9.0.1"]).await;
    let mut alice = ims.alice();
    let ok = alice.register(600).await.status_is(200);
    let mut dialog = RegDialog::open(&mut alice).await;
    let mut notify = ims.requests_to(ICSCF).pop().unwrap();
    let sent_inside = ims.requests_to("10.1.0.1").len();

    let route = ok.headers().list(HeaderName::new("Service-Route")).last().unwrap().trim_matches(['<', '>']);
    for target in ["sip:made-up@home1.net;tokenized-by=home1.net", route] {
        let mut refresh = dialog.refresh(3600);
        refresh.set_uri(Uri::parse(target).unwrap());
        alice.send(refresh).await.status_is(403);
    }
    assert_eq!(ims.requests_to("10.1.0.1").len(), sent_inside);

    notify.headers_mut().remove(HeaderName::VIA);
    ims.alice_at("10.9.0.1:5060").send_to(ICSCF, with(notify, "Call-ID", "another")).await.status_is(403);
    assert_eq!(ims.requests_to(PCSCF_CORE).len(), 1);
    ims.finish().await;
}

const WITH_PEERS: &[&str] = &["--thig", "--trusted-peers=10.9.0.1", "--trunk-peers=10.9.0.2"];
const BOB: &str = "sip:+15555550102@home1.net";

async fn registered(ims: &Ims) -> (Ue, Ue) {
    let (mut alice, mut bob) = (ims.alice(), ims.bob());
    alice.register(600).await.status_is(200);
    bob.register(600).await.status_is(200);
    (alice, bob)
}

fn assert_never_went_round_the_icscf(ims: &Ims) {
    for request in ims.requests_to(PCSCF_CORE) {
        assert!(request.top_via().to_string().contains(ICSCF), "{request}");
    }
    for request in ims.requests_to("10.1.0.") {
        assert!(!request.top_via().to_string().contains(PCSCF_CORE), "{request}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_and_a_message_cross_both_ways_and_the_phones_keep_their_contacts() {
    let ims = Ims::with_flags(&["--thig"]).await;
    let (mut alice, mut bob) = registered(&ims).await;
    let register = ims.requests_to("10.1.0.1").into_iter().find(|it| it.method() == Method::Register).unwrap();
    assert_eq!(lines(register.headers(), "Path")[0], "<sip:term@icscf.home1.net;lr>");
    deliver(&alice, alice.request(Method::Message, BOB), &mut bob).await;

    for caller_ends in [true, false] {
        let (mut calling, mut called) = connect(&mut alice, BOB, &mut bob).await;
        assert_eq!((&calling.target, &called.target), (&bob.contact(), &alice.contact()));
        deliver(&alice, calling.request(Method::Invite), &mut bob).await;
        deliver(&alice, calling.request(Method::Info), &mut bob).await;
        deliver(&bob, called.request(Method::Update), &mut alice).await;
        match caller_ends {
            true => deliver(&alice, calling.request(Method::Bye), &mut bob).await,
            false => deliver(&bob, called.request(Method::Bye), &mut alice).await,
        };
    }
    assert_never_went_round_the_icscf(&ims);
    assert_nothing_inner_left(&ims);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_early_dialog_has_the_route_of_the_answer_and_a_cancel_crosses_too() {
    let ims = Ims::with_flags(&["--thig"]).await;
    let (alice, mut bob) = registered(&ims).await;
    for is_answered in [true, false] {
        let mut call = alice.start(alice.request(Method::Invite, BOB));
        let invite = bob.next().await;
        bob.reply(&invite, 183);
        let mut early = loop {
            let response = call.next_response().await.unwrap().unwrap();
            if response.status().code() == 183 {
                break Leg::of_caller(&response);
            }
        };
        deliver(&alice, early.request(Method::Prack), &mut bob).await;
        if is_answered {
            bob.reply(&invite, 200);
            assert_eq!(Leg::of_caller(&call.final_response().await.unwrap().status_is(200)).route, early.route);
            deliver(&alice, early.request(Method::Bye), &mut bob).await;
        } else {
            call.cancel(None);
            invite.cancelled().await;
            bob.reply(&invite, 487);
            call.final_response().await.unwrap().status_is(487);
        }
    }
    assert_nothing_inner_left(&ims);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_networks_bye_leaves_through_the_icscf_to_both_phones() {
    let ims = Ims::with_flags(&["--thig"]).await;
    let (mut alice, mut bob) = registered(&ims).await;
    connect(&mut alice, BOB, &mut bob).await;
    bob.register(0).await.status_is(200);
    for phone in [&mut alice, &mut bob] {
        let bye = phone.next().await;
        assert_eq!(bye.request().method(), Method::Bye);
        phone.reply(&bye, 200);
    }
    ims.advance(1).await;
    assert_never_went_round_the_icscf(&ims);
    assert_nothing_inner_left(&ims);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_servers_contact_is_hidden_with_its_features_kept_and_is_the_target_again_inside() {
    let subscribers = "
  - impu: sip:bridge@home1.net
    profiles: {default: {criteria: [{priority: 1, server: 'sip:10.9.0.1:5060'}]}}";
    let ims = Ims::planned(Plan { flags: WITH_PEERS, subscribers, ..Plan::default() }).await;
    let ((alice, _bob), mut bridge) = (registered(&ims).await, ims.peer(1));
    let mut call = alice.start(alice.request(Method::Invite, "sip:bridge@home1.net"));
    let (invite, focus) = (bridge.next().await, format!("<{}>;isfocus", bridge.contact()));
    bridge.reply_with(&invite, 200, |ok| ok.headers_mut().set(HeaderName::CONTACT, focus));
    let ok = call.final_response().await.unwrap().status_is(200);
    assert!(lines(ok.headers(), "Contact")[0].ends_with(";tokenized-by=home1.net>;isfocus"), "{ok}");
    assert!(!ok.to_string().replace(&ok.to().to_string(), "").contains("10.9.0.1"), "{ok}");

    let bye = deliver(&alice, Leg::of_caller(&ok).request(Method::Bye), &mut bridge).await;
    assert_eq!(bye.uri().as_str(), bridge.contact());
    assert_nothing_inner_left(&ims);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_trunk_that_calls_in_sees_only_the_icscf_and_its_route_is_good_for_that_call_alone() {
    let ims = Ims::with_flags(WITH_PEERS).await;
    let ((_alice, mut bob), mut trunk) = (registered(&ims).await, ims.peer(2));
    trunk.scscf = ICSCF;
    let (mut other, _) = connect(&mut trunk, BOB, &mut bob).await;
    let (mut calling, mut called) = connect(&mut trunk, BOB, &mut bob).await;
    deliver(&trunk, calling.request(Method::Update), &mut bob).await;

    let (gate, hidden) = (&calling.route[0], &other.route[1]);
    for route in
        [other.route.clone(), vec![gate.clone(), hidden.clone()], vec![gate.clone(), "<sip:10.9.0.1;lr>".into()]]
    {
        outcome(&trunk, Leg { route, ..calling.clone() }.request(Method::Info)).await.status_is(403);
    }

    let bye = with(called.request(Method::Bye), "P-Access-Network-Info", "IEEE-802.11");
    let bye = deliver(&bob, bye, &mut trunk).await;
    assert!(["P-Access-Network-Info", "traceparent"].iter().all(|name| lines(bye.headers(), name).is_empty()), "{bye}");
    assert!(!["scscf1", "10.1.0.", "10.0.0.1"].iter().any(|it| bye.to_string().contains(it)), "{bye}");
    deliver(&trunk, other.request(Method::Bye), &mut bob).await;
    assert_nothing_inner_left(&ims);
    ims.finish().await;
}
