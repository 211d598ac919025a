//! The SIP endpoint: one address, with its transports, its transactions and the tasks that drive them.

mod admission;
mod client;
mod inbound;
mod invite;
mod mailbox;
mod outgoing;
mod reply;
mod server;
mod stack;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use rustls::pki_types::ServerName;
use tokio::net::TcpListener;
use tokio::sync::mpsc;

pub use admission::{AdmissionCheck, AdmissionPermit};
pub use client::{ClientTransaction, NEXT_HOP, TransactionError};
use inbound::Inbound;
pub use inbound::Intake;
use outgoing::Destination;
pub use outgoing::SendOptions;
pub use server::{AcceptedInvite, ServerTransaction};
pub use stack::Config;
use stack::Stack;

use crate::transport::udp::{self, Udp};
use crate::transport::{DEFAULT_PORT, DEFAULT_TLS_PORT, Datagrams, Opener, canonical, memory, socket};
use crate::view::host::same_host;
use crate::{Carrier, Flow, HostPort, Network, ReceiveBatching, Request, Target, Uri, Via};

/// Clones share one endpoint. Dropping the last one stops it at once, as if its process had been killed.
#[derive(Clone)]
pub struct Endpoint(Arc<Owner>);

/// Tasks and transactions hold the stack too, but only this keeps it running.
struct Owner(Arc<Inbound>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Endpoint {
    /// Listens on UDP and TCP. Call it inside a tokio runtime.
    pub fn bind(config: Config) -> io::Result<(Self, Incoming)> {
        let (socket, listener) = socket::bind(canonical(config.bind))?;
        let (local, socket) = (socket.local_addr()?, Arc::new(socket));
        let datagrams = Box::new(Udp::new(Arc::clone(&socket), local));
        let batching = ReceiveBatching::new(config.limits.gather_time);
        let (endpoint, incoming) = Self::start(config, local, Some(datagrams), Some(Opener::Tcp { local }));
        endpoint.stack().spawn(udp::receive(socket, endpoint.inbound().clone(), batching));
        endpoint.accept(listener);
        Ok((endpoint, incoming))
    }

    /// Attaches to an in-memory network, which carries UDP of any size and no TCP. Call it inside a tokio runtime.
    pub fn attach(network: &Network, config: Config) -> io::Result<(Self, Incoming)> {
        let port = network.bind(config.bind)?;
        let (local, (datagrams, inbox)) = (port.local_addr(), port.split());
        let (endpoint, incoming) = Self::start(config, local, Some(Box::new(datagrams)), None);
        endpoint.stack().spawn(memory::receive(inbox, endpoint.inbound().clone()));
        Ok((endpoint, incoming))
    }

    /// Listens on TLS and nothing else. It never opens a connection. Call it inside a tokio runtime.
    pub fn bind_tls(config: Config, tls: Arc<rustls::ServerConfig>) -> io::Result<(Self, Incoming)> {
        let listener = socket::bind_tls(canonical(config.bind))?;
        let (local, opener) = (listener.local_addr()?, Opener::tls_server(tls, &config.limits));
        let (endpoint, incoming) = Self::start(config, local, None, Some(opener));
        endpoint.accept(listener);
        Ok((endpoint, incoming))
    }

    /// Opens TLS connections to [`Target::tls`], whose certificate must be for `name`, and takes requests on them.
    ///
    /// Nothing listens. Connections leave from the IP address of `config.bind`, whose port is only for Via and
    /// Contact: 0 stands for 5061. Call it inside a tokio runtime.
    pub fn tls_client(config: Config, tls: Arc<rustls::ClientConfig>, name: ServerName<'static>) -> (Self, Incoming) {
        let mut local = canonical(config.bind);
        if local.port() == 0 {
            local.set_port(DEFAULT_TLS_PORT);
        }
        Self::start(config, local, None, Some(Opener::TlsClient { local, connector: tls.into(), name }))
    }

    /// Sends through `carrier`, by [`send_over`](Self::send_over) and a flow with a channel, and receives what is
    /// handed to the [`Intake`]. `config.bind` is only reported. Call it inside a tokio runtime.
    pub fn carried(config: Config, carrier: Arc<dyn Carrier>) -> (Self, Incoming, Intake) {
        let local = canonical(config.bind);
        let (endpoint, incoming) = Self::start(config, local, None, Some(Opener::Carried(carrier)));
        let intake = Intake(Arc::downgrade(endpoint.inbound()));
        (endpoint, incoming, intake)
    }

    fn start(
        config: Config,
        local: SocketAddr,
        datagrams: Option<Box<dyn Datagrams>>,
        opener: Option<Opener>,
    ) -> (Self, Incoming) {
        let (requests, incoming) = mpsc::unbounded_channel();
        let inbound = Arc::new_cyclic(|inbound: &Weak<Inbound>| {
            Inbound::new(Stack::start(config, local, datagrams, opener, inbound.clone()), requests)
        });
        (Self(Arc::new(Owner(inbound))), Incoming(incoming))
    }

    fn accept(&self, listener: TcpListener) {
        if let Some(streams) = &self.stack().streams {
            self.stack().spawn(Arc::clone(streams).accept(listener, self.inbound().clone()));
        }
    }

    /// Applies `check` to each new request, for as long as it lives. Only the first call has an effect.
    pub fn set_admission_check(&self, check: Weak<dyn AdmissionCheck>) {
        let _has_one = self.inbound().admission.set(check);
    }

    /// Sets the name in the Warning of each [refusal](Request::refusal). Only the first call counts.
    pub fn set_warn_agent(&self, name: &str) {
        let _has_one = self.stack().warn_agent.set(Arc::new(name.to_owned()));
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

    /// Adds our Via and sends a request. Any failure shows in the transaction's outcome.
    ///
    /// An ACK leaves once, even if the transaction is dropped. To cancel, use [`ClientTransaction::cancel`].
    pub fn send(&self, request: Request, target: Target) -> ClientTransaction {
        self.send_with(request, target, SendOptions::default())
    }

    /// Like [`send`](Self::send). Unless the options forbid it, a request that is too large for UDP goes by TCP if the
    /// peer takes a connection in time (RFC 3261 §18.1.1).
    pub fn send_with(&self, request: Request, target: Target, options: SendOptions) -> ClientTransaction {
        let flow = Flow::new(target.transport, target.addr);
        ClientTransaction::start(Arc::clone(self.stack()), request, Destination::Peer(flow, options))
    }

    /// Like [`send`](Self::send), for a flow with a channel: the connection for a large request is inside that channel.
    pub fn send_in_channel(&self, request: Request, flow: Flow) -> ClientTransaction {
        ClientTransaction::start(Arc::clone(self.stack()), request, Destination::Peer(flow, SendOptions::default()))
    }

    /// Like [`send`](Self::send), but by this flow or not at all (RFC 5626 §5.3): a datagram however long, or the
    /// connection that is open to the flow's remote address.
    ///
    /// A TLS flow that names a connection takes exactly that one. A TCP flow with a channel takes the channel's newest
    /// connection, whoever opened it, or else opens one.
    pub fn send_over(&self, request: Request, flow: Flow) -> ClientTransaction {
        ClientTransaction::start(Arc::clone(self.stack()), request, Destination::Flow(flow))
    }

    /// Whether a Via has our host and port.
    pub(crate) fn wrote(&self, via: &Via<'_>) -> bool {
        let advertised = self.advertised();
        same_host(via.host(), advertised.host()) && advertised.port() == via.port().or(Some(DEFAULT_PORT))
    }

    pub fn is_connected_to(&self, remote: SocketAddr) -> bool {
        let streams = self.stack().streams.as_ref();
        streams.is_some_and(|streams| self.is_open(Flow::new(streams.transport(), remote)))
    }

    /// Whether the connection that the flow names is open, or any to its peer if it names none.
    pub fn is_open(&self, flow: Flow) -> bool {
        self.stack().connection(flow).is_ok()
    }

    /// Server and client transactions that have no final response yet.
    pub fn open_transactions(&self) -> usize {
        let servers = self.stack().servers.lock().open();
        servers + self.stack().clients.lock().open()
    }

    pub fn connections(&self) -> usize {
        self.stack().streams.as_ref().map_or(0, |streams| streams.count())
    }

    /// Lets queued writes finish, within the connections' time limits, then stops for all clones and frees the
    /// port. To finish open transactions as well, first wait for [`open_transactions`](Self::open_transactions).
    pub async fn close(&self) {
        let stack = self.stack();
        if let Some(streams) = &stack.streams {
            streams.drain().await;
        }
        self.inbound().stop();
        stack.tasks.wait().await;
    }

    fn stack(&self) -> &Arc<Stack> {
        &self.inbound().stack
    }

    fn inbound(&self) -> &Arc<Inbound> {
        &self.0.0
    }
}

/// The requests that open a server transaction, and the ACKs of 2xx. Once this is dropped, each gets a 500.
pub struct Incoming(mpsc::UnboundedReceiver<ServerTransaction>);

impl Incoming {
    /// `None` once the endpoint has stopped. Cancel-safe.
    pub async fn next(&mut self) -> Option<ServerTransaction> {
        self.0.recv().await.filter(ServerTransaction::can_be_answered)
    }
}
