//! Calls through chains of application servers.

use ims_sip::{HeaderName, Method, Request, ServerTransaction, Uri, proxy};
use ims_ue::Credentials;

use super::rig::*;

const ERIN: &str = "sip:erin@home1.net";

/// Erin has these criteria, each of which is a server's number, a session case, and further fields.
async fn erin_with(criteria: &[(u8, &str, &str)]) -> (Ims, Ue) {
    let ims = Ims::planned(Plan { flags: DIRECT, pools: vec![pool(1, 2, &[])], ..Plan::default() }).await;
    let written = criteria.iter().enumerate().map(|(priority, (server, case, fields))| {
        let triggers = format!("[{{session_case: {case}}}], [{{method: REGISTER, negated: true}}]");
        format!("{{priority: {priority}, server: 'sip:10.9.0.{server}', all_of: [{triggers}], {fields}}}")
    });
    let criteria = written.collect::<Vec<_>>().join(", ");
    ims.import(&format!("\n  - {{impi: erin, password: e, profiles: {{default: {{criteria: [{criteria}]}}}}}}")).await;
    let erin = ims.ue("erin", "erin", Credentials::digest("e"), "198.51.100.9:5060");
    (ims, erin)
}

fn sent_back(transaction: &ServerTransaction) -> Request {
    let mut copy = proxy::forward(transaction.request());
    copy.headers_mut().remove_first_element(HeaderName::ROUTE);
    copy
}

/// Sends the next request back after `edit`, and its final response on. Returns its P-Served-User.
async fn pass(server: &mut Peer, edit: impl FnOnce(&mut Request)) -> String {
    let transaction = server.next().await;
    let served = lines(transaction.request().headers(), "P-Served-User").concat();
    let mut copy = sent_back(&transaction);
    edit(&mut copy);
    let mut sent = server.start(copy);
    tokio::spawn(async move {
        let response = sent.final_response().await.unwrap();
        transaction.respond(proxy::relay(transaction.request(), response));
    });
    served
}

#[tokio::test(start_paused = true)]
async fn servers_are_visited_in_order_each_for_its_session_case() {
    let (ims, mut erin) =
        erin_with(&[(2, "originating", ""), (3, "terminating_registered", ""), (1, "originating", "")]).await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    let [mut one, mut two, mut three] = [1, 2, 3].map(|number| ims.peer(number));
    erin.register(600).await.status_is(200);

    let call = erin.start(erin.request(Method::Invite, BOB));
    for server in [&mut two, &mut one] {
        assert_eq!(pass(server, |_| ()).await, "<sip:erin@home1.net>;sescase=orig;regstate=reg");
    }
    let (_, mut called) = accept(&erin, call, &mut bob).await;
    deliver(&bob, called.request(Method::Bye), &mut erin).await;
    assert!(lines(ims.requests_to(ICSCF).last().unwrap().headers(), "P-Served-User").is_empty());

    let call = alice.start(alice.request(Method::Invite, ERIN));
    assert_eq!(pass(&mut three, |_| ()).await, "<sip:erin@home1.net>;sescase=term;regstate=reg");
    let (mut calling, _) = accept(&alice, call, &mut erin).await;
    deliver(&alice, calling.request(Method::Bye), &mut erin).await;
    one.assert_quiet().await;
    alice.assert_quiet().await;
    assert_eq!(ims.stored("calls"), 0);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_chain_is_resumed_by_another_replica() {
    let (ims, mut erin) = erin_with(&[(1, "originating", ""), (2, "originating", "")]).await;
    let ((_, mut bob), mut one, mut two) = (ims.alice_and_bob().await, ims.peer(1), ims.peer(2));
    erin.register(600).await.status_is(200);
    let call = erin.start(erin.request(Method::Invite, BOB));
    let to_other_replica = |request: &mut Request| {
        let route = lines(request.headers(), "Route").concat();
        assert!(route.starts_with("<sip:isc.") && route.ends_with(":5090;lr>"), "{route}");
        let (from, to) =
            if route.contains("@10.1.0.1") { ("@10.1.0.1", "@10.1.0.2") } else { ("@10.1.0.2", "@10.1.0.1") };
        request.headers_mut().set(HeaderName::ROUTE, route.replace(from, to));
    };
    pass(&mut one, to_other_replica).await;
    pass(&mut two, to_other_replica).await;
    accept(&erin, call, &mut bob).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn default_handling_decides_what_follows_a_failed_server() {
    for (handling, answer, caller_gets) in [
        ("continue", Some(500), 200),
        ("continue", Some(408), 200),
        ("continue", None, 200),
        ("continue", Some(403), 403),
        ("terminate", Some(502), 502),
        ("terminate", None, 504),
    ] {
        let (ims, mut erin) = erin_with(&[(1, "originating", &format!("default_handling: {handling}"))]).await;
        let ((_, mut bob), mut server) = (ims.alice_and_bob().await, ims.peer(1));
        erin.register(600).await.status_is(200);
        let mut sent = erin.start(erin.request(Method::Message, BOB));
        let offered = server.next().await;
        answer.into_iter().for_each(|status| drop(server.reply(&offered, status)));
        if caller_gets == 200 {
            let message = bob.next().await;
            bob.reply(&message, 200);
        }
        sent.final_response().await.unwrap().status_is(caller_gets);
        if answer.is_none() {
            outcome(&server, sent_back(&offered)).await.status_is(481);
        }
        bob.assert_quiet().await;
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_or_failing_callee_is_not_held_against_the_server() {
    let (ims, mut erin) = erin_with(&[(1, "originating", "")]).await;
    let ((_, mut bob), mut server) = (ims.alice_and_bob().await, ims.peer(1));
    erin.register(600).await.status_is(200);
    for (method, delay) in [(Method::Message, 5), (Method::Message, 0), (Method::Invite, 0)] {
        let mut sent = erin.start(erin.request(method, BOB));
        pass(&mut server, |_| ()).await;
        let arrived = bob.next().await;
        ims.advance(delay).await;
        bob.reply(&arrived, 501);
        sent.final_response().await.unwrap().status_is(501);
        bob.assert_quiet().await;
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_unregistered_user_has_services_both_ways() {
    let (ims, _) = erin_with(&[(1, "terminating_unregistered", ""), (2, "originating_unregistered", "")]).await;
    let ((mut alice, mut bob), mut voicemail, mut two) = (ims.alice_and_bob().await, ims.peer(1), ims.peer(2));
    let (_, mut called) = connect(&mut alice, ERIN, &mut voicemail).await;
    let invite = ims.requests_to("10.9.0.1").remove(0);
    assert_eq!(lines(invite.headers(), "P-Served-User"), ["<sip:erin@home1.net>;sescase=term;regstate=unreg"]);
    deliver(&voicemail, called.request(Method::Bye), &mut alice).await;

    let mut call = alice.start(alice.request(Method::Invite, ERIN));
    pass(&mut voicemail, |_| ()).await;
    call.final_response().await.unwrap().status_is(480);

    let message = with(voicemail.request(Method::Message, BOB), "Route", "<sip:10.1.0.2:5090;lr;orig>");
    let mut sent = voicemail.start(with(message, "P-Asserted-Identity", &format!("<{ERIN}>")));
    assert_eq!(pass(&mut two, |_| ()).await, "<sip:erin@home1.net>;sescase=orig;regstate=unreg");
    let arrived = bob.next().await;
    bob.reply(&arrived, 200);
    sent.final_response().await.unwrap().status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_diverted_call_skips_the_terminating_servers_and_visits_those_for_diversion() {
    let criteria = [(3, "originating_cdiv", ""), (1, "terminating_registered", ""), (2, "terminating_registered", "")];
    let (ims, mut erin) = erin_with(&criteria).await;
    let (alice, mut bob) = ims.alice_and_bob().await;
    let [mut one, mut two, mut three] = [1, 2, 3].map(|number| ims.peer(number));
    erin.register(600).await.status_is(200);
    let call = alice.start(alice.request(Method::Invite, ERIN));
    pass(&mut one, |request| request.set_uri(Uri::parse(BOB).unwrap())).await;
    assert_eq!(pass(&mut three, |_| ()).await, "<sip:erin@home1.net>;orig-cdiv;regstate=reg");
    accept(&alice, call, &mut bob).await;
    two.assert_quiet().await;
    erin.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_return_route_that_we_did_not_give_is_refused() {
    let ims = Ims::with_flags(DIRECT).await;
    let ((_, mut bob), server) = (ims.alice_and_bob().await, ims.peer(1));
    for user in ["isc.AAAA", "dlg.AAAA"] {
        let request = with(server.request(Method::Message, BOB), "Route", &format!("<sip:{user}@scscf1.home1.net;lr>"));
        outcome(&server, request).await.status_is(403);
    }
    bob.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_preferred_service_is_asserted_before_criteria_are_matched() {
    const MMTEL: &str = "urn:urn-7:3gpp-service.ims.icsi.mmtel";
    let ims = Ims::with_flags(DIRECT).await;
    let criterion = |server: u8, name: &str| {
        let trigger = format!("{{header: {name}, content: 'icsi.mmtel'}}");
        format!("{{priority: {server}, server: 'sip:10.9.0.{server}', all_of: [[{trigger}]]}}")
    };
    let criteria = [criterion(1, "P-Asserted-Service"), criterion(2, "P-Preferred-Service")].join(", ");
    ims.import(&format!("\n  - {{impi: erin, password: e, profiles: {{default: {{criteria: [{criteria}]}}}}}}")).await;
    let mut erin = ims.ue("erin", "erin", Credentials::digest("e"), "198.51.100.9:5060");
    let ((_, mut bob), mut one, mut two) = (ims.alice_and_bob().await, ims.peer(1), ims.peer(2));
    erin.register(600).await.status_is(200);

    let call = erin.start(with(erin.request(Method::Invite, BOB), "P-Preferred-Service", MMTEL));
    for server in [&mut one, &mut two] {
        let check = |request: &mut Request| {
            assert_eq!(lines(request.headers(), "P-Asserted-Service"), [MMTEL]);
            assert!(lines(request.headers(), "P-Preferred-Service").is_empty());
        };
        pass(server, check).await;
    }
    accept(&erin, call, &mut bob).await;

    for (name, value) in [("P-Asserted-Service", MMTEL), ("P-Preferred-Service", "icsi.mmtel <or so>")] {
        let arrived = deliver(&erin, with(erin.request(Method::Message, BOB), name, value), &mut bob).await;
        assert!(lines(arrived.headers(), "P-Asserted-Service").is_empty(), "{name}");
    }
    one.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_conference_is_reached_at_the_uri_of_a_trusted_server_and_nowhere_else() {
    let ims = Ims::with_flags(&["--trusted-peers=10.9.0.0/30,10.1.0.0/16", "--trunk=+44=sip:10.9.0.2"]).await;
    let (mut alice, _) = ims.alice_and_bob().await;
    let [mut focus, mut trunk, mut stranger] = [1, 2, 77].map(|number| ims.peer(number));
    let (mut near, _) = connect(&mut alice, "sip:conf-17@10.9.0.1;isfocus", &mut focus).await;
    assert_eq!(ims.requests_to("10.9.0.1")[0].uri().as_str(), "sip:conf-17@10.9.0.1;isfocus");
    deliver(&alice, near.request(Method::Bye), &mut focus).await;
    deliver(&alice, with(alice.request(Method::Subscribe, "sip:17@10.9.0.1"), "Event", "conference"), &mut focus).await;

    for uri in ["sip:conf@10.9.0.77", "sip:conf@10.9.0.2", "sip:+19005550100@10.9.0.2", "sip:conf@10.1.0.1:5090"] {
        outcome(&alice, alice.request(Method::Invite, uri)).await.status_is(404);
    }
    trunk.assert_quiet().await;
    stranger.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_server_in_the_callers_criteria_hosts_conferences_though_it_is_a_trunk_too() {
    let ims = Ims::with_flags(&["--trusted-peers=10.9.0.1", "--trunk=+44=sip:10.9.0.1"]).await;
    let criteria = "[{priority: 1, server: 'sip:10.9.0.1', all_of: [[{method: PUBLISH}]]}]";
    ims.import(&format!("\n  - {{impi: erin, password: e, profiles: {{default: {{criteria: {criteria}}}}}}}")).await;
    let (mut erin, mut server) = (ims.ue("erin", "erin", Credentials::digest("e"), "198.51.100.9:5060"), ims.peer(1));
    erin.register(600).await.status_is(200);
    connect(&mut erin, "sip:conf-17@10.9.0.1:5060", &mut server).await;
    outcome(&erin, erin.request(Method::Invite, "sip:+19005550100@10.9.0.1")).await.status_is(404);
    ims.finish().await;
}
