//! The I-CSCF: finding the S-CSCF for a call or message, from a trusted peer or a trunk (TS 24.229 §5.3.2).

use ims_sip::{HeaderName, Method, Request, Response, Status};

use super::rig::*;
use super::selection::stand_in;

const FLAGS: &[&str] =
    &["--trusted-peers=10.9.0.1", "--trunk-peers=10.9.0.2", "--country-code=1", "--watch-registrations=false"];

const SERVICES: &str = "
  - impu: ['sip:bridge@home1.net', 'sip:conf-![0-9]+!@home1.net', 'tel:+15555550199', 'sip:123@home1.net']
    profiles: {default: {criteria: [{priority: 1, server: 'sip:10.9.0.1:5060'}]}}
  - impu: sip:video@home1.net
    capabilities: {mandatory: [2]}
    profiles: {default: {criteria: [{priority: 1, server: 'sip:10.9.0.1:5060'}]}}
  - impu: sip:hologram@home1.net
    capabilities: {mandatory: [3]}
    profiles: {default: {criteria: [{priority: 1, server: 'sip:10.9.0.1:5060'}]}}";

const INTERNAL: [&str; 5] =
    ["P-Charging-Function-Addresses", "P-Profile-Key", "P-Served-User", "P-User-Database", "tracestate"];

/// A core with these pools, a server and a trunk. Both send to the I-CSCF.
async fn core(pools: Vec<ims_runtime::directory::Pool>) -> (Ims, Peer, Peer) {
    let ims = Ims::planned(Plan { flags: FLAGS, pools, subscribers: SERVICES, ..Plan::default() }).await;
    let [mut server, mut trunk] = [1, 2].map(|number| ims.peer(number));
    (server.scscf, trunk.scscf) = (ICSCF, ICSCF);
    (ims, server, trunk)
}

/// An S-CSCF that accepts everything, and says more than a trunk may hear.
fn accept_all(request: &Request) -> Response {
    let mut ok = request.response(Status::OK).with_header(HeaderName::new("P-Access-Network-Info"), "IEEE-802.11");
    INTERNAL.into_iter().for_each(|name| ok.headers_mut().append(HeaderName::new(name), "<sip:inner>"));
    ok
}

/// Sends a request that the first pool accepts, and returns it as it arrived there.
async fn arrival(ims: &Ims, sender: &Peer, request: Request) -> Request {
    outcome(sender, request).await.status_is(200);
    ims.requests_to("10.1.0.1").pop().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_request_goes_to_the_assigned_pool_for_the_identity_that_the_hss_knows() {
    let (ims, server, _) = core(vec![pool(1, 1, &[])]).await;
    ims.bob().register(600).await.status_is(200);
    stand_in(&ims, "10.1.0.1:5090", accept_all).await;
    let bob = "sip:+15555550102@home1.net";
    for (dialled, target, queries) in [
        (bob, bob, 1),
        ("sip:+15555550102@home1.net;gr=urn:uuid:1", "sip:+15555550102@home1.net;gr=urn:uuid:1", 1),
        ("tel:+1-555-555-0102", bob, 2),
        ("tel:5555550102;phone-context=home1.net", bob, 2),
        ("sip:+15555550102@other.example;user=phone", "sip:+15555550102@home1.net;user=phone", 2),
        ("sip:+15555550102@10.0.1.1:5080;transport=udp", bob, 1),
        ("sip:conf-17@home1.net", "sip:conf-17@home1.net", 1),
        ("sip:+15555550199@home1.net;user=phone", "tel:+15555550199", 1),
        ("tel:123;phone-context=home1.net", "sip:123@home1.net", 1),
    ] {
        ims.cx.take();
        let arrived = arrival(&ims, &server, server.request(Method::Message, dialled)).await;
        assert_eq!((arrived.uri().as_str(), arrived.to().uri().as_str()), (target, dialled));
        assert_eq!(lines(arrived.headers(), "Route"), ["<sip:scscf1.home1.net;lr>"]);
        assert_eq!(ims.cx.take(), vec!["LIR"; queries], "{dialled}");
    }
    let invite = arrival(&ims, &server, server.request(Method::Invite, bob)).await;
    assert!(!invite.headers().contains(HeaderName::RECORD_ROUTE), "{invite}");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_temporary_gruu_is_located_by_its_owner_and_stays_the_target() {
    let (ims, server, _) = core(vec![pool(1, 1, &[])]).await;
    let instance = "<sip:alice@198.51.100.2>;+sip.instance=\"<urn:uuid:00000000-0000-1000-8000-000000000001>\"";
    let edit = |request| with(with(request, "Contact", instance), "Supported", "path, gruu");
    let ok = ims.alice().register_with(600, edit).await.status_is(200);
    let contact = ok.contacts().next().unwrap().address().unwrap();
    let gruu = contact.params().get("temp-gruu").unwrap().trim_matches('"');
    stand_in(&ims, "10.1.0.1:5090", accept_all).await;

    assert_eq!(arrival(&ims, &server, server.request(Method::Message, gruu)).await.uri().as_str(), gruu);
    let altered = gruu.replace("tgruu.", "tgruu.AAAA");
    outcome(&server, server.request(Method::Message, &altered)).await.status_is(404);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_unknown_identity_is_404_and_an_unregistered_one_480() {
    let (ims, server, trunk) = core(vec![pool(1, 1, &[])]).await;
    for sender in [&server, &trunk] {
        for (uri, status) in [
            ("sip:nobody@home1.net", 404),
            ("sip:conf-x@home1.net", 404),
            ("tel:+442079460001", 404),
            ("sip:alice@other.example", 404),
            ("sip:alice@home1.net", 480),
            ("tel:+15555550101", 480),
            ("sip:hologram@home1.net", 480),
        ] {
            outcome(sender, sender.request(Method::Invite, uri)).await.status_is(status);
        }
    }
    assert!(ims.requests_to("10.1.").is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn services_for_the_unregistered_get_a_capable_pool_and_always_the_same() {
    let (ims, server, _) = core(vec![pool(1, 1, &[1]), pool(2, 1, &[2]), pool(3, 1, &[2])]).await;
    for replica in ["10.1.0.1:5090", "10.2.0.1:5090", "10.3.0.1:5090"] {
        stand_in(&ims, replica, accept_all).await;
    }
    for _ in 0..12 {
        outcome(&server, server.request(Method::Message, "sip:video@home1.net")).await.status_is(200);
    }
    let sent = ["10.1.", "10.2.", "10.3."].map(|pool| ims.requests_to(pool).len());
    assert!([[0, 12, 0], [0, 0, 12]].contains(&sent), "{sent:?}");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_trunk_reaches_the_server_of_a_wildcarded_service_identity() {
    let (ims, mut server, trunk) = core(vec![pool(1, 1, &[])]).await;
    let arrived = deliver(&trunk, trunk.request(Method::Message, "sip:conf-17@home1.net"), &mut server).await;
    assert_eq!(arrived.uri().as_str(), "sip:conf-17@home1.net");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_server_originates_at_the_pool_of_the_served_user() {
    let (ims, server, _) = core(vec![pool(1, 1, &[])]).await;
    stand_in(&ims, "10.1.0.1:5090", accept_all).await;
    let call = || with(server.request(Method::Message, "tel:+442079460001"), "Route", "<sip:10.0.1.1:5080;lr;orig>");
    let asserting = |identity| with(call(), "P-Asserted-Identity", identity);

    let arrived = arrival(&ims, &server, asserting("<sip:alice@home1.net>")).await;
    assert_eq!(lines(arrived.headers(), "Route"), ["<sip:scscf1.home1.net;lr;orig>"]);
    assert_eq!(arrived.uri().as_str(), "tel:+442079460001");

    let served = with(asserting("<sip:nobody@home1.net>"), "P-Served-User", "<tel:+15555550102>;sescase=orig");
    let arrived = arrival(&ims, &server, served).await;
    assert_eq!(lines(arrived.headers(), "P-Served-User"), ["<sip:+15555550102@home1.net>;sescase=orig"]);
    let arrived = arrival(&ims, &server, asserting("<sip:nobody@home1.net>, <tel:+15555550101>")).await;
    assert_eq!(lines(arrived.headers(), "P-Served-User"), ["<tel:+15555550101>"]);

    outcome(&server, asserting("<sip:nobody@home1.net>")).await.status_is(404);
    outcome(&server, call()).await.status_is(403);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_trunk_is_believed_about_the_caller_alone_and_is_told_nothing_internal() {
    let (ims, _, trunk) = core(vec![pool(1, 1, &[])]).await;
    stand_in(&ims, "10.1.0.1:5090", accept_all).await;
    let mut call = trunk.request(Method::Message, "sip:5555550199@203.0.113.1");
    for name in INTERNAL.into_iter().chain(["P-Asserted-Identity", "P-Asserted-Service"]) {
        call = with(call, name, "<tel:+442079460000>");
    }
    let ok = outcome(&trunk, with(call, "Route", "<sip:10.0.1.1:5080;lr>, <sip:orig@scscf1.home1.net;lr>")).await;
    let (ok, arrived) = (ok.status_is(200), ims.requests_to("10.1.0.1").pop().unwrap());
    assert_eq!(arrived.uri().as_str(), "tel:+15555550199");
    assert_eq!(lines(arrived.headers(), "Route"), ["<sip:scscf1.home1.net;lr>"]);
    assert_eq!(lines(arrived.headers(), "P-Asserted-Identity"), ["<tel:+442079460000>"]);
    assert!(lines(arrived.headers(), "P-Charging-Vector")[0].starts_with("icid-value="));
    for name in INTERNAL.into_iter().chain(["P-Asserted-Service", "P-Access-Network-Info"]) {
        assert!(lines(arrived.headers(), name).is_empty() && lines(ok.headers(), name).is_empty(), "{name}");
    }

    let charged = with(trunk.request(Method::Message, "tel:+15555550199"), "P-Charging-Vector", "icid-value=theirs");
    assert_eq!(lines(arrival(&ims, &trunk, charged).await.headers(), "P-Charging-Vector"), ["icid-value=theirs"]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_trunk_cannot_register_watch_originate_or_route_and_a_stranger_cannot_call() {
    let (ims, _, mut trunk) = core(vec![pool(1, 1, &[])]).await;
    let alice = "sip:alice@home1.net";
    let subscribe = trunk.subscription(alice, alice);
    let as_alice =
        with(trunk.request(Method::Invite, "tel:+442079460001"), "P-Asserted-Identity", &format!("<{alice}>"));
    let in_dialog = with(trunk.request(Method::Bye, alice), "To", "<sip:alice@home1.net>;tag=made-up");
    for request in [
        trunk.request(Method::Register, "sip:home1.net"),
        subscribe,
        with(as_alice, "Route", "<sip:10.0.1.1:5080;lr;orig>"),
        with(in_dialog, "Route", "<sip:10.0.1.1:5080;lr>, <sip:scscf1.home1.net;lr>"),
    ] {
        outcome(&trunk, request).await.status_is(403);
    }
    let outward = with(trunk.request(Method::Message, "sip:x@10.9.0.1"), "Route", "<sip:term@icscf.home1.net;lr>");
    outcome(&trunk, outward).await.status_is(404);
    outcome(&trunk, trunk.request(Method::Options, "sip:10.0.1.1:5080")).await.status_is(200);

    let mut stranger = ims.peer(3);
    stranger.scscf = ICSCF;
    outcome(&stranger, stranger.request(Method::Invite, "sip:bridge@home1.net")).await.status_is(403);
    assert!(ims.requests_to("10.1.").is_empty() && ims.requests_to("10.9.0.1").is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_trusted_peers_request_within_a_dialog_goes_to_the_pool_that_it_names_or_nowhere() {
    let (ims, server, _) = core(vec![pool(1, 1, &[])]).await;
    stand_in(&ims, "10.1.0.1:5090", accept_all).await;
    let bye = |next: &str| {
        let bye = with(server.request(Method::Bye, "sip:alice@198.51.100.2"), "To", "<sip:alice@home1.net>;tag=a");
        with(bye, "Route", &format!("<sip:10.0.1.1:5080;lr>, {next}"))
    };
    let hop = "<sip:dlg.x@pool.example;lr;pool=scscf1.home1.net>";
    assert_eq!(lines(arrival(&ims, &server, bye(hop)).await.headers(), "Route"), [hop]);
    outcome(&server, bye("<sip:10.9.0.2;lr>")).await.status_is(481);
    assert!(ims.cx.take().is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn without_the_hss_a_request_goes_to_a_pool_as_it_came() {
    let (ims, server, trunk) = core(vec![pool(1, 1, &[])]).await;
    stand_in(&ims, "10.1.0.1:5090", accept_all).await;
    ims.cx.set_unreachable(true);
    let national = "tel:5555550102;phone-context=home1.net";
    // Only the I-CSCF knows that the address which a trunk has written is ours.
    for (sender, dialled, target) in
        [(&server, national, national), (&trunk, "sip:5555550102@203.0.113.1", "sip:5555550102@home1.net")]
    {
        let arrived = arrival(&ims, sender, sender.request(Method::Message, dialled)).await;
        assert_eq!(arrived.uri().as_str(), target);
        assert_eq!(lines(arrived.headers(), "Route"), ["<sip:scscf1.home1.net;lr;unlocated=0>"]);
        assert_eq!(ims.cx.take(), ["LIR"]);
    }
    let request = with(server.request(Method::Message, national), "Route", "<sip:10.0.1.1:5080;lr;orig>");
    let arrived = arrival(&ims, &server, with(request, "P-Asserted-Identity", "<sip:alice@home1.net>")).await;
    assert_eq!(lines(arrived.headers(), "Route"), ["<sip:scscf1.home1.net;lr;orig;unlocated=0>"]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn without_the_hss_a_pool_that_is_dead_or_unavailable_is_followed_by_the_next() {
    let (ims, mut server, _) = core(vec![pool(1, 1, &[]), pool(2, 1, &[]), pool(3, 1, &[])]).await;
    stand_in(&ims, "10.1.0.1:5090", accept_all).await;
    stand_in(&ims, "10.2.0.1:5090", |request| request.response(Status::SERVICE_UNAVAILABLE)).await;
    ims.kill("10.3.0.1:5090").await;
    ims.cx.set_unreachable(true);
    for _ in 0..20 {
        for request in [server.subscription(ALICE, ALICE), server.request(Method::Message, ALICE)] {
            outcome(&server, request).await.status_is(200);
        }
    }
    for pool in ["10.2.", "10.3."] {
        assert!(ims.requests_to(pool).iter().any(|request| request.method() != Method::Options), "{pool}");
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn without_the_hss_a_request_that_is_handed_back_goes_to_each_pool_once() {
    let (ims, mut server, _) = core(vec![pool(1, 1, &[]), pool(2, 1, &[])]).await;
    for replica in ["10.1.0.1:5090", "10.2.0.1:5090"] {
        stand_in(&ims, replica, accept_all).await;
    }
    ims.cx.set_unreachable(true);
    for mut request in [server.subscription(ALICE, ALICE), server.request(Method::Message, ALICE)] {
        let mut pools = Vec::new();
        for _ in 0..2 {
            outcome(&server, request.clone()).await.status_is(200);
            let arrived = ["10.1.", "10.2."].map(|pool| ims.requests_to(pool)).concat();
            let arrived = arrived.iter().filter(|it| it.call_id() == request.call_id());
            let mut routes = arrived.map(|it| lines(it.headers(), "Route")[0].to_owned());
            let route = routes.find(|route| route.ends_with(&format!(";unlocated={}>", pools.len()))).unwrap();
            pools.push(route.split(';').next().unwrap().to_owned());
            request = with(request, "Route", &route);
        }
        assert_ne!(pools[0], pools[1]);
        let refusal = outcome(&server, request).await.status_is(480);
        assert!(lines(refusal.headers(), "Warning")[0].contains("HSS"), "{refusal}");
        assert!(refusal.headers().contains(HeaderName::RETRY_AFTER));
    }
    ims.finish().await;
}
