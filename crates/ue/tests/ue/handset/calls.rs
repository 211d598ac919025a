//! Calls and messages, at either end.

use std::future::pending;

use ims_sip::{Channel, ClientTransaction, HeaderName, Method, Network, Request, Response, Status, Transport, Uri};
use ims_ue::{Credentials, Ending, Event, Failure, Handset};
use tokio::time::timeout;

use super::pcscf::*;
use crate::support::*;

const RSEQ: HeaderName = HeaderName::new("RSeq");
const RACK: HeaderName = HeaderName::new("RAck");
const ROUTES: [&str; 2] = ["<sip:near.example;lr>", "<sip:far.example;lr>"];
const OFFER: &str = "v=0\r\no=- 1 1 IN IP4 192.0.2.9\r\ns=-\r\nc=IN IP4 192.0.2.9\r\nt=0 0\r\n\
    m=video 4002 RTP/AVP 99\r\nm=audio 4000 RTP/AVP 96 97\r\na=rtpmap:96 AMR-WB/16000\r\na=rtpmap:97 AMR/8000\r\n";

async fn registered() -> (Handset, Pcscf, Channel) {
    let (mut handset, mut pcscf) = pair();
    let channel = pcscf.register(&mut handset, None, 3600).await;
    handset.set_available(true);
    (handset, pcscf, channel)
}

/// A response of the fork that has this tag.
fn reply(invite: &Request, tag: &str, status: Status) -> Response {
    let mut response = (invite.response(status))
        .with_header(HeaderName::CONTACT, format_args!("<sip:{tag}@192.0.2.9>"))
        .with_header(HeaderName::RECORD_ROUTE, format_args!("{}, {}", ROUTES[1], ROUTES[0]));
    response.headers_mut().set(HeaderName::TO, format_args!("{};tag={tag}", invite.to()));
    response
}

/// Accepts the next request, which must be in the dialog of that fork.
async fn expect_in(pcscf: &mut Pcscf, over: Option<Channel>, tag: &str, cseq: u32, method: Method) -> Request {
    let transaction = pcscf.expect(method, over).await;
    let request = transaction.request().clone();
    transaction.respond(request.response(Status::OK));
    assert_eq!((request.uri().user(), request.to().tag(), request.cseq().number), (Some(tag), Some(tag), cseq));
    assert_eq!(request.headers().list(HeaderName::ROUTE).collect::<Vec<_>>(), ROUTES);
    request
}

/// A request of the caller `bob`, in the dialog that `within` made.
fn from_bob(method: Method, cseq: u32, within: Option<&Response>) -> Request {
    Request::new(method.clone(), Uri::parse("sip:alice@192.0.2.1").expect("a URI"))
        .with_header(HeaderName::MAX_FORWARDS, 70)
        .with_header(HeaderName::FROM, "<sip:bob@ims.example>;tag=bob")
        .with_header(HeaderName::TO, within.map_or(format!("<{DEFAULT_IDENTITY}>"), |made| made.to().to_string()))
        .with_header(HeaderName::CALL_ID, "incoming")
        .with_header(HeaderName::CSEQ, format_args!("{cseq} {method}"))
        .with_header(HeaderName::CONTACT, "<sip:bob@192.0.2.9>")
        .with_header(HeaderName::RECORD_ROUTE, ROUTES.join(", "))
}

fn invite() -> Request {
    let mut invite = from_bob(Method::Invite, 5, None);
    invite.set_body("application/sdp", OFFER.into());
    invite
}

fn start(pcscf: &Pcscf, request: Request, over: Channel) -> ClientTransaction {
    pcscf.protected.send_over(request, pcscf.esp.flow(over, Transport::Udp).expect("the phone has one"))
}

/// The next response but a 100.
async fn response(transaction: &mut ClientTransaction) -> Response {
    loop {
        let response = transaction.next_response().await.expect("a response").expect("no failure");
        if response.status() != Status::TRYING {
            return response;
        }
    }
}

/// Runs the handset for as long as `script` takes, and gives what it told.
async fn beside<T>(handset: &mut Handset, script: impl Future<Output = T>) -> (T, Vec<Event>) {
    let mut events = Vec::new();
    let outcome = tokio::select! {
        biased;
        () = async { loop { events.push(handset.next().await) } } => unreachable!(),
        outcome = timeout(600 * SECOND, script) => outcome.expect("the script ends"),
    };
    (outcome, events)
}

#[tokio::test(start_paused = true)]
async fn a_caller_acknowledges_every_fork_and_keeps_the_first_that_answers() {
    let (mut handset, mut pcscf, channel) = registered().await;
    let over = Some(channel);
    let (call, transaction) = tokio::join!(handset.call(somebody(), pending()), async {
        let transaction = pcscf.expect(Method::Invite, over).await;
        let reliable = |tag, rseq: u32| {
            let progress = reply(transaction.request(), tag, Status::SESSION_PROGRESS);
            transaction.respond(progress.with_header(HeaderName::REQUIRE, "100rel").with_header(RSEQ, rseq));
        };
        // A repetition, and one out of order, get no PRACK.
        [("one", 7), ("one", 7), ("one", 9), ("two", 3)].into_iter().for_each(|(tag, rseq)| reliable(tag, rseq));
        for (tag, rack) in [("one", "7 1 INVITE"), ("two", "3 1 INVITE")] {
            assert_eq!(expect_in(&mut pcscf, over, tag, 2, Method::Prack).await.headers().get(RACK), Some(rack));
        }
        transaction.respond(reply(transaction.request(), "one", Status::OK));
        expect_in(&mut pcscf, over, "one", 1, Method::Ack).await;
        transaction
    });
    beside(&mut handset, async {
        for tag in ["one", "two"] {
            transaction.respond(reply(transaction.request(), tag, Status::OK));
            expect_in(&mut pcscf, over, tag, 1, Method::Ack).await;
        }
        expect_in(&mut pcscf, over, "two", 3, Method::Bye).await;
    })
    .await;
    let call = call.unwrap();
    let (ended, _) = tokio::join!(handset.hang_up(&call), expect_in(&mut pcscf, over, "one", 3, Method::Bye));
    assert_eq!((ended, handset.calls()), (Ok(()), vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_reinvite_is_acknowledged_and_its_refusal_leaves_the_call_up() {
    let (mut handset, mut pcscf, channel) = registered().await;
    let over = Some(channel);
    let (call, _) = tokio::join!(handset.call(somebody(), pending()), async {
        let transaction = pcscf.expect(Method::Invite, over).await;
        transaction.respond(reply(transaction.request(), "one", Status::OK));
        expect_in(&mut pcscf, over, "one", 1, Method::Ack).await
    });
    let call = call.unwrap();

    let (accepted, reinvite) = tokio::join!(handset.reinvite(&call), async {
        let reinvite = expect_in(&mut pcscf, over, "one", 2, Method::Invite).await;
        expect_in(&mut pcscf, over, "one", 2, Method::Ack).await;
        reinvite
    });
    assert_eq!(accepted, Ok(()));
    assert!(reinvite.body().starts_with(b"v=0") && reinvite.contacts().count() == 1, "{reinvite}");

    let (refused, ()) = tokio::join!(handset.reinvite(&call), async {
        let transaction = pcscf.expect(Method::Invite, over).await;
        transaction.respond(transaction.request().response(Status::SERVICE_UNAVAILABLE));
    });
    assert!(refused.unwrap_err().to_string().contains("503"));
    assert_eq!(handset.calls(), [call]);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_only_rings_is_cancelled_and_an_answer_that_crosses_is_ended() {
    let (mut handset, mut pcscf, channel) = registered().await;
    for status in [Status::REQUEST_TERMINATED, Status::OK] {
        let (call, ()) = tokio::join!(handset.call(somebody(), pending()), async {
            let transaction = pcscf.expect(Method::Invite, Some(channel)).await;
            transaction.respond(reply(transaction.request(), "one", Status::RINGING));
            transaction.cancelled().await;
            transaction.respond(reply(transaction.request(), "one", status));
            if status.is_success() {
                expect_in(&mut pcscf, Some(channel), "one", 1, Method::Ack).await;
                expect_in(&mut pcscf, Some(channel), "one", 2, Method::Bye).await;
            }
        });
        assert_eq!((call, handset.calls()), (Err(Failure::Unanswered), vec![]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_407_is_answered_in_the_invite_and_its_ack() {
    let network = Network::new();
    let mut handset = Handset::open(identity(), Credentials::digest("secret"), access(&network, None)).unwrap();
    let mut pcscf = Pcscf::on(&network);
    let (call, ()) = tokio::join!(handset.call(somebody(), pending()), async {
        let first = pcscf.expect(Method::Invite, None).await;
        let challenge = first.request().response(Status::PROXY_AUTHENTICATION_REQUIRED);
        first.respond(challenge.with_header(HeaderName::PROXY_AUTHENTICATE, r#"Digest realm="r", nonce="n""#));
        let second = pcscf.expect(Method::Invite, None).await;
        second.respond(reply(second.request(), "one", Status::OK));
        let ack = expect_in(&mut pcscf, None, "one", 2, Method::Ack).await;
        let [given, repeated] = [second.request(), &ack].map(|it| it.headers().get(HeaderName::PROXY_AUTHORIZATION));
        assert!(given.is_some_and(|given| given.contains(r#"nonce="n""#)) && given == repeated, "{ack}");
    });
    assert_eq!(call.unwrap().peer, somebody().as_str());
}

#[tokio::test(start_paused = true)]
async fn a_callee_repeats_its_answer_until_the_ack_and_follows_the_dialog() {
    let (mut handset, pcscf, channel) = registered().await;
    let ((), events) = beside(&mut handset, async {
        let mut call = start(&pcscf, invite(), channel);
        assert_eq!(response(&mut call).await.status(), Status::RINGING);
        let ok = response(&mut call).await;
        assert_eq!(ok.headers().list(HeaderName::RECORD_ROUTE).collect::<Vec<_>>(), ROUTES);
        let media = "m=video 0 RTP/AVP 99\r\nm=audio 9 RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\na=inactive\r\n";
        assert!(ok.body().ends_with(media.as_bytes()), "{ok}");
        assert_eq!(response(&mut call).await.to_bytes(), ok.to_bytes());
        drop(start(&pcscf, from_bob(Method::Ack, 5, Some(&ok)), channel));
        assert!(timeout(10 * SECOND, call.next_response()).await.is_err());

        assert_eq!(pcscf.send(invite(), channel).await.status(), Status::LOOP_DETECTED);
        let again = pcscf.send(from_bob(Method::Invite, 6, Some(&ok)), channel).await;
        assert_eq!((again.status(), again.body()), (Status::OK, ok.body()));
        for (method, cseq, code) in
            [(Method::Update, 4, 500), (Method::Refer, 7, 405), (Method::Bye, 8, 200), (Method::Bye, 9, 481)]
        {
            assert_eq!(pcscf.send(from_bob(method, cseq, Some(&ok)), channel).await.status().code(), code);
        }
    })
    .await;
    assert!(matches!(events[..], [Event::Answered(_), Event::Ended(_, Ending::Bye(None))]), "{events:?}");
}

#[tokio::test(start_paused = true)]
async fn an_answer_that_is_never_acknowledged_ends_in_a_bye() {
    let (mut handset, mut pcscf, channel) = registered().await;
    let (_, events) = beside(&mut handset, async {
        assert_eq!(pcscf.send(invite(), channel).await.status(), Status::OK);
        expect_in(&mut pcscf, Some(channel), "bob", 1, Method::Bye).await
    })
    .await;
    assert!(matches!(events[..], [Event::Ended(_, Ending::Unacknowledged)]), "{events:?}");
}

#[tokio::test(start_paused = true)]
async fn a_callee_that_must_ring_reliably_waits_for_the_prack_or_the_cancel() {
    for cancels in [false, true] {
        let (mut handset, pcscf, channel) = registered().await;
        let (last, events) = beside(&mut handset, async {
            let mut call = start(&pcscf, invite().with_header(HeaderName::REQUIRE, "100rel"), channel);
            let ringing = response(&mut call).await;
            assert_eq!(response(&mut call).await.to_bytes(), ringing.to_bytes());
            let prack = |cseq, rack: String| from_bob(Method::Prack, cseq, Some(&ringing)).with_header(RACK, rack);
            let rseq = ringing.headers().get(RSEQ).unwrap();
            assert_eq!(pcscf.send(prack(6, format!("{rseq} 4 INVITE")), channel).await.status().code(), 481);
            if cancels {
                call.cancel(None);
            } else {
                assert_eq!(pcscf.send(prack(7, format!("{rseq} 5 INVITE")), channel).await.status(), Status::OK);
            }
            call.final_response().await.unwrap().status().code()
        })
        .await;
        assert!(matches!(
            (cancels, last, &events[..]),
            (false, 200, []) | (true, 487, [Event::Ended(_, Ending::Cancelled)])
        ));
    }
}

#[tokio::test(start_paused = true)]
async fn what_the_phone_cannot_take_is_refused_with_the_cause() {
    let (mut handset, pcscf, channel) = registered().await;
    let with_body = |kind, body: &'static str| {
        let mut request = invite();
        request.set_body(kind, body.into());
        request
    };
    let mut nameless = invite();
    nameless.headers_mut().remove(HeaderName::CONTACT);
    for (available, request, code) in [
        (true, invite().with_header(HeaderName::REQUIRE, "precondition"), 420),
        (true, with_body("text/plain", "hello"), 415),
        (true, with_body("application/sdp", "v=0\r\nm=audio"), 488),
        (true, nameless, 400),
        (false, invite(), 486),
        (false, from_bob(Method::Message, 1, None), 486),
    ] {
        handset.set_available(available);
        let (refusal, events) = beside(&mut handset, pcscf.send(request, channel)).await;
        assert_eq!((refusal.status().code(), events.len(), handset.calls().len()), (code, 0, 0));
    }
}
