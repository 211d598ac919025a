//! Whole registrations over the in-memory network.

use ims_sip::{Config, Endpoint, HeaderName, Network, Request, Response, Target, TransactionError};
use ims_ue::{Failure, MAX_ROUNDS};

use crate::support::*;

fn pcscf() -> Target {
    Target::udp("192.0.2.2:5060".parse().expect("an address"))
}

/// The phone's endpoint, on a network whose P-CSCF answers with `script`.
fn facing(mut script: impl FnMut(&Request) -> Response + Send + 'static) -> Endpoint {
    let network = Network::new();
    let attach = |address| Endpoint::attach(&network, Config::new(address)).expect("a free address");
    let (server, mut incoming) = attach(pcscf().addr);
    tokio::spawn(async move {
        let _serving = server;
        while let Some(transaction) = incoming.next().await {
            transaction.respond(script(transaction.request()));
        }
    });
    attach(address()).0
}

#[tokio::test(start_paused = true)]
async fn every_request_of_a_registration_can_be_edited() {
    let endpoint = facing(|request| {
        assert_eq!(request.headers().get(HeaderName::SUBJECT), Some("edited"));
        if param(request, "nonce").is_some() { ok_with_rspauth(request, PASSWORD) } else { md5_challenge(request, "n") }
    });
    let mut phone = digest_phone();
    let first = phone.register(600);
    let edit = |request: &mut Request| request.headers_mut().set(HeaderName::SUBJECT, "edited");
    let registration = ims_ue::complete(&mut phone, &endpoint, pcscf(), first, edit).await.unwrap();
    assert_eq!((registration.expires, registration.rspauth_verified), (600, true));
}

#[tokio::test(start_paused = true)]
async fn endless_challenges_end_the_attempt() {
    let endpoint = facing(|request| {
        assert!(request.cseq().number as usize <= MAX_ROUNDS);
        challenge(request, "n", &["stale=true"])
    });
    let failure = ims_ue::register(&mut digest_phone(), &endpoint, pcscf(), 600).await.unwrap_err();
    assert_eq!(failure, Failure::TooManyRounds);
}

#[tokio::test(start_paused = true)]
async fn silence_ends_the_attempt() {
    let network = Network::new();
    let _deaf = network.bind(pcscf().addr).unwrap();
    let (endpoint, _) = Endpoint::attach(&network, Config::new(address())).unwrap();
    let failure = ims_ue::register(&mut digest_phone(), &endpoint, pcscf(), 600).await.unwrap_err();
    assert_eq!(failure, Failure::NoAnswer { pcscf: pcscf(), cause: TransactionError::Timeout });
}
