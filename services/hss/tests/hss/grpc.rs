//! Real HSSs behind real gRPC: the push stream across restarts, and the SLF.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ims_cx::ServerAssignmentType::Registration;
use ims_cx::*;
use ims_hss::Settings;
use ims_runtime::Context;
use ims_runtime::directory::Directory;
use ims_store::{Options, Store};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::pool::{Replica, TIMEOUT};
use crate::redis::Redis;
use crate::rig::*;

const ANY_PORT: &str = "127.0.0.1:0";

/// An HSS replica on a runtime of its own. Dropping it is a crash: no task gets to finish.
struct Server {
    rig: Rig,
    address: SocketAddr,
    runtime: Option<Runtime>,
}

impl Server {
    async fn start(address: impl ToString, rig: Rig) -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let address = address.to_string();
        let listener = eventually(async || TcpListener::bind(&address).await.ok()).await.into_std().unwrap();
        let address = listener.local_addr().unwrap();
        {
            let _inside = runtime.enter();
            rig.hss.start_timers(&rig.context);
            serve(&rig.context, TcpListener::from_std(listener).unwrap(), Arc::new(rig.hss.clone()), None);
        }
        Self { rig, address, runtime: Some(runtime) }
    }

    async fn on_file(address: impl ToString, file: &Path) -> Self {
        let context = Context::new("hss");
        let store = eventually(async || Store::file(file, &context, Options::named("subscribers")).ok()).await;
        Self::start(address, Rig::new(context, store, DOMAIN, Settings::default(), Default::default())).await
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

async fn eventually<T>(attempt: impl AsyncFn() -> Option<T>) -> T {
    let trying = async {
        loop {
            match attempt().await {
                Some(value) => return value,
                None => sleep(Duration::from_millis(20)).await,
            }
        }
    };
    timeout(TIMEOUT, trying).await.expect("it never happened")
}

fn client(context: &Context, directory: &str) -> Client {
    Client::new(context, directory.parse::<Directory>().unwrap().fixed(), None)
}

#[tokio::test]
async fn a_push_survives_a_restart_of_either_side() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("subscribers");
    let hss = Server::on_file(ANY_PORT, &file).await;
    let address = hss.address;
    hss.rig.import(two_rows()).await;
    hss.rig.assign(ALICE, Registration).await;
    let scscf = || Replica::of(SCSCF, &client(&Context::new("scscf"), &format!("hss: ['{address}']")));

    // The S-CSCF dies with the request in hand.
    let mut first = scscf();
    let inbox = first.inbox();
    let _gate = inbox.gate.lock().await;
    hss.rig.order("POST", "/v1/registrations/alice/reauthenticate", "").await;
    assert!(first.ppr().await.reauthenticate);
    drop(first);
    let mut second = scscf();
    assert!(second.ppr().await.reauthenticate);

    // The HSS dies before it has the answer.
    let inbox = second.inbox();
    let gate = inbox.gate.lock().await;
    hss.rig.order("DELETE", "/v1/subscribers/alice", "").await;
    let sent = second.rtr().await;
    drop(hss);
    let _hss = Server::on_file(address, &file).await;
    drop(gate);
    assert_eq!(second.rtr().await, sent);
}

#[tokio::test]
async fn pushes_go_on_through_another_replica_when_one_drains() {
    let Some(redis) = Redis::start() else { return };
    let first = Server::start(ANY_PORT, redis.replica(1).await).await;
    let second = Server::start(ANY_PORT, redis.replica(2).await).await;
    let listing = |server: &Server| Arc::new(format!("hss: ['{}']", server.address).parse::<Directory>().unwrap());
    let (directory, live) = watch::channel(listing(&first));
    let mut pool = Replica::of(SCSCF, &Client::new(&Context::new("scscf"), live, None));
    second.rig.import(two_rows()).await;
    second.rig.assign(ALICE, Registration).await;
    second.rig.order("POST", "/v1/registrations/alice/reauthenticate", "").await;
    assert!(pool.ppr().await.reauthenticate);

    assert!(first.rig.context.shutdown.drain(Duration::ZERO, TIMEOUT).await, "the stream held up the drain");
    second.rig.order("POST", "/v1/registrations/alice/deregister", "").await;
    directory.send(listing(&second)).unwrap();
    assert_eq!(pool.rtr().await.0, ALICE.0);
}

#[tokio::test]
async fn the_slf_finds_each_identity_its_hss() {
    let (sims, people) = (Rig::empty(), Rig::empty());
    sims.import(format!("imsi,msisdn,k,opc\n001010000000001,15555550101,{K},{OPC}\n")).await;
    people.import("impi,password\nalice,x\nzoe,x\n").await;
    let (sims, people) = (Server::start(ANY_PORT, sims).await, Server::start(ANY_PORT, people).await);
    let ranged = format!("{{name: sims, ranges: [00101*, +15555550100-+15555550199], replicas: ['{}']}}", sims.address);
    let context = Context::new("scscf");
    let cx =
        client(&context, &format!("slf: [{ranged}, {{name: people, ranges: [a*], replicas: ['{}']}}]", people.address));
    let mut pool = Replica::of(SCSCF, &cx);

    for (user, server) in [(SIM, &sims), (ALICE, &people)] {
        assert_eq!(cx.user_authorization(uar(user)).await.unwrap().result(), ResultCode::FirstRegistration);
        assert_eq!(cx.multimedia_auth(mar(user)).await.unwrap().result(), ResultCode::Success);
        assert_eq!(cx.server_assignment(sar(user, Registration)).await.unwrap().result(), ResultCode::Success);
        server.rig.order("POST", &format!("/v1/registrations/{}/reauthenticate", user.0), "").await;
        assert_eq!(pool.ppr().await.private_identity, user.0);
    }
    let lir = LocationInfoRequest { public_identity: "tel:+15555550101".into(), ..Default::default() };
    assert_eq!(cx.location_info(lir).await.unwrap().server_name, SCSCF);

    // An identity in no range is unknown, unless there is an HSS for the rest.
    let zoe = uar(User("zoe@ims.test", "sip:zoe@ims.test"));
    assert_eq!(cx.user_authorization(zoe.clone()).await.unwrap().result(), ResultCode::UserUnknown);
    let with_rest = client(&Context::new("icscf"), &format!("{{slf: [{ranged}], hss: ['{}']}}", people.address));
    assert_eq!(with_rest.user_authorization(zoe).await.unwrap().result(), ResultCode::FirstRegistration);

    // The loss of one HSS is an outage for its own users only.
    drop(sims);
    eventually(async || cx.user_authorization(uar(SIM)).await.err()).await;
    assert_eq!(cx.user_authorization(uar(ALICE)).await.unwrap().result(), ResultCode::SubsequentRegistration);
    let late = Context::new("icscf");
    let _late = client(&late, &format!("{{slf: [{ranged}], hss: ['{}']}}", people.address));
    eventually(async || late.health.unmet().is_empty().then_some(())).await;
    drop(people);
    eventually(async || (context.health.unmet() == ["HSS"]).then_some(())).await;
}

#[tokio::test]
async fn a_cscf_is_not_ready_while_the_hss_cannot_reach_its_store() {
    let (hss, context) = (Server::start(ANY_PORT, Rig::empty()).await, Context::new("icscf"));
    let _client = client(&context, &format!("hss: ['{}']", hss.address));
    for is_available in [true, false, true] {
        hss.rig.store.set_available(is_available);
        eventually(async || (context.health.unmet().is_empty() == is_available).then_some(())).await;
    }
}
