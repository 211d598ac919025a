//! The P-CSCF keeps the NAT binding of a UDP phone without outbound open.

use std::time::Duration;

use ims_sip::{Method, Request};
use tokio::time::{Instant, timeout_at};

use super::asserting::registered;
use super::outbound::{behind_nat, outbound};
use super::rig::*;

const PUBLIC: &str = "198.51.100.7:1001";
/// The shortest time for which NATs in common use keep an idle UDP binding.
const NAT_TIMEOUT: Duration = Duration::from_secs(30);

async fn natted(ims: &Ims, expires: u32) -> Ue {
    let mut alice = behind_nat(ims, ims.alice_at(PUBLIC));
    alice.register(expires).await.status_is(200);
    alice
}

/// Answers what comes within `seconds` with `status`, and checks that the NAT would never have closed meanwhile.
async fn stay_open(phone: &mut Ue, seconds: u64, status: u16) -> Vec<Request> {
    let (mut last, mut seen) = (Instant::now(), Vec::new());
    let end = last + Duration::from_secs(seconds);
    while let Ok(transaction) = timeout_at(end, phone.incoming.next()).await {
        let transaction = transaction.unwrap();
        assert_eq!(transaction.request().method(), Method::Options);
        assert!(last.elapsed() < NAT_TIMEOUT, "{:?} without a keep-alive", last.elapsed());
        phone.reply(&transaction, status);
        seen.push(transaction.request().clone());
        last = Instant::now();
    }
    assert!(last.elapsed() < NAT_TIMEOUT, "{:?} without a keep-alive", last.elapsed());
    seen
}

async fn datagrams_within(ims: &Ims, seconds: u64) -> usize {
    let before = ims.requests_to(PUBLIC).len();
    ims.advance(seconds).await;
    ims.requests_to(PUBLIC).len() - before
}

#[tokio::test(start_paused = true)]
async fn options_go_to_the_source_of_the_register_until_the_registration_expires() {
    let ims = Ims::start().await;
    let mut alice = natted(&ims, 120).await;
    let seen = stay_open(&mut alice, 119, 200).await;
    assert_eq!((seen.len(), seen[0].uri().as_str()), (5, alice.phone.contact()));
    assert_eq!(ims.metric("ims_nat_keep_alives_total{role=\"core\",outcome=\"answered\"}"), 5);
    assert_eq!(datagrams_within(&ims, 60).await, 0);
    assert!(ims.requests_to("192.168.").is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn they_end_when_the_phone_or_the_operator_deregisters() {
    let ims = Ims::start().await;
    let mut alice = natted(&ims, 600).await;
    stay_open(&mut alice, 45, 200).await;
    alice.register(0).await.status_is(200);
    assert_eq!(datagrams_within(&ims, 60).await, 0);

    alice.register(600).await.status_is(200);
    stay_open(&mut alice, 45, 200).await;
    ims.admin("POST registrations/alice/deregister", "").await;
    assert_eq!(datagrams_within(&ims, 60).await, 0);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn none_go_to_a_phone_without_nat_or_with_outbound_or_that_has_not_authenticated() {
    let ims = Ims::start().await;
    let _direct = registered(ims.bob()).await;
    let mut with_outbound = behind_nat(&ims, ims.alice());
    with_outbound.register_with(600, outbound).await.status_is(200);
    let mut challenged = behind_nat(&ims, ims.alice_at(PUBLIC));
    challenged.ask(600).await.status_is(401);
    ims.advance(90).await;
    assert!(ims.requests_to("198.51.100.").is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_interval_is_a_setting_and_0_turns_them_off() {
    for (flags, expected) in [(&["--nat-keep-alive=0"], 0), (&["--nat-keep-alive=5s"], 4)] {
        let ims = Ims::with_flags(flags).await;
        let mut alice = natted(&ims, 600).await;
        assert_eq!(stay_open(&mut alice, 24, 200).await.len(), expected);
        ims.finish().await;
    }
    let refusal = ims_runtime::settings::from_flags::<ims_pcscf::Settings>(&["--nat-keep-alive=10ms"]).unwrap_err();
    assert!(refusal.to_string().contains("0, or a time from 1s to 30m"));
}

#[tokio::test(start_paused = true)]
async fn they_go_on_after_a_restart_without_a_new_register() {
    let ims = Ims::start().await;
    let mut alice = natted(&ims, 600).await;
    let restart = async {
        ims.advance(38).await;
        ims.kill(PCSCF_CORE).await;
        ims.advance(5).await;
        ims.start_pcscf(PCSCF, PCSCF_CORE, None);
    };
    tokio::join!(stay_open(&mut alice, 120, 200), restart);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn after_a_flush_they_start_again_with_the_phones_next_request() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = (natted(&ims, 600).await, registered(ims.bob()).await);
    ims.advance(2).await;
    ims.flush().await;
    deliver(&alice, alice.request(Method::Message, BOB), &mut bob).await;
    stay_open(&mut alice, 65, 200).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_replica_that_holds_the_flow_sends_them_and_another_once_it_is_dead() {
    let ims = Ims::start().await;
    // Started half a second apart, the two poll the timers in turn, and the spare one is first to find each.
    tokio::time::sleep(Duration::from_millis(500)).await;
    ims.start_pcscf("192.0.2.2:5060", SPARE_PCSCF_CORE, None);
    tokio::time::sleep(Duration::from_millis(750)).await;
    let mut alice = natted(&ims, 600).await;
    let sources = |seen: Vec<Request>| seen.iter().map(|it| it.top_via().host().to_owned()).collect::<Vec<_>>();
    assert_eq!(sources(stay_open(&mut alice, 65, 200).await), ["192.0.2.1"; 3]);
    assert!(ims.requests_to(PCSCF_CORE).iter().any(|it| it.call_id().starts_with("keep-alive")));

    ims.kill(PCSCF_CORE).await;
    assert_eq!(sources(stay_open(&mut alice, 65, 200).await), ["192.0.2.2"; 3]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn any_answer_keeps_them_going_and_a_quarter_of_an_hour_of_silence_ends_them() {
    let ims = Ims::start().await;
    let alice = natted(&ims, 6000).await;
    drop(alice);
    assert!((2..=6).contains(&datagrams_within(&ims, 50).await));
    let mut alice = behind_nat(&ims, ims.alice_at(PUBLIC));
    stay_open(&mut alice, 1000, 404).await;
    assert_eq!(ims.metric("outcome=\"unanswered\""), 2);

    drop(alice);
    ims.advance(950).await;
    assert_eq!(datagrams_within(&ims, 100).await, 0);
    let mut alice = natted(&ims, 6000).await;
    stay_open(&mut alice, 45, 200).await;
    ims.finish().await;
}
