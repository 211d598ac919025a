//! One SIP address: the transports and the transactions joined, with the clock and the tasks that drive them.

mod client;
mod inbound;
mod reply;
mod server;
mod stack;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

pub use client::{ClientTransaction, TransactionError};
pub use server::ServerTransaction;
use stack::Stack;

use crate::transport::udp::{self, Udp};
use crate::transport::{DEFAULT_PORT, Tcp, canonical, socket};
use crate::view::host::same_host;
use crate::{Config, Flow, HostPort, Network, Request, Target, Uri};

/// Clones share one endpoint. Dropping the last one stops it at once, as if its process had been killed.
#[derive(Clone)]
pub struct Endpoint(Arc<Owner>);

/// Tasks and transactions hold the stack too, but only this keeps it running.
struct Owner(Arc<Stack>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Endpoint {
    /// Listens on UDP and TCP. Call it inside a tokio runtime.
    pub fn bind(config: Config) -> io::Result<(Self, Incoming)> {
        let (socket, listener) = socket::bind(canonical(config.bind))?;
        let (local, socket, stop) = (socket.local_addr()?, Arc::new(socket), CancellationToken::new());
        let tcp = Arc::new(Tcp::new(local, config.limits, stop.clone()));
        let datagrams = Box::new(Udp::new(Arc::clone(&socket), local));
        let (stack, requests) = Stack::start(config, local, datagrams, Some(Arc::clone(&tcp)), stop);
        stack.spawn(udp::receive(socket, stack.clone()));
        stack.spawn(tcp.accept(listener, stack.clone()));
        Ok((Self(Arc::new(Owner(stack))), Incoming(requests)))
    }

    /// Attaches to an in-memory network, which carries UDP of any size and no TCP. Call it inside a tokio runtime.
    pub fn attach(network: &Network, config: Config) -> io::Result<(Self, Incoming)> {
        let port = network.bind(config.bind)?;
        let (local, (datagrams, inbox)) = (port.local_addr(), port.split());
        let (stack, requests) = Stack::start(config, local, Box::new(datagrams), None, CancellationToken::new());
        stack.spawn(inbox.receive(stack.clone()));
        Ok((Self(Arc::new(Owner(stack))), Incoming(requests)))
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.stack().local
    }

    /// The host and port in our Via, which are also the ones for Path, Record-Route and Contact.
    pub fn advertised(&self) -> &HostPort {
        &self.stack().advertised
    }

    /// Whether a URI has our advertised or our bound host and port.
    pub fn is_named_by(&self, uri: &Uri<'_>) -> bool {
        let (advertised, local, port) = (self.advertised(), self.local_addr(), uri.port().unwrap_or(DEFAULT_PORT));
        (uri.host().is_some_and(|host| same_host(host, advertised.host())) && advertised.port() == Some(port))
            || (uri.ip() == Some(local.ip()) && local.port() == port)
    }

    /// Adds our Via and sends a request other than INVITE and ACK. Any failure shows in the transaction's outcome.
    pub fn send(&self, request: Request, target: Target) -> ClientTransaction {
        ClientTransaction::start(Arc::clone(self.stack()), request, target)
    }

    /// Like [`send`](Self::send), but by this flow or not at all (RFC 5626 §5.3): a datagram however long, or the
    /// connection that is open to the flow's remote address.
    pub fn send_over(&self, request: Request, flow: Flow) -> ClientTransaction {
        ClientTransaction::start_over(Arc::clone(self.stack()), request, flow)
    }

    pub fn is_connected_to(&self, remote: SocketAddr) -> bool {
        self.stack().tcp.as_ref().is_some_and(|tcp| tcp.to(canonical(remote)).is_some())
    }

    /// Server and client transactions that have no final response yet.
    pub fn open_transactions(&self) -> usize {
        let servers = self.stack().servers.lock().open();
        servers + self.stack().clients.lock().open()
    }

    pub fn connections(&self) -> usize {
        self.stack().tcp.as_ref().map_or(0, |tcp| tcp.count())
    }

    /// Lets queued TCP writes finish, within the connections' time limits, then stops for all clones and frees the
    /// port. To finish open transactions as well, first wait for [`open_transactions`](Self::open_transactions).
    pub async fn close(&self) {
        let stack = self.stack();
        if let Some(tcp) = &stack.tcp {
            tcp.drain().await;
        }
        stack.stop();
        stack.tasks.wait().await;
    }

    fn stack(&self) -> &Arc<Stack> {
        &self.0.0
    }
}

/// The requests that open a server transaction. Once this is dropped, each gets a 500.
pub struct Incoming(mpsc::UnboundedReceiver<ServerTransaction>);

impl Incoming {
    /// `None` once the endpoint has stopped. Cancel-safe.
    pub async fn next(&mut self) -> Option<ServerTransaction> {
        self.0.recv().await.filter(ServerTransaction::can_be_answered)
    }
}
