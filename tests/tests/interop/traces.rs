//! Each REGISTER and each call is one trace, and a phone has no part in it.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use ims_sip::HeaderName;
use ims_ue::{Credentials, Phone};
use rustix::process::Signal;

use super::rig::collector::{Collector, Span};
use super::rig::core::Core;
use super::rig::handset::Handset;
use super::rig::process::run;
use super::rig::redis::Redis;
use super::rig::subscribers::{AKA, DIGEST, PASSWORD, keys};
use super::rig::{eventually, ims};

const TRACEPARENT: HeaderName = HeaderName::new("traceparent");
const PHONES_TRACE: &str = "0af7651916cd43dd8448eb211c80319c";

/// Sends four REGISTERs that each claim a sampled trace, and gives every span that the core exports until it stops.
async fn spans_of_two_registrations(redis: &Redis, flags: &[&str]) -> Vec<Span> {
    let collector = Collector::start();
    let mut core = Core::split(redis, &[&["--otlp", &collector.url], flags].concat()).await;
    let claim = format!("00-{PHONES_TRACE}-b7ad6b7169203331-01");
    for subscriber in [AKA, DIGEST] {
        let mut handset = Handset::new(subscriber, core.sip);
        let first = handset.phone.register(600);
        let challenge = handset.send(first.with_header(TRACEPARENT, &claim)).await;
        let second = handset.phone.answer(&challenge).unwrap();
        let accepted = handset.finish(second.with_header(TRACEPARENT, &claim)).await.response;
        for response in [challenge, accepted] {
            assert!(!response.to_string().to_lowercase().contains("traceparent"), "{response}");
        }
    }
    core.process.signal(Signal::TERM);
    core.process.finish().await.success();
    collector.spans()
}

#[tokio::test]
async fn each_register_is_one_trace_across_four_services_and_redis() {
    let Some(redis) = Redis::started().await else { return };
    let spans = spans_of_two_registrations(&redis, &[]).await;

    let traces: BTreeSet<_> = spans.iter().map(|span| span.trace.as_str()).collect();
    assert_eq!(traces.len(), 4, "{spans:#?}");
    assert!(!traces.contains(PHONES_TRACE), "the core continued the phone's trace");
    for trace in traces {
        let spans: Vec<_> = spans.iter().filter(|span| span.trace == trace).collect();
        let services: BTreeSet<_> = spans.iter().map(|span| span.service.as_str()).collect();
        assert_eq!(Vec::from_iter(services), ["hss", "icscf", "pcscf", "scscf"], "{spans:#?}");
        for service in ["hss", "scscf"] {
            assert!(spans.iter().any(|span| span.is_redis && span.service == service), "{service}: {spans:#?}");
        }
        let parentless: Vec<_> =
            spans.iter().filter(|span| spans.iter().all(|other| other.id != span.parent)).collect();
        let [root] = parentless[..] else { panic!("the spans are not one tree: {parentless:#?}") };
        assert_eq!((root.service.as_str(), root.parent.as_str()), ("pcscf", ""));
        assert!(root.name.contains("REGISTER"), "{root:?}");
    }
    for secret in [keys().k.to_hex(), keys().opc.to_hex(), PASSWORD.to_owned()] {
        assert!(spans.iter().all(|span| !span.dump.contains(&secret)));
    }
}

#[tokio::test]
async fn a_phone_cannot_turn_sampling_on() {
    let Some(redis) = Redis::started().await else { return };
    let spans = spans_of_two_registrations(&redis, &["--trace-sampling", "0"]).await;
    assert!(spans.is_empty(), "{spans:#?}");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_call_is_one_trace_from_its_invite_to_its_bye() {
    use super::rig::calling::{self, ALICE, BOB, SippPhone};

    let Some(redis) = calling::redis_and_sipp().await else { return };
    let collector = Collector::start();
    let mut core = calling::core(&redis, &["--otlp", &collector.url]).await;
    let [mut alice, mut bob] = SippPhone::over_udp(&core, [ALICE, BOB]).await;
    let mut callee = bob.listen(calling::ANSWER).await;
    let caller = alice.call(&BOB.sip(), &mut callee).await;
    alice.hang_up(&caller).await;
    for record in [caller, calling::played(callee).await] {
        assert!(!record.text.to_lowercase().contains("traceparent"), "{record}");
    }
    core.process.signal(Signal::TERM);
    core.process.finish().await.success();

    let spans = collector.spans();
    let of = |method: &'static str| spans.iter().filter(move |span| span.name.split(' ').any(|word| word == method));
    let trace = &of("INVITE").next().expect("a span of the INVITE").trace;
    let call: Vec<_> = spans.iter().filter(|span| span.trace == *trace).collect();
    let on_the_route: &[_] = &["pcscf", "scscf"];
    for (method, roles) in [("INVITE", &["icscf", "pcscf", "scscf"][..]), ("ACK", on_the_route), ("BYE", on_the_route)]
    {
        assert!(of(method).all(|span| span.trace == *trace), "{:#?}", Vec::from_iter(of(method)));
        let services: BTreeSet<_> = of(method).map(|span| span.service.as_str()).collect();
        assert_eq!(Vec::from_iter(services), roles, "{method}");
    }
    assert!(call.iter().any(|span| span.service == "hss"), "{call:#?}");
    let parentless: Vec<_> = call.iter().filter(|span| call.iter().all(|other| other.id != span.parent)).collect();
    let [root] = parentless[..] else { panic!("the spans are not one tree: {parentless:#?}") };
    assert!(root.service == "pcscf" && root.name.contains("INVITE"), "{root:?}");
}

#[tokio::test]
async fn why_draws_what_other_processes_saw_and_links_to_its_trace() {
    let Some(redis) = Redis::started().await else { return };
    let collector = Collector::start();
    let mut core = Core::split(&redis, &["--otlp", &collector.url, "--trace-url=http://jaeger.test/"]).await;
    let mut handset = Handset::new(DIGEST, core.sip);
    handset.phone =
        Phone::new(DIGEST.identity(), Credentials::digest("wrong"), SocketAddr::from(([127, 0, 0, 1], 5999)), 1);
    let mut answer = handset.challenged().await;
    answer.headers_mut().set(HeaderName::USER_AGENT, "Evil\u{202e}Phone");
    assert_eq!(handset.send(answer).await.status().code(), 403);

    let admin = core.admin.clone();
    let why = async || run(&mut ims::command(&["why", DIGEST.imsi, "--last=1", "--admin", &admin])).await;
    eventually("the attempt is stored", async || why().await.success().contains("wrong_password")).await;
    let text = why().await.success();
    let lines: Vec<_> = text.lines().collect();
    assert!(
        lines[0].starts_with("001010000000002 is not registered: at 2")
            && lines[0].ends_with(" it gave a wrong password."),
        "{text}"
    );
    assert!(lines[1].starts_with("Next: ") && lines[5].ends_with("Evil\\u202ePhone"), "{text}");
    assert_eq!(lines[3].split_whitespace().collect::<Vec<_>>(), ["phone", "P-CSCF", "I-CSCF", "S-CSCF"]);
    assert_eq!(lines[6], "  |- REGISTER + response -->|                         |                         |");
    assert_eq!(lines[11], "  |<---- 403 Forbidden -----|                         |                         |");
    let trace = lines[13].strip_prefix("  trace http://jaeger.test/trace/").expect(&text);

    core.process.signal(Signal::TERM);
    core.process.finish().await.success();
    assert!(collector.spans().iter().any(|span| span.trace == trace && span.service == "scscf"));
    assert!(why().await.stderr.contains("the HSS is away"));
}
