//! Real UDP and TCP on the loopback interface.

use std::net::SocketAddr;

use ims_sip::{Config, Endpoint, Flow, HeaderName, Incoming, Limits, Method, Request, Status, Target};
use ims_sip::{SendOptions, TransactionError, Transport};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};

use crate::party::{answer, from_peer, in_call};
use crate::support::{Events, addr, exchange, options_via, read_message, register, request, response, uri};

fn bind(local: &str, limits: Limits) -> (Endpoint, Incoming) {
    Endpoint::bind(Config { limits, ..Config::new(addr(local)) }).unwrap()
}

fn loopback() -> (Endpoint, Incoming) {
    bind("127.0.0.1:0", Limits::default())
}

fn has_ipv6() -> bool {
    std::net::UdpSocket::bind("[::1]:0").inspect_err(|_| println!("skipped: no IPv6 loopback")).is_ok()
}

fn large() -> Request {
    register().with_header(HeaderName::SUBJECT, "x".repeat(1300))
}

fn over_tcp(branch: u32, lines: &str) -> String {
    options_via(&format!("TCP 127.0.0.1;branch=z9hG4bK{branch}"), lines)
}

async fn is_closed(stream: &mut TcpStream) -> bool {
    stream.read_u8().await.is_err()
}

/// A port of our own that takes UDP and refuses TCP.
async fn udp_only() -> (UdpSocket, TcpSocket) {
    loop {
        let (udp, tcp) = (UdpSocket::bind("127.0.0.1:0").await.unwrap(), TcpSocket::new_v4().unwrap());
        if tcp.bind(udp.local_addr().unwrap()).is_ok() {
            return (udp, tcp);
        }
    }
}

async fn both_transports_work_on(local: &str) {
    let ((client, _), (server, mut incoming)) = (bind(local, Limits::default()), bind(local, Limits::default()));
    let (udp, tcp) = (Target::udp(server.local_addr()), Target::tcp(server.local_addr()));
    assert_eq!(exchange(&client, register(), udp, &mut incoming).await, Flow::udp(client.local_addr()));
    let first = exchange(&client, register(), tcp, &mut incoming).await;
    assert_eq!(first.transport, Transport::Tcp);
    assert_eq!(exchange(&client, register(), tcp, &mut incoming).await, first, "the connection is reused");
    assert_eq!(exchange(&client, large(), udp, &mut incoming).await, first, "a large request goes by TCP");
    assert_eq!((client.connections(), server.connections()), (1, 1));
}

#[tokio::test]
async fn udp_and_tcp_share_a_port_on_ipv4() {
    both_transports_work_on("127.0.0.1:0").await;
}

#[tokio::test]
async fn udp_and_tcp_share_a_port_on_ipv6() {
    if has_ipv6() {
        both_transports_work_on("[::1]:0").await;
    }
}

#[tokio::test]
async fn a_dual_stack_endpoint_sees_ipv4_peers_as_ipv4() {
    if !has_ipv6() {
        return;
    }
    let ((v4, mut v4_incoming), (dual, mut dual_incoming)) = (loopback(), bind("[::]:0", Limits::default()));
    let dual_addr = SocketAddr::new(v4.local_addr().ip(), dual.local_addr().port());
    for transport in [Transport::Udp, Transport::Tcp] {
        let inward = exchange(&v4, register(), Target { transport, addr: dual_addr }, &mut dual_incoming).await;
        let outward = exchange(&dual, register(), Target { transport, addr: v4.local_addr() }, &mut v4_incoming).await;
        assert_eq!([inward.remote.ip(), outward.remote.ip()], [dual_addr.ip(); 2]);
    }
}

#[tokio::test]
async fn a_refused_connection_fails_a_tcp_request_and_sends_a_large_one_back_to_udp() {
    let ((client, _), (peer, _closed)) = (loopback(), udp_only().await);
    let target = peer.local_addr().unwrap();
    let mut refused = client.send(register(), Target::tcp(target));
    assert_eq!(refused.final_response().await.unwrap_err(), TransactionError::Transport);
    assert_eq!(refused.failure().unwrap().to_string(), "connecting failed (connection refused)");

    // This one does not know of the refusal.
    let (client, _) = loopback();
    let mut transaction = client.send(large(), Target::udp(target));
    let outcome = tokio::spawn(async move { transaction.final_response().await });
    let mut buffer = [0; 2000];
    let (length, from) = peer.recv_from(&mut buffer).await.unwrap();
    let received = request(&buffer[..length]);
    assert_eq!(received.vias().map(|via| via.transport()).collect::<Vec<_>>(), ["UDP"]);
    peer.send_to(&received.response(Status::OK).to_bytes(), from).await.unwrap();
    assert_eq!(outcome.await.unwrap().unwrap().status(), Status::OK);
}

#[tokio::test]
async fn a_large_request_stays_on_udp_where_the_uri_asks_for_udp() {
    let ((client, _), (server, mut incoming)) = (loopback(), loopback());
    for (next_hop, expected) in [("sip:a;transport=%55DP", Transport::Udp), ("sip:a", Transport::Tcp)] {
        let _sent = client.send_with(large(), Target::udp(server.local_addr()), SendOptions::for_uri(&uri(next_hop)));
        assert_eq!(incoming.next().await.unwrap().flow().transport, expected);
    }
}

#[tokio::test]
async fn a_cancel_on_a_new_connection_counts_and_gets_the_487() {
    let (server, mut incoming) = loopback();
    let mut first = TcpStream::connect(server.local_addr()).await.unwrap();
    first.write_all(&from_peer(Method::Invite, "z9hG4bK1").to_bytes()).await.unwrap();
    let invite = incoming.next().await.unwrap();
    let mut second = TcpStream::connect(server.local_addr()).await.unwrap();
    second.write_all(&from_peer(Method::Cancel, "z9hG4bK1").to_bytes()).await.unwrap();
    assert_eq!(response(read_message(&mut second).await).status(), Status::OK);
    drop(invite);
    assert_eq!(response(read_message(&mut second).await).status(), Status::REQUEST_TERMINATED);
}

#[tokio::test]
async fn an_invite_too_large_for_udp_takes_its_cancel_and_ack_along_by_tcp() {
    let ((client, _), listener) = (loopback(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let large = in_call(Method::Invite).with_header(HeaderName::SUBJECT, "x".repeat(1300));
    let mut call = client.send(large, Target::udp(listener.local_addr().unwrap()));
    call.cancel(None);
    let (mut stream, _) = listener.accept().await.unwrap();
    let invite = request(read_message(&mut stream).await);
    assert_eq!(invite.top_via().transport(), "TCP");
    for (code, method) in [(180, Method::Cancel), (487, Method::Ack)] {
        stream.write_all(&answer(&invite, code, "b").to_bytes()).await.unwrap();
        let next = request(read_message(&mut stream).await);
        assert_eq!((next.method(), next.top_via().as_str()), (&method, invite.top_via().as_str()));
    }
    assert_eq!(call.final_response().await.unwrap().status(), Status::REQUEST_TERMINATED);
}

#[tokio::test]
async fn a_large_invite_or_ack_that_tcp_is_refused_for_goes_on_by_udp() {
    let ((client, _), (peer, _closed)) = (loopback(), udp_only().await);
    let target = Target::udp(peer.local_addr().unwrap());
    let send = |method| client.send(in_call(method).with_header(HeaderName::SUBJECT, "x".repeat(1300)), target);
    let receive = async |method: Method| loop {
        let mut buffer = [0; 2000];
        let length = peer.recv(&mut buffer).await.unwrap();
        let received = request(&buffer[..length]);
        if received.method() == method {
            assert_eq!(received.vias().map(|via| via.transport()).collect::<Vec<_>>(), ["UDP"]);
            return received;
        }
    };
    drop(send(Method::Ack));
    receive(Method::Ack).await;

    let mut call = send(Method::Invite);
    call.cancel(None);
    let invite = receive(Method::Invite).await;
    for (code, method) in [(180, Method::Cancel), (487, Method::Ack)] {
        peer.send_to(&answer(&invite, code, "b").to_bytes(), client.local_addr()).await.unwrap();
        assert_eq!(receive(method).await.top_via().as_str(), invite.top_via().as_str());
    }
}

/// Linux drops the handshake when the accept queue is full, which makes a peer that neither accepts nor refuses.
#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn opening_a_connection_has_a_time_limit() {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(addr("127.0.0.1:0")).unwrap();
    let listener = socket.listen(0).unwrap();
    let _fills_the_queue = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let ((client, _), start) = (loopback(), tokio::time::Instant::now());
    let outcome = client.send(register(), Target::tcp(listener.local_addr().unwrap())).final_response().await;
    assert_eq!((outcome.unwrap_err(), start.elapsed().as_secs()), (TransactionError::Transport, 2));
}

#[tokio::test]
async fn a_connection_lost_before_the_answer_fails_the_request_at_once() {
    let ((client, _), (server, mut incoming)) = (loopback(), loopback());
    let mut transaction = client.send(large(), Target::udp(server.local_addr()));
    let _unanswered = incoming.next().await.unwrap();
    drop(server);
    assert_eq!(transaction.final_response().await.unwrap_err(), TransactionError::Transport);
}

#[tokio::test]
async fn a_response_whose_connection_has_gone_opens_one_to_the_sent_by_port() {
    let ((server, mut incoming), phone) = (loopback(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let via = format!("TCP phone.invalid:{};branch=z9hG4bK1;rport", phone.local_addr().unwrap().port());
    let mut stream = TcpStream::connect(server.local_addr()).await.unwrap();
    stream.write_all(options_via(&via, "").as_bytes()).await.unwrap();
    stream.shutdown().await.unwrap();
    let received = incoming.next().await.unwrap();
    assert!(is_closed(&mut stream).await);
    received.respond(received.request().response(Status::OK));
    let (mut reopened, _) = phone.accept().await.unwrap();
    assert_eq!(response(read_message(&mut reopened).await).status(), Status::OK);
}

#[tokio::test]
async fn a_connection_survives_a_ping_and_a_malformed_request() {
    let (server, mut incoming) = loopback();
    let mut stream = TcpStream::connect(server.local_addr()).await.unwrap();
    stream
        .write_all(format!("\r\n\r\n{}{}", over_tcp(1, "Max-Forwards: x\r\n"), over_tcp(2, "")).as_bytes())
        .await
        .unwrap();
    assert_eq!(stream.read_u16().await.unwrap().to_be_bytes(), *b"\r\n");
    assert_eq!(response(read_message(&mut stream).await).status(), Status::BAD_REQUEST);
    assert_eq!(incoming.next().await.unwrap().request().top_via().branch(), Some("z9hG4bK2"));
}

#[tokio::test]
async fn a_request_that_cannot_be_framed_is_answered_and_ends_the_connection() {
    let (server, _incoming) = loopback();
    for (text, code, reason) in [
        (over_tcp(1, &format!("X: {}\r\n", "x".repeat(70_000))), 513, "Message larger than 65536 bytes"),
        (over_tcp(2, "").replace("Length: 0", "Length: 70000"), 513, "Message larger than 65536 bytes"),
        (over_tcp(3, "").replace("Content-Length", "X"), 400, "Missing Content-Length header"),
    ] {
        let mut stream = TcpStream::connect(server.local_addr()).await.unwrap();
        stream.write_all(text.as_bytes()).await.unwrap();
        let answer = response(read_message(&mut stream).await);
        assert_eq!((answer.status().code(), answer.reason()), (code, reason));
        assert!(is_closed(&mut stream).await);
    }
}

#[tokio::test]
async fn accepted_and_opened_connections_are_bounded_apart() {
    let limits = Limits { connections: 1, ..Limits::default() };
    let mut config = Config { limits, ..Config::new(addr("127.0.0.1:0")) };
    let events = Events::watch(&mut config);
    let (endpoint, _incoming) = Endpoint::bind(config).unwrap();
    let _first = TcpStream::connect(endpoint.local_addr()).await.unwrap();
    let mut second = TcpStream::connect(endpoint.local_addr()).await.unwrap();
    assert!(is_closed(&mut second).await);
    assert_eq!(events.take(), ["dropped connection_limit"]);

    let ((one, mut one_incoming), (two, mut two_incoming)) = (loopback(), loopback());
    exchange(&endpoint, register(), Target::tcp(one.local_addr()), &mut one_incoming).await;
    let outcome = endpoint.send(register(), Target::tcp(two.local_addr())).final_response().await;
    assert_eq!(outcome.unwrap_err(), TransactionError::Overloaded);
    let flow = exchange(&endpoint, large(), Target::udp(two.local_addr()), &mut two_incoming).await;
    assert_eq!(flow.transport, Transport::Udp);
}

#[tokio::test]
async fn close_writes_what_is_queued_and_frees_the_port() {
    let (server, mut incoming) = loopback();
    let mut stream = TcpStream::connect(server.local_addr()).await.unwrap();
    stream.write_all(over_tcp(1, "").as_bytes()).await.unwrap();
    let received = incoming.next().await.unwrap();
    received.respond(received.request().response(Status::OK));
    let read = async move { (response(read_message(&mut stream).await).status(), is_closed(&mut stream).await) };
    assert_eq!(tokio::join!(server.close(), read).1, (Status::OK, true));
    assert!(incoming.next().await.is_none());
    let (successor, _) = Endpoint::bind(Config::new(server.local_addr())).unwrap();
    let in_use = Endpoint::bind(Config::new(successor.local_addr())).err().unwrap();
    assert!(in_use.to_string().starts_with("cannot bind UDP 127.0.0.1:"));
}

#[tokio::test]
async fn a_request_over_a_flow_takes_that_flow_or_fails() {
    let ((phone, mut at_phone), (proxy, mut at_proxy)) = (loopback(), loopback());
    for target in [Target::udp(proxy.local_addr()), Target::tcp(proxy.local_addr())] {
        let flow = exchange(&phone, register(), target, &mut at_proxy).await;
        let _pending = proxy.send_over(large(), flow);
        assert_eq!(at_phone.next().await.unwrap().flow().transport, target.transport);
    }
    let unconnected = Flow::new(Transport::Tcp, phone.local_addr());
    assert_eq!(
        proxy.send_over(register(), unconnected).final_response().await.unwrap_err(),
        TransactionError::Transport
    );
    assert_eq!(proxy.connections(), 1);
}
