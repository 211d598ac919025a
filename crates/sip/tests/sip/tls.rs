//! TLS on the loopback interface.

use std::sync::Arc;
use std::time::Duration;

use ims_sip::{
    Config, ConnectionId, Endpoint, Flow, Incoming, Limits, Method, Status, Target, TransactionError, Transport,
};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsConnector;

use crate::party::from_peer;
use crate::support::{Events, addr, exchange, options, read_message, register, response};

const NAME: &str = "proxy.example.com";

struct Server {
    endpoint: Endpoint,
    incoming: Incoming,
    events: Arc<Events>,
    trust: Arc<ClientConfig>,
}

impl Server {
    fn start(limits: Limits) -> Self {
        #[expect(deprecated, reason = "ring is the one provider that the workspace builds")]
        let ring = Arc::new(rustls::crypto::ring::default_provider());
        let issued = rcgen::generate_simple_self_signed([NAME.to_owned()]).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(issued.cert.der().clone()).unwrap();
        let trust = ClientConfig::builder_with_provider(ring.clone()).with_safe_default_protocol_versions().unwrap();
        let tls = ServerConfig::builder_with_provider(ring).with_safe_default_protocol_versions().unwrap();
        let key = issued.signing_key.serialize_der().try_into().unwrap();
        let tls = tls.with_no_client_auth().with_single_cert(vec![issued.cert.der().clone()], key).unwrap();
        let mut config = Config { limits, ..Config::new(addr("127.0.0.1:0")) };
        let events = Events::watch(&mut config);
        let (endpoint, incoming) = Endpoint::bind_tls(config, Arc::new(tls)).unwrap();
        Self { endpoint, incoming, events, trust: Arc::new(trust.with_root_certificates(roots).with_no_client_auth()) }
    }

    fn client(&self, name: &'static str) -> (Endpoint, Incoming) {
        Endpoint::tls_client(Config::new(addr("127.0.0.1:0")), self.trust.clone(), name.try_into().unwrap())
    }

    fn target(&self) -> Target {
        Target::tls(self.endpoint.local_addr())
    }

    async fn hear(&mut self, client: &Endpoint) -> Flow {
        exchange(client, register(), self.target(), &mut self.incoming).await
    }

    /// Connects without TLS, writes `bytes`, and returns all that comes back.
    async fn plain(&self, bytes: &[u8]) -> Vec<u8> {
        let (mut stream, mut answer) = (TcpStream::connect(self.endpoint.local_addr()).await.unwrap(), Vec::new());
        stream.write_all(bytes).await.unwrap();
        let _closed_or_reset = stream.read_to_end(&mut answer).await;
        answer
    }

    async fn until_connections(&self, count: usize) {
        let reached = async {
            while self.endpoint.connections() != count {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(30), reached).await.unwrap();
    }
}

async fn fails(mut transaction: ims_sip::ClientTransaction) {
    assert_eq!(transaction.final_response().await.unwrap_err(), TransactionError::Transport);
}

#[tokio::test]
async fn requests_go_both_ways_on_the_one_tls_connection() {
    let mut server = Server::start(Limits::default());
    let (client, mut at_client) = server.client(NAME);
    let flow = server.hear(&client).await;
    assert_eq!((flow.transport, server.hear(&client).await), (Transport::Tls, flow));

    for flow in [flow, Flow { connection: None, ..flow }] {
        let mut transaction = server.endpoint.send_over(register(), flow);
        let received = at_client.next().await.unwrap();
        assert_eq!(received.request().top_via().transport(), "TLS");
        received.respond(received.request().response(Status::OK));
        assert_eq!(transaction.final_response().await.unwrap().status(), Status::OK);
    }
}

#[tokio::test]
async fn a_flow_that_names_a_tls_connection_takes_no_other() {
    let mut server = Server::start(Limits::default());
    let ((alice, _), (bob, _)) = (server.client(NAME), server.client(NAME));
    let (to_alice, to_bob) = (server.hear(&alice).await, server.hear(&bob).await);
    let stored = Flow { connection: to_alice.connection.map(|id| ConnectionId::from(id.get())), ..to_alice };
    assert!(server.endpoint.is_open(stored));
    fails(server.endpoint.send_over(register(), Flow { remote: to_bob.remote, ..to_alice })).await;
    drop(alice);
    server.until_connections(1).await;
    assert!(!server.endpoint.is_open(stored));
    fails(server.endpoint.send_over(register(), stored)).await;
}

#[tokio::test]
async fn a_cancel_counts_only_on_the_tls_connection_of_its_invite() {
    let mut server = Server::start(Limits::default());
    let connect = async || {
        let stream = TcpStream::connect(server.endpoint.local_addr()).await.unwrap();
        TlsConnector::from(server.trust.clone()).connect(NAME.try_into().unwrap(), stream).await.unwrap()
    };
    let (mut phone, other) = (connect().await, connect().await);
    phone.write_all(&from_peer(Method::Invite, "z9hG4bK1").to_bytes()).await.unwrap();
    let invite = server.incoming.next().await.unwrap();
    assert_eq!(response(read_message(&mut phone).await).status(), Status::TRYING);
    for (mut stream, code) in [(other, 481), (phone, 200)] {
        stream.write_all(&from_peer(Method::Cancel, "z9hG4bK1").to_bytes()).await.unwrap();
        assert_eq!(response(read_message(&mut stream).await).status().code(), code);
        assert_eq!(invite.is_cancelled(), code == 200);
    }
}

#[tokio::test]
async fn connection_ids_do_not_recur_after_a_restart() {
    let (mut before, mut after) = (Server::start(Limits::default()), Server::start(Limits::default()));
    let clients = (before.client(NAME).0, after.client(NAME).0);
    assert_ne!(before.hear(&clients.0).await.connection, after.hear(&clients.1).await.connection);
}

#[tokio::test]
async fn a_tls_server_never_dials_and_tls_never_becomes_plain() {
    let (server, listener) = (Server::start(Limits::default()), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (to, client) = (listener.local_addr().unwrap(), server.client(NAME).0);
    let (plain, _) = Endpoint::bind(Config::new(addr("127.0.0.1:0"))).unwrap();
    let (tls, tcp, udp) = (Target::tls(to), Target::tcp(to), Target::udp(to));
    let server = &server.endpoint;
    for (endpoint, target) in
        [(server, tls), (server, tcp), (server, udp), (&client, tcp), (&client, udp), (&plain, tls)]
    {
        let transaction = endpoint.send(register(), target);
        assert_eq!(endpoint.connections(), 0, "{target}");
        fails(transaction).await;
    }
}

#[tokio::test]
async fn a_client_refuses_a_certificate_for_another_name_or_from_another_issuer() {
    let (server, other) = (Server::start(Limits::default()), Server::start(Limits::default()));
    for (client, _) in [server.client("other.example.com"), other.client(NAME)] {
        fails(client.send(register(), server.target())).await;
        server.until_connections(0).await;
        assert_eq!(server.events.take(), ["dropped handshake_failed"]);
    }
}

#[tokio::test]
async fn plain_sip_on_the_tls_port_is_counted_and_not_read() {
    let server = Server::start(Limits::default());
    assert!(!server.plain(options("").as_bytes()).await.starts_with(b"SIP"));
    assert_eq!(server.events.take(), ["dropped handshake_failed"]);
}

#[tokio::test]
async fn a_handshake_is_bounded_in_time() {
    let server = Server::start(Limits { handshake_time: Duration::from_millis(20), ..Limits::default() });
    assert_eq!(server.plain(b"").await, b"");
    assert_eq!(server.events.take(), ["dropped handshake_failed"]);
}

#[tokio::test]
async fn handshakes_are_bounded_in_number_and_a_finished_one_leaves_room() {
    let mut server = Server::start(Limits { handshakes: 1, ..Limits::default() });
    let (first, second) = (server.client(NAME).0, server.client(NAME).0);
    server.hear(&first).await;
    server.events.take();
    let silent = TcpStream::connect(server.endpoint.local_addr()).await.unwrap();
    server.until_connections(2).await;
    fails(second.send(register(), server.target())).await;
    assert_eq!(server.events.take(), ["dropped connection_limit"]);
    server.hear(&first).await;
    drop(silent);
    server.until_connections(1).await;
    server.hear(&second).await;
}
