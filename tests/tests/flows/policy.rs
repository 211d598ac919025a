//! The choices that the standards leave to the operator, and REGISTERs that a P-CSCF has received protected.

use ims_ue::Credentials;

use super::rig::*;

#[tokio::test(start_paused = true)]
async fn a_second_register_may_be_deferred_with_500() {
    let ims = Ims::with_flags(&["--pending-challenge=defer"]).await;
    let (mut first, mut second) = (ims.handset(), ims.handset());
    let answer = first.challenged(600).await;
    ims.advance(40).await;
    assert_eq!(lines(second.ask(600).await.status_is(500).headers(), "Retry-After"), ["200"]);
    first.send(answer).await.status_is(200);
    second.ask(600).await.status_is(401);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn open_challenges_may_be_capped_with_403() {
    let ims = Ims::with_flags(&["--pending-challenge=cap", "--max-challenges=2"]).await;
    let mut alice = ims.alice();
    for _ in 0..2 {
        for status in [401, 401] {
            alice.ask(600).await.status_is(status);
        }
        let refusal = alice.ask(600).await.status_is(403);
        assert_eq!(lines(refusal.headers(), "Warning"), ["399 home1.net \"Too many authentications in progress\""]);
        ims.advance(241).await;
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_wrong_digest_may_be_challenged_again() {
    let ims = Ims::with_flags(&["--wrong-digest=challenge"]).await;
    let mut alice = ims.alice();
    let spoil = |answer| with_credential(answer, "response", Some("0123"));
    let answer = alice.challenged(600).await;
    let again = alice.send(spoil(answer)).await.status_is(401);
    assert_eq!(auth_param(again.headers(), "WWW-Authenticate", "stale"), None);
    alice.register(600).await.status_is(200);

    let mut guesser = ims.ue("bob", "+15555550102", Credentials::digest("guess"), "203.0.113.9:5060");
    let mut response = guesser.ask(600).await;
    for _ in 0..3 {
        let nonce = auth_param(response.status_is(401).headers(), "WWW-Authenticate", "nonce").unwrap();
        let guess = with_credential(guesser.phone.register(600), "nonce", Some(&nonce));
        response = guesser.send(spoil(guess)).await;
    }
    response.status_is(403);
    assert!(!ims.at_hss("bob").await.authentication_pending, "the last challenge is closed");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn nextnonce_is_good_for_one_refresh() {
    let ims = Ims::with_flags(&["--digest-next-nonce"]).await;
    let mut alice = ims.alice();
    let mut ok = alice.register(3600).await.status_is(200);
    let ha1 = ims_auth::Ha1::new(ims_auth::Algorithm::Sha256, "alice@home1.net", DOMAIN, b"wonderland");
    for _ in 0..2 {
        ims.advance(1800).await;
        let info = lines(ok.headers(), "Authentication-Info")[0];
        let nonce = info.strip_prefix("nextnonce=\"").unwrap().split('"').next().unwrap().to_owned();
        let qop = ims_auth::Qop::Auth { nc: "00000001", cnonce: "c" };
        let digest =
            ims_auth::Digest { algorithm: ims_auth::Algorithm::Sha256, nonce: &nonce, uri: "sip:home1.net", qop };
        let value = format!(
            "Digest username=\"alice@home1.net\", realm=\"home1.net\", nonce=\"{nonce}\", uri=\"sip:home1.net\", \
             response=\"{}\", algorithm=SHA-256, qop=auth, nc=00000001, cnonce=\"c\"",
            digest.response(&ha1, "REGISTER")
        );
        let refresh = with(alice.phone.register(3600), "Authorization", &value);
        ok = alice.send(refresh.clone()).await.status_is(200);
        alice.send(refresh).await.status_is(401);
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_scscf_name_may_be_kept_after_deregistration_and_expiry() {
    let ims = Ims::with_flags(&["--keep-scscf-name"]).await;
    let (mut alice, mut handset) = (ims.alice(), ims.handset());
    alice.register(600).await.status_is(200);
    alice.register(0).await.status_is(200);
    handset.register(60).await.status_is(200);
    ims.advance(62).await;
    for id in ["alice", Ims::IMSI] {
        let state = ims.at_hss(id).await;
        assert_eq!((state.state, state.scscf.is_some()), (ims_admin::wire::RegistrationState::Unregistered, true));
        ims.admin(&format!("POST registrations/{id}/deregister"), "").await;
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_protected_refresh_is_challenged_only_when_policy_says_so() {
    let ims = Ims::with_flags(&["--trusted-peers=10.9.0.1", "--reauthenticate-after=1h"]).await;
    let (pcscf, mut ue) = (ims.peer(1), ims.handset());
    pcscf.vouch(ue.phone.register(600), "yes").await.status_is(401);
    pcscf.authenticate(&mut ue, "no", "yes").await;

    ims.advance(3599).await;
    let ok = pcscf.vouch(ue.phone.register(600_000), "yes").await.status_is(200);
    assert!(lines(ok.headers(), "Authentication-Info").is_empty());
    ims.advance(1).await;
    pcscf.authenticate(&mut ue, "yes", "yes").await;

    ims.admin("POST registrations/001010000000001/reauthenticate", "").await;
    pcscf.authenticate(&mut ue, "yes", "yes").await;
    pcscf.vouch(ue.phone.register(0), "yes").await.status_is(200);
    ims.assert_forgotten(Ims::IMSI).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_unprotected_register_is_challenged_even_with_expiry_0_or_a_right_answer() {
    let ims = Ims::with_flags(DIRECT).await;
    let (pcscf, mut ue) = (ims.peer(1), ims.handset());
    pcscf.authenticate(&mut ue, "no", "yes").await;
    let challenge = pcscf.vouch(ue.phone.register(0), "no").await.status_is(401);
    pcscf.vouch(ue.phone.answer(&challenge).unwrap(), "no").await.status_is(401);
    assert!(ims.is_registered(Ims::IMSI).await);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn only_tls_yes_spares_a_digest_phone_its_credentials() {
    for (authenticated_by, spared) in [("tls-pending", Some("tls-yes")), ("ip-assoc-pending", None)] {
        let ims = Ims::with_flags(DIRECT).await;
        let (pcscf, mut alice) = (ims.peer(1), ims.alice());
        pcscf.authenticate(&mut alice, authenticated_by, authenticated_by).await;
        for protection in ["no", "yes", "tls-pending", "ip-assoc-pending", "ip-assoc-yes", "unheard-of", "tls-yes"] {
            let bare = with(alice.phone.register(0), "Authorization", "Digest username=\"alice\", realm=\"home1.net\"");
            pcscf.vouch(bare, protection).await.status_is(if spared == Some(protection) { 200 } else { 401 });
        }
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_protected_phone_registers_an_additional_identity_without_a_challenge() {
    let subscribers = "
  - private_identities: [{impi: dave, password: a}]
    implicit_sets: [{public_identities: ['sip:dave@home1.net']}, {public_identities: ['sip:work@home1.net']}]";
    let ims = Ims::planned(Plan { subscribers, flags: DIRECT, ..Plan::default() }).await;
    let (pcscf, mut dave) = (ims.peer(1), ims.ue("dave", "dave", Credentials::digest("a"), "198.51.100.8:5060"));
    pcscf.authenticate(&mut dave, "tls-pending", "tls-pending").await;
    ims.cx.take();
    let mut register = |to| with(with_credential(dave.phone.register(600), "nonce", None), "To", to);
    let ok = pcscf.vouch(register("<sip:work@home1.net>"), "tls-yes").await.status_is(200);
    assert_eq!(lines(ok.headers(), "P-Associated-URI"), ["<sip:work@home1.net>"]);
    assert_eq!(ims.cx.take(), ["SAR Registration"]);
    pcscf.vouch(register("<sip:alice@home1.net>"), "tls-yes").await.status_is(403);
    ims.finish().await;
}
