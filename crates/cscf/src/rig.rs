//! A CSCF that relays everything, between a caller and a pool of two replicas, on the in-memory network.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use ims_runtime::Context;
use ims_runtime::directory::{Address, Directory, Pool};
use ims_runtime::settings::from_flags;
use ims_sip::{ClientTransaction, Config, Endpoint, HeaderName, Method, Network, Request, ServerTransaction};
use ims_sip::{Status, Target, Uri, proxy};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::{Answer, Cscf, Handler, Hop, Hops, Relay, Side, is_probe, other_method};

const CSCF: &str = "10.0.0.1:5060";
pub(crate) const REPLICAS: [&str; 2] = ["10.0.1.1:5060", "10.0.1.2:5060"];
pub(crate) const ICSCF: &str = "10.0.2.1:5060";
pub(crate) const PCSCFS: [&str; 2] = ["10.0.3.1:5070", "10.0.3.2:5070"];
pub(crate) const TRUNK: &str = "198.51.100.1:5060";

pub(crate) struct Rig {
    pub(crate) network: Network,
    pub(crate) cscf: Cscf,
    pub(crate) endpoint: Endpoint,
    pub(crate) caller: Node,
}

type Route = dyn Fn(Relay, &Hops, Request) -> Relay + Send + Sync;

struct Proxy(Cscf, Hops, Box<Route>);

impl Handler for Proxy {
    async fn handle(&self, transaction: &ServerTransaction) -> Answer {
        self.2(Relay::new(&self.0), &self.1, proxy::forward(transaction.request())).into()
    }

    fn admits_trunk(&self, request: &Request) -> bool {
        request.method() == Method::Invite
    }
}

impl Rig {
    pub(crate) fn to(hop: Hop) -> Self {
        Self::new(move |relay, hops, copy| relay.with(hops.branch(copy, hop.clone())))
    }

    pub(crate) fn new(route: impl Fn(Relay, &Hops, Request) -> Relay + Send + Sync + 'static) -> Self {
        let replicas = REPLICAS.map(|replica| Address::Ip(addr(replica))).into();
        let pool =
            Pool { name: "sip:scscf.home.net".into(), capabilities: Vec::new(), weight: 1, replicas, failed: false };
        let pcscf = PCSCFS.map(|replica| Address::Ip(addr(replica))).into();
        let directory =
            Directory { pcscf, icscf: vec![Address::Ip(addr(ICSCF))], scscf: vec![pool], ..Directory::default() };
        let cscf = Cscf {
            context: Context::simulated("test", 1),
            domain: "home.net".parse().unwrap(),
            directory: directory.fixed(),
            settings: from_flags(&["--trusted-peers=10.0.0.0/24", "--trunk-peers=198.51.100.1"]).unwrap(),
        };
        let network = Network::new();
        let (endpoint, incoming) = Endpoint::attach(&network, Config::new(addr(CSCF))).unwrap();
        let proxy = Proxy(cscf.clone(), Hops::new(&cscf, endpoint.clone()), Box::new(route));
        cscf.serve(Side::Core, (endpoint.clone(), incoming), proxy);
        Self { caller: Node::new(&network, "10.0.0.2:5060"), network, cscf, endpoint }
    }

    pub(crate) fn node(&self, at: &str) -> Node {
        Node::new(&self.network, at)
    }

    /// The replica that the call with this Call-ID goes to, and the other.
    pub(crate) async fn replicas(&self, call_id: &str) -> (Node, Node) {
        let [mut one, mut other] = REPLICAS.map(|at| self.node(at));
        let mut sent = self.caller.send(request(Method::Message, "sip:scscf.home.net", call_id));
        let (message, is_one) = tokio::select! {
            message = one.next() => (message, true),
            message = other.next() => (message, false),
        };
        reply(&message, 200);
        assert_eq!(status(&mut sent).await, 200);
        if is_one { (one, other) } else { (other, one) }
    }
}

/// It answers probes, and leaves the rest to the test.
pub(crate) struct Node {
    pub(crate) endpoint: Endpoint,
    requests: mpsc::UnboundedReceiver<ServerTransaction>,
    probes: Arc<parking_lot::Mutex<usize>>,
    /// The number of each probe that has no answer, counted from 1.
    lost_probes: Arc<parking_lot::Mutex<Range<usize>>>,
}

impl Node {
    fn new(network: &Network, at: &str) -> Self {
        let (endpoint, mut incoming) = Endpoint::attach(network, Config::new(addr(at))).unwrap();
        let (sender, requests) = mpsc::unbounded_channel();
        let node = Self { endpoint, requests, probes: Arc::default(), lost_probes: Arc::default() };
        let (probes, lost, mut unanswered) = (Arc::clone(&node.probes), Arc::clone(&node.lost_probes), Vec::new());
        tokio::spawn(async move {
            while let Some(transaction) = incoming.next().await {
                if is_probe(transaction.request()) {
                    *probes.lock() += 1;
                    match lost.lock().contains(&probes.lock()) {
                        true => unanswered.push(transaction),
                        false => transaction.respond(other_method(transaction.request())),
                    }
                } else {
                    let _ = sender.send(transaction);
                }
            }
        });
        node
    }

    pub(crate) fn send(&self, request: Request) -> ClientTransaction {
        self.endpoint.send(request, Target::udp(addr(CSCF)))
    }

    pub(crate) async fn next(&mut self) -> ServerTransaction {
        self.within(10).await.expect("a request")
    }

    pub(crate) async fn within(&mut self, milliseconds: u64) -> Option<ServerTransaction> {
        timeout(Duration::from_millis(milliseconds), self.requests.recv()).await.ok().flatten()
    }

    pub(crate) fn lose_next_probes(&self, count: usize) {
        let next = self.probes() + 1;
        *self.lost_probes.lock() = next..next + count;
    }

    pub(crate) fn probes(&self) -> usize {
        *self.probes.lock()
    }
}

fn addr(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

pub(crate) fn request(method: Method, uri: &str, call_id: &str) -> Request {
    let cseq = format!("1 {method}");
    Request::new(method, Uri::parse(uri).unwrap())
        .with_header(HeaderName::FROM, "<sip:alice@home.net>;tag=a")
        .with_header(HeaderName::TO, "<sip:bob@home.net>")
        .with_header(HeaderName::CALL_ID, call_id)
        .with_header(HeaderName::CSEQ, cseq)
}

pub(crate) fn reply(transaction: &ServerTransaction, code: u16) {
    transaction.respond(transaction.request().response(Status::new(code).unwrap()));
}

pub(crate) async fn status(sent: &mut ClientTransaction) -> u16 {
    sent.final_response().await.unwrap().status().code()
}
