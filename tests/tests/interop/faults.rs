//! With Redis or the HSS away a phone is refused, never accepted or left waiting, and service returns by itself.

use std::time::Duration;

use ims_sip::{Request, Response};
use rustix::process::Signal;

use super::rig::core::{Core, await_readiness, get};
use super::rig::eventually;
use super::rig::handset::Handset;
use super::rig::process::signal;
use super::rig::redis::Redis;
use super::rig::subscribers::{AKA, DIGEST, DIGEST_MD5, EVERYONE};

/// Half of Timer F: an answer within it is the core's own verdict, and not some hop's transaction running out.
const PROMPTLY: Duration = Duration::from_secs(16);

/// Three phones that a fault catches at different points.
struct Caught {
    newcomer: Handset,
    halfway: Handset,
    answer: Request,
    registered: Handset,
}

impl Caught {
    async fn before_the_fault(core: &Core) -> Self {
        let [newcomer, mut halfway, mut registered] = [DIGEST_MD5, AKA, DIGEST].map(|who| Handset::new(who, core.sip));
        registered.register(600).await.unwrap();
        Self { newcomer, answer: halfway.challenged().await, halfway, registered }
    }

    async fn expect_refusals(&mut self) {
        let (first, refresh) = (self.newcomer.phone.register(600), self.registered.phone.register(600));
        let all = async {
            tokio::join!(
                self.newcomer.send(first),
                self.halfway.send(self.answer.clone()),
                self.registered.send(refresh)
            )
        };
        let responses: [Response; 3] = tokio::time::timeout(PROMPTLY, all).await.expect("a prompt answer").into();
        for response in responses {
            assert!(matches!(response.status().code(), 480 | 500..=599), "{response}");
        }
    }

    async fn expect_service(self, core: &Core) {
        for node in core.nodes() {
            await_readiness(node.http, 200, "ready").await;
        }
        core.expect_bound(DIGEST, self.registered.phone.contact()).await;
        for (subscriber, mut handset) in EVERYONE.into_iter().zip([self.halfway, self.registered, self.newcomer]) {
            eventually("the phone registers again", async || handset.register(600).await.is_ok()).await;
            core.expect_bound(subscriber, handset.phone.contact()).await;
        }
    }
}

#[tokio::test]
async fn redis_is_killed() {
    let Some(mut redis) = Redis::started().await else { return };
    let core = Core::split(&redis, &[]).await;
    let mut phones = Caught::before_the_fault(&core).await;

    redis.kill();
    phones.expect_refusals().await;
    for node in ["scscf-0", "hss-0"].map(|name| core.node(name)) {
        await_readiness(node.http, 503, "store").await;
        assert_eq!(get(node.http, "/healthz").await.unwrap().0, 200, "a restart would not help {}", node.name);
    }

    redis.start().await;
    phones.expect_service(&core).await;
    assert_eq!(core.nodes().len(), 4, "a process died with Redis");
}

#[tokio::test]
async fn the_state_store_alone_is_killed() {
    let Some(mut state) = Redis::started().await else { return };
    let subscribers = Redis::started().await.unwrap();
    let core = Core::split(&state, &["--subscriber-redis", &subscribers.url()]).await;
    let mut phones = Caught::before_the_fault(&core).await;

    state.kill();
    phones.expect_refusals().await;
    core.expect_bound(DIGEST, phones.registered.phone.contact()).await;

    state.start().await;
    phones.expect_service(&core).await;
}

#[tokio::test]
async fn the_hss_is_killed() {
    let Some(redis) = Redis::started().await else { return };
    let core = Core::split(&redis, &[]).await;
    let mut phones = Caught::before_the_fault(&core).await;

    // `ims dev` is held still, so that the HSS stays away however long the refusals take.
    let hss = core.node("hss-0");
    core.process.signal(Signal::STOP);
    signal(hss.pid, Signal::KILL);
    eventually("the HSS is gone", async || get(hss.http, "/healthz").await.is_none()).await;
    phones.expect_refusals().await;
    core.process.signal(Signal::CONT);

    eventually("the HSS is started again", async || core.node("hss-0").pid != hss.pid).await;
    phones.expect_service(&core).await;
    assert_eq!(core.nodes().len(), 5, "a process died with the HSS");
}

#[tokio::test]
async fn the_hss_hangs() {
    let Some(redis) = Redis::started().await else { return };
    let core = Core::split(&redis, &[]).await;
    let mut phones = Caught::before_the_fault(&core).await;

    let hss = core.node("hss-0");
    signal(hss.pid, Signal::STOP);
    phones.expect_refusals().await;
    signal(hss.pid, Signal::CONT);
    phones.expect_service(&core).await;
}
