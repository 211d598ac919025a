//! One endpoint against a raw port on the in-memory network, with the clock paused.

use std::sync::Arc;
use std::time::Duration;

use ims_sip::{ClientTransaction, Config, Endpoint, HeaderName, Incoming, Limits, Method, Network, Port, Response};
use ims_sip::{ServerTransaction, Status, Target, TransactionError};
use tokio::time::{Instant, sleep, timeout};

use crate::support::{Events, addr, options, options_via, register, request, response, settle, warnings};

struct Rig {
    network: Network,
    endpoint: Endpoint,
    incoming: Incoming,
    peer: Port,
    events: Arc<Events>,
}

impl Rig {
    fn new(limits: Limits) -> Self {
        let network = Network::new();
        let mut config = Config { limits, seed: Some(1), ..Config::new(addr("192.0.2.2:5060")) };
        let events = Events::watch(&mut config);
        let (endpoint, incoming) = Endpoint::attach(&network, config).unwrap();
        endpoint.set_warn_agent("example.com");
        Self { peer: network.bind(addr("192.0.2.1:5060")).unwrap(), network, endpoint, incoming, events }
    }

    /// The peer sends `text`. Returns the transaction that it opens, if any.
    async fn deliver(&mut self, text: impl ToString) -> Option<ServerTransaction> {
        self.peer.send_to(text.to_string(), self.endpoint.local_addr());
        timeout(Duration::from_millis(1), self.incoming.next()).await.ok().flatten()
    }

    /// Like `deliver`, but answers 200 and says whether the request was new.
    async fn serves(&mut self, text: impl ToString) -> bool {
        self.deliver(text).await.inspect(|new| new.respond(new.request().response(Status::OK))).is_some()
    }

    fn answer(&mut self) -> Option<Response> {
        self.peer.try_recv().map(|datagram| response(datagram.bytes))
    }

    fn register(&self) -> ClientTransaction {
        self.endpoint.send(register(), Target::udp(self.peer.local_addr()))
    }

    /// When each datagram reaches the peer, in milliseconds from now, until the transaction times out.
    async fn schedule(&mut self, mut transaction: ClientTransaction) -> Vec<u128> {
        let (start, mut times) = (Instant::now(), Vec::new());
        loop {
            tokio::select! {
                _ = self.peer.recv() => times.push(start.elapsed().as_millis()),
                outcome = transaction.final_response() => {
                    assert_eq!((outcome.unwrap_err(), start.elapsed().as_secs()), (TransactionError::Timeout, 32));
                    return times;
                }
            }
        }
    }
}

fn numbered(branch: u32) -> String {
    options_via(&format!("UDP 192.0.2.1;branch=z9hG4bK{branch}"), "")
}

#[tokio::test(start_paused = true)]
async fn timer_e_doubles_up_to_t2_until_timer_f() {
    let mut rig = Rig::new(Limits::default());
    let times = rig.schedule(rig.register()).await;
    assert_eq!(times, [0, 500, 1500, 3500, 7500, 11_500, 15_500, 19_500, 23_500, 27_500, 31_500]);
    assert_eq!(rig.endpoint.open_transactions(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_provisional_response_slows_retransmission_to_t2() {
    let mut rig = Rig::new(Limits::default());
    let transaction = rig.register();
    let trying = request(rig.peer.recv().await.bytes).response(Status::TRYING);
    rig.peer.send_to(trying.to_bytes(), rig.endpoint.local_addr());
    assert_eq!(rig.schedule(transaction).await, [500, 4500, 8500, 12_500, 16_500, 20_500, 24_500, 28_500]);
}

#[tokio::test(start_paused = true)]
async fn a_repeated_response_is_absorbed_until_timer_k() {
    let mut rig = Rig::new(Limits::default());
    let mut transaction = rig.register();
    let ok = request(rig.peer.recv().await.bytes).response(Status::OK);
    rig.deliver(&ok).await;
    assert_eq!(transaction.final_response().await.unwrap().to_bytes(), ok.to_bytes());
    assert_eq!(transaction.final_response().await.unwrap().status(), Status::OK);
    rig.deliver(&ok).await;
    sleep(Duration::from_secs(5)).await;
    rig.deliver(&ok).await;
    assert_eq!(rig.events.take(), ["sent REGISTER", "received 200", "received again", "dropped stray_response"]);
}

#[tokio::test(start_paused = true)]
async fn a_response_must_match_branch_method_and_sent_by() {
    let mut rig = Rig::new(Limits::default());
    let transaction = rig.register();
    let ok = request(rig.peer.recv().await.bytes).response(Status::OK).to_string();
    rig.events.take();
    for (from, to) in [("z9hG4bK", "z9hG4bK0"), ("1 REGISTER", "1 OPTIONS"), ("192.0.2.2", "192.0.2.3")] {
        rig.deliver(ok.replace(from, to)).await;
    }
    assert_eq!(rig.endpoint.open_transactions(), 1);
    drop(transaction);
    assert_eq!(rig.endpoint.open_transactions(), 0);
    rig.deliver(ok).await;
    assert_eq!(rig.events.take(), ["dropped stray_response"; 4]);
}

#[tokio::test(start_paused = true)]
async fn a_seed_repeats_the_branches_and_no_two_are_alike() {
    let branches = |mut rig: Rig| {
        [(); 2].map(|()| {
            drop(rig.register());
            request(rig.peer.try_recv().unwrap().bytes).top_via().branch().unwrap().to_owned()
        })
    };
    let first = branches(Rig::new(Limits::default()));
    assert_ne!(first[0], first[1]);
    assert_eq!(first, branches(Rig::new(Limits::default())));
}

#[tokio::test(start_paused = true)]
async fn a_retransmitted_request_gets_the_last_response_until_timer_j() {
    let mut rig = Rig::new(Limits::default());
    let transaction = rig.deliver(options("")).await.unwrap();
    assert!(!rig.serves(options("")).await && rig.answer().is_none());

    transaction.respond(transaction.request().response(Status::TRYING));
    assert!(!rig.serves(options("")).await);
    assert_eq!([(); 2].map(|()| rig.answer().unwrap().status()), [Status::TRYING; 2]);

    transaction.respond(transaction.request().response(Status::OK));
    transaction.respond(transaction.request().response(Status::FORBIDDEN));
    drop(transaction);
    let ok = rig.answer().unwrap();
    assert!(ok.status() == Status::OK && ok.to().tag().is_some() && rig.answer().is_none());
    sleep(Duration::from_millis(31_900)).await;
    assert!(!rig.serves(options("")).await);
    assert_eq!(rig.answer().unwrap().to_bytes(), ok.to_bytes());

    sleep(Duration::from_millis(100)).await;
    assert!(rig.serves(options("")).await);
}

#[tokio::test(start_paused = true)]
async fn a_stranger_who_repeats_a_branch_does_not_get_the_answer() {
    let mut rig = Rig::new(Limits::default());
    assert!(rig.serves(options("")).await);
    assert!(rig.serves(options("").replace("ID: call", "ID: neighbour")).await);
    rig.peer = rig.network.bind(addr("192.0.2.9:5060")).unwrap();
    assert!(rig.serves(options("")).await);
}

#[tokio::test(start_paused = true)]
async fn a_retransmission_from_a_new_port_is_no_new_request_and_gets_the_answer() {
    let (mut rig, text) = (Rig::new(Limits::default()), options_via("UDP 10.0.0.1;rport;branch=z9hG4bK1", ""));
    let transaction = rig.deliver(&text).await.unwrap();
    let mut first = std::mem::replace(&mut rig.peer, rig.network.bind(addr("192.0.2.1:4000")).unwrap());
    assert!(!rig.serves(&text).await);
    transaction.respond(transaction.request().response(Status::OK));
    assert!(rig.answer().unwrap().status() == Status::OK && first.try_recv().is_some());

    rig.peer = rig.network.bind(addr("192.0.2.1:4001")).unwrap();
    assert!(!rig.serves(&text).await);
    assert_eq!(rig.answer().unwrap().status(), Status::OK);
}

#[tokio::test(start_paused = true)]
async fn a_silent_peer_and_each_dropped_response_are_reported() {
    let mut rig = Rig::new(Limits::default());
    let mut transaction = rig.register();
    let ok = request(rig.peer.recv().await.bytes).response(Status::OK).to_string();
    rig.deliver(ok.replace("CSeq: 1", "CSeq: x")).await;
    transaction.final_response().await.unwrap_err();
    rig.deliver(ok).await;
    let expected = [
        "response from 192.0.2.1:5060: Bad CSeq header: not a number",
        "UDP 192.0.2.1:5060: no response in time",
        "response from 192.0.2.1:5060: stray",
    ];
    assert_eq!(rig.events.take_reports(), expected);
}

#[tokio::test(start_paused = true)]
async fn requests_without_a_unique_branch_match_as_in_rfc_2543() {
    for via in ["UDP 192.0.2.1", "UDP 192.0.2.1;branch=old", "UDP 192.0.2.1;branch=z9hG4bK"] {
        let (mut rig, text) = (Rig::new(Limits::default()), options_via(via, ""));
        assert!(rig.serves(&text).await && !rig.serves(&text).await);
        assert!(rig.serves(text.replace("CSeq: 1", "CSeq: 2")).await);
        assert!(rig.serves(text.replace("ID: call", "ID: other")).await);
    }
}

#[tokio::test(start_paused = true)]
async fn an_abandoned_invite_gets_500_and_its_ack_is_absorbed() {
    let mut rig = Rig::new(Limits::default());
    let invite = rig.deliver(options("").replace("OPTIONS", "INVITE")).await.unwrap();
    assert_eq!(invite.request().method(), Method::Invite);
    drop(invite);
    assert_eq!(rig.answer().unwrap().status(), Status::TRYING);
    assert_eq!(rig.answer().unwrap().status(), Status::SERVER_INTERNAL_ERROR);
    assert!(!rig.serves(options("").replace("OPTIONS", "ACK")).await);
    assert_eq!(rig.events.take(), ["received INVITE", "sent 100", "refused 500", "sent 500", "received ACK"]);
}

#[tokio::test(start_paused = true)]
async fn the_answer_goes_to_the_source_whatever_the_via_claims() {
    for (via, stamped, port) in [
        ("192.0.2.1:5070", "192.0.2.1:5070", 5070),
        ("phone.example", "phone.example;received=192.0.2.1", 5060),
        ("192.0.2.1;rport", "192.0.2.1;received=192.0.2.1;rport=4000", 4000),
        ("192.0.2.1;Received=192.0.2.9;received=192.0.2.8", "192.0.2.1", 5060),
        (
            "192.0.2.9;RPORT=9;received=192.0.2.9;maddr=192.0.2.9",
            "192.0.2.9;maddr=192.0.2.9;received=192.0.2.1;rport=4000",
            4000,
        ),
    ] {
        let mut rig = Rig::new(Limits::default());
        rig.peer = rig.network.bind(addr("192.0.2.1:4000")).unwrap();
        let mut tap = rig.network.tap();
        assert!(rig.serves(options_via(&format!("UDP {via} , SIP/2.0/UDP earlier;received=x"), "")).await);
        let sent = tap.take().pop().unwrap();
        assert_eq!(sent.to, ([192, 0, 2, 1], port).into(), "{via}");
        let expected = format!("SIP/2.0/UDP {stamped} , SIP/2.0/UDP earlier;received=x");
        assert_eq!(response(sent.bytes).headers().get(HeaderName::VIA).unwrap(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_malformed_request_is_told_its_fault_and_costs_no_state() {
    let mut rig = Rig::new(Limits { message_bytes: 400, headers: 8, ..Limits::default() });
    for (text, code, reason) in [
        (options("Max-Forwards: x\r\n"), 400, "Bad Max-Forwards header: not a number"),
        (options("").replace("\r\n", "\n"), 400, "CR or LF outside a CRLF"),
        (options(&"X: x\r\n".repeat(3)), 400, "More than 8 headers"),
        (options(&format!("X: {}\r\n", "x".repeat(400))), 513, "Message larger than 400 bytes"),
        (options("").replacen("SIP/2.0", "SIP/2.1", 1), 505, "Version is not SIP/2.0"),
    ] {
        assert!(!rig.serves(&text).await && !rig.serves(&text).await);
        let (first, second) = (rig.answer().unwrap(), rig.answer().unwrap());
        assert_eq!((first.status().code(), first.reason()), (code, reason));
        assert_eq!(warnings(&first), [format!("399 example.com \"{reason}\"")]);
        assert!(first.to().tag().is_some() && first.to_bytes() == second.to_bytes());
        assert_eq!(rig.events.take()[..2], [format!("refused {code}"), format!("sent {code}")]);
    }
    assert_eq!(rig.endpoint.open_transactions(), 0);
}

#[tokio::test(start_paused = true)]
async fn what_cannot_be_answered_is_counted_and_keep_alives_are_not() {
    let mut rig = Rig::new(Limits::default());
    let bad = options("").replace("CSeq: 1", "CSeq: x");
    let as_response = bad.replace("OPTIONS sip:bob@example.com SIP/2.0", "SIP/2.0 200 OK");
    for text in ["\r\n\r\n", "hello", &bad.replace("Via", "X"), &bad.replace("OPTIONS", "ACK"), &as_response] {
        assert!(!rig.serves(text).await && rig.answer().is_none());
    }
    assert_eq!(rig.events.take(), ["dropped malformed"; 4]);
}

#[tokio::test(start_paused = true)]
async fn open_transactions_are_bounded_on_both_sides() {
    let mut rig = Rig::new(Limits { open_transactions: 1, ..Limits::default() });
    let held = rig.deliver(numbered(1)).await.unwrap();
    assert!(!rig.serves(numbered(2)).await);
    let refusal = rig.answer().unwrap();
    assert_eq!((refusal.status().code(), refusal.headers().get(HeaderName::RETRY_AFTER)), (503, Some("1")));
    assert_eq!(warnings(&refusal), ["399 example.com \"Too many requests are in progress\""]);
    drop(held);
    assert_eq!(warnings(&rig.answer().unwrap()), ["399 example.com \"The request was abandoned without an answer\""]);
    assert!(rig.serves(numbered(2)).await);

    let _first = rig.register();
    assert_eq!(rig.register().final_response().await.unwrap_err(), TransactionError::Overloaded);
}

#[tokio::test(start_paused = true)]
async fn the_oldest_completed_transaction_gives_way_by_count_and_by_bytes() {
    let defaults = Limits::default();
    for limits in [Limits { completed_transactions: 2, ..defaults }, Limits { completed_bytes: 500, ..defaults }] {
        let mut rig = Rig::new(limits);
        for branch in 1..=3 {
            assert!(rig.serves(numbered(branch)).await);
        }
        assert!(!rig.serves(numbered(3)).await && !rig.serves(numbered(2)).await);
        assert!(rig.serves(numbered(1)).await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_endpoint_falls_silent_and_frees_its_address() {
    let mut rig = Rig::new(Limits::default());
    let (held, mut waiting) = (rig.deliver(options("")).await.unwrap(), rig.register());
    let Rig { network, endpoint, mut incoming, .. } = rig;
    let (local, mut tap) = (endpoint.local_addr(), network.tap());
    assert!(network.bind(local).is_err());
    drop(endpoint);
    let _successor = network.bind(local).unwrap();
    assert_eq!(waiting.final_response().await.unwrap_err(), TransactionError::Transport);
    assert!(incoming.next().await.is_none());
    drop(held);
    settle().await;
    assert!(tap.take().is_empty() && network.bind(local).is_err());
}

#[tokio::test(start_paused = true)]
async fn the_in_memory_network_carries_any_size_by_udp_and_no_tcp() {
    let mut rig = Rig::new(Limits::default());
    let peer = rig.peer.local_addr();
    let _large = rig.endpoint.send(register().with_header(HeaderName::SUBJECT, "x".repeat(5000)), Target::udp(peer));
    assert_eq!(request(rig.peer.recv().await.bytes).top_via().transport(), "UDP");
    let outcome = rig.endpoint.send(register(), Target::tcp(peer)).final_response().await;
    assert_eq!(outcome.unwrap_err(), TransactionError::Transport);
}
