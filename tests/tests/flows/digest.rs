//! SIP Digest.

use ims_auth::{Algorithm, Digest, Ha1, Qop};
use ims_sip::{Request, Response};
use ims_ue::Credentials;

use super::rig::*;

/// Alice's credentials, computed here so that each field can be wrong while the arithmetic is right.
#[derive(Clone, Copy)]
struct Answer {
    username: &'static str,
    realm: &'static str,
    uri: &'static str,
    algorithm: Algorithm,
    qop: Qop<'static>,
}

const RIGHT: Answer = Answer {
    username: "alice@home1.net",
    realm: DOMAIN,
    uri: "sip:home1.net",
    algorithm: Algorithm::Md5,
    qop: Qop::Auth { nc: "00000001", cnonce: "c0ffee" },
};

impl Answer {
    fn to(self, challenge: &Response, request: Request) -> Request {
        let Self { username, realm, uri, algorithm, qop } = self;
        let nonce = &auth_param(challenge.headers(), "WWW-Authenticate", "nonce").unwrap();
        let ha1 = Ha1::new(algorithm, username, DOMAIN, b"wonderland");
        let response = Digest { algorithm, nonce, uri, qop }.response(&ha1, "REGISTER");
        let qop = match qop {
            Qop::Auth { nc, cnonce } => format!(", qop=auth, nc={nc}, cnonce=\"{cnonce}\""),
            Qop::None => String::new(),
        };
        let value = format!(
            "Digest username=\"{username}\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"{uri}\", \
             response=\"{response}\", algorithm={algorithm}{qop}"
        );
        with(request, "Authorization", &value)
    }

    async fn gets(self) -> Response {
        let ims = Ims::start().await;
        let mut alice = ims.alice();
        let challenge = alice.ask(600).await.status_is(401);
        let next = alice.phone.register(600);
        let response = alice.send(self.to(&challenge, next)).await;
        ims.finish().await;
        response
    }
}

fn is_stale(challenge: Response) -> bool {
    auth_param(challenge.status_is(401).headers(), "WWW-Authenticate", "stale").is_some_and(|stale| stale == "true")
}

#[tokio::test(start_paused = true)]
async fn a_softphone_without_authorization_is_offered_sha_256_then_md5() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    let challenge = alice.ask(600).await.status_is(401);
    assert!(lines(ims.last_at_icscf().headers(), "Authorization").is_empty());
    let nonce = auth_param(challenge.headers(), "WWW-Authenticate", "nonce").unwrap();
    let offer =
        |algorithm| format!("Digest realm=\"home1.net\", nonce=\"{nonce}\", algorithm={algorithm}, qop=\"auth\"");
    assert_eq!(lines(challenge.headers(), "WWW-Authenticate"), [offer("SHA-256"), offer("MD5")]);

    let answer = alice.phone.answer(&challenge).unwrap();
    let ok = alice.send(answer).await;
    let registration = alice.phone.accept(&ok).unwrap();
    assert_eq!((registration.algorithm, registration.rspauth_verified), (Some(Algorithm::Sha256), true));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_hss_finds_the_private_identity_that_cannot_be_derived() {
    let ims = Ims::start().await;
    let mut bob = ims.ue("bob", "+15555550102", Credentials::digest("builder"), "198.51.100.3:5060");
    let mut first = bob.phone.register(600);
    first.headers_mut().remove(ims_sip::HeaderName::AUTHORIZATION);
    let challenge = bob.send(first).await.status_is(401);
    assert_eq!(lines(challenge.headers(), "WWW-Authenticate").len(), 1);
    let answer = bob.phone.answer(&challenge).unwrap();
    bob.send(answer).await.status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn authentication_info_echoes_the_request() {
    let ok = RIGHT.gets().await.status_is(200);
    let info = lines(ok.headers(), "Authentication-Info")[0];
    assert!(info.starts_with("qop=auth, rspauth=\"") && info.ends_with("\", cnonce=\"c0ffee\", nc=00000001"), "{info}");
}

#[tokio::test(start_paused = true)]
async fn the_username_may_lack_its_domain() {
    Answer { username: "alice", ..RIGHT }.gets().await.status_is(200);
    Answer { username: "alice", algorithm: Algorithm::Sha256, ..RIGHT }.gets().await.status_is(200);
}

#[tokio::test(start_paused = true)]
async fn realm_algorithm_uri_cnonce_and_nc_are_checked() {
    for wrong in [
        Answer { realm: "other.net", ..RIGHT },
        Answer { algorithm: Algorithm::AkaV1Md5, ..RIGHT },
        Answer { uri: "sip:other.net", ..RIGHT },
        Answer { qop: Qop::None, ..RIGHT },
        Answer { qop: Qop::Auth { nc: "00000001", cnonce: "" }, ..RIGHT },
    ] {
        wrong.gets().await.status_is(403);
    }
    assert!(is_stale(Answer { qop: Qop::Auth { nc: "00000002", cnonce: "c0ffee" }, ..RIGHT }.gets().await));
}

#[tokio::test(start_paused = true)]
async fn a_registered_phone_may_count_on_from_its_last_nonce_and_no_count_works_twice() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    let counting = |nc| Answer { qop: Qop::Auth { nc, cnonce: "c0ffee" }, ..RIGHT };
    for (nc, next) in [("00000001", "00000002"), ("00000003", "00000004")] {
        let challenge = alice.ask(600).await.status_is(401);
        for (nc, status) in [(nc, 200), (next, 200), (next, 401)] {
            let request = counting(nc).to(&challenge, alice.phone.register(600));
            alice.send(request).await.status_is(status);
        }
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_wrong_password_gets_403_and_the_hss_forgets_the_scscf() {
    let ims = Ims::start().await;
    ims.ue("alice", "alice", Credentials::digest("guess"), "198.51.100.2:5060").register(600).await.status_is(403);
    ims.assert_forgotten("alice").await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_refresh_with_the_next_nonce_count_needs_no_challenge() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    alice.register(600).await.status_is(200);
    ims.cx.take();
    let refresh = alice.phone.register(600);
    let ok = alice.send(refresh.clone()).await;
    assert!(alice.phone.accept(&ok).unwrap().rspauth_verified);
    assert_eq!(ims.cx.take(), ["UAR", "SAR ReRegistration"]);

    assert!(is_stale(alice.send(refresh).await), "a replay");
    alice.phone.register(600);
    assert!(is_stale(alice.ask(600).await), "a count that skips one");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_old_nonce_is_stale_only_with_the_right_password() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    alice.register(3600).await.status_is(200);
    ims.advance(301).await;
    let refresh = alice.phone.register(3600);
    assert!(is_stale(alice.send(refresh.clone()).await));
    assert!(!is_stale(alice.send(with_credential(refresh, "response", Some("0123"))).await));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_nonce_is_not_reused_from_another_address() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    alice.register(600).await.status_is(200);
    let stolen = alice.phone.register(0);
    ims.alice_at("203.0.113.9:5060").send(stolen.clone()).await.status_is(401);
    assert!(ims.is_registered("alice").await);
    // The challenge to the stranger has not disturbed her.
    alice.send(stolen).await.status_is(200);
    ims.advance(240).await;
    ims.assert_forgotten("alice").await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn one_users_password_does_not_register_anothers_identity() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    alice.register(600).await.status_is(200);
    alice.register_with(600, |request| with(request, "To", "<sip:+15555550102@home1.net>")).await.status_is(403);
    assert!(!ims.is_registered("bob").await);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_phone_that_gives_up_at_sha_256_is_offered_md5_alone_if_the_subscriber_has_it() {
    let subscribers = "\n  - {impi: erin, password: e, digest: sha-256}";
    let ims = Ims::planned(Plan { subscribers, ..Plan::default() }).await;
    let mut phones = [ims.alice(), ims.ue("erin", "erin", Credentials::digest("e"), "198.51.100.9:5060")];
    for (user, agent, expected) in [
        (0, "baresip v1.0.0 (x86_64/linux)", &["MD5"][..]),
        (0, "baresip v3.11.0 (x86_64/Linux)", &["MD5"]),
        (0, "baresip v3.12.0 (x86_64/Linux)", &["SHA-256", "MD5"]),
        (0, "Twinkle/1.10.2", &["SHA-256", "MD5"]),
        (1, "baresip v1.0.0 (x86_64/linux)", &["SHA-256"]),
    ] {
        let register = with(phones[user].phone.register(600), "User-Agent", agent);
        let challenge = phones[user].send(register).await.status_is(401);
        let algorithm = |offer: &&str| ims_sip::AuthParams::parse(offer).unwrap().get("algorithm").unwrap().to_string();
        assert_eq!(lines(challenge.headers(), "WWW-Authenticate").iter().map(algorithm).collect::<Vec<_>>(), expected);
    }
    ims.finish().await;
}
