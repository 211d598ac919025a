//! Each cause is provoked, and `GET /v1/why` must name it.

use std::time::Duration;

use ims_history::wire::Why;
use ims_history::{Cause, HistoryEntry, Recorder, Role, WRITE_DELAY};
use ims_ipsec::Policy;
use ims_runtime::Context;
use ims_store::{Options, Store};
use ims_ue::Credentials;
use tokio::time::sleep;

use super::outbound::outbound;
use super::rig::*;

const OTHER_KEY: &str = "00000000000000000000000000000001";
const FUSSY: &str = "
  - {impi: carol, password: c, capabilities: {mandatory: [7]}}
  - {impi: dave, password: d, visited_networks: [partner.net]}";

async fn core(flags: &'static [&'static str]) -> Ims {
    Ims::planned(Plan { flags, subscribers: FUSSY, ..Plan::default() }).await
}

fn softphone(ims: &Ims, user: &str, password: &str) -> Ue {
    ims.ue(user, user, Credentials::digest(password), "198.51.100.9:0")
}

async fn ask(ims: &Ims, id: &str) -> Why {
    ims.advance(2).await;
    serde_json::from_str(&ims.ask_admin(&format!("GET why/{id}"), "").await).unwrap()
}

/// The sentence and the advice must have these words between them, and no phone may have been told the cause.
async fn says(ims: &Ims, id: &str, cause: &str, words: &[&str]) -> Why {
    let why = ask(ims, id).await;
    let text = format!("{} {}", why.sentence, why.advice.as_deref().unwrap_or_default());
    assert_eq!(why.cause, cause, "{text}");
    assert!(words.iter().all(|word| text.contains(word)), "{text}");
    assert!(ims.responses_from(PCSCF).iter().all(|response| lines(response.headers(), "Outcome").is_empty()));
    why
}

#[tokio::test(start_paused = true)]
async fn a_phone_is_never_seen_then_registered_then_gone_by_its_own_wish() {
    let ims = core(&[]).await;
    says(&ims, Ims::IMSI, "never_seen", &["is not registered", "VoLTE"]).await;
    let mut ue = ims.handset();
    ue.register(600).await.status_is(200);
    ue.query().await;
    for id in [Ims::IMSI, "+15555550101", "tel:+15555550101"] {
        let why = says(&ims, id, "registered", &["is registered"]).await;
        let rungs =
            |at: usize| why.attempts[at].ladder.iter().map(|it| format!("{} {}", it.label, it.to)).collect::<Vec<_>>();
        assert_eq!((why.registered, why.attempts.len(), why.advice.as_deref()), (true, 2, None));
        assert_eq!(
            rungs(0),
            [
                "REGISTER P-CSCF",
                "REGISTER I-CSCF",
                "REGISTER S-CSCF",
                "401 I-CSCF",
                "401 P-CSCF",
                "401 Unauthorized phone"
            ]
        );
        assert_eq!([&rungs(1)[0], &rungs(1)[5]], ["REGISTER + response P-CSCF", "200 OK phone"]);
    }
    ue.register(0).await.status_is(200);
    assert!(!says(&ims, Ims::IMSI, "deregistered_by_phone", &["deregistered itself"]).await.registered);
    assert_eq!(ims.metric("ims_register_outcomes_total{role=\"core\",cause=\"registered\"}"), 1);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_hss_s_refusals_are_told_apart_though_the_phone_gets_the_same_403() {
    let ims = core(&["--visited-network-id=far.net"]).await;
    says(&ims, "mallory", "unknown_subscriber", &["no REGISTER from it"]).await;
    softphone(&ims, "mallory", "m").register(600).await.status_is(403);
    let why =
        says(&ims, "sip:mallory@home1.net", "unknown_subscriber", &["no such subscriber", "subscriber add"]).await;
    assert_eq!(why.attempts[0].ladder.len(), 4);
    ims.import("\n  - {impi: mallory, password: m}").await;
    let why = says(&ims, "mallory", "unknown_subscriber", &["knows this ID now"]).await;
    assert_eq!(why.attempts[0].detail.as_deref(), Some("it asked for sip:mallory@home1.net"));

    let mut crossed = ims.ue(Ims::IMSI, "alice", Credentials::digest("x"), "198.51.100.9:0");
    let named = format!("Digest username=\"{}@home1.net\", realm=\"home1.net\", nonce=\"\", response=\"\"", Ims::IMSI);
    crossed.register_with(600, |it| with(it, "Authorization", &named)).await.status_is(403);
    says(&ims, Ims::IMSI, "identities_mismatch", &["did not belong"]).await;

    softphone(&ims, "dave", "d").register(600).await.status_is(403);
    says(&ims, "dave", "roaming_refused", &["visited_networks"]).await;
    softphone(&ims, "carol", "c").register(600).await.status_is(600);
    says(&ims, "carol", "no_capable_scscf", &["capabilities"]).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_phone_that_another_user_has_displaced_is_not_called_registered() {
    let same = std::convert::identity as fn(_) -> _;
    for (first, second) in [(same, same), (same, outbound), (outbound, same), (outbound, outbound)] {
        let ims = core(&[]).await;
        ims.alice_at("198.51.100.7:5060").register_with(600, first).await.status_is(200);
        ims.bob_at("198.51.100.7:5062").register(600).await.status_is(200);
        says(&ims, "alice", "registered", &[]).await;

        ims.bob_at("198.51.100.7:5060").register_with(600, second).await.status_is(200);
        let words = ["alice cannot be reached", "bob@home1.net registered from UDP 198.51.100.7:5060", "SIP port"];
        assert!(!says(&ims, "alice", "displaced", &words).await.sentence.contains("is registered"));
        says(&ims, "bob", "registered", &[]).await;
        assert_eq!(ims.metric("cause=\"displaced\""), 1);

        ims.alice_at("198.51.100.7:5064").register(600).await.status_is(200);
        says(&ims, "alice", "registered", &[]).await;
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_sim_that_keeps_returning_leaves_no_address_or_association_behind_and_is_registered() {
    // Without a pause it has moved on before the P-CSCF subscribes, and no NOTIFY reports its contact as terminated.
    for pause in [2, 0] {
        let ims = core(&["--ipsec"]).await;
        let mut handsets = Vec::new();
        for host in 101..=112 {
            let mut handset = ims.protected(Ims::IMSI, &format!("198.51.100.{host}"), 0);
            let set = handset.authenticate(None, 600_000).await;
            handsets.push((handset, set));
            ims.advance(pause).await;
        }
        ims.advance(60).await;
        let entries: Vec<_> = ims.at_pcscf().into_iter().filter(|name| name.starts_with("association:")).collect();
        assert!(matches!(&entries[..], [last] if last.contains("198.51.100.112")), "{entries:?}");
        assert_eq!(ims.esp_sets(), 1, "with a pause of {pause} s");
        let (last, set) = handsets.last_mut().unwrap();
        assert!(last.is_heard_on(set).await);
        says(&ims, Ims::IMSI, "registered", &["is registered"]).await;
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_handset_that_lost_its_associations_to_another_is_displaced() {
    let ims = core(&["--ipsec"]).await;
    let keys = "k: 465b5ce8b199b49faa5f0a2ee238a6bc, opc: cd63cb71954a9f4e48a5994e37a02baf";
    ims.import(&format!("\n  - {{imsi: '001010000000002', msisdn: '15555550103', {keys}}}")).await;
    for imsi in [Ims::IMSI, "001010000000002"] {
        ims.protected(imsi, "198.51.100.1", 0).authenticate(None, 600).await;
        ims.advance(2).await;
    }
    says(&ims, Ims::IMSI, "displaced", &["cannot be reached", "001010000000002@home1.net"]).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_port_that_the_user_had_left_is_no_loss() {
    let ims = core(&[]).await;
    ims.alice_at("198.51.100.7:5060").register(600).await.status_is(200);
    ims.alice().register(600).await.status_is(200);
    ims.bob_at("198.51.100.7:5060").register(600).await.status_is(200);
    assert_eq!(says(&ims, "alice", "registered", &[]).await.attempts.last().unwrap().cause, "displaced");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_phone_with_another_domain_is_found_by_its_name_alone() {
    let ims = core(&[]).await;
    let mut ue = ims.handset();
    let mut request = with_credential(ue.phone.register(600), "username", Some("001010000000001@ims.other.net"));
    request.set_uri(ims_sip::Uri::parse("sip:ims.other.net").unwrap());
    ue.send(request).await.status_is(404);
    says(&ims, Ims::IMSI, "foreign_domain", &["asked for ims.other.net, and this is home1.net"]).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_unanswered_challenge_points_at_the_keys_or_at_esp() {
    let ims = core(&["--ipsec"]).await;
    ims.handset().ask(600).await.status_is(401);
    says(&ims, Ims::IMSI, "challenged", &["ask again"]).await;
    let why = says(&ims, Ims::IMSI, "unanswered", &["challenged and never answered", "OP was given as OPc"]).await;
    assert!(!why.advice.unwrap().contains("ESP"));

    ims.protected_handset().ask(None, 600).await.status_is(401);
    ims.advance(5).await;
    says(&ims, Ims::IMSI, "unanswered", &["ESP (IP protocol 50)"]).await;
    ims.protected_handset().authenticate(None, 600).await;
    let why = says(&ims, Ims::IMSI, "registered", &[]).await;
    assert_eq!(why.attempts.last().unwrap().ladder[0].label, "REGISTER + response in ESP");

    // The first REGISTER has no user name, and Bob's is not in his address.
    for _ in 0..3 {
        ims.bob_at("198.51.100.3:0").ask(600).await.status_is(401);
    }
    says(&ims, "bob", "unanswered", &["has a password"]).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn failures_of_aka_are_told_apart_and_no_secret_is_kept() {
    let ims = core(&[]).await;
    ims.handset_with(OTHER_KEY, 0).register(600).await.status_is(403);
    says(&ims, Ims::IMSI, "mac_failure", &["is not registered", "MAC failure", "OP was given as OPc"]).await;

    ims.handset().register(600).await.status_is(200);
    let wrong = "0123456789abcdef0123456789abcdef";
    for (param, value, cause) in [
        ("response", wrong, "wrong_res"),
        ("auts", "AAAAAAAAAAAAAAAAAAA=", "wrong_auts"),
        ("realm", "x", "bad_credentials"),
    ] {
        let mut ue = ims.handset();
        let answer = ue.challenged(600).await;
        let nonce = auth_param(answer.headers(), "Authorization", "nonce").unwrap();
        ue.send(with_credential(answer, param, Some(value))).await.status_is(403);
        let json = serde_json::to_string(&says(&ims, Ims::IMSI, cause, &["is registered, but"]).await).unwrap();
        assert!(!json.contains(&nonce) && !json.contains(wrong), "{json}");
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_card_that_needs_a_resynchronisation_each_time_is_named_though_it_registers() {
    let ims = core(&[]).await;
    for (round, cause) in [(1, "registered"), (2, "registered"), (3, "repeated_resync")] {
        ims.handset_with("465b5ce8b199b49faa5f0a2ee238a6bc", round << 20).register(600).await.status_is(200);
        assert!(says(&ims, Ims::IMSI, cause, &[]).await.registered);
    }
    says(&ims, Ims::IMSI, "repeated_resync", &["--sqn-ind"]).await;
    ims.handset().register(600).await.status_is(200);
    says(&ims, Ims::IMSI, "registered", &[]).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_wrong_password_is_named_whether_it_is_refused_or_challenged_again() {
    for (flags, status) in [(&[][..], 403), (&["--wrong-digest=challenge"], 401)] {
        let ims = core(flags).await;
        let mut ue = softphone(&ims, "alice", "looking-glass");
        let answer = ue.challenged(600).await;
        ue.send(answer).await.status_is(status);
        says(&ims, "alice", "wrong_password", &["wrong password", "set-password"]).await;
        ims.advance(250).await;
        let answer = with_credential(ims.alice().challenged(600).await, "realm", Some("elsewhere"));
        ue.send(answer).await.status_is(status);
        says(&ims, "alice", "bad_credentials", &["the realm is not that of the challenge"]).await;
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn each_fault_of_sec_agree_is_named() {
    let ims = core(&[]).await;
    ims.protected_handset().ask(None, 600).await.status_is(420);
    let why = says(&ims, Ims::IMSI, "ipsec_off", &["required sec-agree while IPsec is off", "--ipsec"]).await;
    assert_eq!(why.attempts[0].ladder.len(), 2);
    ims.finish().await;

    let ims = core(&["--ipsec", "--ipsec-algorithms=null/aes-gcm", "--sec-agree=required"]).await;
    ims.handset().ask(600).await.status_is(421);
    says(&ims, Ims::IMSI, "ipsec_required", &["did not offer"]).await;

    let mut handset = ims.protected_handset();
    handset.policy = Policy::new(["hmac-md5-96/null".parse().unwrap()]).unwrap();
    handset.ask(None, 600).await.status_is(494);
    says(&ims, Ims::IMSI, "no_common_algorithm", &["[hmac-md5-96/null]", "[null/aes-gcm]"]).await;

    let request = with(handset.register_request(600), "Via", "SIP/2.0/UDP 192.168.1.7:5060;branch=z9hG4bKnat;rport");
    let port = ims.network.bind("203.0.113.5:40000".parse().unwrap()).unwrap();
    port.send_to(request.to_bytes(), PCSCF.parse().unwrap());
    let why = says(&ims, Ims::IMSI, "nat_before_esp", &["NAT in front of", "--ipsec-nat-port"]).await;
    assert_eq!(why.attempts.last().unwrap().source.as_deref(), Some("UDP 203.0.113.5:40000"));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_named_while_it_lasts_and_after_it() {
    let ims = core(&[]).await;
    ims.cx.set_unreachable(true);
    ims.handset().ask(600).await.status_is(480);
    says(&ims, Ims::IMSI, "hss_away", &["the HSS was away"]).await;
    ims.cx.set_unreachable(false);

    ims.hss_store.set_available(false);
    says(&ims, Ims::IMSI, "store_away", &["the subscribers store is unavailable"]).await;
    ims.hss_store.set_available(true);

    ims.store.set_available(false);
    ims.handset().ask(600).await.status_is(503);
    says(&ims, Ims::IMSI, "store_away", &["the state store is unavailable"]).await;
    ims.store.set_available(true);
    says(&ims, Ims::IMSI, "store_away", &["the Redis for registration state was away"]).await;

    ims.kill("10.1.0.1:5090").await;
    ims.handset().ask(600).await.status_is(504);
    says(&ims, Ims::IMSI, "scscf_away", &["no S-CSCF took"]).await;
    ims.publish(|directory| directory.scscf.clear());
    ims.handset().ask(600).await.status_is(600);
    says(&ims, Ims::IMSI, "scscf_away", &[]).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_end_of_a_registration_says_who_ended_it() {
    let ims = core(DIRECT).await;
    let mut alice = ims.alice();
    alice.register(60).await.status_is(200);
    ims.advance(62).await;
    let why = says(&ims, "alice", "expired", &["is not registered", "expired"]).await;
    assert!(why.attempts.last().unwrap().ladder.is_empty());

    for (query, cause) in [("", "deregistered_by_operator"), ("?return=true", "deactivated")] {
        alice.register(600).await.status_is(200);
        ims.admin(&format!("POST registrations/alice/deregister{query}"), "").await;
        says(&ims, "alice", cause, &["an operator deregistered it"]).await;
    }

    let criterion = "{priority: 1, server: 'sip:10.9.0.1', default_handling: terminate}";
    ims.import(&format!("\n  - {{impi: erin, password: e, profiles: {{default: {{criteria: [{criterion}]}}}}}}")).await;
    let mut server = ims.peer(1);
    softphone(&ims, "erin", "e").register(600).await.status_is(200);
    server.answer(500).await;
    says(&ims, "erin", "deregistered_by_server", &["application server"]).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn attempts_at_two_p_cscfs_make_one_history_of_bounded_length_and_age() {
    let ims = core(&["--history-time=10m"]).await;
    ims.start_pcscf("192.0.2.2:5060", SPARE_PCSCF_CORE, None);
    let mut alice = ims.alice();
    for turn in 0..20 {
        let request = with(alice.phone.register(600), "User-Agent", &format!("{turn:02}{}", "é".repeat(100)));
        alice.send_to([PCSCF, "192.0.2.2:5060"][turn % 2], request).await.status_is(401);
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    let agents: Vec<_> = ask(&ims, "alice").await.attempts.into_iter().map(|it| it.user_agent.unwrap()).collect();
    assert_eq!(agents, (4..20).map(|turn| format!("{turn:02}{}", "é".repeat(47))).collect::<Vec<_>>());
    ims.advance(400).await;
    alice.ask(600).await.status_is(401);
    ims.advance(300).await;
    assert_eq!(ask(&ims, "alice").await.attempts.len(), 1);
    ims.advance(300).await;
    says(&ims, "alice", "never_seen", &[]).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_strangers_takes_256_records_and_leaves_a_subscriber_s_alone() {
    let ims = core(&["--overload-control=false"]).await;
    ims.handset_with(OTHER_KEY, 0).register(600).await.status_is(403);
    let mut stranger = softphone(&ims, "stranger", "s");
    for number in 0..600 {
        let request = with(stranger.phone.register(600), "To", &format!("<sip:{number}@home1.net>"));
        stranger.send(request).await.status_is(403);
    }
    says(&ims, Ims::IMSI, "mac_failure", &[]).await;
    assert_eq!(says(&ims, "599", "unknown_subscriber", &[]).await.attempts.len(), 1);
    assert!((200..=257).contains(&ims.histories().len()), "{}", ims.histories().len());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn with_no_history_outcomes_are_still_counted() {
    let ims = core(&["--history-time=0"]).await;
    softphone(&ims, "alice", "looking-glass").register(600).await.status_is(403);
    ims.advance(2).await;
    assert_eq!((ims.histories().len(), ims.metric("cause=\"wrong_password\"")), (0, 1));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn neither_an_old_contact_nor_a_needless_deregistration_hides_the_cause() {
    let ims = core(DIRECT).await;
    ims.alice().register(60).await.status_is(200);
    ims.alice_at("198.51.100.2:5062").register(600).await.status_is(200);
    ims.advance(62).await;
    assert_eq!(says(&ims, "alice", "registered", &[]).await.attempts.last().unwrap().cause, "expired");

    ims.alice_at("198.51.100.2:5064").register(0).await.status_is(481);
    says(&ims, "alice", "refused", &["is registered, but", "(No such contact is registered)"]).await;

    let mut ue = ims.handset_with(OTHER_KEY, 0);
    ue.ask(0).await.status_is(403);
    says(&ims, Ims::IMSI, "nothing_to_deregister", &[]).await;
    ue.register(600).await.status_is(403);
    ims.advance(40).await;
    ue.ask(0).await.status_is(403);
    says(&ims, Ims::IMSI, "mac_failure", &[]).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_answer_outside_ipsec_is_not_called_silence() {
    let ims = core(&["--ipsec"]).await;
    let mut handset = ims.protected_handset();
    let (_, answer) = handset.challenged(None, 600).await;
    handset.ue.send(answer).await.status_is(401);
    ims.advance(5).await;
    says(&ims, Ims::IMSI, "bad_credentials", &["outside IPsec"]).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn each_subscriber_has_its_own_quarter_of_a_second_and_a_drain_writes_the_rest() {
    let context = Context::simulated("test", 1);
    let store = Store::memory(&context, Options::named("state"));
    let recorder = Recorder::start(&context, &store, Duration::from_secs(60));
    let note = |impi: &str| {
        recorder.record(Cause::Registered, || {
            Some(HistoryEntry { impi: impi.into(), role: Role::Scscf.into(), ..HistoryEntry::default() })
        });
    };
    let stored = async |impi: &str| {
        ims_history::read(&store, &[impi.parse().unwrap()], context.clock.now()).await.unwrap().len()
    };

    note("early@ims.test");
    sleep(WRITE_DELAY / 2).await;
    ["early@ims.test", "late@ims.test"].into_iter().for_each(note);
    assert_eq!((stored("early@ims.test").await, stored("late@ims.test").await), (0, 0));
    sleep(WRITE_DELAY / 2).await;
    assert_eq!((stored("early@ims.test").await, stored("late@ims.test").await), (2, 0));
    sleep(WRITE_DELAY / 2).await;
    assert_eq!(stored("late@ims.test").await, 1);

    note("last@ims.test");
    assert!(context.shutdown.drain(Duration::ZERO, WRITE_DELAY / 2).await);
    assert_eq!(stored("last@ims.test").await, 1);
}
