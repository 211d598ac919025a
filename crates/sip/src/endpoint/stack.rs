//! An endpoint's configuration, and the state that its handles, tasks and transactions share. No two of its locks are
//! ever held together.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::SetOnce;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::mailbox;
use super::reply::ReplyPath;
use crate::transaction::client::ClientTransactions;
use crate::transaction::server::ServerTransactions;
use crate::transport::{Connection, DEFAULT_PORT, Datagrams, Opener, Receiver, Streams};
use crate::{
    Carrier, Direction, DropReason, Event, Flow, HostPort, Limits, Observer, ParseError, SendError, Timers, Transport,
};

/// Set when an INVITE is cancelled, to the CANCEL's Reason.
pub(super) type Cancellation = Arc<SetOnce<Option<Box<str>>>>;

#[derive(Clone)]
pub struct Config {
    /// Where UDP and TCP listen. Port 0 picks a free one, and `[::]` also takes IPv4.
    pub bind: SocketAddr,
    /// The sent-by of our Via, if peers cannot use the bound address. Without a port it takes the bound one.
    pub advertised: Option<HostPort>,
    pub limits: Limits,
    pub timers: Timers,
    /// Makes branches and tags repeatable. Only for simulation: whoever can guess a branch can forge a response.
    pub seed: Option<u64>,
    pub observer: Option<Arc<dyn Observer>>,
}

impl Config {
    pub fn new(bind: SocketAddr) -> Self {
        Self {
            bind,
            advertised: None,
            limits: Limits::default(),
            timers: Timers::default(),
            seed: None,
            observer: None,
        }
    }
}

pub(super) struct Stack {
    pub(super) local: SocketAddr,
    pub(super) advertised: HostPort,
    /// The sent-by of our Via: the advertised address. Port 5060 is left out unless it was configured.
    sent_by: Arc<HostPort>,
    pub(super) warn_agent: OnceLock<Arc<String>>,
    pub(super) limits: Limits,
    pub(super) timers: Timers,
    datagrams: Option<Box<dyn Datagrams>>,
    pub(super) streams: Option<Arc<Streams>>,
    carrier: Option<Arc<dyn Carrier>>,
    pub(super) servers: Mutex<ServerTransactions<Cancellation, ReplyPath>>,
    pub(super) clients: Mutex<ClientTransactions<mailbox::Sender>>,
    pub(super) tasks: TaskTracker,
    /// Gets what arrives on the connections that we open.
    receiver: Weak<dyn Receiver>,
    random: Mutex<StdRng>,
    observer: Option<Arc<dyn Observer>>,
    stop: CancellationToken,
}

impl Stack {
    pub(super) fn start(
        config: Config,
        local: SocketAddr,
        datagrams: Option<Box<dyn Datagrams>>,
        opener: Option<Opener>,
        receiver: Weak<dyn Receiver>,
    ) -> Arc<Self> {
        let Config { advertised, limits, timers, seed, observer, bind: _ } = config;
        let given = advertised.unwrap_or_else(|| local.into());
        let advertised = given.clone().or_port(local.port());
        let stop = CancellationToken::new();
        let carrier = if let Some(Opener::Carried(carrier)) = &opener { Some(Arc::clone(carrier)) } else { None };
        let streams = opener.map(|opener| Streams::new(opener, limits, stop.clone()));
        let is_tls = streams.as_ref().is_some_and(|streams| streams.transport() == Transport::Tls);
        let stack = Arc::new(Self {
            local,
            sent_by: Arc::new(if local.port() == DEFAULT_PORT && !is_tls { given } else { advertised.clone() }),
            warn_agent: OnceLock::new(),
            advertised,
            limits,
            timers,
            datagrams,
            streams,
            carrier,
            servers: Mutex::new(ServerTransactions::new(&timers, &limits)),
            clients: Mutex::new(ClientTransactions::new(&timers, &limits)),
            tasks: TaskTracker::new(),
            receiver,
            random: Mutex::new(seed.map_or_else(rand::make_rng, StdRng::seed_from_u64)),
            observer,
            stop,
        });
        // Completed transactions expire as new messages are processed. This frees the rest when traffic stops.
        let swept = Arc::clone(&stack);
        stack.spawn(async move {
            loop {
                sleep(timers.transaction()).await;
                swept.servers.lock().sweep(Instant::now());
                swept.clients.lock().sweep(Instant::now());
                swept.streams.iter().for_each(|streams| streams.sweep(Instant::now()));
            }
        });
        stack
    }

    /// Runs `task` until the endpoint stops.
    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    pub(super) fn stop(&self) {
        self.stop.cancel();
        self.tasks.close();
        if let Some(datagrams) = &self.datagrams {
            datagrams.close();
        }
        self.clients.lock().abandon_all();
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// The sent-by of our Via on this flow. `None` if its channel does not exist.
    pub(super) fn sent_by(&self, flow: Flow) -> Option<Arc<HostPort>> {
        match flow.channel {
            Some(channel) => self.carrier.as_ref()?.sent_by(channel).map(Arc::new),
            None => Some(Arc::clone(&self.sent_by)),
        }
    }

    pub(super) fn send_datagram(&self, bytes: &Bytes, flow: Flow) -> Result<(), SendError> {
        match (flow.channel, &self.carrier, &self.datagrams) {
            (Some(_), ..) if self.is_stopped() => Err(SendError::Stopped),
            (Some(channel), Some(carrier), _) => Ok(carrier.send(channel, bytes)?),
            (None, _, Some(datagrams)) => datagrams.send(bytes, flow.remote),
            _ => Err(SendError::NoFlow),
        }
    }

    /// Sends a response. `sent` makes the event for the observer from the flow that is used.
    pub(super) fn send_response<'a>(&self, path: ReplyPath, bytes: &Bytes, sent: impl FnOnce(Flow) -> Event<'a>) {
        let reply_flow = Flow { remote: path.addr, connection: None, ..path.flow };
        let outcome = if path.flow.transport == Transport::Udp {
            self.observe(sent(reply_flow));
            self.send_datagram(bytes, reply_flow)
        } else {
            // Never open a new TLS connection: its peer would not be the authenticated sender of the request.
            let connection = self.connection(path.flow).or_else(|gone| {
                if path.flow.transport == Transport::Tls { Err(gone) } else { self.connect(reply_flow) }
            });
            let queued = connection.and_then(|connection| {
                self.observe(sent(connection.flow));
                connection.send(bytes)
            });
            queued.map_err(SendError::from)
        };
        if let Err(cause) = outcome {
            self.send_failed(cause, path.flow);
        }
    }

    /// Like [`send_response`](Self::send_response), and also to `latest` if a retransmission or a CANCEL came over
    /// another flow.
    ///
    /// The original path is still used while it exists, so that another program on the sender's host cannot divert the
    /// responses.
    pub(super) fn send_response_also<'a>(
        &self,
        path: ReplyPath,
        latest: Option<ReplyPath>,
        bytes: &Bytes,
        sent: impl FnOnce(Flow) -> Event<'a>,
    ) {
        let is_other = |latest: &ReplyPath| (latest.addr, latest.flow.connection) != (path.addr, path.flow.connection);
        let Some(latest) = latest.filter(is_other) else { return self.send_response(path, bytes, sent) };
        self.send_response(latest, bytes, sent);
        if !path.flow.transport.is_reliable() || self.connection(path.flow).is_ok() {
            self.send_response(path, bytes, |flow| Event::Retransmission { direction: Direction::Sent, flow });
        }
    }

    /// The open connection that the flow names, or the newest to its peer if it names none.
    pub(super) fn connection(&self, flow: Flow) -> Result<Arc<Connection>, DropReason> {
        self.streams.as_ref().and_then(|streams| streams.find(flow)).ok_or(DropReason::SendFailed)
    }

    /// Any open connection to the flow's peer, or else a new one.
    pub(super) fn connect(&self, flow: Flow) -> Result<Arc<Connection>, DropReason> {
        let (streams, receiver) = self.streams.as_ref().zip(self.receiver.upgrade()).ok_or(DropReason::SendFailed)?;
        streams.connect(flow, receiver)
    }

    pub(super) fn random(&self) -> u64 {
        self.random.lock().random()
    }

    pub(super) fn dropped(&self, reason: DropReason, flow: Flow) {
        self.observe(Event::Dropped { reason, flow });
    }

    pub(super) fn send_failed(&self, cause: SendError, flow: Flow) {
        self.dropped(cause.drop_reason(), flow);
        self.report_unreachable(flow, cause);
    }

    pub(super) fn report_unreachable(&self, flow: Flow, cause: SendError) {
        if let Some(observer) = self.observer.as_ref().filter(|_| !self.is_stopped()) {
            observer.unreachable(flow, cause);
        }
    }

    pub(super) fn report_dropped_response(&self, flow: Flow, fault: Option<ParseError>) {
        if let Some(observer) = &self.observer {
            observer.dropped_response(flow, fault);
        }
    }

    pub(super) fn observe(&self, event: Event<'_>) {
        if let Some(observer) = &self.observer {
            observer.observe(event);
        }
    }
}
