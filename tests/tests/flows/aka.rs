//! IMS AKA.

use ims_sip::HeaderName;

use super::rig::*;

const FAILED: [&str; 1] = ["399 home1.net \"Authentication failed\""];

#[tokio::test(start_paused = true)]
async fn a_handset_registers_refreshes_and_deregisters() {
    let ims = Ims::with_flags(DIRECT).await;
    let mut ue = ims.handset();

    let challenge = ue.ask(600).await.status_is(401);
    assert_eq!(auth_param(challenge.headers(), "WWW-Authenticate", "algorithm").unwrap(), "AKAv1-MD5");
    assert_eq!(auth_param(challenge.headers(), "WWW-Authenticate", "realm").unwrap(), DOMAIN);
    let pending = ims.at_hss(Ims::IMSI).await;
    assert_eq!((pending.scscf.as_deref(), pending.authentication_pending), (Some("sip:scscf1.home1.net"), true));

    let answer = ue.phone.answer(&challenge).unwrap();
    let ok = ue.send(answer).await.status_is(200);
    assert!(ue.phone.accept(&ok).unwrap().rspauth_verified);
    assert_eq!(lines(ok.headers(), "Contact"), [format!("<{}>;expires=600", ue.phone.contact())]);
    assert!(matches!(lines(ok.headers(), "Path")[..], [path] if path.ends_with("@10.0.0.1:5070;lr>")), "{ok}");
    assert_eq!(scscf_in(ok.headers(), "Service-Route"), "scscf1.home1.net");
    assert_eq!(lines(ok.headers(), "P-Associated-URI"), ["<sip:+15555550101@home1.net>, <tel:+15555550101>"]);
    assert_eq!(ims.cx.take(), ["UAR", "MAR", "UAR", "SAR Registration"]);
    assert_eq!(ims.at_hss(Ims::IMSI).await.contacts[0].path, lines(ok.headers(), "Path"));

    ims.advance(500).await;
    ue.register(600).await.status_is(200);
    assert_eq!(ims.cx.take(), ["UAR", "MAR", "UAR", "SAR ReRegistration"]);
    ims.advance(500).await;
    assert!(ims.is_registered(Ims::IMSI).await);

    let gone = ue.register(0).await.status_is(200);
    assert_eq!(lines(gone.headers(), "Contact"), [format!("<{}>;expires=0", ue.phone.contact())]);
    assert_eq!(ims.cx.take(), ["UAR DeRegistration", "MAR", "UAR DeRegistration", "SAR UserDeregistration"]);
    ims.assert_forgotten(Ims::IMSI).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_res_with_a_zero_byte_is_used_whole() {
    let ims = Ims::start().await;
    let mut ue = ims.handset();
    let keys = ims_auth::Keys {
        k: "465b5ce8b199b49faa5f0a2ee238a6bc".parse().unwrap(),
        opc: "cd63cb71954a9f4e48a5994e37a02baf".parse().unwrap(),
    };
    let mut twin = ims_auth::Usim::new(keys, ims_auth::Sqn::ZERO);
    for _ in 0..300 {
        let answer = ue.challenged(600).await;
        let nonce = auth_param(answer.headers(), "Authorization", "nonce").unwrap();
        ue.send(answer).await.status_is(200);
        if twin.authenticate(&ims_auth::AkaNonce::decode(&nonce).unwrap()).unwrap().res.as_bytes().contains(&0) {
            return ims.finish().await;
        }
    }
    panic!("no RES held a zero");
}

#[tokio::test(start_paused = true)]
async fn a_wrong_answer_gets_403_and_the_hss_forgets_the_scscf() {
    let spoilers: [fn(ims_sip::Request) -> ims_sip::Request; 6] = [
        |answer| with_credential(answer, "response", Some("00000000000000000000000000000000")),
        |answer| with_credential(answer, "algorithm", Some("MD5")),
        |answer| with_credential(answer, "auts", Some("not base64")),
        |answer| with_credential(answer, "auts", Some("AAAAAAAAAAAAAAAAAAA=")),
        |answer| with(answer, "Call-ID", "another"),
        |answer| with(answer, "To", "<tel:+15555550101>"),
    ];
    for spoil in spoilers {
        let ims = Ims::start().await;
        let mut ue = ims.handset();
        let answer = ue.challenged(600).await;
        let refusal = ue.send(spoil(answer)).await.status_is(403);
        assert_eq!(lines(refusal.headers(), "Warning"), FAILED);
        assert!(!refusal.headers().contains(HeaderName::WWW_AUTHENTICATE));
        assert_eq!(ims.cx.take().last().unwrap(), "SAR AuthenticationFailure");
        ims.assert_forgotten(Ims::IMSI).await;
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_mac_failure_gets_403_and_leaves_a_registration_alone() {
    let ims = Ims::start().await;
    let mut owner = ims.handset();
    owner.register(600).await.status_is(200);

    let mut other_key = ims.handset_with("00000000000000000000000000000001", 0);
    let answer = other_key.challenged(0).await;
    assert_eq!(auth_param(answer.headers(), "Authorization", "response").unwrap(), "");
    assert_eq!(lines(other_key.send(answer).await.status_is(403).headers(), "Warning"), FAILED);

    let state = ims.at_hss(Ims::IMSI).await;
    assert_eq!((state.scscf.is_some(), state.contacts[0].expires_in), (true, 600));
    assert_eq!(owner.query().await.contacts().count(), 1);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn auts_resynchronises_in_one_step() {
    let ims = Ims::start().await;
    ims.handset_with("465b5ce8b199b49faa5f0a2ee238a6bc", 0x7000_0000).register(600).await.status_is(200);
    assert_eq!(ims.cx.take(), ["UAR", "MAR", "UAR", "MAR AUTS", "UAR", "SAR Registration"]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn auts_gets_a_new_challenge_only_twice() {
    let ims = Ims::start().await;
    let mut ue = ims.handset();
    let first = ue.phone.register(600);
    let mut response = ue.send(first.clone()).await;
    for round in 1..=3 {
        // A card that is further ahead at every turn.
        let challenge = response.status_is(401);
        let nonce = auth_param(challenge.headers(), "WWW-Authenticate", "nonce").unwrap();
        let keys = ims_auth::Keys {
            k: "465b5ce8b199b49faa5f0a2ee238a6bc".parse().unwrap(),
            opc: "cd63cb71954a9f4e48a5994e37a02baf".parse().unwrap(),
        };
        let mut card = ims_auth::Usim::new(keys, ims_auth::Sqn::new(round << 20).unwrap());
        let Err(ims_auth::Rejection::SyncFailure(auts)) =
            card.authenticate(&ims_auth::AkaNonce::decode(&nonce).unwrap())
        else {
            panic!("the card took the challenge");
        };
        let again =
            with_credential(with_credential(first.clone(), "nonce", Some(&nonce)), "auts", Some(&auts.encode()));
        response = ue.send(with_credential(again, "response", Some("ignored"))).await;
    }
    response.status_is(403);
    ims.assert_forgotten(Ims::IMSI).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_answer_counts_once() {
    let ims = Ims::start().await;
    let mut ue = ims.handset();
    let answer = ue.challenged(600).await;
    ue.send(answer.clone()).await.status_is(200);
    ue.send(answer.clone()).await.status_is(401);
    ims.alice().send(answer).await.status_is(401);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_new_challenge_replaces_the_open_one() {
    let ims = Ims::start().await;
    let (mut first, mut second) = (ims.handset(), ims.handset());
    let overtaken = first.challenged(600).await;
    let current = second.challenged(600).await;
    second.send(current).await.status_is(200);
    first.send(overtaken).await.status_is(401);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn reg_await_auth_fires_at_another_replica_and_clears_the_hss() {
    let ims = Ims::planned(Plan { pools: vec![pool(1, 2, &[])], ..Plan::default() }).await;
    let mut ue = ims.handset();
    let late = ue.challenged(600).await;
    assert_eq!(ims.responses_from("10.1.0.1").len(), 1);
    ims.kill("10.1.0.1:5090").await;

    ims.advance(238).await;
    assert!(ims.at_hss(Ims::IMSI).await.authentication_pending);
    ims.advance(4).await;
    assert_eq!(ims.cx.take(), ["UAR", "MAR", "SAR AuthenticationTimeout"]);
    ims.assert_forgotten(Ims::IMSI).await;
    ue.send(late).await.status_is(401);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_unanswered_challenge_leaves_a_registration_alone() {
    let ims = Ims::start().await;
    let mut ue = ims.handset();
    ue.register(3600).await.status_is(200);
    ue.challenged(0).await;
    ims.advance(300).await;
    assert!(ims.is_registered(Ims::IMSI).await);
    assert_eq!(ue.query().await.contacts().count(), 1);
    ims.finish().await;
}
