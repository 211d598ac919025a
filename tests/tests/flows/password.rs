//! Changing a Digest password under a registered phone (TS 33.203 §N.2.5).

use ims_ue::Credentials;

use super::rig::*;

async fn registered() -> (Ims, Ue) {
    let ims = Ims::with_flags(DIRECT).await;
    let mut alice = ims.alice();
    alice.register(3600).await.status_is(200);
    (ims, alice)
}

async fn change_to(ims: &Ims, password: &str) {
    ims.admin("PUT subscribers/alice/password", &format!("{{\"password\": \"{password}\"}}")).await;
}

async fn works(ims: &Ims, password: &str) -> bool {
    let mut ue = ims.ue("alice", "alice", Credentials::digest(password), "198.51.100.2:0");
    let query = ue.phone.query();
    ue.complete(query, |request| request).await.status().is_success()
}

#[tokio::test(start_paused = true)]
async fn the_old_password_works_until_the_new_one_has_been_used() {
    let (ims, mut alice) = registered().await;
    change_to(&ims, "new").await;
    alice.ask(3600).await.status_is(200);
    assert!(works(&ims, "wonderland").await);
    assert!(works(&ims, "new").await);
    assert!(!works(&ims, "wonderland").await);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_old_password_goes_a_few_minutes_after_the_push() {
    let flags = &["--old-password-lifetime=1m"];
    let ims = Ims::with_flags(flags).await;
    let mut alice = ims.alice();
    alice.register(3600).await.status_is(200);
    change_to(&ims, "new").await;
    ims.advance(50).await;
    alice.ask(3600).await.status_is(200);
    ims.advance(12).await;
    // Her nonce is still good, so only the push can have told the S-CSCF.
    alice.register(3600).await.status_is(403);
    assert!(ims.is_registered("alice").await && works(&ims, "new").await);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn of_three_passwords_the_one_never_used_goes() {
    let (ims, _alice) = registered().await;
    change_to(&ims, "second").await;
    change_to(&ims, "third").await;
    assert!(!works(&ims, "second").await);
    assert!(works(&ims, "wonderland").await);
    assert!(works(&ims, "third").await);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_push_reaches_an_open_challenge() {
    let ims = Ims::start().await;
    let mut early = ims.ue("alice", "alice", Credentials::digest("new"), "198.51.100.2:5060");
    let answer = early.challenged(600).await;
    change_to(&ims, "new").await;
    early.send(answer).await.status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn deregistering_first_revokes_a_stolen_password_at_once() {
    let (ims, mut alice) = registered().await;
    alice.register_with(600, |request| with(request, "Contact", "<sip:a;sos>")).await.status_is(200);
    ims.admin("POST registrations/alice/deregister", "").await;
    change_to(&ims, "new").await;
    assert!(!works(&ims, "wonderland").await);
    ims.finish().await;
}
