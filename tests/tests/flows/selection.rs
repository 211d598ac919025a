//! The I-CSCF: which S-CSCF, and which of its replicas.

use ims_ue::Credentials;

use super::rig::*;

const CAROL: &str = "
  - private_identities: [{impi: carol, password: c}]
    implicit_sets: [{public_identities: ['sip:carol@home1.net']}]
    capabilities: {mandatory: [1], optional: [2]}
    visited_networks: [partner.net]";

fn carol(ims: &Ims) -> Ue {
    ims.ue("carol", "carol", Credentials::digest("c"), "198.51.100.4:5060")
}

async fn with_pools(pools: Vec<ims_runtime::directory::Pool>) -> Ims {
    Ims::planned(Plan { pools, subscribers: CAROL, ..Plan::default() }).await
}

#[tokio::test(start_paused = true)]
async fn capabilities_choose_the_scscf_and_the_hss_remembers_it() {
    let ims = with_pools(vec![pool(1, 1, &[2]), pool(2, 1, &[1]), pool(3, 1, &[1, 2])]).await;
    let ok = carol(&ims).register(600).await.status_is(200);
    assert_eq!(lines(ok.headers(), "Service-Route"), ["<sip:orig@scscf3.home1.net;lr>"]);

    let mut alice = ims.alice();
    let first = alice.register(600).await.status_is(200);
    for _ in 0..8 {
        let again = alice.register(600).await.status_is(200);
        assert_eq!(lines(again.headers(), "Service-Route"), lines(first.headers(), "Service-Route"));
    }
}

#[tokio::test(start_paused = true)]
async fn without_the_mandatory_capabilities_the_answer_is_600() {
    let ims = with_pools(vec![pool(1, 1, &[2])]).await;
    carol(&ims).ask(600).await.status_is(600);
}

#[tokio::test(start_paused = true)]
async fn a_negative_answer_from_the_hss_is_403() {
    let ims =
        Ims::planned(Plan { flags: &["--visited-network-id=far.net"], subscribers: CAROL, ..Plan::default() }).await;
    ims.ue("nobody", "nobody", Credentials::digest("x"), "198.51.100.9:5060").ask(600).await.status_is(403);
    let roaming = carol(&ims).ask(600).await.status_is(403);
    assert_eq!(lines(roaming.headers(), "Warning"), ["399 home1.net \"Roaming not allowed from this network\""]);
    assert!(ims.requests_to("10.1.").is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_silent_scscf_is_replaced_and_none_is_tried_twice() {
    let ims = with_pools(vec![pool(1, 1, &[1]), pool(2, 1, &[1, 2])]).await;
    let mut carol = carol(&ims);
    carol.register(600).await.status_is(200);
    ims.kill("10.2.0.1:5090").await;
    ims.cx.take();

    let ok = carol.register(600).await.status_is(200);
    assert_eq!(lines(ok.headers(), "Service-Route"), ["<sip:orig@scscf1.home1.net;lr>"]);
    assert_eq!(ims.cx.take(), ["UAR", "UAR RegistrationAndCapabilities", "MAR", "UAR", "SAR Registration"]);

    ims.kill("10.1.0.1:5090").await;
    let refusal = carol.ask(600).await.status_is(504);
    assert_eq!(lines(refusal.headers(), "Warning"), ["399 home1.net \"No S-CSCF answered\""]);
}

#[tokio::test(start_paused = true)]
async fn one_replica_challenges_and_another_accepts_the_answer() {
    for is_aka in [true, false] {
        let ims = with_pools(vec![pool(1, 2, &[])]).await;
        if is_aka { ims.handset() } else { ims.alice() }.register(600).await.status_is(200);
        let said = |replica| ims.responses_from(replica).iter().map(|it| it.status().code()).collect::<Vec<_>>();
        assert_eq!((said("10.1.0.1"), said("10.1.0.2")), (vec![401], vec![200]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_or_draining_replica_is_passed_over() {
    let ims = with_pools(vec![pool(1, 3, &[])]).await;
    ims.kill("10.1.0.1:5090").await;
    ims.drain("10.1.0.2:5090").await;
    let mut ue = ims.handset();
    ue.register(600).await.status_is(200);
    let wasted = ims.requests_to("10.1.0.1").len();
    for _ in 0..3 {
        ue.register(600).await.status_is(200);
    }
    assert_eq!(ims.requests_to("10.1.0.1").len(), wasted);
    assert_eq!(ims.responses_from("10.1.0.2").len(), 1);
}
