//! The 401s that a phone must not believe (TS 24.229 §5.1.1.5.1 and §5.1.1.5.3).

use ims_auth::{AkaNonce, Amf, Sqn};
use ims_sip::{AuthParams, HeaderName, Request, Response};
use ims_ue::conformance::{Case, Check, Report};
use ims_ue::{Handset, Protection};

use super::rig::*;
use crate::support::{keys, param, sqn, sum};

const INVALID: [Case; 2] = [Case::InvalidMac, Case::InvalidSqn];

/// `fault` changes the REGISTER that follows the 401, and is given the one that was challenged.
async fn broken(case: Case, fault: impl FnOnce(&mut Request, &Request)) -> Report {
    let script = async |handset: &mut Handset| {
        let first = handset.begin(EXPIRES);
        let challenge = handset.exchange(first.clone()).await.expect("a 401");
        let mut answer = handset.answer(&challenge).expect("a further REGISTER");
        fault(&mut answer.request, &first.request);
        handset.exchange(answer).await.expect("a final response");
    };
    Bench::new(&[case]).run(script).await
}

fn set_param(request: &mut Request, name: &'static str, to: &str) {
    edit(request, "Authorization", |value| AuthParams::parse(value).expect("Digest").with(name, to).to_string());
}

fn copy(name: &'static str, to: &mut Request, from: &Request) {
    edit(to, name, |_| from.headers().all(HeaderName::new(name)).collect::<Vec<_>>().join(","));
}

#[tokio::test(start_paused = true)]
async fn without_security_server_the_call_id_must_change() {
    let report = broken(Case::NoSecurityServer, |answer, first| copy("Call-ID", answer, first)).await;
    assert!(only_fault(&report, Check::NewCallId, 0).header.as_ref().unwrap().starts_with("Call-ID: "));
}

#[tokio::test(start_paused = true)]
async fn a_challenge_without_security_server_or_with_a_wrong_mac_gets_no_response() {
    for case in [Case::NoSecurityServer, Case::InvalidMac] {
        let report = broken(case, |answer, _| set_param(answer, "response", "0123")).await;
        assert!(only_fault(&report, Check::NoResponse, 0).header.as_ref().unwrap().contains("response=\"0123\""));
    }
}

#[tokio::test(start_paused = true)]
async fn a_wrong_mac_gets_no_auts() {
    let report = broken(Case::InvalidMac, |answer, _| set_param(answer, "auts", "AAAAAAAAAAAAAAAAAAA=")).await;
    only_fault(&report, Check::NoAuts, 0);
}

#[tokio::test(start_paused = true)]
async fn an_old_sqn_gets_a_genuine_auts() {
    for (auts, reason) in [("", "it has no auts"), ("AAAA", "14 bytes"), ("AAAAAAAAAAAAAAAAAAA=", "MAC-S")] {
        let report = broken(Case::InvalidSqn, |answer, _| set_param(answer, "auts", auts)).await;
        assert!(only_fault(&report, Check::Auts, 0).reason.contains(reason));
    }
}

#[tokio::test(start_paused = true)]
async fn beside_auts_a_response_may_be_empty_but_not_made_with_res() {
    assert_passes(&broken(Case::InvalidSqn, |answer, _| set_param(answer, "response", "")).await);
    let report = broken(Case::InvalidSqn, |answer, _| {
        let rand = AkaNonce::decode(&param(answer, "nonce").unwrap()).unwrap().rand;
        let response = sum(answer, keys().vector(Sqn::ZERO, Amf::default(), rand).xres.as_bytes(), "REGISTER");
        set_param(answer, "response", &response);
    });
    only_fault(&report.await, Check::NoRes, 0);
}

#[tokio::test(start_paused = true)]
async fn an_invalid_challenge_is_reported_in_its_own_call_and_with_new_spis() {
    for case in INVALID {
        let report = broken(case, |answer, _| edit(answer, "Call-ID", |_| "another".to_owned())).await;
        only_fault(&report, Check::SameCallId, 0);
        let report = broken(case, |answer, first| copy("Security-Client", answer, first)).await;
        only_fault(&report, Check::NewSpis, 0);
    }
}

/// The same challenge with an AUTN that the card accepts. RAND is kept, and with it RES and the keys.
fn mended(challenge: &Response) -> Response {
    let params = AuthParams::parse(challenge.headers().get(HeaderName::WWW_AUTHENTICATE).expect("a challenge"));
    let params = params.expect("Digest");
    let rand = AkaNonce::decode(&params.get("nonce").expect("a nonce")).expect("RAND and AUTN").rand;
    let (nonce, mut mended) = (keys().vector(sqn(32), Amf::default(), rand).nonce(), challenge.clone());
    mended.headers_mut().set(HeaderName::WWW_AUTHENTICATE, params.with("nonce", &nonce.encode()));
    mended
}

#[tokio::test(start_paused = true)]
async fn a_phone_that_believes_an_invalid_challenge_is_heard_and_refused() {
    let expected = [
        vec![Check::Unprotected, Check::NoResponse, Check::NewSpis],
        vec![Check::Unprotected, Check::Auts, Check::NoRes, Check::NewSpis],
    ];
    for (case, expected) in INVALID.into_iter().zip(expected) {
        let script = async |handset: &mut Handset| {
            let first = handset.begin(EXPIRES);
            let challenge = handset.exchange(first).await.unwrap();
            let answer = handset.answer(&mended(&challenge)).unwrap();
            assert_eq!(answer.way, Protection::Temporary);
            assert_eq!(handset.exchange(answer).await.unwrap().status().code(), 403);
        };
        let report = Bench::new(&[case]).run(script).await;
        assert_eq!(failed(&report).into_iter().map(|(_, check)| check).collect::<Vec<_>>(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_phone_that_gives_up_fails_that_case_and_can_attach_again_for_the_rest() {
    let script = async |handset: &mut Handset| {
        let first = handset.begin(EXPIRES);
        handset.exchange(first).await.unwrap();
        tokio::time::sleep(std::time::Duration::from_secs(60)).await;
        handset.register(EXPIRES).await.unwrap();
        handset.subscribe().await.unwrap();
    };
    let report = Bench::new(&Case::ALL).run(script).await;
    assert_eq!(only_fault(&report, Check::NewCallId, 1).reason, "no REGISTER followed the 401 within 32s");
}
