//! Refreshes, NOTIFYs and what follows them (TS 24.229 §5.1.1.3, §5.1.1.4, §5.1.1.5.2, §5.1.1.7).

use ims_sip::{AuthParams, Channel, HeaderName, Method, Network, Request, Status};
use ims_ue::{Credentials, Event, Failure, Handset};
use tokio::time::Instant;

use super::pcscf::*;
use crate::support::*;

async fn subscribed(expires: u32) -> (Handset, Pcscf, Channel, Request) {
    let (mut handset, mut pcscf) = pair();
    let channel = pcscf.register(&mut handset, None, 600_000).await;
    let subscribe = pcscf.subscribe(&mut handset, channel, expires).await;
    (handset, pcscf, channel, subscribe)
}

fn with(mut request: Request, name: &'static str, value: &str) -> Request {
    request.headers_mut().set(HeaderName::new(name), value);
    request
}

fn with_body(mut request: Request, from: &str, to: &str) -> Request {
    let body = String::from_utf8_lossy(request.body()).replace(from, to);
    request.set_body("application/reginfo+xml", body.into());
    request
}

#[tokio::test(start_paused = true)]
async fn a_refresh_comes_half_way_or_ten_minutes_before_the_end() {
    for (granted, after) in [(1200, 600), (60, 30), (3600, 3000)] {
        let (mut handset, mut pcscf) = pair();
        let (channel, began) = (pcscf.register(&mut handset, None, granted).await, Instant::now());
        let script = async { grant(&pcscf.expect(Method::Register, Some(channel)).await, granted) };
        assert!(matches!(tokio::join!(event(&mut handset), script).0, Event::Registered(_)));
        assert_eq!(began.elapsed().as_secs(), after);
    }
}

#[tokio::test(start_paused = true)]
async fn shortened_brings_a_reregistration_within_the_new_time() {
    let (mut handset, mut pcscf, channel, subscribe) = subscribed(600_000).await;
    let (notify, began) = (pcscf.notify(&subscribe, "state='active' event='shortened' expires='60'"), Instant::now());
    assert!(matches!(pcscf.deliver(&mut handset, notify, channel).await, Event::Notified(_)));
    let (event, _) = tokio::join!(event(&mut handset), pcscf.authenticate(Some(channel), 600_000));
    assert!(matches!(event, Event::Registered(_)), "{event:?}");
    assert_eq!(began.elapsed().as_secs(), 30);
    idle(&mut handset, 3600 * SECOND).await;
}

#[tokio::test(start_paused = true)]
async fn news_of_another_contact_or_identity_or_an_older_document_changes_nothing() {
    let (mut handset, mut pcscf, channel, subscribe) = subscribed(600_000).await;
    let mut notify = |attributes| pcscf.notify(&subscribe, attributes);
    let rejected = "state='terminated' event='rejected'";
    let notifies = [
        notify("state='active' event='registered'"),
        with_body(with_body(notify(rejected), "'full'", "'partial'"), DEFAULT_IDENTITY, "tel:+1555"),
        with_body(notify(rejected), "version='3'", "version='1'"),
        with_body(notify("state='active' event='shortened' expires='60'"), "@192.0.2.1:", "@192.0.2.8:"),
    ];
    for notify in notifies {
        assert!(matches!(pcscf.deliver(&mut handset, notify, channel).await, Event::Notified(_)));
    }
    idle(&mut handset, 3600 * SECOND).await;
    assert!(pcscf.within(SECOND).await.is_none());
}

#[tokio::test(start_paused = true)]
async fn deactivated_brings_an_initial_registration_and_rejected_does_not() {
    for reason in ["deactivated", "rejected"] {
        let (mut handset, mut pcscf, channel, subscribe) = subscribed(600_000).await;
        let notify = pcscf.notify(&subscribe, &format!("state='terminated' event='{reason}'"));
        pcscf.deliver(&mut handset, with(notify, "Subscription-State", "terminated;reason=noresource"), channel).await;
        assert!(matches!(event(&mut handset).await, Event::Deregistered(given) if given == reason));
        assert_eq!((handset.registration().is_some(), handset.wants_registration()), (false, reason == "deactivated"));
        if reason == "deactivated" {
            let (_, channel) = tokio::join!(event(&mut handset), pcscf.authenticate(None, 600_000));
            let ((), again) = tokio::join!(idle(&mut handset, SECOND), pcscf.accept_subscription(channel, 600_000));
            assert!(again.call_id() != subscribe.call_id() && again.to().tag().is_none());
        }
        idle(&mut handset, 3600 * SECOND).await;
        assert!(pcscf.within(SECOND).await.is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn an_unanswered_refresh_is_followed_by_initial_registrations_at_growing_pauses() {
    let (mut handset, mut pcscf) = pair();
    let channel = pcscf.register(&mut handset, None, 3600).await;
    pcscf.esp.remove(channel);
    assert!(matches!(event(&mut handset).await, Event::Failed(Failure::NoAnswer { .. })));
    for (pause, retry_after) in [(0, "1"), (30, "1"), (60, "400 (maintenance)"), (400, "1")] {
        let began = Instant::now();
        let script = async {
            let initial = pcscf.expect(Method::Register, None).await;
            initial.respond(
                initial
                    .request()
                    .response(Status::SERVICE_UNAVAILABLE)
                    .with_header(HeaderName::RETRY_AFTER, retry_after),
            );
        };
        assert!(matches!(tokio::join!(event(&mut handset), script).0, Event::Failed(_)));
        assert_eq!(began.elapsed().as_secs(), pause);
    }
    assert!(matches!(event(&mut handset).await, Event::Deregistered(reason) if reason == "expired"));
    assert!(matches!(tokio::join!(event(&mut handset), pcscf.authenticate(None, 600)).0, Event::Registered(_)));
}

#[tokio::test(start_paused = true)]
async fn the_subscription_is_refreshed_in_its_dialog_and_made_anew_after_a_481() {
    let (mut handset, mut pcscf, channel, first) = subscribed(600).await;
    let began = Instant::now();
    let script = async {
        let transaction = pcscf.expect(Method::Subscribe, Some(channel)).await;
        let refresh = transaction.request();
        assert_eq!(
            (refresh.call_id(), refresh.from().tag(), refresh.cseq().number),
            (first.call_id(), first.from().tag(), 2)
        );
        assert_eq!((refresh.uri().as_str(), refresh.to().tag().is_some()), ("sip:notifier.example", true));
        let route: Vec<_> = refresh.headers().list(HeaderName::ROUTE).collect();
        assert_eq!(route, ["<sip:near.example;lr>", "<sip:far.example;lr>"]);
        refuse(&transaction, Status::CALL_DOES_NOT_EXIST);
    };
    assert!(matches!(tokio::join!(event(&mut handset), script).0, Event::Failed(_)));
    assert_eq!(began.elapsed().as_secs(), 300);
    let ((), again) = tokio::join!(idle(&mut handset, SECOND), pcscf.accept_subscription(channel, 600));
    assert_ne!(again.call_id(), first.call_id());
}

#[tokio::test(start_paused = true)]
async fn a_faulty_notify_is_refused_and_other_requests_are_the_users() {
    let (mut handset, mut pcscf, channel, subscribe) = subscribed(600_000).await;
    let good = pcscf.notify(&subscribe, "state='active' event='registered'");
    pcscf.deliver(&mut handset, with(good.clone(), "CSeq", "5 NOTIFY"), channel).await;
    let next = with(good.clone(), "CSeq", "6 NOTIFY");
    for (notify, status) in [
        (good, 500),
        (with(next.clone(), "Event", "presence"), 489),
        (with_body(next.clone(), "</reginfo>", ""), 400),
        (with_body(next.clone(), "<reginfo", "<!DOCTYPE reginfo [<!ENTITY a 'b'>]><reginfo"), 400),
        (with_body(next.clone(), "</reginfo>", &"<a>".repeat(20_000)), 400),
    ] {
        let ((), response) = tokio::join!(idle(&mut handset, SECOND), pcscf.send(notify, channel));
        assert_eq!(response.status().code(), status);
    }
    let user = async {
        let Event::Request(transaction) = event(&mut handset).await else { panic!("not a request") };
        refuse(&transaction, Status::BUSY_HERE);
    };
    assert_eq!(tokio::join!(user, pcscf.send(with(next, "Call-ID", "other"), channel)).1.status(), Status::BUSY_HERE);
}

#[tokio::test(start_paused = true)]
async fn a_password_answers_one_407() {
    let network = Network::new();
    let mut handset = Handset::open(identity(), Credentials::digest(PASSWORD), access(&network, None)).unwrap();
    let (message, mut pcscf) = (handset.request(Method::Message, somebody()), Pcscf::on(&network));
    let script = async {
        let mut last = None;
        for _ in 0..2 {
            let transaction = pcscf.expect(Method::Message, None).await;
            let challenge = format!(r#"Digest realm="{REALM}", nonce="n", algorithm=MD5, qop="auth""#);
            let response = transaction.request().response(Status::PROXY_AUTHENTICATION_REQUIRED);
            transaction.respond(response.with_header(HeaderName::PROXY_AUTHENTICATE, challenge));
            last = Some(transaction.request().clone());
        }
        last.unwrap()
    };
    let (response, second) = tokio::join!(handset.send(message), script);
    assert_eq!((response.unwrap().status().code(), second.cseq().number), (407, 2));
    let credentials = second.headers().get(HeaderName::PROXY_AUTHORIZATION).unwrap();
    assert_eq!(AuthParams::parse(credentials).unwrap().get("uri").unwrap(), somebody().as_str());
    let summed = with(second.clone(), "Authorization", credentials);
    assert_eq!(param(&summed, "response").unwrap(), sum(&summed, PASSWORD.as_bytes(), "MESSAGE"));
}
