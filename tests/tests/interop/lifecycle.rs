//! Processes start in any order, and finish what they have begun when told to stop.

use ims_sip::{HeaderName, Method, Request, Status, Uri};
use rustix::process::Signal;

use super::rig::core::{Core, Node, await_readiness, get};
use super::rig::eventually;
use super::rig::handset::Handset;
use super::rig::pods::{Pods, ROLES};
use super::rig::process::{exists, signal};
use super::rig::redis::Redis;
use super::rig::subscribers::{AKA, DIGEST};

#[tokio::test]
async fn the_parts_start_in_any_order() {
    // Each part is first or last at least once, and each two start both ways round.
    for order in [
        ["pcscf", "icscf", "scscf", "hss", "redis"],
        ["redis", "hss", "scscf", "icscf", "pcscf"],
        ["scscf", "redis", "pcscf", "icscf", "hss"],
        ["hss", "pcscf", "scscf", "redis", "icscf"],
    ] {
        let Some(mut redis) = Redis::stopped() else { return };
        let mut pods = Pods::plan(&redis);
        for part in order {
            match part {
                "redis" => redis.start().await,
                role => pods.start(role, &[]).await,
            }
            if part == order[0] && part != "redis" {
                let (status, body) = get(pods.http(part), "/readyz").await.unwrap();
                assert!(status == 503 && body.starts_with("waiting for"), "{part} alone: {status} {body}");
            }
        }
        pods.provision().await;
        for subscriber in [AKA, DIGEST] {
            let registered = Handset::new(subscriber, pods.pcscf).register(600).await;
            assert_eq!(registered.map(|registration| registration.expires), Ok(600), "{order:?}");
        }
    }
}

#[tokio::test]
async fn a_draining_role_fails_readiness_and_serves_on_for_its_delay() {
    let Some(redis) = Redis::started().await else { return };
    let mut pods = Pods::plan(&redis);
    pods.start_all(&["--drain-delay", "10m"]).await;
    for role in ROLES {
        pods.process(role).signal(Signal::TERM);
        await_readiness(pods.http(role), 503, "draining").await;
        assert_eq!(get(pods.http(role), "/healthz").await.unwrap().0, 200);
    }
    assert_eq!(Handset::new(AKA, pods.pcscf).register(600).await.unwrap().expires, 600);
}

#[tokio::test]
async fn each_role_exits_cleanly_and_a_new_process_continues_its_work() {
    let Some(redis) = Redis::started().await else { return };
    let mut pods = Pods::plan(&redis);
    pods.start_all(&[]).await;
    let mut handset = Handset::new(AKA, pods.pcscf);
    let answer = handset.challenged().await;

    for role in ROLES {
        pods.process(role).signal(Signal::TERM);
        pods.process(role).finish().await.success();
    }
    for role in ROLES {
        pods.start(role, &[]).await;
    }
    pods.await_ready().await;
    assert_eq!(handset.finish(answer).await.expires, 600);
}

fn options() -> Request {
    Request::new(Method::Options, Uri::parse("sip:pcscf.example").unwrap())
        .with_header(HeaderName::FROM, "<sip:probe@phone.example>;tag=1")
        .with_header(HeaderName::TO, "<sip:pcscf.example>")
        .with_header(HeaderName::CALL_ID, "probe")
        .with_header(HeaderName::CSEQ, "1 OPTIONS")
}

async fn registers_received(node: &Node) -> u64 {
    node.metric("ims_sip_requests_total", &[r#"direction="received""#, r#"method="REGISTER""#]).await
}

#[tokio::test]
async fn sigterm_lets_the_request_in_hand_finish_and_turns_new_ones_away() {
    let Some(redis) = Redis::started().await else { return };
    let mut core = Core::split(&redis, &[]).await;
    let (pcscf, icscf) = (core.node("pcscf-0"), core.node("icscf-0"));
    let (mut early, mut late) = (Handset::new(AKA, core.sip), Handset::new(DIGEST, core.sip));
    let answer = early.challenged().await;

    // A stopped I-CSCF keeps the answer in the P-CSCF's hands.
    let before = registers_received(&pcscf).await;
    signal(icscf.pid, Signal::STOP);
    let stopping = async {
        eventually("the P-CSCF has the request", async || registers_received(&pcscf).await > before).await;
        core.process.signal(Signal::TERM);
        await_readiness(pcscf.http, 503, "draining").await;
        // The P-CSCF answers an OPTIONS itself, so asking too soon does not leave a second request in its hands.
        eventually("new requests are turned away", async || {
            late.send(options()).await.status() == Status::SERVICE_UNAVAILABLE
        })
        .await;
        let request = late.phone.register(600);
        let refusal = late.send(request).await;
        signal(icscf.pid, Signal::CONT);
        refusal
    };
    let (registration, refusal) = tokio::join!(early.finish(answer), stopping);
    assert_eq!((registration.expires, refusal.status()), (600, Status::SERVICE_UNAVAILABLE));

    core.process.finish().await.success();
    assert!(core.nodes().iter().all(|node| !exists(node.pid)), "a child outlived ims dev");
}

#[tokio::test]
async fn the_children_end_when_ims_dev_is_killed() {
    let Some(redis) = Redis::started().await else { return };
    let core = Core::split(&redis, &[]).await;
    core.process.signal(Signal::KILL);
    for node in core.nodes() {
        eventually(&format!("{} ends", node.name), async || get(node.http, "/healthz").await.is_none()).await;
    }
}
