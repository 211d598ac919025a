//! SIPp calls SIPp through a split core.

use ims_sip::{HeaderName, Target};
use rustix::process::Signal;

use super::rig::calling::{self, ALICE, ANSWER, BOB, BOBS_DESK, CALL, Record, SippPhone, User, played, uris};
use super::rig::capture::Capture;
use super::rig::{process, sipp};

const VOLTE_CALL: &str = include_str!("../../sipp/volte-call.xml");
const VOLTE_ANSWER: &str = include_str!("../../sipp/volte-answer.xml");
const CANCEL: &str = include_str!("../../sipp/cancel.xml");
const RING: &str = include_str!("../../sipp/ring.xml");

/// Plays the VoLTE flow with an offer that ends in `attributes`, and gives the caller's record and the callee's.
async fn volte_call(alice: &mut SippPhone, bob: &mut SippPhone, attributes: &str) -> (Record, Record) {
    let callee = bob.listen(VOLTE_ANSWER).await;
    let caller = alice.dial(VOLTE_CALL, &BOB.tel(), &[("preferred", &ALICE.tel()), ("attributes", attributes)]);
    let (caller, callee) = (played(caller).await, played(callee).await);
    for (sender, receiver) in [(&caller, &callee), (&callee, &caller)] {
        assert_eq!(sender.bodies_sent().len(), 2, "{sender}");
        assert_eq!(receiver.bodies_received(), sender.bodies_sent());
    }
    (caller, callee)
}

#[track_caller]
fn expect_asserted(headers: &ims_sip::Headers, user: User) {
    let asserted = uris(headers, "P-Asserted-Identity");
    let is_own = |uri: &&str| [user.tel(), user.sip(), user.sip() + ";user=phone"].iter().any(|own| own == uri);
    assert!(!asserted.is_empty() && asserted.iter().all(is_own), "{asserted:?} for {}", user.number);
}

#[tokio::test]
async fn the_volte_flow_passes_with_its_sdp_unchanged_and_true_identities() {
    let Some(redis) = calling::redis_and_sipp().await else { return };
    let core = calling::core(&redis, &[]).await;
    let capture = Capture::of_sip(&core).await;
    let [mut alice, mut bob] = SippPhone::over_udp(&core, [ALICE, BOB]).await;

    let (caller, callee) = volte_call(&mut alice, &mut bob, "a=sendrecv").await;

    let invite = callee.request("INVITE");
    assert_eq!(invite.uri().as_str(), bob.contact());
    assert_eq!(uris(invite.headers(), "P-Called-Party-ID"), [BOB.tel()]);
    expect_asserted(invite.headers(), ALICE);
    assert!(uris(invite.headers(), "P-Asserted-Identity").contains(&&*ALICE.tel()), "{invite}");
    assert!(invite.headers().has_token(HeaderName::SUPPORTED, "precondition"), "{invite}");
    for private in ["P-Preferred-Identity", "P-Access-Network-Info", "P-Charging-Vector", "P-Served-User"] {
        assert!(!invite.headers().contains(HeaderName::new(private)), "{private} reached the callee: {invite}");
    }
    assert_eq!(callee.request("PRACK").headers().get(HeaderName::new("RAck")), Some("7 1 INVITE"));
    for status in [183, 180, 200] {
        expect_asserted(caller.response(status, "INVITE").headers(), BOB);
    }

    if let Some(capture) = capture {
        let packets = capture.expect_well_formed().await;
        for port in ["pcscf-0", "scscf-0"].map(|name| core.node(name).sip.unwrap().port()) {
            for method in ["INVITE", "PRACK", "UPDATE", "ACK", "BYE"] {
                let passed = packets.iter().any(|packet| packet.to == port && packet.says.contains(method));
                assert!(passed, "no {method} to {port} in {packets:?}");
            }
        }
        assert!(packets.iter().any(|packet| packet.protocols.contains("sip:sdp")), "{packets:?}");
    }
}

#[tokio::test]
async fn an_invite_too_large_for_udp_crosses_the_core_over_tcp() {
    let Some(redis) = calling::redis_and_sipp().await else { return };
    let core = calling::core(&redis, &[]).await;
    let capture = Capture::of_sip(&core).await;
    let mut alice = SippPhone::register(ALICE, Target::tcp(core.sip)).await;
    let mut bob = SippPhone::register(BOB, Target::tcp(core.sip)).await;
    let candidates = (1..=80).map(|n| format!("a=candidate:{n} 1 UDP {} 192.0.2.{n} 49170 typ host", 9000 - n));

    let (_, callee) = volte_call(&mut alice, &mut bob, &candidates.collect::<Vec<_>>().join("\r\n")).await;

    assert!(callee.request("INVITE").body().len() > 4000, "{callee}");
    if let Some(capture) = capture {
        let packets = capture.expect_well_formed().await;
        let invites: Vec<_> = packets.iter().filter(|packet| packet.says.contains("INVITE")).collect();
        assert!(invites.iter().all(|packet| packet.protocols.contains("tcp:sip")), "{invites:#?}");
        for port in ["icscf-0", "scscf-0"].map(|name| core.node(name).sip.unwrap().port()) {
            assert!(invites.iter().any(|packet| packet.to == port), "none to {port} in {invites:#?}");
            let over_udp = packets.iter().any(|packet| packet.to == port && packet.protocols.contains("udp:sip"));
            assert!(over_udp, "small requests go to {port} over TCP as well: {packets:?}");
        }
    }
}

#[tokio::test]
async fn a_caller_who_gives_up_stops_the_ringing() {
    let Some(redis) = calling::redis_and_sipp().await else { return };
    let core = calling::core(&redis, &[]).await;
    let capture = Capture::of_sip(&core).await;
    let [mut alice, mut bob] = SippPhone::over_udp(&core, [ALICE, BOB]).await;

    let callee = bob.listen(RING).await;
    let caller = played(alice.dial(CANCEL, &BOB.sip(), &[])).await;
    let callee = played(callee).await;

    // RFC 3261 §9.1 and §17.1.1.3: both belong to the INVITE's last hop.
    for method in ["CANCEL", "ACK"] {
        let (request, invite) = (callee.request(method), callee.request("INVITE"));
        assert_eq!(request.vias().count(), 1, "{request}");
        assert_eq!(request.top_via().branch(), invite.top_via().branch());
    }
    let [ringing, terminated] = [180, 487].map(|status| caller.response(status, "INVITE"));
    assert_eq!(terminated.to().tag(), ringing.to().tag(), "the 487 is not the callee's");
    if let Some(capture) = capture {
        capture.expect_well_formed().await;
    }
}

#[tokio::test]
async fn a_forked_call_goes_to_the_phone_that_answers_and_the_other_is_cancelled() {
    let Some(redis) = calling::redis_and_sipp().await else { return };
    let core = calling::core(&redis, &[]).await;
    let [mut alice, mut mobile, mut desk] = SippPhone::over_udp(&core, [ALICE, BOB, BOBS_DESK]).await;
    let (mut answering, mut ringing) = (mobile.listen(ANSWER).await, desk.listen(RING).await);

    answering.signal(Signal::STOP);
    let caller = alice.dial(CALL, &BOB.sip(), &[]);
    sipp::request(&mut ringing, 1).await;
    answering.signal(Signal::CONT);

    let caller = played(caller).await;
    assert_eq!(uris(caller.response(200, "INVITE").headers(), "Contact"), [mobile.contact()]);
    assert_eq!(played(ringing).await.request("CANCEL").uri().as_str(), desk.contact());
    sipp::request(&mut answering, 2).await;
    alice.hang_up(&caller).await;
    played(answering).await;
}

#[tokio::test]
async fn sipp_answers_a_407_and_the_callee_sees_no_credentials() {
    let Some(redis) = calling::redis_and_sipp().await else { return };
    let core = calling::core(&redis, &["--proxy-authentication"]).await;
    let [mut alice, mut bob] = SippPhone::over_udp(&core, [ALICE, BOB]).await;

    let mut callee = bob.listen(ANSWER).await;
    let caller = alice.call(&BOB.sip(), &mut callee).await;
    alice.hang_up(&caller).await;

    let challenge = caller.response(407, "INVITE");
    assert!(challenge.headers().contains(HeaderName::new("Proxy-Authenticate")), "{challenge}");
    let invite = played(callee).await.request("INVITE");
    assert_eq!(invite.headers().get(HeaderName::CSEQ), Some("2 INVITE"));
    assert!(!invite.headers().contains(HeaderName::new("Proxy-Authorization")), "{invite}");
    expect_asserted(invite.headers(), ALICE);
}

#[tokio::test]
async fn a_bye_arrives_after_the_replica_that_set_up_the_call_is_killed() {
    let Some(redis) = calling::redis_and_sipp().await else { return };
    let core = calling::core(&redis, &["--scscf-replicas", "2"]).await;
    let [mut alice, mut bob] = SippPhone::over_udp(&core, [ALICE, BOB]).await;
    let mut callee = bob.listen(ANSWER).await;
    let caller = alice.call(&BOB.sip(), &mut callee).await;

    let [mut victim, mut survivor] = ["scscf-0", "scscf-1"].map(|name| core.node(name));
    let (requests, received) = ("ims_sip_requests_total", r#"direction="received""#);
    let invites = [received, r#"method="INVITE""#];
    if victim.metric(requests, &invites).await == 0 {
        std::mem::swap(&mut victim, &mut survivor);
    }
    assert!(victim.metric(requests, &invites).await > 0);
    // `ims dev` would start it again.
    core.process.signal(Signal::STOP);
    process::signal(victim.pid, Signal::KILL);

    alice.hang_up(&caller).await;
    assert_eq!(played(callee).await.request("BYE").uri().as_str(), bob.contact());
    assert!(survivor.metric(requests, &[received, r#"method="BYE""#]).await > 0);
}
