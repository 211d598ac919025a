use std::time::Duration;

use ims_sip::{Config, Endpoint, HeaderName, Method, Request, Transport};
use tokio::time::sleep;

use super::{Hop, Hops};
use crate::header;
use crate::rig::{ICSCF, PCSCFS, REPLICAS, Rig, TRUNK, reply, request, status};

fn to_pool() -> Rig {
    Rig::to(Hop::Pool("sip:scscf.home.net".into()))
}

fn in_call(method: Method) -> Request {
    request(method, "sip:bob@home.net", "call")
}

#[tokio::test(start_paused = true)]
async fn calls_spread_over_the_replicas_and_each_keeps_to_one() {
    let rig = to_pool();
    let (mut replicas, mut shares) = (REPLICAS.map(|at| rig.node(at)), [Vec::new(), Vec::new()]);
    for method in [Method::Invite, Method::Ack, Method::Bye] {
        let _sent: Vec<_> = (0..40)
            .map(|call| rig.caller.send(request(method.clone(), "sip:bob@home.net", &call.to_string())))
            .collect();
        for (replica, share) in replicas.iter_mut().zip(&mut shares) {
            let mut calls = Vec::new();
            while let Some(transaction) = replica.within(1).await {
                reply(&transaction, 200);
                calls.push(transaction.request().call_id().to_owned());
            }
            calls.sort();
            assert!(calls.len() >= 10 && (share.is_empty() || *share == calls), "{method}: {calls:?}");
            *share = calls;
        }
    }
    assert_eq!(shares.concat().len(), 40);
    assert_eq!(replicas.map(|replica| replica.probes()), [1, 1], "the ACKs share a probe");
}

#[tokio::test(start_paused = true)]
async fn a_dead_replica_costs_one_request_a_second_and_is_avoided_until_it_answers_a_probe() {
    for method in [Method::Invite, Method::Bye, Method::Ack] {
        let rig = to_pool();
        let (first, mut second) = rig.replicas("call").await;
        let at = first.endpoint.local_addr().to_string();
        first.endpoint.close().await;
        let mut sent = rig.caller.send(in_call(method.clone()));
        reply(&second.within(1010).await.unwrap(), 200);
        assert!(method == Method::Ack || status(&mut sent).await == 200);
        for _ in 0..3 {
            sleep(Duration::from_secs(6)).await;
            drop(rig.caller.send(in_call(Method::Ack)));
            assert_eq!(second.next().await.request().method(), Method::Ack);
        }

        sleep(Duration::from_secs(1)).await;
        let mut first = rig.node(&at);
        sleep(Duration::from_secs(6)).await;
        for replica in [&mut second, &mut first] {
            let _sent = rig.caller.send(in_call(Method::Info));
            let info = replica.next().await;
            assert_eq!(info.request().method(), Method::Info);
            reply(&info, 200);
            sleep(Duration::from_millis(1)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_replica_that_answers_probes_stays_the_only_one_with_the_request() {
    for method in [Method::Invite, Method::Message] {
        let rig = to_pool();
        let (mut first, mut second) = rig.replicas("call").await;
        let mut sent = rig.caller.send(in_call(method));
        let slow = first.next().await;
        assert!(second.within(20_000).await.is_none() && first.within(1).await.is_none());
        assert_eq!(first.probes(), 20);
        reply(&slow, 200);
        assert_eq!(status(&mut sent).await, 200);
    }
}

#[tokio::test(start_paused = true)]
async fn an_invite_moves_on_from_a_replica_that_dies_after_100_but_not_after_180() {
    for (code, moves_on) in [(100, true), (180, false)] {
        let rig = to_pool();
        let (mut first, mut second) = rig.replicas("call").await;
        let _call = rig.caller.send(in_call(Method::Invite));
        let invite = first.next().await;
        reply(&invite, code);
        sleep(Duration::from_secs(3)).await;
        first.endpoint.close().await;
        assert_eq!(second.within(2000).await.is_some(), moves_on);
    }
}

#[tokio::test(start_paused = true)]
async fn a_503_moves_on_at_once_and_from_every_replica_becomes_500() {
    for (method, last, upstream) in
        [(Method::Invite, 200, 200), (Method::Message, 200, 200), (Method::Invite, 503, 500)]
    {
        let rig = to_pool();
        let (mut first, mut second) = rig.replicas("call").await;
        let mut sent = rig.caller.send(in_call(method));
        reply(&first.next().await, 503);
        reply(&second.next().await, last);
        assert_eq!(status(&mut sent).await, upstream);
    }
}

#[tokio::test(start_paused = true)]
async fn another_failure_and_a_cancelled_invite_go_to_no_second_replica() {
    let rig = to_pool();
    let (mut first, mut second) = rig.replicas("call").await;
    let mut call = rig.caller.send(in_call(Method::Invite));
    reply(&first.next().await, 500);
    assert_eq!(status(&mut call).await, 500);

    first.endpoint.close().await;
    let mut call = rig.caller.send(in_call(Method::Invite));
    call.cancel(None);
    assert_eq!(status(&mut call).await, 487);
    assert!(second.within(40_000).await.is_none());
}

#[tokio::test(start_paused = true)]
async fn a_route_leads_to_a_pool_to_the_icscf_or_to_its_own_address() {
    let rig = Rig::to(Hop::Routed);
    let mut nodes = [rig.replicas("call").await.0, rig.node(ICSCF), rig.node("203.0.113.1:5060")];
    for (route, node) in [
        ("sip:token@SCSCF.home.net", 0),
        ("sip:203.0.113.1;pool=scscf.home.net", 0),
        ("sip:icscf.home.net", 1),
        ("sip:token@home.net;tokenized-by=home.net", 1),
        ("sip:token@203.0.113.1;tokenized-by=other.net", 2),
    ] {
        let message = in_call(Method::Message).with_header(HeaderName::ROUTE, format_args!("<{route};lr>"));
        let _sent = rig.caller.send(message.with_header(header::TRACEPARENT, "not ours"));
        let received = nodes[node].within(10).await.expect(route);
        assert!(!received.request().headers().contains(header::TRACEPARENT));
    }
}

#[tokio::test(start_paused = true)]
async fn the_name_of_the_pcscfs_leads_to_whichever_is_alive() {
    for (hop, alive) in [(Hop::Routed, 0), (Hop::Routed, 1), (Hop::Known, 0), (Hop::Known, 1)] {
        let rig = Rig::to(hop);
        let mut pcscf = rig.node(PCSCFS[alive]);
        let message = in_call(Method::Message).with_header(HeaderName::ROUTE, "<sip:flow@pcscf.home.net:5070;lr>");
        let mut sent = rig.caller.send(message);
        reply(&pcscf.within(2000).await.unwrap(), 200);
        assert_eq!(status(&mut sent).await, 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_known_hop_is_a_trusted_peer_or_a_trunk() {
    let rig = Rig::to(Hop::Known);
    for (at, is_known) in [("10.0.0.9:5060", true), (TRUNK, true), ("203.0.113.1:5060", false)] {
        let mut node = rig.node(at);
        let mut sent = rig.caller.send(request(Method::Message, &format!("sip:bob@{at}"), "call"));
        assert_eq!(node.within(10).await.inspect(|message| reply(message, 200)).is_some(), is_known);
        assert_eq!(status(&mut sent).await, if is_known { 200 } else { 403 });
    }
}

#[tokio::test(start_paused = true)]
async fn a_hop_that_is_not_reached_gives_a_warning_that_says_which_and_why() {
    let trunk = |params| Hop::Peer(format!("sip:{TRUNK}{params}"));
    for (hop, uri, upstream, cause) in [
        (Hop::Pool("sip:gone.home.net".into()), "tel:+1", 500, "S-CSCF: no replica is in service"),
        (Hop::Routed, "tel:+1", 500, "next hop: its URI is not a sip URI for UDP, TCP or TLS"),
        (Hop::Known, "sip:203.0.113.1", 403, "next hop: it is neither a trusted peer nor a trunk"),
        (Hop::Icscf, "tel:+1", 408, "I-CSCF: no response in time"),
        (trunk(""), "tel:+1", 408, "trunk: no response in time"),
        (trunk(";transport=tcp"), "tel:+1", 500, "trunk: there is no open flow to it by this transport"),
    ] {
        let rig = Rig::to(hop);
        let refusal = rig.caller.send(request(Method::Invite, uri, "call")).final_response().await.unwrap();
        let expected = format!("399 home.net \"Cannot reach the {cause}\"");
        assert_eq!((refusal.status().code(), refusal.headers().get(HeaderName::WARNING)), (upstream, Some(&*expected)));
    }
}

#[tokio::test(start_paused = true)]
async fn only_a_peer_outside_the_core_is_asked_for_rport() {
    for (hop, at, asks) in [(Hop::Icscf, ICSCF, false), (Hop::Peer(format!("sip:{TRUNK}")), TRUNK, true)] {
        let rig = Rig::to(hop);
        let (mut node, mut sent) = (rig.node(at), rig.caller.send(in_call(Method::Message)));
        let message = node.next().await;
        assert_eq!(message.request().top_via().params().contains("rport"), asks);
        reply(&message, 200);
        assert_eq!(status(&mut sent).await, 200);
    }
}

#[tokio::test]
async fn a_large_request_goes_by_udp_if_the_route_asks_for_it() {
    let bind = || Endpoint::bind(Config::new(([127, 0, 0, 1], 0).into())).unwrap();
    let ((own, _), (server, mut incoming)) = (bind(), bind());
    let hops = Hops::new(&Rig::to(Hop::Routed).cscf, own);
    for (params, expected) in [(";transport=udp", Transport::Udp), ("", Transport::Tcp)] {
        let route = format!("<sip:{}{params};lr>", server.local_addr());
        let large = in_call(Method::Message).with_header(HeaderName::SUBJECT, "x".repeat(1300));
        let _branch = hops.branch(large.with_header(HeaderName::ROUTE, route), Hop::Routed);
        assert_eq!(incoming.next().await.unwrap().flow().transport, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn probes_that_overlap_do_not_count_as_answers_to_each_other() {
    let rig = to_pool();
    let (first, mut second) = rig.replicas("call").await;
    first.endpoint.close().await;
    let _early = rig.caller.send(in_call(Method::Message));
    sleep(Duration::from_millis(300)).await;
    let _late = rig.caller.send(in_call(Method::Info));
    assert_eq!(second.within(460).await.unwrap().request().method(), Method::Message);
}

#[tokio::test(start_paused = true)]
async fn a_message_goes_to_a_second_replica_only_when_ten_probes_in_a_row_are_lost() {
    for (lost, is_sent_twice) in [(9, false), (10, true)] {
        let rig = to_pool();
        let (mut first, mut second) = rig.replicas("call").await;
        first.lose_next_probes(lost);
        let _sent = rig.caller.send(in_call(Method::Message));
        let _unanswered = first.next().await;
        assert_eq!(second.within(1000).await.is_some(), is_sent_twice, "{lost} lost");
    }
}
