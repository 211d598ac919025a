//! One datagram, twice, to an endpoint on an in-memory network: transactions, refusals of malformed requests, and STUN.

#![no_main]

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ims_fuzz::{assert_reads_back, paused, settle};
use ims_sip::{Config, Endpoint, Message, Method, Network, Status};

const SOURCE: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), 7000);
const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2)), 5060);

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| paused(exchange(bytes)));

async fn exchange(bytes: &[u8]) {
    let network = Network::new();
    let (_endpoint, mut incoming) = Endpoint::attach(&network, Config::new(SERVER)).expect("the address is free");
    tokio::spawn(async move {
        let mut is_first = true;
        while let Some(transaction) = incoming.next().await {
            let (request, via) = (transaction.request(), transaction.request().top_via());
            assert!(std::mem::take(&mut is_first) || request.method() == Method::Ack, "a copy was handed up");
            assert_eq!(via.received().or(via.ip()), Some(SOURCE.ip()), "the Via hides the true source");
            assert_reads_back(&Message::Request(request.clone()));
            transaction.respond(request.response(Status::FORBIDDEN));
        }
    });
    let (phone, mut tap) = (network.bind(SOURCE).expect("the address is free"), network.tap());
    let mut send = async || {
        phone.send_to(bytes.to_vec(), SERVER);
        settle().await;
        tap.take().split_off(1)
    };
    let (answers, repeated) = (send().await, send().await);

    assert!(answers.iter().all(|answer| answer.to.ip() == SOURCE.ip()), "an answer went to a third party");
    assert_eq!(repeated.last(), answers.last(), "a copy got another answer");
    match Message::parse(bytes) {
        Ok(Message::Request(request)) => {
            let expected = match request.method() {
                Method::Ack => 0,
                Method::Invite => 2,
                _ => 1,
            };
            assert_eq!(answers.len(), expected);
            for answer in answers.iter().filter(|_| request.headers().iter().count() < 128) {
                let response = Message::parse(&answer.bytes).ok().and_then(Message::into_response);
                let response = response.expect("the answer to a valid request is valid");
                assert_eq!((response.call_id(), response.cseq()), (request.call_id(), request.cseq()));
                assert_eq!(response.top_via().branch(), request.top_via().branch());
                assert_eq!(response.to().tag().is_some(), response.status().is_final() || request.to().tag().is_some());
            }
        }
        Ok(Message::Response(_)) => assert_eq!(answers, []),
        Err(_) => {
            assert!(answers.len() <= 1);
            // The rest is STUN.
            for answer in answers.iter().filter(|answer| answer.bytes.starts_with(b"SIP/2.0 ")) {
                assert_nothing_is_injected(&String::from_utf8_lossy(&answer.bytes));
            }
        }
    }
}

/// A refusal repeats lines that nobody has checked.
fn assert_nothing_is_injected(refusal: &str) {
    let head = refusal.strip_suffix("\r\nContent-Length: 0\r\n\r\n").expect("a refusal has no body");
    let (head, warning) = head.rsplit_once("\r\n").expect("a refusal has headers");
    assert!(warning.starts_with("Warning: 399 ") && warning.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
    for line in head.split("\r\n").skip(1) {
        let is_echoed = ["Via: ", "From: ", "To: ", "Call-ID: ", "CSeq: "].iter().any(|name| line.starts_with(name));
        assert!(is_echoed && !line.contains(['\r', '\n']), "{line:?}");
    }
}
