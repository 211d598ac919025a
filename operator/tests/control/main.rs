//! The operator's loops and its leader election, against an API server in memory.

mod api_server;

use std::net::Ipv4Addr;
use std::time::Duration;

use ims_operator::Defaults;
use ims_operator::control::Operator;
use ims_runtime::Context;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use serde_json::json;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use self::api_server::{ApiServer, NAMESPACE};

const CORE: &str = "imscores/a";
const LEASE: &str = "leases/imscore-a";
const SERVICE: &str = "services/a-admin";
const DIRECTORY: &str = "configmaps/a-directory";

fn cluster() -> ApiServer {
    let (server, spec) = (ApiServer::default(), json!({"domain": "ims.test"}));
    let metadata = json!({"generation": 1});
    server.patch(
        CORE,
        json!({"apiVersion": "kube-ims.io/v1alpha1", "kind": "ImsCore", "metadata": metadata, "spec": spec}),
    );
    server
}

fn start(server: &ApiServer, stop: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
    let defaults =
        Defaults { image: "core:1".into(), redis_image: "redis:7".into(), wildcard: Ipv4Addr::UNSPECIFIED.into() };
    let operator = Operator::new(server.client(), Context::new("operator"), defaults).expect("an HTTP client");
    tokio::spawn(async move { operator.run(&[NAMESPACE.into()], stop).await })
}

async fn within(seconds: u64, what: &str, holds: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    while !holds() {
        assert!(Instant::now() < deadline, "waited {seconds} s for {what}");
        sleep(Duration::from_millis(50)).await;
    }
}

/// The core is then Stalled, since no pod starts, and its next timed pass is 10 s later.
async fn settled(server: &ApiServer) {
    within(30, "a status", || server.get(CORE)["status"]["conditions"][0]["reason"] == "ProgressDeadlineExceeded")
        .await;
    sleep(Duration::from_secs(2)).await;
}

async fn assert_unmanaged(server: &ApiServer) {
    server.delete(SERVICE);
    server.delete(DIRECTORY);
    sleep(Duration::from_secs(2)).await;
    assert!(server.get(SERVICE).is_null() && server.get(DIRECTORY).is_null());
}

#[tokio::test]
async fn changes_are_followed_without_waiting_for_a_timer() {
    let server = cluster();
    start(&server, std::future::pending());
    settled(&server).await;
    for path in [SERVICE, DIRECTORY, SERVICE] {
        server.delete(path);
        within(5, path, || !server.get(path).is_null()).await;
    }

    let lists = |text| server.get(DIRECTORY)["data"].to_string().contains(text);
    let mut labels = server.get("services/a-pcscf-core")["metadata"]["labels"].clone();
    labels["kubernetes.io/service-name"] = json!("a-pcscf-core");
    let endpoints = json!([{"addresses": ["192.0.2.1"]}]);
    server.patch(
        "endpointslices/a",
        json!({"metadata": {"labels": labels}, "addressType": "IPv4", "endpoints": endpoints}),
    );
    within(5, "the P-CSCF to be listed", || lists("192.0.2.1:5070")).await;

    let pools = json!({"pools": [{"name": "default"}, {"name": "blue"}]});
    server.patch(CORE, json!({"metadata": {"generation": 2}, "spec": {"scscf": pools}}));
    within(5, "the new pool", || lists("blue") && !server.get("deployments/a-scscf-blue").is_null()).await;
    within(5, "its status", || server.get(CORE)["status"]["pools"][0]["name"] == "blue").await;
    assert_eq!(server.get(CORE)["status"]["observedGeneration"], 2);

    server.delete("secrets/a-cx-client");
    within(15, "a Secret, which no watch covers", || !server.get("secrets/a-cx-client").is_null()).await;
}

#[tokio::test]
async fn a_steady_stream_of_changes_does_not_hold_a_repair_back() {
    let server = cluster();
    start(&server, std::future::pending());
    settled(&server).await;
    server.delete(SERVICE);
    within(5, SERVICE, || !server.patch("deployments/a-hss", json!({})).is_null() && !server.get(SERVICE).is_null())
        .await;
}

#[tokio::test]
async fn a_stopped_operator_frees_the_lease_and_the_next_writes_nothing_else() {
    let (server, (stop, stopped)) = (cluster(), tokio::sync::oneshot::channel::<()>());
    let first = start(&server, async move { drop(stopped.await) });
    settled(&server).await;
    drop(stop);
    first.await.unwrap();
    assert!(server.get(LEASE)["spec"]["holderIdentity"].is_null());

    let before = server.writes().len();
    start(&server, std::future::pending());
    within(5, "a new leader", || server.get(LEASE)["spec"]["holderIdentity"].is_string()).await;
    sleep(Duration::from_secs(12)).await;
    assert!(server.writes()[before..].iter().all(|path| path == LEASE), "{:?}", &server.writes()[before..]);
}

#[tokio::test]
async fn a_leader_whose_clock_is_behind_keeps_the_lease_until_it_stops_renewing() {
    let server = cluster();
    let renew = || {
        let time = format!("{:.6}", Timestamp::now() - SignedDuration::from_secs(15));
        server.patch(LEASE, json!({"spec": {"holderIdentity": "other", "leaseDurationSeconds": 10, "renewTime": time}}))
    };
    renew();
    start(&server, std::future::pending());
    for _ in 0..3 {
        sleep(Duration::from_secs(1)).await;
        renew();
    }
    assert_eq!(server.writes(), [""; 0]);
    settled(&server).await;
}

#[tokio::test]
async fn a_leader_that_cannot_renew_stops_before_its_lease_expires() {
    let server = cluster();
    start(&server, std::future::pending());
    settled(&server).await;
    server.fail(Some("leases"));
    sleep(Duration::from_secs(9)).await;
    assert_unmanaged(&server).await;
    server.fail(None);
    within(15, "it to lead again", || !server.get(SERVICE).is_null() && !server.get(DIRECTORY).is_null()).await;
}

#[tokio::test]
async fn a_deleted_core_is_left_alone_and_a_new_one_of_its_name_adopts_its_objects() {
    let server = cluster();
    start(&server, std::future::pending());
    settled(&server).await;
    server.delete(CORE);
    within(5, "the Lease to be freed", || server.get(LEASE)["spec"]["holderIdentity"].is_null()).await;
    assert_unmanaged(&server).await;

    let uid = server.patch(CORE, cluster().get(CORE))["metadata"]["uid"].clone();
    within(15, "adoption", || server.get("deployments/a-hss")["metadata"]["ownerReferences"][0]["uid"] == uid).await;
}
