//! An endpoint on a carrier, which the test plays.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ims_sip::{
    Carrier, Channel, Config, Connecting, DropReason, Endpoint, Flow, HeaderName, HostPort, Incoming, Intake,
};
use ims_sip::{Method, Status, Stream, Target, TransactionError, Transport};
use parking_lot::Mutex;
use tokio::io::{AsyncWriteExt, DuplexStream, duplex};
use tokio::time::{Instant, sleep, timeout};

use crate::party::{answer, from_peer, in_call};
use crate::support::{Events, addr, options, options_via, read_message, register, request, response, settle};

const ALICE: Channel = Channel(6001);
const BOB: Channel = Channel(6002);
/// Its peer never answers a connection.
const SILENT: Channel = Channel(6003);
/// Its peer takes a second to answer one.
const SLOW: Channel = Channel(6005);
const GONE: Channel = Channel(0);

#[derive(Default)]
struct Wire {
    datagrams: Mutex<Vec<(Channel, Vec<u8>)>>,
    opened: Mutex<Vec<(Channel, DuplexStream)>>,
}

impl Carrier for Wire {
    fn send(&self, channel: Channel, bytes: &[u8]) -> Result<(), DropReason> {
        self.datagrams.lock().push((channel, bytes.into()));
        Ok(())
    }

    fn connect(&self, channel: Channel) -> Connecting {
        if channel == SILENT {
            return Box::pin(std::future::pending());
        }
        let (ours, theirs) = duplex(4096);
        self.opened.lock().push((channel, theirs));
        Box::pin(async move {
            if channel == SLOW {
                sleep(Duration::from_secs(1)).await;
            }
            Ok(Box::new(ours) as Box<dyn Stream>)
        })
    }

    fn sent_by(&self, channel: Channel) -> Option<HostPort> {
        (channel != GONE).then(|| addr(&format!("192.0.2.9:{}", channel.0)).into())
    }
}

struct Rig {
    wire: Arc<Wire>,
    endpoint: Endpoint,
    incoming: Incoming,
    intake: Intake,
    events: Arc<Events>,
}

impl Rig {
    fn new() -> Self {
        let (wire, mut config) = (Arc::<Wire>::default(), Config::new(addr("192.0.2.9:5062")));
        let events = Events::watch(&mut config);
        let (endpoint, incoming, intake) = Endpoint::carried(config, wire.clone());
        Self { wire, endpoint, incoming, intake, events }
    }

    fn sent(&self) -> Vec<(Channel, Vec<u8>)> {
        std::mem::take(&mut self.wire.datagrams.lock())
    }

    fn peer_connects(&self, channel: Channel) -> DuplexStream {
        let (ours, theirs) = duplex(4096);
        self.intake.stream(channel, remote(), Box::new(ours));
        theirs
    }

    /// Sends a request that is too large for UDP, and answers it if it comes as a datagram within a second. Returns how
    /// many milliseconds that took.
    async fn wait_for_datagram(&self, channel: Channel) -> Option<u128> {
        let (start, mut transaction) = (Instant::now(), self.endpoint.send_in_channel(large(), udp(channel)));
        while start.elapsed() < Duration::from_secs(1) {
            if let Some((_, bytes)) = self.sent().pop() {
                let received = request(bytes);
                assert_eq!(received.vias().map(|via| via.transport()).collect::<Vec<_>>(), ["UDP"]);
                self.intake.datagram(channel, remote(), &received.response(Status::DECLINE).to_bytes());
                assert_eq!(transaction.final_response().await.unwrap().status(), Status::DECLINE);
                return Some(start.elapsed().as_millis());
            }
            timeout(Duration::from_millis(20), transaction.final_response()).await.unwrap_err();
        }
        None
    }

    async fn opened(&self) -> (Channel, DuplexStream) {
        settle().await;
        let mut opened = self.wire.opened.lock();
        assert_eq!(opened.len(), 1);
        opened.remove(0)
    }
}

fn large() -> ims_sip::Request {
    register().with_header(HeaderName::SUBJECT, "x".repeat(1300))
}

/// Every peer has this address.
fn remote() -> SocketAddr {
    addr("198.51.100.1:7000")
}

fn udp(channel: Channel) -> Flow {
    Flow::carried(channel, Transport::Udp, remote())
}

fn tcp(channel: Channel) -> Flow {
    Flow::carried(channel, Transport::Tcp, remote())
}

#[tokio::test(start_paused = true)]
async fn each_channel_has_its_own_transactions_and_gets_its_own_answers() {
    let mut rig = Rig::new();
    for (channel, status) in [(ALICE, Status::OK), (BOB, Status::FORBIDDEN)] {
        rig.intake.datagram(channel, remote(), options("").as_bytes());
        let received = rig.incoming.next().await.unwrap();
        assert_eq!(received.flow(), udp(channel));
        received.respond(received.request().response(status));
    }
    rig.intake.datagram(ALICE, remote(), options("").as_bytes());
    let answers: Vec<_> = rig.sent().into_iter().map(|(to, bytes)| (to, response(bytes).status().code())).collect();
    assert_eq!(answers, [(ALICE, 200), (BOB, 403), (ALICE, 200)]);
}

#[tokio::test(start_paused = true)]
async fn a_cancel_counts_only_on_the_channel_of_its_invite() {
    let mut rig = Rig::new();
    rig.intake.datagram(ALICE, remote(), &from_peer(Method::Invite, "z9hG4bK1").to_bytes());
    let invite = rig.incoming.next().await.unwrap();
    for (channel, code) in [(BOB, 481), (ALICE, 200)] {
        rig.intake.datagram(channel, remote(), &from_peer(Method::Cancel, "z9hG4bK1").to_bytes());
        assert_eq!(response(rig.sent().pop().unwrap().1).status().code(), code);
        assert_eq!(invite.is_cancelled(), channel == ALICE);
    }
}

#[tokio::test(start_paused = true)]
async fn on_a_connection_neither_an_invite_nor_its_failure_is_sent_again() {
    let mut rig = Rig::new();
    let mut stream = rig.peer_connects(ALICE);
    stream.write_all(&from_peer(Method::Invite, "z9hG4bK1").to_bytes()).await.unwrap();
    let invite = rig.incoming.next().await.unwrap();
    invite.respond(answer(invite.request(), 486, "b"));
    let _call = rig.endpoint.send_over(in_call(Method::Invite), tcp(ALICE));
    sleep(Duration::from_secs(30)).await;
    stream.write_all(&from_peer(Method::Ack, "z9hG4bK1").to_bytes()).await.unwrap();
    assert!(timeout(Duration::from_secs(1), rig.incoming.next()).await.is_err());
    assert_eq!(rig.events.take(), ["received INVITE", "sent 100", "sent 486", "sent INVITE", "received ACK"]);
}

#[tokio::test(start_paused = true)]
async fn a_long_request_stays_a_datagram_and_is_sent_again_on_its_channel() {
    let rig = Rig::new();
    let mut transaction =
        rig.endpoint.send_over(register().with_header(HeaderName::SUBJECT, "x".repeat(4000)), udp(BOB));
    assert_eq!(transaction.final_response().await.unwrap_err(), TransactionError::Timeout);
    let sent = rig.sent();
    assert_eq!(sent.iter().map(|(channel, _)| *channel).collect::<Vec<_>>(), [BOB; 11]);
    assert!(request(&sent[0].1).top_via().as_str().starts_with("SIP/2.0/UDP 192.0.2.9:6002;"));
    assert!(rig.wire.opened.lock().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_response_must_repeat_the_via_of_its_request() {
    let rig = Rig::new();
    let mut transaction = rig.endpoint.send_over(register(), udp(ALICE));
    let _other = rig.endpoint.send_over(register(), udp(BOB));
    let [to_alice, to_bob] = [0, 1].map(|index| request(&rig.wire.datagrams.lock()[index].1));
    let answer = |request: &ims_sip::Request, status| String::from_utf8(request.response(status).to_bytes().into());
    rig.events.take();

    let unknown_branch = answer(&to_bob, Status::FORBIDDEN).unwrap().replace(":6002", ":6001");
    rig.intake.datagram(BOB, remote(), unknown_branch.as_bytes());
    let other_sent_by = answer(&to_alice, Status::FORBIDDEN).unwrap().replace(":6001", ":5062");
    rig.intake.datagram(ALICE, remote(), other_sent_by.as_bytes());
    assert_eq!(rig.events.take(), ["dropped stray_response"; 2]);

    // In a hand-over the answer comes on the peer's next channel.
    rig.intake.datagram(Channel(6004), remote(), answer(&to_alice, Status::OK).unwrap().as_bytes());
    assert_eq!(transaction.final_response().await.unwrap().status(), Status::OK);
}

#[tokio::test(start_paused = true)]
async fn a_request_takes_the_idle_connection_of_its_own_channel() {
    let rig = Rig::new();
    let (mut alice, _bob) = (rig.peer_connects(ALICE), rig.peer_connects(BOB));
    sleep(Duration::from_secs(600_000)).await;
    let mut transaction = rig.endpoint.send_over(register(), tcp(ALICE));
    let received = request(read_message(&mut alice).await);
    alice.write_all(&received.response(Status::OK).to_bytes()).await.unwrap();
    assert_eq!(transaction.final_response().await.unwrap().status(), Status::OK);
    assert!(rig.wire.opened.lock().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_channel_opens_one_connection_and_falls_back_to_it_when_a_newer_one_ends() {
    let rig = Rig::new();
    let _first = [(); 2].map(|()| rig.endpoint.send_over(register(), tcp(ALICE)));
    let (channel, mut opened) = rig.opened().await;
    assert_eq!(channel, ALICE);
    drop(rig.peer_connects(ALICE));
    settle().await;
    let _third = rig.endpoint.send_over(register(), tcp(ALICE));
    for _ in 0..3 {
        assert_eq!(request(read_message(&mut opened).await).top_via().transport(), "TCP");
    }
    assert_eq!(rig.endpoint.connections(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_response_whose_connection_has_gone_opens_another_in_its_channel() {
    let mut rig = Rig::new();
    let (mut alice, _bob) = (rig.peer_connects(ALICE), rig.peer_connects(BOB));
    alice.write_all(options_via("TCP 198.51.100.1:7000;branch=z9hG4bK1", "").as_bytes()).await.unwrap();
    let received = rig.incoming.next().await.unwrap();
    drop(alice);
    settle().await;
    received.respond(received.request().response(Status::OK));
    let (channel, mut opened) = rig.opened().await;
    assert_eq!((channel, response(read_message(&mut opened).await).status()), (ALICE, Status::OK));
}

#[tokio::test(start_paused = true)]
async fn nothing_is_sent_without_a_channel_that_works() {
    let rig = Rig::new();
    let by_flow = [udp(GONE), tcp(GONE), tcp(SILENT), Flow::carried(ALICE, Transport::Tls, remote())];
    let by_target = [Target::udp, Target::tcp].map(|target| rig.endpoint.send(register(), target(remote())));
    for mut transaction in by_flow.map(|flow| rig.endpoint.send_over(register(), flow)).into_iter().chain(by_target) {
        assert_eq!(transaction.final_response().await.unwrap_err(), TransactionError::Transport);
    }
    assert!(rig.sent().is_empty() && rig.wire.opened.lock().is_empty());
}

#[tokio::test(start_paused = true)]
async fn an_intake_keeps_neither_the_endpoint_nor_the_carrier() {
    let Rig { wire, endpoint, mut incoming, intake, .. } = Rig::new();
    drop(endpoint);
    intake.datagram(ALICE, remote(), options("").as_bytes());
    assert!(incoming.next().await.is_none());
    settle().await;
    assert!(Arc::into_inner(wire).unwrap().datagrams.into_inner().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_large_request_opens_a_connection_in_its_channel_and_a_small_one_does_not() {
    let rig = Rig::new();
    let _small = rig.endpoint.send_in_channel(register(), udp(ALICE));
    assert_eq!((rig.sent().len(), rig.wait_for_datagram(ALICE).await), (1, None));
    let (channel, mut opened) = rig.opened().await;
    assert_eq!((channel, request(read_message(&mut opened).await).top_via().transport()), (ALICE, "TCP"));
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_drops_tcp_delays_one_large_request_briefly_and_is_remembered_for_a_time() {
    let rig = Rig::new();
    assert_eq!(rig.wait_for_datagram(SILENT).await, Some(260));
    assert_eq!(rig.wait_for_datagram(SILENT).await, Some(0), "while the connection is still being tried");
    sleep(Duration::from_secs(590)).await;
    assert_eq!(rig.events.take_reports(), ["TCP 198.51.100.1:7000: connecting failed (timed out)"]);
    assert_eq!((rig.wait_for_datagram(SILENT).await, rig.endpoint.connections()), (Some(0), 0));
    sleep(Duration::from_secs(20)).await;
    assert_eq!(rig.wait_for_datagram(SILENT).await, Some(260));
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_was_silent_by_udp_too_is_not_taken_for_one_without_tcp() {
    let rig = Rig::new();
    let outcome = rig.endpoint.send_in_channel(large(), udp(SILENT)).final_response().await;
    assert_eq!((outcome.unwrap_err(), rig.sent().is_empty()), (TransactionError::Timeout, false));
    assert_eq!(rig.wait_for_datagram(SILENT).await, Some(260));
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_comes_up_late_carries_later_requests_and_no_second_copy() {
    let rig = Rig::new();
    assert_eq!(rig.wait_for_datagram(SLOW).await, Some(260));
    sleep(Duration::from_secs(1)).await;
    let (_, mut opened) = rig.opened().await;
    assert!(timeout(Duration::from_secs(1), read_message(&mut opened)).await.is_err());
    assert_eq!(rig.wait_for_datagram(SLOW).await, None);
    assert_eq!(request(read_message(&mut opened).await).top_via().transport(), "TCP");
}

#[tokio::test(start_paused = true)]
async fn a_large_ack_turns_to_udp_with_nobody_waiting_for_it() {
    let rig = Rig::new();
    let ack = in_call(Method::Ack).with_header(HeaderName::SUBJECT, "x".repeat(1300));
    drop(rig.endpoint.send_in_channel(ack, udp(SILENT)));
    sleep(Duration::from_millis(300)).await;
    assert_eq!(rig.sent().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_invite_that_rings_outlives_its_connection_and_is_cancelled_on_a_new_one() {
    let rig = Rig::new();
    let mut call = rig.endpoint.send_over(in_call(Method::Invite), tcp(ALICE));
    let (_, mut first) = rig.opened().await;
    let invite = request(read_message(&mut first).await);
    first.write_all(&answer(&invite, 180, "b").to_bytes()).await.unwrap();
    drop(first);
    assert!(timeout(Duration::from_secs(60), call.final_response()).await.is_err());
    call.cancel(None);
    let (_, mut second) = rig.opened().await;
    assert_eq!(request(read_message(&mut second).await).method(), Method::Cancel);
    second.write_all(&answer(&invite, 487, "b").to_bytes()).await.unwrap();
    assert_eq!(call.final_response().await.unwrap().status(), Status::REQUEST_TERMINATED);
    assert_eq!(request(read_message(&mut second).await).method(), Method::Ack);
}
