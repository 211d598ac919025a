//! SIP Digest for requests other than REGISTER (TS 33.203 §N.2.1.2).

use ims_auth::{Algorithm, Digest, Ha1, Qop};
use ims_sip::{Method, Request, Response};

use super::rig::*;

const FLAGS: &[&str] = &["--proxy-authentication", "--trusted-peers=10.9.0.0/16"];

fn nonce(challenge: &Response) -> String {
    auth_param(challenge.headers(), "Proxy-Authenticate", "nonce").unwrap()
}

fn is_stale(challenge: &Response) -> bool {
    auth_param(challenge.headers(), "Proxy-Authenticate", "stale").is_some()
}

/// A MESSAGE for Bob, with Alice's answer.
fn answered(sender: &impl Party, password: &str, nonce: &str, count: u32) -> Request {
    let (algorithm, nc) = (Algorithm::Sha256, format!("{count:08x}"));
    let digest = Digest { algorithm, nonce, uri: BOB, qop: Qop::Auth { nc: &nc, cnonce: "c" } };
    let response = digest.response(&Ha1::new(algorithm, "alice", DOMAIN, password.as_bytes()), "MESSAGE");
    let credentials = format!(
        "Digest username=\"alice\", realm=\"{DOMAIN}\", nonce=\"{nonce}\", uri=\"{BOB}\", response=\"{response}\", \
         algorithm=SHA-256, qop=auth, nc={nc}, cnonce=\"c\""
    );
    with(sender.request(Method::Message, BOB), "Proxy-Authorization", &credentials)
}

async fn challenged(alice: &Ue) -> Response {
    outcome(alice, alice.request(Method::Message, BOB)).await.status_is(407)
}

#[tokio::test(start_paused = true)]
async fn the_challenge_has_the_vector_of_the_registration_and_each_count_of_its_nonce_works_once() {
    let ims = Ims::planned(Plan { flags: FLAGS, pools: vec![pool(1, 2, &[])], ..Plan::default() }).await;
    let (alice, mut bob) = ims.alice_and_bob().await;
    ims.advance(5).await;
    ims.cx.take();
    let challenge = challenged(&alice).await;
    assert_eq!(ims.cx.take(), [""; 0], "no vector is fetched");
    assert!(!is_stale(&challenge));
    let offers = lines(challenge.headers(), "Proxy-Authenticate");
    assert!(offers[0].contains("algorithm=SHA-256") && offers[1].contains("algorithm=MD5"), "{offers:?}");

    let nonce = nonce(&challenge);
    for count in [1, 3, 2] {
        let arrived = deliver(&alice, answered(&alice, "wonderland", &nonce, count), &mut bob).await;
        assert!(lines(arrived.headers(), "Proxy-Authorization").is_empty());
    }
    assert!(is_stale(&outcome(&alice, answered(&alice, "wonderland", &nonce, 2)).await.status_is(407)));
    bob.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_old_nonce_or_that_of_the_registration_is_stale_and_a_wrong_password_is_refused() {
    let ims = Ims::with_flags(FLAGS).await;
    let (alice, mut bob) = ims.alice_and_bob().await;
    let mut challenges = ims.responses_from(PCSCF).into_iter();
    let of_register = challenges.find_map(|it| auth_param(it.headers(), "WWW-Authenticate", "nonce")).unwrap();
    assert!(is_stale(&outcome(&alice, answered(&alice, "wonderland", &of_register, 2)).await.status_is(407)));

    let old = nonce(&challenged(&alice).await);
    outcome(&alice, answered(&alice, "guess", &old, 1)).await.status_is(403);
    ims.advance(301).await;
    let again = outcome(&alice, answered(&alice, "wonderland", &old, 1)).await.status_is(407);
    assert!(is_stale(&again));
    deliver(&alice, answered(&alice, "wonderland", &nonce(&again), 1), &mut bob).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_asserted_identity_must_be_in_the_implicit_set_of_who_answered() {
    let ims = Ims::with_flags(FLAGS).await;
    let ((mut alice, mut bob), pcscf) = (ims.alice_and_bob().await, ims.peer(1));
    let route = lines(alice.register(600).await.headers(), "Service-Route").concat();
    let nonce = nonce(&challenged(&alice).await);
    let asserting = |identity: &str, count| {
        let request = with(answered(&pcscf, "wonderland", &nonce, count), "Route", &route);
        with(request, "P-Asserted-Identity", &format!("<{identity}>"))
    };
    outcome(&pcscf, asserting(BOB, 1)).await.status_is(403);
    deliver(&pcscf, asserting(ALICE, 2), &mut bob).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_phone_with_a_sim_is_not_challenged() {
    let ims = Ims::with_flags(FLAGS).await;
    let ((_, mut bob), mut handset) = (ims.alice_and_bob().await, ims.handset());
    handset.register(600).await.status_is(200);
    deliver(&handset, handset.request(Method::Message, BOB), &mut bob).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn credentials_inside_a_dialog_never_reach_the_other_end() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    let (mut calling, _) = connect(&mut alice, BOB, &mut bob).await;
    let credentials = lines(answered(&alice, "wonderland", "n", 1).headers(), "Proxy-Authorization").concat();
    drop(alice.start(with(calling.ack(), "Proxy-Authorization", &credentials)));
    assert!(lines(bob.next().await.request().headers(), "Proxy-Authorization").is_empty());
    let info =
        deliver(&alice, with(calling.request(Method::Info), "Proxy-Authorization", &credentials), &mut bob).await;
    assert!(lines(info.headers(), "Proxy-Authorization").is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_contact_without_tls_is_challenged_though_another_has_it_and_also_after_a_restoration() {
    let ims = Ims::with_flags(FLAGS).await;
    let (alice, mut bob) = ims.alice_and_bob().await;
    ims.peer(1).authenticate(&mut ims.alice_at("198.51.100.9:5060"), "tls-pending", "tls-pending").await;
    challenged(&alice).await;
    ims.advance(2).await;
    ims.lose_scscf_state().await;
    let nonce = nonce(&challenged(&alice).await);
    deliver(&alice, answered(&alice, "wonderland", &nonce, 1), &mut bob).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_count_does_not_work_again_after_the_store_has_gone_back() {
    let ims = Ims::with_flags(FLAGS).await;
    let (alice, mut bob) = ims.alice_and_bob().await;
    let nonce = nonce(&challenged(&alice).await);
    let snapshot = ims.store.snapshot();
    deliver(&alice, answered(&alice, "wonderland", &nonce, 1), &mut bob).await;
    ims.store.roll_back(&snapshot);
    assert!(is_stale(&outcome(&alice, answered(&alice, "wonderland", &nonce, 1)).await.status_is(407)));
    ims.finish().await;
}
