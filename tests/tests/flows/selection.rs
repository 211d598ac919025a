//! The I-CSCF: which S-CSCF, and which of its replicas.

use ims_sip::{Config, Endpoint, HeaderName, Method, Request, Response, Status, Uri};
use ims_ue::Credentials;

use super::rig::dialog::{RegDialog, is_last, next_notify};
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
    assert_eq!(scscf_in(ok.headers(), "Service-Route"), "scscf3.home1.net");

    let mut alice = ims.alice();
    let first = alice.register(600).await.status_is(200);
    for _ in 0..8 {
        let again = alice.register(600).await.status_is(200);
        assert_eq!(lines(again.headers(), "Service-Route"), lines(first.headers(), "Service-Route"));
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn without_the_mandatory_capabilities_the_answer_is_600() {
    let ims = with_pools(vec![pool(1, 1, &[2])]).await;
    carol(&ims).ask(600).await.status_is(600);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_negative_answer_from_the_hss_is_403() {
    let ims =
        Ims::planned(Plan { flags: &["--visited-network-id=far.net"], subscribers: CAROL, ..Plan::default() }).await;
    ims.ue("nobody", "nobody", Credentials::digest("x"), "198.51.100.9:5060").ask(600).await.status_is(403);
    let roaming = carol(&ims).ask(600).await.status_is(403);
    assert_eq!(lines(roaming.headers(), "Warning"), ["399 home1.net \"Roaming not allowed from this network\""]);
    assert!(ims.requests_to("10.1.").is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_silent_scscf_is_replaced_and_none_is_tried_twice() {
    let ims = with_pools(vec![pool(1, 1, &[1]), pool(2, 1, &[1, 2])]).await;
    let mut carol = carol(&ims);
    carol.register(600).await.status_is(200);
    ims.advance(2).await;
    ims.kill("10.2.0.1:5090").await;
    ims.cx.take();

    let ok = carol.register(600).await.status_is(200);
    assert_eq!(scscf_in(ok.headers(), "Service-Route"), "scscf1.home1.net");
    // The record is the same for all pools, so the phone's nonce still counts.
    assert_eq!(ims.cx.take(), ["UAR", "UAR RegistrationAndCapabilities", "SAR ReRegistration"]);
    assert_eq!(ims.at_hss("carol").await.scscf.unwrap(), "sip:scscf1.home1.net");

    ims.kill("10.1.0.1:5090").await;
    let refusal = carol.ask(600).await.status_is(504);
    assert_eq!(lines(refusal.headers(), "Warning"), ["399 home1.net \"No S-CSCF answered\""]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn one_replica_challenges_and_another_accepts_the_answer() {
    for is_aka in [true, false] {
        let ims = with_pools(vec![pool(1, 2, &[])]).await;
        if is_aka { ims.handset() } else { ims.alice() }.register(600).await.status_is(200);
        let said = |replica| ims.responses_from(replica).iter().map(|it| it.status().code()).collect::<Vec<_>>();
        assert_eq!((said("10.1.0.1"), said("10.1.0.2")), (vec![401], vec![200]));
        ims.finish().await;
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
    // It was probed beside the dead one, and said that it is stopping.
    assert!(ims.registrar_said("10.1.0.2").is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_register_moves_on_from_a_503_and_the_next_ones_avoid_that_replica() {
    let ims = with_pools(vec![pool(1, 2, &[])]).await;
    ims.drain("10.1.0.1:5090").await;
    let mut ue = ims.handset();
    for _ in 0..4 {
        ue.register(600).await.status_is(200);
    }
    assert_eq!(ims.registrar_said("10.1.0.1"), [503]);
    ims.finish().await;
}

/// Puts something else in the place of an S-CSCF replica.
pub async fn stand_in(ims: &Ims, replica: &str, answer: impl Fn(&Request) -> Response + Send + 'static) {
    ims.kill(replica).await;
    let (endpoint, mut incoming) = Endpoint::attach(&ims.network, Config::new(replica.parse().unwrap())).unwrap();
    tokio::spawn(async move {
        while let Some(transaction) = incoming.next().await {
            transaction.respond(answer(transaction.request()));
        }
        drop(endpoint);
    });
}

/// Makes a replica answer with this status, or with `None` not at all.
async fn fail(ims: &Ims, replica: &str, status: Option<Status>) {
    match status {
        Some(status) => stand_in(ims, replica, move |request| request.response(status)).await,
        None => ims.kill(replica).await,
    }
}

/// How many REGISTERs each of the first three pools was sent, retransmissions aside.
fn offers(ims: &Ims) -> [usize; 3] {
    [1, 2, 3].map(|pool| {
        let mut seen = ims.requests_to(&format!("10.{pool}.0."));
        seen.retain(|it| it.method() == Method::Register);
        seen.dedup_by(|a, b| a.top_via().branch() == b.top_via().branch());
        seen.len()
    })
}

const FAILURES: [Option<Status>; 3] = [None, Some(Status::MOVED_TEMPORARILY), Some(Status::TEMPORARILY_UNAVAILABLE)];

#[tokio::test(start_paused = true)]
async fn silence_3xx_or_480_brings_another_choice_from_the_same_capabilities() {
    for failure in FAILURES {
        let ims = with_pools(vec![pool(1, 1, &[1]), pool(2, 1, &[1, 2]), pool(3, 1, &[2])]).await;
        fail(&ims, "10.2.0.1:5090", failure).await;
        carol(&ims).ask(600).await.status_is(401);
        assert_eq!(offers(&ims), [1, 1, 0]);
        assert_eq!(ims.cx.take(), ["UAR", "MAR"]);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn when_the_assigned_scscf_fails_the_capabilities_are_asked_for() {
    for failure in FAILURES {
        let ims = with_pools(vec![pool(1, 1, &[1]), pool(2, 1, &[1, 2]), pool(3, 1, &[2])]).await;
        let mut carol = carol(&ims);
        carol.ask(600).await.status_is(401);
        fail(&ims, "10.2.0.1:5090", failure).await;
        ims.cx.take();
        carol.ask(600).await.status_is(401);
        assert_eq!(offers(&ims), [1, 2, 0]);
        assert_eq!(ims.cx.take(), ["UAR", "UAR RegistrationAndCapabilities", "MAR"]);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn when_every_fit_scscf_has_declined_once_the_answer_is_600() {
    let ims = with_pools(vec![pool(1, 1, &[1]), pool(2, 1, &[1, 2]), pool(3, 1, &[2])]).await;
    fail(&ims, "10.1.0.1:5090", FAILURES[1]).await;
    fail(&ims, "10.2.0.1:5090", FAILURES[2]).await;
    carol(&ims).ask(600).await.status_is(600);
    assert_eq!(offers(&ims), [1, 1, 0]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn any_other_refusal_by_the_scscf_is_final() {
    let ims = with_pools(vec![pool(1, 1, &[1]), pool(2, 1, &[1, 2])]).await;
    fail(&ims, "10.2.0.1:5090", Some(Status::SERVER_INTERNAL_ERROR)).await;
    carol(&ims).ask(600).await.status_is(500);
    assert_eq!(offers(&ims), [0, 1, 0]);
    ims.finish().await;
}

/// The status that a REGISTER gets when the best S-CSCF fails. `credentials` ends its Authorization, if it has one.
async fn after(failure: Option<Status>, flags: &'static [&'static str], credentials: Option<&str>) -> u16 {
    let pools = vec![pool(1, 1, &[1]), pool(2, 1, &[1, 2])];
    let ims = Ims::planned(Plan { flags, pools, subscribers: CAROL, ..Plan::default() }).await;
    fail(&ims, "10.2.0.1:5090", failure).await;
    let mut proxy = carol(&ims);
    let mut register = with(proxy.phone.register(600), "P-Visited-Network-ID", DOMAIN);
    register.headers_mut().remove(HeaderName::AUTHORIZATION);
    if let Some(rest) = credentials {
        let value = format!("Digest username=\"carol\", realm=\"home1.net\", nonce=\"\", response=\"\"{rest}");
        register = with(register, "Authorization", &value);
    }
    let status = proxy.send_to(ICSCF, register).await.status().code();
    ims.finish().await;
    status
}

const UNPROTECTED: [Option<&str>; 2] = [Some(""), Some(", integrity-protected=\"no\"")];
const PROTECTED_OR_BUNDLED: [Option<&str>; 3] =
    [Some(", integrity-protected=\"yes\""), Some(", integrity-protected=\"ip-assoc-yes\""), None];

#[tokio::test(start_paused = true)]
async fn with_restoration_any_register_may_go_to_another_scscf() {
    for credentials in UNPROTECTED.into_iter().chain(PROTECTED_OR_BUNDLED) {
        for failure in FAILURES {
            assert_eq!(after(failure, &["--trusted-peers=198.51.100.4"], credentials).await, 401, "{credentials:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn without_restoration_only_an_unprotected_register_does_and_silence_is_504() {
    let flags = &["--trusted-peers=198.51.100.4", "--restoration=false"];
    for (failure, status) in FAILURES.into_iter().zip([504, 302, 480]) {
        for credentials in UNPROTECTED {
            assert_eq!(after(failure, flags, credentials).await, 401, "{credentials:?}");
        }
        for credentials in PROTECTED_OR_BUNDLED {
            assert_eq!(after(failure, flags, credentials).await, status, "{credentials:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_query_that_cannot_be_completed_is_480() {
    let ims = Ims::start().await;
    ims.cx.set_unreachable(true);
    ims.alice().ask(600).await.status_is(480);
    ims.cx.set_unreachable(false);

    let mar = ims_cx::MultimediaAuthRequest {
        private_identity: "alice@home1.net".into(),
        public_identity: "sip:alice@home1.net".into(),
        server_name: "no uri".into(),
        ..Default::default()
    };
    ims_cx::Cx::multimedia_auth(&ims.hss, mar).await.unwrap();
    assert_eq!(ims.at_hss("alice").await.scscf.unwrap(), "no uri");
    ims.alice().ask(600).await.status_is(480);
    assert_eq!(offers(&ims), [0, 0, 0]);
    // No S-CSCF knows of that challenge, so none would end it.
    let sar = ims_cx::ServerAssignmentRequest {
        private_identity: "alice@home1.net".into(),
        public_identity: "sip:alice@home1.net".into(),
        server_name: "no uri".into(),
        r#type: ims_cx::ServerAssignmentType::AuthenticationTimeout.into(),
        ..Default::default()
    };
    ims_cx::Cx::server_assignment(&ims.hss, sar).await.unwrap();
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn new_users_are_shared_by_weight() {
    let weighted = |number, weight| ims_runtime::directory::Pool { weight, ..pool(number, 1, &[]) };
    let ims = with_pools(vec![weighted(1, 1), weighted(2, 4), weighted(3, 0)]).await;
    for replica in ["10.1.0.1:5090", "10.2.0.1:5090"] {
        fail(&ims, replica, Some(Status::FORBIDDEN)).await;
    }
    let mut alice = ims.alice();
    for _ in 0..200 {
        alice.ask(600).await.status_is(403);
    }
    let [light, heavy, closed] = offers(&ims);
    assert!((20..=60).contains(&light) && light + heavy == 200 && closed == 0, "{light} {heavy} {closed}");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_emergency_registration_is_flagged_so_that_roaming_is_not_checked() {
    let (flags, pools) = (&["--visited-network-id=far.net"], vec![pool(1, 1, &[1])]);
    let ims = Ims::planned(Plan { flags, pools, subscribers: CAROL, ..Plan::default() }).await;
    let mut carol = carol(&ims);
    carol.ask(600).await.status_is(403);
    carol.register_with(600, |request| with(request, "Contact", "<sip:carol@198.51.100.4;sos>")).await.status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_application_servers_subscribe_is_routed_by_lir_and_then_by_the_pools_name() {
    let subscribers = "
  - private_identities: [{impi: dave, password: d}]
    implicit_sets: [{public_identities: ['sip:dave@home1.net']}]
    capabilities: {mandatory: [2]}
    profiles: {default: {criteria: [{priority: 1, server: 'sip:10.9.0.1:5060', all_of: [[{method: INVITE}]]}]}}";
    let (flags, pools) =
        (&["--trusted-peers=10.9.0.1", "--watch-registrations=false"], vec![pool(1, 1, &[]), pool(2, 2, &[2])]);
    let ims = Ims::planned(Plan { flags, pools, subscribers, ..Plan::default() }).await;
    let mut server = ims.ue("dave", "dave", Credentials::digest(""), "10.9.0.1:5060");
    let mut dialog =
        RegDialog { subscribe: with(RegDialog::of(&server).subscribe, "P-Asserted-Identity", "<sip:10.9.0.1:5060>") };
    let to = |uri, mut request: Request| {
        request.set_uri(Uri::parse(uri).unwrap());
        request
    };
    server.send_to(ICSCF, dialog.subscribe.clone()).await.status_is(480);
    server.send_to(ICSCF, to("sip:nobody@home1.net", dialog.subscribe.clone())).await.status_is(404);

    ims.ue("dave", "dave", Credentials::digest("d"), "198.51.100.5:5060").register(600).await.status_is(200);
    ims.cx.take();
    dialog.confirm(&server.send_to(ICSCF, dialog.subscribe.clone()).await);
    assert_eq!(ims.cx.take()[0], "LIR");
    assert!(!is_last(&next_notify(&mut server).await.unwrap()));

    server.send_to(ICSCF, to("sip:203.0.113.9", dialog.refresh(0))).await.status_is(481);
    server.send_to(ICSCF, dialog.refresh(0)).await.status_is(200);
    assert!(is_last(&next_notify(&mut server).await.unwrap()));
    assert!(!ims.cx.take().contains(&"LIR".into()) && ims.requests_to("10.1.0.").is_empty());
    ims.finish().await;
}
