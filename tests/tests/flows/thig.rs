//! Topology hiding at the I-CSCF (TS 24.229 §5.10.4).

use ims_sip::{HeaderName, Uri};

use super::border::asserted;
use super::rig::dialog::{RegDialog, is_last, next_notify};
use super::rig::*;
use super::selection::stand_in;

/// Nothing that the P-CSCF or a phone was sent has an S-CSCF's name or address in it.
fn assert_nothing_inner_left(ims: &Ims) {
    let requests = [PCSCF_CORE, "198."].into_iter().flat_map(|to| ims.requests_to(to)).map(|it| it.to_string());
    let responses = ims.responses_from(ICSCF).into_iter().filter(|it| it.cseq().method != "NOTIFY");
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
    assert_eq!(lines(inside.headers(), "Route"), ["<sip:orig@scscf1.home1.net;lr>"]);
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
