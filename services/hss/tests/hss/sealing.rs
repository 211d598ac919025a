//! A sealing key that comes late, is wrong, or is lost.

use std::time::Duration;

use ims_cx::ServerAssignmentType;
use ims_store::{Options, Store};
use serde_json::json;
use tempfile::TempDir;

use crate::rig::*;

const KEY: Option<&str> = Some("ab");
const OTHER_KEY: Option<&str> = Some("cd");
const WRONG_KEY: &str = "the sealing key that the subscribers were stored with";

/// An HSS on the store in `folder`, with a key that is this byte 32 times.
fn open(folder: &TempDir, key: Option<&str>) -> Rig {
    let key = key.map(|byte| byte.repeat(32).parse().unwrap());
    Rig::on(1, Default::default(), |context, options| {
        Store::file(folder.path().join("db"), context, Options { key, ..options }).unwrap()
    })
}

/// What a replica that starts with this key is waiting for, once it has read the store.
async fn awaited(folder: &TempDir, key: Option<&str>) -> Vec<String> {
    let rig = open(folder, key);
    rig.hss.check_sealing_key(&rig.context);
    while rig.context.health.unmet().iter().any(|name| name.contains("first read")) {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let unmet = rig.context.health.unmet();
    assert!(rig.context.shutdown.drain(Duration::ZERO, Duration::from_secs(5)).await);
    unmet
}

#[tokio::test]
async fn importing_again_or_a_put_seals_what_was_stored_before_the_key() {
    let folder = TempDir::new().unwrap();
    let rig = open(&folder, None);
    rig.import(two_rows() + ",,bob,,,builder\n").await;
    rig.aka(mar(SIM)).await;
    rig.assign(SIM, ServerAssignmentType::Registration).await;
    let sqn = rig.stored_sqn().await;
    drop(rig);

    let rig = open(&folder, KEY);
    assert_eq!(rig.call("POST", "/v1/import?dry_run=true", two_rows()).await.json()["updated"], 2);
    assert_eq!(rig.import(two_rows()).await.updated, 2);
    assert_eq!(rig.import(two_rows()).await.unchanged, 2);
    rig.order("PUT", "/v1/subscribers/bob/password", json!({"password": "builder"})).await;
    assert_eq!((rig.stored_sqn().await, rig.counts().await), (sqn, (3, 1)));
    drop(rig);

    let keyless = open(&folder, None);
    for id in [SIM.0, "alice", "bob"] {
        let reply = keyless.call("GET", &format!("/v1/subscribers/{id}"), "").await;
        assert!(reply.text.contains("is sealed"), "{id}: {}", reply.text);
    }
    drop(keyless);
    assert_eq!(awaited(&folder, OTHER_KEY).await, [WRONG_KEY], "though most entries are aliases in the clear");
}

#[tokio::test]
async fn a_wrong_key_is_named_with_its_remedy_and_replaces_nothing() {
    let folder = TempDir::new().unwrap();
    open(&folder, KEY).import(two_rows()).await;
    for (key, cause) in [(OTHER_KEY, "was sealed with another key"), (None, "no sealing key is set")] {
        let rig = open(&folder, key);
        for (method, path, body) in [
            ("POST", "/v1/import", two_rows().replace(PASSWORD, "changed")),
            ("PUT", "/v1/subscribers/alice/password", json!({"password": "changed"}).to_string()),
            ("GET", "/v1/export", String::new()),
            // Whose number it is cannot be read.
            ("DELETE", "/v1/subscribers/+15555550101", String::new()),
        ] {
            let Reply { status, text } = rig.call(method, path, body).await;
            assert!(status == 503 && !text.contains("run it again"), "{path}: {text}");
            assert!([cause, "--sealing-key", "delete --unreadable"].iter().all(|it| text.contains(it)), "{text}");
        }
        let foreseen = rig.call("DELETE", "/v1/unreadable?dry_run=true", "").await.json();
        assert_eq!(foreseen, json!({"records": 6, "subscribers_left": 0}));
    }
    let rig = open(&folder, KEY);
    assert_eq!((rig.import(two_rows()).await.unchanged, rig.counts().await), (2, (2, 0)));
    rig.get("/v1/subscribers/+15555550101").await;
}

#[tokio::test]
async fn what_a_lost_key_sealed_can_be_deleted_and_imported_again() {
    let folder = TempDir::new().unwrap();
    let rig = open(&folder, KEY);
    rig.import(two_rows()).await;
    rig.import(OFFICE).await;
    rig.aka(mar(SIM)).await;
    rig.assign(SIM, ServerAssignmentType::Registration).await;
    drop(rig);

    let rig = open(&folder, OTHER_KEY);
    rig.import("impi,password\nbob,builder\n").await;
    rig.order("DELETE", "/v1/subscribers/alice", "").await;
    assert_eq!(rig.counts().await, (3, 1));
    let deleted = rig.call("DELETE", "/v1/unreadable", "").await.json();
    assert_eq!(deleted, json!({"records": 11, "subscribers_left": 1}));
    assert_eq!(rig.counts().await, (1, 0));
    assert_eq!(rig.import(two_rows()).await.created + rig.import(OFFICE).await.created, 3);
    assert!(rig.has_password(ALICE, PASSWORD).await);
    assert_eq!(rig.counts().await, (4, 0));
}

#[tokio::test]
async fn a_wrong_key_is_not_ready_and_one_unreadable_record_is() {
    let folder = TempDir::new().unwrap();
    assert!(awaited(&folder, KEY).await.is_empty());
    open(&folder, None).import(two_rows()).await;
    open(&folder, OTHER_KEY).order("PUT", "/v1/subscribers/alice/password", json!({"password": "x"})).await;
    assert!(awaited(&folder, KEY).await.is_empty());

    open(&folder, KEY).import(OFFICE).await;
    assert!(awaited(&folder, KEY).await.is_empty());
    assert_eq!(awaited(&folder, OTHER_KEY).await, [WRONG_KEY]);
    assert_eq!(awaited(&folder, None).await, [WRONG_KEY]);

    // Its alias can be read, so any identity deletes it.
    let rig = open(&folder, KEY);
    rig.order("DELETE", &format!("/v1/subscribers/{}", ALICE.1), "").await;
    assert_eq!((rig.import(two_rows()).await.created, rig.counts().await), (1, (3, 0)));
}
