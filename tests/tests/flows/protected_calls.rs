//! Calls and messages inside IPsec.

use std::time::Duration;

use ims_sip::{Method, Request, Transport};
use tokio::time::{Instant, sleep};

use super::asserting::{TO_BOB, registered};
use super::rig::handset::{Handset, Set};
use super::rig::*;
use super::sec_agree::IPSEC;

const TO_HANDSET: &str = "sip:+15555550101@home1.net";

/// Sends a request to the handset, and checks which set it comes over.
async fn deliver_over(set: &Set, sender: &Ue, request: Request, handset: &mut Handset) -> Request {
    let mut sent = sender.start(request);
    let (channel, arrived) = handset.receive().await;
    sent.final_response().await.unwrap().status_is(200);
    assert_eq!(channel, set.channel);
    arrived
}

async fn deliver_from(handset: &Handset, set: &Set, request: Request, receiver: &mut Ue) -> Request {
    let accepting = async {
        let arrived = receiver.next().await;
        receiver.reply(&arrived, 200);
        arrived.request().clone()
    };
    let (response, arrived) = tokio::join!(handset.send(set, request), accepting);
    response.status_is(200);
    arrived
}

/// Returns the caller's end and the handset's.
async fn call(caller: &Ue, handset: &mut Handset) -> (Leg, Leg) {
    let mut call = caller.start(caller.request(Method::Invite, TO_HANDSET));
    let (response, called) =
        tokio::join!(call.final_response(), async { handset.ue.reply(&handset.incoming.next().await.unwrap(), 200) });
    let calling = Leg::of_caller(&response.unwrap().status_is(200));
    drop(caller.start(calling.ack()));
    assert_eq!(handset.receive().await.1.method(), Method::Ack);
    (calling, called)
}

#[tokio::test(start_paused = true)]
async fn a_binary_message_crosses_ipsec_unchanged_both_ways() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let ims = Ims::with_flags(IPSEC).await;
        let (mut handset, mut bob) = (ims.protected_handset(), registered(ims.bob()).await);
        handset.transport = transport;
        let set = handset.authenticate(None, 600).await;
        let body: Vec<u8> = (0..=255).chain(*b"\r\n\r\n\0").collect();
        let sms = |mut request: Request| {
            request.set_body("application/vnd.3gpp.sms", body.clone().into());
            request
        };
        let out = sms(handset.ue.request(Method::Message, TO_BOB));
        assert_eq!(deliver_from(&handset, &set, out.clone(), &mut bob).await.body(), &body);
        let back = sms(bob.request(Method::Message, TO_HANDSET));
        assert_eq!(deliver_over(&set, &bob, back, &mut handset).await.body(), &body);
        outcome(&handset.ue, out).await.status_is(403);
        handset.ue.assert_quiet().await;
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_survives_new_security_associations() {
    let ims = Ims::with_flags(&["--ipsec", "--reauthenticate-after=1m"]).await;
    let (mut handset, mut bob) = (ims.protected_handset(), registered(ims.bob()).await);
    let old = handset.authenticate(None, 600).await;
    let (mut calling, mut called) = call(&bob, &mut handset).await;
    assert_eq!(called.route[0], format!("<sip:192.0.2.1:{};lr>", old.server.endpoint.port_s));

    ims.advance(61).await;
    let new = handset.authenticate(Some(&old), 600).await;
    deliver_from(&handset, &new, called.request(Method::Update), &mut bob).await;
    ims.advance(40).await;
    assert_eq!(ims.esp_sets(), 1);
    outcome(&handset.ue, called.request(Method::Bye)).await.status_is(403);
    deliver_over(&new, &bob, calling.request(Method::Bye), &mut handset).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_bye_that_follows_a_deregistration_comes_inside_ipsec() {
    let ims = Ims::with_flags(IPSEC).await;
    let (mut handset, mut bob) = (ims.protected_handset(), registered(ims.bob()).await);
    let set = handset.authenticate(None, 600).await;
    call(&bob, &mut handset).await;
    handset.ask(Some(&set), 0).await.status_is(200);
    let (channel, bye) = handset.receive().await;
    assert_eq!((channel, bye.method()), (set.channel, &Method::Bye));
    assert_eq!(bob.next().await.request().method(), Method::Bye);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_call_is_passed_to_the_replica_that_has_the_associations() {
    let site = Site { pcscf_name: Some(SPARE_PCSCF_CORE), ..Plan::default().site };
    let ims = Ims::planned(Plan { flags: IPSEC, site, ..Plan::default() }).await;
    ims.start_pcscf("192.0.2.2:5060", SPARE_PCSCF_CORE, None);
    let (mut handset, bob) = (ims.protected_handset(), registered(ims.bob()).await);
    let set = handset.authenticate(None, 600).await;
    let (mut calling, _) = call(&bob, &mut handset).await;
    deliver_over(&set, &bob, calling.request(Method::Bye), &mut handset).await;
    for replica in [SPARE_PCSCF_CORE, PCSCF_CORE] {
        let methods = ims.requests_to(replica).into_iter().map(|it| it.method().clone());
        let methods: Vec<_> = methods.filter(|it| !matches!(it, Method::Notify | Method::Options)).collect();
        assert_eq!(methods, [Method::Invite, Method::Ack, Method::Bye], "{replica}");
    }

    ims.kill(PCSCF_CORE).await;
    ims.advance(3).await;
    let path = ims.at_hss(Ims::IMSI).await.contacts.remove(0).path.remove(0);
    let message = with(bob.request(Method::Message, &handset.ue.contact()), "Route", &path);
    let beside = ims.alice_at("10.0.0.1:5999");
    beside.send_to(SPARE_PCSCF_CORE, message).await.status_is(430);
    ims.finish().await;
}

fn large(mut request: Request) -> Request {
    request.set_body("application/sdp", "a=x\r\n".repeat(400).into());
    request
}

#[tokio::test(start_paused = true)]
async fn a_large_request_reaches_a_udp_handset_by_tcp_and_in_small_packets() {
    let ims = Ims::with_flags(IPSEC).await;
    let (mut handset, bob) = (ims.protected_handset(), registered(ims.bob()).await);
    let set = handset.authenticate(None, 600).await;
    let mut tap = ims.network.tap();
    let arrived = deliver_over(&set, &bob, large(bob.request(Method::Message, TO_HANDSET)), &mut handset).await;
    assert_eq!((arrived.top_via().transport(), arrived.body().len()), ("TCP", 2000));
    // The handset stamps the port that the connection came from.
    assert_eq!(arrived.top_via().rport(), Some(set.server.endpoint.port_c.get()));

    let mut call = bob.start(large(bob.request(Method::Invite, TO_HANDSET)));
    let invite = handset.incoming.next().await.unwrap();
    assert_eq!(invite.flow().transport, Transport::Tcp);
    call.cancel(None);
    invite.cancelled().await;
    drop(invite);
    call.final_response().await.unwrap().status_is(487);
    let to_handset = tap.take().into_iter().filter(|packet| packet.to.ip() == handset.ue.endpoint.local_addr().ip());
    assert!(to_handset.map(|packet| packet.bytes.len()).max().is_some_and(|largest| largest < 1240));

    let small = deliver_over(&set, &bob, bob.request(Method::Message, TO_HANDSET), &mut handset).await;
    assert_eq!(small.top_via().transport(), "UDP");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_handset_that_drops_tcp_gets_a_large_request_by_udp_and_the_next_without_a_wait() {
    let ims = Ims::with_flags(IPSEC).await;
    let (mut handset, bob) = (ims.protected_handset(), registered(ims.bob()).await);
    handset.authenticate(None, 600).await;
    // Inside ESP, only its size tells a SYN.
    let (network, mut diverted) = (ims.network.clone(), ims.network.divert());
    let firewall = tokio::spawn(async move {
        while let Some(packet) = diverted.recv().await {
            if packet.bytes.len() > 150 {
                network.deliver(packet);
            }
        }
    });
    for seconds in [4, 0] {
        let (start, mut sent) = (Instant::now(), bob.start(large(bob.request(Method::Message, TO_HANDSET))));
        let message = handset.incoming.next().await.unwrap();
        assert_eq!((message.flow().transport, start.elapsed().as_secs()), (Transport::Udp, seconds));
        handset.ue.reply(&message, 200);
        sent.final_response().await.unwrap().status_is(200);
        ims.advance(60).await;
    }
    firewall.abort();
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_handset_that_has_gone_is_tried_at_a_t1_of_two_seconds_and_holds_its_caller_no_longer_for_it() {
    let ims = Ims::with_flags(IPSEC).await;
    let (mut handset, bob) = (ims.protected_handset(), registered(ims.bob()).await);
    handset.authenticate(None, 600).await;
    let (ip, mut tap) = (handset.ue.endpoint.local_addr().ip(), ims.network.tap());
    drop(handset);
    let (_message, mut times) = (bob.start(bob.request(Method::Message, TO_HANDSET)), Vec::new());
    sleep(Duration::from_millis(500)).await;
    for second in 0..140 {
        times.extend(tap.take().iter().filter(|packet| packet.to.ip() == ip).map(|_| second));
        ims.advance(1).await;
    }
    assert_eq!(times, [0, 2, 6, 14, 30]);

    let start = Instant::now();
    let refusal = outcome(&bob, bob.request(Method::Invite, TO_HANDSET)).await.status_is(408);
    assert_eq!(start.elapsed().as_secs(), 32);
    assert_eq!(lines(refusal.headers(), "Warning"), ["399 home1.net \"Cannot reach the phone: no response in time\""]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_connection_for_large_requests_gives_its_place_back_when_idle_but_not_under_a_request() {
    let ims = Ims::with_flags(IPSEC).await;
    let (mut handset, mut bob) = (ims.protected_handset(), ims.bob());
    bob.register(3600).await.status_is(200);
    let set = handset.authenticate(None, 3600).await;
    let mut connections = Vec::new();
    for (pause, delay) in [(0, 0), (295, 10), (310, 0)] {
        ims.advance(pause).await;
        let mut sent = bob.start(large(bob.request(Method::Message, TO_HANDSET)));
        let message = handset.incoming.next().await.unwrap();
        assert_eq!(message.request().top_via().rport(), Some(set.server.endpoint.port_c.get()));
        connections.push(message.flow().connection.unwrap());
        ims.advance(delay).await;
        message.respond(message.request().response(ims_sip::Status::OK));
        sent.final_response().await.unwrap().status_is(200);
    }
    assert!(connections[0] == connections[1] && connections[1] != connections[2], "{connections:?}");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_protected_call_outlives_the_state_store_and_its_packets_are_stored_when_that_is_back() {
    let ims = Ims::planned(Plan { flags: IPSEC, ..Plan::default() }).await;
    let (mut handset, mut bob) = (ims.protected_handset(), registered(ims.bob()).await);
    let set = handset.authenticate(None, 600).await;
    let (mut calling, mut called) = call(&bob, &mut handset).await;
    ims.advance(5).await;
    ims.store.set_available(false);
    let mut tap = ims.network.tap();
    deliver_over(&set, &bob, large(calling.request(Method::Update)), &mut handset).await;
    deliver_from(&handset, &set, called.request(Method::Bye), &mut bob).await;
    let sent: Vec<_> =
        tap.take().into_iter().filter(|it| it.from.ip() == handset.ue.endpoint.local_addr().ip()).collect();

    ims.store.set_available(true);
    ims.advance(2).await;
    ims.kill(PCSCF_CORE).await;
    ims.advance(40).await;
    ims.start_pcscf(PCSCF, PCSCF_CORE, None);
    ims.advance(1).await;
    let (count, before) = (sent.len() as u64, ims.metric("reason=\"replay"));
    sent.into_iter().for_each(|packet| ims.network.deliver(packet));
    ims.advance(1).await;
    assert!(count > 1 && ims.metric("reason=\"replay") - before == count, "{}", ims.context.metrics.render());
    ims.finish().await;
}
