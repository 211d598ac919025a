//! Challenges that set up nothing (TS 24.229 §5.1.1.5.1, §5.1.1.5.3).

use ims_auth::{Auts, Keys};
use ims_sip::{Method, Request, Response};
use ims_ue::{PhoneError, Protection};

use super::pcscf::*;
use crate::support::*;

const USABLE: &str = "ipsec-3gpp;alg=hmac-md5-96;spi-c=11;spi-s=12;port-c=13;port-s=14";

fn forged(request: &Request) -> Response {
    aka_challenge(request, &vector(&Keys { k: [9; 16].into(), ..keys() }, 32)).with_header(SERVER, USABLE)
}

#[track_caller]
fn expect_new_offer(earlier: &Request, later: &Request) {
    let (earlier, later) = (offered(earlier), offered(later));
    assert!(earlier.spi_c != later.spi_c && earlier.spi_s != later.spi_s && earlier.port_c != later.port_c);
}

#[tokio::test(start_paused = true)]
async fn a_wrong_mac_is_reported_unprotected_with_a_new_offer_and_only_twice() {
    let (mut handset, _) = pair();
    let mut last = handset.begin(600);
    for _ in 0..2 {
        let next = handset.answer(&forged(&last.request)).unwrap();
        assert_eq!((next.way, handset.esp().unwrap().sets()), (Protection::Unprotected, 0));
        assert_eq!((param(&next.request, "response").unwrap().as_str(), param(&next.request, "auts")), ("", None));
        assert!(!next.request.headers().contains(VERIFY) && next.request.call_id() == last.request.call_id());
        expect_new_offer(&last.request, &next.request);
        last = next;
    }
    assert_eq!(handset.answer(&forged(&last.request)).unwrap_err(), PhoneError::MacFailure.into());
}

#[tokio::test(start_paused = true)]
async fn auts_goes_over_the_existing_set_and_the_next_set_is_made_from_its_offer() {
    let (mut handset, mut pcscf) = pair();
    let established = pcscf.register(&mut handset, None, 600).await;
    let script = async {
        let (first, replayed) = (pcscf.expect(Method::Register, Some(established)).await, vector(&keys(), pcscf.sqn));
        first.respond(aka_challenge(first.request(), &replayed).with_header(SERVER, USABLE));
        let second = pcscf.expect(Method::Register, Some(established)).await;
        let auts = Auts::decode(&param(second.request(), "auts").unwrap()).unwrap();
        assert_eq!(keys().verify_auts(&replayed.rand, &auts), Ok(sqn(pcscf.sqn)));
        expect_new_offer(first.request(), second.request());
        let channel = pcscf.challenge(&second).channel;
        grant(&pcscf.expect(Method::Register, Some(channel)).await, 600);
        offered(second.request())
    };
    let (outcome, offer) = tokio::join!(handset.register(600), script);
    outcome.unwrap();
    assert_eq!(handset.set(Protection::Established).unwrap().local, offer);
}

#[tokio::test(start_paused = true)]
async fn without_a_usable_security_server_the_phone_starts_anew_with_another_call_id() {
    for (server, named) in [
        (None, "it has no Security-Server"),
        (Some("ipsec-3gpp;alg=hmac-md5-96;spi-c=11;port-c=13;port-s=14"), "spi-s is missing"),
        (
            Some("ipsec-3gpp;alg=hmac-md5-96;mod=UDP-enc-tun;spi-c=1;spi-s=2;port-c=3;port-s=4"),
            "no offer has mod=trans",
        ),
        (Some("tls;q=0.1"), "ipsec-3gpp is not offered"),
        (Some(";;"), "the name of a mechanism"),
    ] {
        let (mut handset, mut pcscf) = pair();
        let mut unusable = |request: &Request| {
            let response = aka_challenge(request, &pcscf.vector(&keys()));
            server.into_iter().fold(response, |response, server| response.with_header(SERVER, server))
        };
        let mut last = handset.begin(600);
        for _ in 0..2 {
            let next = handset.answer(&unusable(&last.request)).unwrap();
            assert!(next.way == Protection::Unprotected && next.request.call_id() != last.request.call_id());
            assert_eq!(["nonce", "response"].map(|name| param(&next.request, name).unwrap()), ["", ""]);
            expect_new_offer(&last.request, &next.request);
            last = next;
        }
        let error = handset.answer(&unusable(&last.request)).unwrap_err().to_string();
        assert!(error.contains(named), "{error}");
        pcscf.register(&mut handset, None, 600).await;
    }
}
