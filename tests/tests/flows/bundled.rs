//! GIBA and NASS-IMS bundled authentication.

use ims_sip::{HeaderName, Response};
use ims_ue::Credentials;

use super::rig::*;

const SUBSCRIBERS: &str = "
  - {impi: gprs, ip: 198.51.100.20}
  - {impi: lte, ip: '2001:db8:1:2::/64'}
  - {impi: dsl, line_id: line-17}";

async fn core() -> Ims {
    let flags = &[
        "--watch-registrations=false",
        "--trusted-peers=10.9.0.1",
        "--access-line=203.0.113.0/29=dsl:line-17,203.0.113.8=dsl:line-18",
    ];
    Ims::planned(Plan { subscribers: SUBSCRIBERS, flags, ..Plan::default() }).await
}

fn phone(ims: &Ims, user: &str, address: &str) -> Ue {
    ims.ue(user, user, Credentials::digest("unused"), address)
}

#[tokio::test(start_paused = true)]
async fn giba_registers_from_the_bearers_address_and_forgets_it_at_deregistration() {
    let ims = core().await;
    let mut ue = phone(&ims, "gprs", "198.51.100.20:5060");
    let ok = ue.ask(600).await.status_is(200);
    assert!(!ok.headers().contains(HeaderName::AUTHENTICATION_INFO));
    assert_eq!(ims.cx.take(), ["UAR", "MAR", "SAR Registration"]);
    ue.ask(600).await.status_is(200);
    assert_eq!(ims.cx.take(), ["UAR", "SAR ReRegistration"]);
    ue.ask(0).await.status_is(200);
    ims.cx.take();
    ue.ask(600).await.status_is(200);
    assert_eq!(ims.cx.take(), ["UAR", "MAR", "SAR Registration"]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn giba_asks_the_hss_again_before_the_403() {
    let ims = core().await;
    let mut thief = phone(&ims, "gprs", "198.51.100.21:5060");
    thief.ask(600).await.status_is(403);
    assert_eq!(ims.cx.take(), ["UAR", "MAR", "MAR", "SAR AuthenticationFailure"]);
    ims.assert_forgotten("gprs").await;

    phone(&ims, "gprs", "198.51.100.20:5060").ask(600).await.status_is(200);
    ims.cx.take();
    thief.ask(0).await.status_is(403);
    assert_eq!(ims.cx.take(), ["UAR DeRegistration", "MAR", "SAR AuthenticationFailure"]);
    assert!(ims.is_registered("gprs").await);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn giba_takes_received_before_sent_by_and_compares_prefixes() {
    let ims = core().await;
    let pcscf = ims.peer(1);
    for (user, via, status) in [
        ("gprs", "198.51.100.20", 200),
        ("gprs", "phone.example;received=198.51.100.20", 200),
        ("gprs", "198.51.100.20;received=198.51.100.21", 403),
        ("lte", "[2001:db8:1:2:aaaa::1]", 200),
        ("lte", "[2001:db8:1:3::1];received=2001:db8:1:2:bbbb::2", 200),
        ("lte", "[2001:db8:1:3::1]", 403),
    ] {
        let register = phone(&ims, user, "192.0.2.9:0").phone.register(600);
        pcscf.send(with(register, "Via", &format!("SIP/2.0/UDP {via};branch=z9hG4bK1"))).await.status_is(status);
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn giba_is_only_for_a_register_without_authorization() {
    let ims = core().await;
    let credentials = |request| with(request, "Authorization", "Digest username=\"gprs\", realm=\"home1.net\"");
    phone(&ims, "gprs", "198.51.100.20:5060").register_with(600, credentials).await.status_is(403);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_packet_core_sets_and_clears_the_address() {
    let ims = core().await;
    let (mut old, mut new) = (phone(&ims, "gprs", "198.51.100.20:5060"), phone(&ims, "gprs", "198.51.100.21:5060"));
    old.ask(600).await.status_is(200);
    ims.admin("PUT subscribers/gprs/address", r#"{"address": "198.51.100.21"}"#).await;
    old.ask(600).await.status_is(403);
    assert_eq!(new.ask(600).await.status_is(200).contacts().count(), 1);
    ims.admin("DELETE subscribers/gprs/address", "").await;
    assert!(!ims.is_registered("gprs").await);
    new.ask(600).await.status_is(403);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn nass_registers_from_the_subscribers_line_and_deregisters_by_the_stored_one() {
    let ims = core().await;
    let mut ue = phone(&ims, "dsl", "203.0.113.2:5060");
    for kind in ["SAR Registration", "SAR ReRegistration"] {
        ue.ask(600).await.status_is(200);
        assert_eq!(ims.cx.take(), ["UAR", "MAR", kind]);
    }
    ue.ask(0).await.status_is(200);
    assert_eq!(ims.cx.take(), ["UAR DeRegistration", "SAR UserDeregistration"]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn nass_believes_no_line_that_the_phone_names() {
    let ims = core().await;
    let claim = async |address, info: &str| -> Response {
        phone(&ims, "dsl", address).register_with(600, |request| with(request, "P-Access-Network-Info", info)).await
    };
    for address in ["203.0.113.8:0", "198.51.100.9:0"] {
        claim(address, "ADSL;dsl-location=line-17").await.status_is(403);
        claim(address, "ADSL;dsl-location=line-17;network-provided").await.status_is(403);
    }
    ims.assert_forgotten("dsl").await;
    ims.finish().await;
}
