//! Passwords and TLS: what is refused, and what the error says.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ims_store::Change;

use crate::deployment::{Deployment, SENTINEL_PASSWORD, Security, USER_PASSWORD, certificates, table_at};
use crate::{ONE, unavailable};

async fn refusal(url: &str) -> String {
    let reason = unavailable(table_at(url).get("alice").await);
    assert!(["swordfish", USER_PASSWORD, SENTINEL_PASSWORD].iter().all(|secret| !reason.contains(secret)), "{reason}");
    reason
}

async fn assert_refused(url: &str, cause: &str) {
    let reason = refusal(url).await;
    assert!(reason.contains(cause), "{reason}");
}

#[tokio::test]
async fn a_sentinel_url_that_is_wrong_says_where() {
    let Some(redis) = Deployment::sentinel(0, Security::Password).await else { return };
    let url = redis.url();
    let reason = refusal(&url.replace(USER_PASSWORD, "swordfish")).await;
    assert!(reason.contains("the master 127.0.0.1") && reason.contains("WRONGPASS"), "{reason}");
    let reason = refusal(&url.replace(SENTINEL_PASSWORD, "swordfish")).await;
    assert!(reason.contains("Sentinels must answer") && reason.contains("WRONGPASS"), "{reason}");
    assert_refused(&url.replace("/ims/", "/other/"), "No such master").await;
}

#[tokio::test]
async fn a_cluster_url_that_is_wrong_says_why() {
    let Some(redis) = Deployment::replicated(0, Security::Password).await else { return };
    let url = redis.url().replace("redis:", "redis+cluster:");
    assert_refused(&url, "cluster support disabled").await;
    assert_refused(&url.replace(USER_PASSWORD, "swordfish"), "WRONGPASS").await;
}

#[tokio::test]
async fn both_ends_of_tls_must_prove_themselves() {
    let Some(redis) = Deployment::replicated(0, Security::Tls).await else { return };
    let (url, stranger) = (redis.url(), certificates());
    let swapped =
        |url: &str, name| url.replace(redis.file(name).to_str().unwrap(), stranger.path().join(name).to_str().unwrap());
    assert_refused(&swapped(&url, "ca.crt"), "invalid peer certificate").await;
    assert_refused(&format!("{url}tls_name=other.test"), "not valid for name").await;
    // The server's alert and its reset race, so the words vary.
    refusal(&swapped(&swapped(&url, "tls.crt"), "tls.key")).await;
    refusal(url.split("&cert=").next().unwrap()).await;
    table_at(&format!("{url}tls_name=redis.test")).put("alice", Change::put(ONE)).await.unwrap();
}

#[tokio::test]
async fn a_url_can_hold_its_certificates() {
    let Some(redis) = Deployment::replicated(0, Security::Tls).await else { return };
    let url = ["ca.crt", "tls.crt", "tls.key"].map(|name| redis.file(name)).iter().fold(redis.url(), |url, file| {
        url.replace(file.to_str().unwrap(), &format!("base64:{}", BASE64_STANDARD.encode(std::fs::read(file).unwrap())))
    });
    table_at(&url).put("alice", Change::put(ONE)).await.unwrap();
}
