//! SIP as peers send it, through the whole core.

use ims_sip::{HeaderName, Message, Method, Port, Request, Response};

use super::asserting::TO_BOB;
use super::rig::*;

const DATE: &str = "Sat, 5 Nov 2005 23:29:00 UTC";

/// `text` with each character as one byte.
fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| u8::try_from(character).unwrap()).collect()
}

/// The request as a phone that writes Latin-1 would make it.
fn in_latin1(request: Request) -> Request {
    let from = format!("\"Renée\" {}", request.from());
    let request = with(with(with(request, "From", &from), "Date", DATE), "User-Agent", "Téléphone");
    let bytes = latin1(&with(request, "Via", "SIP/2.0/UDP a").to_string());
    let mut request = Message::parse(bytes).unwrap().into_request().unwrap();
    request.headers_mut().remove(HeaderName::VIA);
    request
}

#[track_caller]
fn assert_has(bytes: &[u8], text: &str) {
    let wanted = latin1(text);
    assert!(bytes.windows(wanted.len()).any(|window| window == wanted), "{}", String::from_utf8_lossy(bytes));
}

#[tokio::test(start_paused = true)]
async fn latin_1_and_a_loose_date_pass_byte_for_byte_in_a_registration_and_a_call() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = (ims.alice(), ims.bob());
    assert_has(&alice.register_with(600, in_latin1).await.status_is(200).to_bytes(), "From: \"Renée\" <");
    bob.register(600).await.status_is(200);

    let mut call = alice.start(in_latin1(alice.request(Method::Invite, TO_BOB)));
    let invite = bob.next().await;
    for line in ["From: \"Renée\" <", "User-Agent: Téléphone\r\n", DATE] {
        assert_has(&invite.request().to_bytes(), line);
    }
    let phrase = invite.request().headers().get(HeaderName::USER_AGENT).unwrap();
    bob.reply_with(&invite, 200, |ok| *ok = ok.clone().with_reason(phrase).with_header(HeaderName::DATE, DATE));
    let ok = call.final_response().await.unwrap();
    for line in ["SIP/2.0 200 Téléphone\r\n", "From: \"Renée\" <", DATE] {
        assert_has(&ok.to_bytes(), line);
    }
    drop(alice.start(Leg::of_caller(&ok).ack()));
    assert_eq!(bob.next().await.request().method(), Method::Ack);

    // The S-CSCF makes this BYE from the stored call.
    alice.register(0).await.status_is(200);
    let bye = bob.next().await;
    assert_eq!(bye.request().method(), Method::Bye);
    assert_has(&bye.request().to_bytes(), "From: \"Renée\" <");
    ims.finish().await;
}

async fn response_at(port: &mut Port) -> Response {
    Message::parse(port.recv().await.bytes).unwrap().into_response().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_cancel_from_a_new_port_stops_the_ringing_and_one_from_another_host_does_not() {
    let ims = Ims::start().await;
    let (alice, mut bob) = ims.alice_and_bob().await;
    let _call = alice.start(alice.request(Method::Invite, TO_BOB));
    let ringing = bob.next().await;
    bob.reply(&ringing, 180);
    let invite = ims.requests_to(PCSCF).into_iter().rfind(|it| it.method() == Method::Invite).unwrap();
    let cancel = invite.to_string().replace("INVITE", "CANCEL");

    let mut stranger = ims.network.bind("203.0.113.9:5060".parse().unwrap()).unwrap();
    stranger.send_to(cancel.clone(), PCSCF.parse().unwrap());
    let refusal = response_at(&mut stranger).await.status_is(481);
    assert_eq!(
        lines(refusal.headers(), "Warning"),
        ["399 home1.net \"No INVITE from this sender matches the CANCEL\""]
    );
    ims.advance(1).await;
    assert!(!ringing.is_cancelled());

    let mut rebound = ims.network.bind((alice.endpoint.local_addr().ip(), 40_000).into()).unwrap();
    rebound.send_to(cancel, PCSCF.parse().unwrap());
    response_at(&mut rebound).await.status_is(200);
    ringing.cancelled().await;
    bob.reply(&ringing, 487);
    response_at(&mut rebound).await.status_is(487);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_trunk_that_fails_is_named_to_the_caller_by_its_kind_and_not_by_its_address() {
    let ims = Ims::with_flags(&["--trunk=+44=sip:10.9.0.1", "--ring-time=1m"]).await;
    let (alice, _) = ims.alice_and_bob().await;
    for (answer, status, cause) in [
        (None, 408, "Cannot reach the trunk: no response in time"),
        (Some(503), 500, "The trunk answered 503 Service Unavailable"),
        (Some(180), 408, "The call was not answered within the ring time"),
    ] {
        let mut trunk = answer.map(|answer| (ims.peer(1), answer));
        let mut call = alice.start(alice.request(Method::Invite, "tel:+442079460000"));
        if let Some((trunk, answer)) = &mut trunk {
            let invite = trunk.next().await;
            trunk.reply(&invite, *answer);
            if *answer == 180 {
                invite.cancelled().await;
            }
        }
        let refusal = call.final_response().await.unwrap().status_is(status);
        assert_eq!(lines(refusal.headers(), "Warning"), [format!("399 home1.net \"{cause}\"")]);
        ims.advance(40).await;
    }
    ims.finish().await;
}
