//! The S-CSCF as the notifier of the reg event package.

use ims_sip::Request;
use ims_ue::Credentials;

use super::rig::*;

const ALICE: &str = "sip:alice@home1.net";
const TEAM: &str = "
  - private_identities: [{impi: desk, password: a}, {impi: mobile, password: b}]
    profiles: {default: {criteria: [{priority: 1, server: 'sip:as@10.9.0.2', all_of: [[{method: INVITE}]]}]}}
    implicit_sets: [{public_identities: ['sip:team@home1.net']}]";

fn at(contact: &str) -> impl Fn(Request) -> Request {
    move |request| with(request, "Contact", contact)
}

fn standing(notify: &Request) -> &str {
    lines(notify.headers(), "Subscription-State")[0]
}

/// Alice is registered at `sip:a` for 600 s, and a peer watches her.
async fn watched() -> (Ims, Ue, Peer) {
    let ims = Ims::planned(Plan { flags: DIRECT, pools: vec![pool(1, 2, &[])], ..Plan::default() }).await;
    let (mut alice, mut watcher) = (ims.alice(), ims.peer(1));
    alice.register_with(600, at("<sip:a>")).await.status_is(200);
    watcher.watch(ALICE).await;
    (ims, alice, watcher)
}

#[tokio::test(start_paused = true)]
async fn the_first_notify_has_every_usable_identity_with_the_contacts_parameters() {
    let ims = Ims::with_flags(DIRECT).await;
    let contact = "<sip:h?a=b&c=d>;q=0.5;note=\"<&>\";+sip.instance=\"<urn:uuid:1>\"";
    ims.handset()
        .register_with(600, |request| with(at(contact)(request), "To", "<tel:+15555550101>"))
        .await
        .status_is(200);
    let (ok, notify) = ims.peer(1).watch("sip:+15555550101@home1.net").await;

    assert_eq!(lines(ok.headers(), "Expires"), ["3761"]);
    assert_eq!((notify.from().tag(), notify.to().tag(), notify.call_id()), (ok.to().tag(), Some("w"), ok.call_id()));
    assert_eq!((standing(&notify), lines(notify.headers(), "Event")), ("active;expires=3761", vec!["reg"]));
    assert_eq!(
        reginfo(&notify),
        [
            "sip:+15555550101@home1.net active: sip:h?a=b&c=d active created 600",
            "tel:+15555550101 active: sip:h?a=b&c=d active registered 600"
        ]
    );
    let xml = std::str::from_utf8(notify.body()).unwrap();
    for part in [
        " version=\"0\" state=\"full\"",
        " q=\"0.5\"",
        "<unknown-param name=\"note\">&quot;&lt;&amp;&gt;&quot;</unknown-param>",
        "<unknown-param name=\"+sip.instance\">&quot;&lt;urn:uuid:1&gt;&quot;</unknown-param>",
        "<gr:pub-gruu uri=\"sip:+15555550101@home1.net;gr=urn:uuid:1\"/>",
    ] {
        assert!(xml.contains(part), "{xml}");
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn each_change_is_notified_and_the_last_ends_the_subscription() {
    let (ims, mut alice, mut watcher) = watched().await;
    alice.register_with(900, at("<sip:a>")).await.status_is(200);
    let refreshed = watcher.answer(200).await;
    assert_eq!(reginfo(&refreshed), [format!("{ALICE} active: sip:a active refreshed 900")]);
    assert!(refreshed.cseq().number == 2 && std::str::from_utf8(refreshed.body()).unwrap().contains(" version=\"1\" "));

    alice.register_with(60, at("<sip:b>")).await.status_is(200);
    assert_eq!(reginfo(&watcher.answer(200).await)[1], format!("{ALICE} active: sip:b active registered 60"));
    ims.advance(59).await;
    assert_eq!(reginfo(&watcher.answer(200).await)[1], format!("{ALICE} active: sip:b terminated expired"));

    alice.register_with(0, at("<sip:a>")).await.status_is(200);
    let last = watcher.answer(200).await;
    assert_eq!(reginfo(&last), [format!("{ALICE} terminated: sip:a terminated unregistered")]);
    assert_eq!(standing(&last), "terminated;reason=noresource");
    ims.assert_forgotten("alice").await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn only_the_user_their_pcscf_and_their_servers_may_watch() {
    let ims = Ims::planned(Plan { flags: DIRECT, subscribers: TEAM, ..Plan::default() }).await;
    let mut peer = ims.peer(1);
    let early = peer.subscription("sip:team@home1.net", "sip:team@home1.net");
    peer.send(early).await.status_is(480);
    ims.ue("desk", "team", Credentials::digest("a"), "198.51.100.5:5060").register(600).await.status_is(200);
    ims.handset().register(600).await.status_is(200);

    for (user, asserted, status) in [
        ("team", "sip:team@home1.net", 200),
        ("team", "sip:term@10.0.0.1:5070", 200),
        ("team", "sip:as@10.9.0.2", 200),
        ("team", "sip:%61s@10.9.0.2:5060", 200),
        ("team", ALICE, 403),
        ("team", "sip:term@10.0.0.2:5070", 403),
        ("team", "sip:other@10.9.0.2", 403),
        ("+15555550101", "sip:as@10.9.0.2", 403),
        ("+15555550101", "sip:001010000000001@home1.net", 403),
    ] {
        let subscribe = peer.subscription(&format!("sip:{user}@home1.net"), asserted);
        peer.send(subscribe).await.status_is(status);
        if status == 200 {
            peer.answer(200).await;
        }
    }
    peer.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_subscribe_that_cannot_be_served_is_told_why() {
    let ims = Ims::with_flags(&["--trusted-peers=10.9.0.1", "--max-watchers=1"]).await;
    ims.alice().register(600).await.status_is(200);
    let mut peer = ims.peer(1);
    peer.watch(ALICE).await;
    for (name, value, status) in [
        ("Event", "", 489),
        ("Accept", "text/plain", 406),
        ("Require", "eventlist", 420),
        ("Contact", "*", 400),
        ("To", "<sip:alice@home1.net>;tag=unknown", 481),
        ("Subject", "one too many", 403),
    ] {
        let subscribe = with(peer.subscription(ALICE, ALICE), name, value);
        peer.send(subscribe).await.status_is(status);
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn any_replica_refreshes_ends_and_expires_a_subscription() {
    let (ims, _alice, mut watcher) = watched().await;
    let (ended, _) = watcher.watch(ALICE).await;
    let (expiring, _) = watcher.watch(ALICE).await;
    ims.advance(1).await;
    ims.kill("10.1.0.1:5090").await;
    watcher.scscf = "10.1.0.2:5090";

    watcher.resubscribe(&ended, 2, 0).await.status_is(200);
    assert_eq!(standing(&watcher.answer(200).await), "terminated;reason=timeout");
    watcher.resubscribe(&ended, 3, 600).await.status_is(481);

    watcher.resubscribe(&expiring, 5, 20).await.status_is(200);
    assert_eq!(standing(&watcher.answer(200).await), "active;expires=20");
    watcher.resubscribe(&expiring, 4, 600).await.status_is(500);
    let last = watcher.answer(200).await;
    assert_eq!((standing(&last), last.call_id()), ("terminated;reason=timeout", expiring.call_id()));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_watcher_that_answers_481_or_nothing_is_dropped() {
    for is_silent in [false, true] {
        let (ims, mut alice, mut watcher) = watched().await;
        alice.register_with(600, at("<sip:a>")).await.status_is(200);
        if is_silent {
            watcher.ignore().await
        } else {
            watcher.answer(481).await
        };
        ims.advance(40).await;
        alice.register_with(600, at("<sip:a>")).await.status_is(200);
        watcher.assert_quiet().await;
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_notify_that_gets_503_is_sent_four_more_times_and_the_subscription_goes_on() {
    let (ims, mut alice, mut watcher) = watched().await;
    alice.register_with(600, at("<sip:a>")).await.status_is(200);
    let first = watcher.answer(503).await;
    for _ in 0..4 {
        let again = watcher.answer(503).await;
        assert_eq!((again.cseq().number, again.body()), (first.cseq().number, first.body()));
    }
    ims.advance(60).await;
    watcher.assert_quiet().await;
    alice.register_with(0, at("<sip:a>")).await.status_is(200);
    assert_eq!(standing(&watcher.answer(200).await), "terminated;reason=noresource");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_last_notify_says_why_even_if_it_was_due_to_an_earlier_change() {
    let (ims, mut alice, mut watcher) = watched().await;
    alice.register_with(600, at("<sip:a>")).await.status_is(200);
    // The next two changes wait behind this one.
    watcher.ignore().await;
    alice.register_with(600, at("<sip:a>")).await.status_is(200);
    alice.register_with(0, at("<sip:a>")).await.status_is(200);
    let last = watcher.answer(200).await;
    assert_eq!(standing(&last), "terminated;reason=noresource");
    assert_eq!(reginfo(&last), [format!("{ALICE} terminated: sip:a terminated unregistered")]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_notice_outlives_the_replica_that_stored_it() {
    let (ims, mut alice, mut watcher) = watched().await;
    alice.register_with(0, at("<sip:a>")).await.status_is(200);
    let lost = watcher.ignore().await;
    // A dead replica can write no more. The test's can, so the store is taken from it instead.
    ims.store.set_available(false);
    ims.kill(&format!("{}:5090", lost.top_via().host())).await;
    ims.advance(10).await;
    ims.store.set_available(true);
    let again = watcher.answer(200).await;
    assert_ne!(again.top_via().host(), lost.top_via().host());
    assert_eq!(reginfo(&again), reginfo(&lost));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_shared_identity_is_watched_whole_whoever_comes_and_goes() {
    let ims = Ims::planned(Plan { flags: DIRECT, subscribers: TEAM, ..Plan::default() }).await;
    let mut desk = ims.ue("desk", "team", Credentials::digest("a"), "198.51.100.5:5060");
    let mut mobile = ims.ue("mobile", "team", Credentials::digest("b"), "198.51.100.6:5060");
    let (mut server, mut own) = (ims.peer(2), ims.peer(3));
    desk.register_with(600, at("<sip:1@10.9.0.3:5060>")).await.status_is(200);
    server.watch("sip:team@home1.net").await;
    own.watch("sip:team@home1.net").await;

    mobile.register_with(600, at("<sip:mobile>")).await.status_is(200);
    assert_eq!((reginfo(&server.answer(200).await).len(), reginfo(&own.answer(200).await).len()), (2, 2));
    desk.register_with(0, at("<sip:1@10.9.0.3:5060>")).await.status_is(200);
    assert_eq!(standing(&own.answer(200).await), "terminated;reason=noresource");
    assert!(standing(&server.answer(200).await).starts_with("active"));
    mobile.register_with(0, at("<sip:mobile>")).await.status_is(200);
    assert_eq!(
        reginfo(&server.answer(200).await),
        ["sip:team@home1.net terminated: sip:mobile terminated unregistered"]
    );
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn reauthentication_shortens_and_then_keeps_only_a_phone_that_comes_back() {
    let (ims, mut alice, mut watcher) = watched().await;
    ims.admin("POST registrations/alice/reauthenticate", "").await;
    assert_eq!(reginfo(&watcher.answer(200).await), [format!("{ALICE} active: sip:a active shortened 60")]);
    alice.ask(600).await.status_is(401);
    alice.register_with(600, at("<sip:a>")).await.status_is(200);
    watcher.answer(200).await;
    ims.advance(120).await;
    assert!(ims.is_registered("alice").await);

    ims.admin("POST registrations/alice/reauthenticate", "").await;
    watcher.answer(200).await;
    ims.advance(55).await;
    assert_eq!(reginfo(&watcher.answer(200).await), [format!("{ALICE} terminated: sip:a terminated expired")]);
    assert!(!ims.is_registered("alice").await);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_deregistration_by_the_network_says_whether_to_come_back() {
    for (call, event) in [
        ("POST registrations/alice/deregister", "rejected"),
        ("POST registrations/alice/deregister?return=true", "deactivated"),
        ("DELETE subscribers/alice", "rejected"),
    ] {
        let (ims, _alice, mut watcher) = watched().await;
        ims.admin(call, "").await;
        assert_eq!(reginfo(&watcher.answer(200).await), [format!("{ALICE} terminated: sip:a terminated {event}")]);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_changed_profile_is_notified_even_if_the_default_identity_changes() {
    let (ims, mut alice, mut watcher) = watched().await;
    let identities = |list| format!("\n  - {{impi: alice, impu: [{list}], password: wonderland}}");
    ims.import(&identities("'sip:new@home1.net', 'sip:alice@home1.net'")).await;
    let grown = reginfo(&watcher.answer(200).await);
    assert!(grown.len() == 2 && grown[0].starts_with("sip:new@home1.net active: sip:a active created"), "{grown:?}");

    ims.import(&identities("'sip:alice@home1.net'")).await;
    assert_eq!(reginfo(&watcher.answer(200).await)[1], "sip:new@home1.net terminated: sip:a terminated rejected");
    alice.register_with(0, at("<sip:a>")).await.status_is(200);
    assert_eq!(standing(&watcher.answer(200).await), "terminated;reason=noresource");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn state_too_large_for_a_message_is_sent_in_part_with_what_has_ended_first() {
    let ims = Ims::with_flags(DIRECT).await;
    ims.import("\n  - {impi: alice, impu: ['sip:alice@home1.net', 'sip:al@home1.net'], password: wonderland}").await;
    let (mut ue, mut watcher) = (ims.alice(), ims.peer(1));
    let long = |number| format!("<sip:{}@h{number}>", "x".repeat(3000));
    for number in 0..10 {
        ue.register_with(600, at(&long(number))).await.status_is(200);
    }
    watcher.watch(ALICE).await;
    ue.register_with(0, at(&long(9))).await.status_is(200);
    let notify = watcher.answer(200).await;
    assert!(std::str::from_utf8(notify.body()).unwrap().contains(" state=\"partial\""));
    assert!(reginfo(&notify)[0].ends_with("@h9 terminated unregistered") && notify.to_bytes().len() < 60_000);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_subscription_from_a_gruu_ends_with_its_contact() {
    let (ims, mut alice, mut other) = watched().await;
    let device = "<sip:b>;+sip.instance=\"<urn:uuid:1>\"";
    alice.register_with(600, at(device)).await.status_is(200);
    other.answer(481).await;
    let mut phone = ims.peer(2);
    let subscribe = with(phone.subscription(ALICE, ALICE), "Contact", "<sip:alice@home1.net;gr=urn:uuid:1>");
    phone.send(with(subscribe, "Record-Route", "<sip:10.9.0.2;lr>")).await.status_is(200);
    phone.answer(200).await;
    alice.register_with(0, at(device)).await.status_is(200);
    assert_eq!(standing(&phone.answer(200).await), "terminated;reason=noresource");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_changes_is_merged_and_its_end_is_not_lost() {
    let (ims, mut alice, mut watcher) = watched().await;
    for expires in [600; 20].into_iter().chain([0]) {
        alice.register_with(expires, at("<sip:a>")).await.status_is(200);
    }
    assert!(standing(&watcher.answer(200).await).starts_with("active"));
    assert_eq!(standing(&watcher.answer(200).await), "terminated;reason=noresource");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_refresh_finds_its_subscription_though_letters_of_our_contact_are_escaped() {
    let ims = Ims::with_flags(DIRECT).await;
    let mut watcher = ims.peer(1);
    ims.alice().register(600).await.status_is(200);
    let (mut ok, _) = watcher.watch(ALICE).await;
    let escaped = lines(ok.headers(), "Contact")[0].replace("reg.c2", "%72eg.%632");
    assert!(escaped.contains('%'));
    ok.headers_mut().set(ims_sip::HeaderName::CONTACT, escaped);
    watcher.resubscribe(&ok, 2, 600).await.status_is(200);
    ims.finish().await;
}
