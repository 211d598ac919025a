//! The console's files, and the overview that it draws. `tests/console/browser.py` uses it in a browser.

use std::time::Duration;

use axum::body::Body;
use ims_history::{Cause, Heartbeat, ReplicaStatus, outcome_counter};
use ims_runtime::Context;
use serde_json::{Value, json};
use tokio::time::advance;
use tower::ServiceExt;

use crate::rig::*;

fn pcscf(rig: &Rig, seed: u64) -> (Context, Heartbeat) {
    let context = Context { clock: rig.context.clock, ..Context::simulated("pcscf", seed) };
    let pulse = Heartbeat::new(&context, &rig.store, &format!("192.0.2.{seed}:5060"));
    (context, pulse)
}

fn sighting(pool: &str, address: Option<&str>, answers: Option<bool>) -> ReplicaStatus {
    ReplicaStatus {
        role: "S-CSCF".into(),
        group: Some(pool.into()),
        failed: false,
        address: address.map(Into::into),
        answers,
    }
}

async fn activity(rig: &Rig) -> Value {
    rig.get("/v1/overview").await.json()["activity"].take()
}

/// The registrations and failures of each interval that has any.
fn outcomes(activity: &Value) -> Value {
    let all = activity["intervals"].as_array().unwrap().iter().map(|it| json!([it["registered"], it["failures"]]));
    all.filter(|it| *it != json!([0, {}])).collect()
}

#[tokio::test]
async fn the_console_is_served_without_the_token_and_under_a_policy() {
    let router = Rig::empty().admin.router(Some("sesame".parse().unwrap()));
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../admin/console")).unwrap();
    for name in files.map(|file| file.unwrap().file_name().into_string().unwrap()) {
        let path = if name == "index.html" { "/".into() } else { format!("/console/{name}") };
        let reply = router.clone().oneshot(request("GET", &path).body(Body::empty()).unwrap()).await.unwrap();
        assert_eq!(reply.status(), 200, "{path}");
        let policy = reply.headers()["content-security-policy"].to_str().unwrap();
        assert!(policy.starts_with("default-src 'none';") && !policy.contains("unsafe"), "{policy}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_outcomes_of_all_pcscfs_are_counted_once_and_age_out() {
    let rig = Rig::empty();
    let ((one, mut first), (other, mut second)) = (pcscf(&rig, 2), pcscf(&rig, 3));
    outcome_counter(&one.metrics, Cause::Registered).inc_by(3);
    outcome_counter(&one.metrics, Cause::Challenged).inc_by(9);
    outcome_counter(&other.metrics, Cause::Registered).inc_by(4);
    outcome_counter(&other.metrics, Cause::WrongPassword).inc();
    for _ in 0..2 {
        first.report(Vec::new()).await.unwrap();
        second.report(Vec::new()).await.unwrap();
    }
    assert_eq!(outcomes(&activity(&rig).await), json!([[7, {"wrong_password": 1}]]));

    // The record forgets the second P-CSCF, which must not hand in its old counts again.
    advance(Duration::from_secs(90)).await;
    first.report(Vec::new()).await.unwrap();
    outcome_counter(&other.metrics, Cause::Registered).inc();
    second.leave().await.unwrap();
    let later = activity(&rig).await;
    assert_eq!(outcomes(&later), json!([[7, {"wrong_password": 1}], [1, {}]]));
    assert_eq!(later["pcscfs"], json!([{"address": "192.0.2.2:5060", "alive": true}]));

    advance(Duration::from_secs(550)).await;
    assert_eq!(outcomes(&activity(&rig).await), json!([[1, {}]]));
}

#[tokio::test(start_paused = true)]
async fn what_a_pcscf_found_is_shown_only_while_it_reports() {
    let rig = Rig::empty();
    let (_, mut pulse) = pcscf(&rig, 2);
    let found = [("a", Some("x"), Some(true)), ("a", Some("y"), Some(false)), ("b", None, None)];
    pulse.report(found.map(|(pool, address, answers)| sighting(pool, address, answers)).into()).await.unwrap();
    let groups = activity(&rig).await["groups"].take();
    assert_eq!(groups[0]["replicas"], json!([{"address": "x", "answers": true}, {"address": "y", "answers": false}]));
    assert_eq!(groups[1], json!({"role": "S-CSCF", "name": "b", "failed": false, "replicas": []}));

    advance(Duration::from_secs(11)).await;
    let silent = activity(&rig).await;
    assert_eq!((&silent["pcscfs"][0]["alive"], &silent["groups"]), (&json!(false), &json!([])));
    advance(Duration::from_secs(60)).await;
    assert_eq!(activity(&rig).await["pcscfs"], json!([]));
}

#[tokio::test(start_paused = true)]
async fn the_record_is_bounded() {
    let rig = Rig::empty();
    for seed in 2..200 {
        pcscf(&rig, seed).1.report(Vec::new()).await.unwrap();
    }
    let long = "x".repeat(5000);
    pcscf(&rig, 200).1.report(vec![sighting(&long, Some(&long), Some(true)); 1000]).await.unwrap();
    let activity = activity(&rig).await;
    assert_eq!(activity["pcscfs"].as_array().unwrap().len(), 128);
    assert_eq!(activity["groups"][0]["replicas"].as_array().unwrap().len(), Heartbeat::MAX_REPLICAS);
}

#[tokio::test]
async fn a_store_that_is_unreachable_is_part_of_the_overview() {
    let rig = Rig::provisioned().await;
    assert_eq!(rig.get("/v1/overview").await.json()["status"], json!({"subscribers": 3, "registered": 0}));
    rig.store.set_available(false);
    let overview = rig.call("GET", "/v1/overview", "").await.json();
    assert!(overview["status"].is_null() && overview["activity"].is_null(), "{overview}");
    for error in ["error", "state_store_error"] {
        assert!(overview[error].as_str().unwrap().contains("unavailable"), "{overview}");
    }
}
