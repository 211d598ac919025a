//! The state that an endpoint's handles, tasks and transactions share. No two of its locks are ever held together.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::reply::ReplyPath;
use super::server::Cancellation;
use super::{Screen, ServerTransaction, mailbox};
use crate::transaction::client::ClientTransactions;
use crate::transaction::server::{Matcher, ServerTransactions};
use crate::transport::{Connection, DEFAULT_PORT, Datagrams, Streams};
use crate::{
    Carrier, Config, DropReason, Event, Flow, HostPort, Limits, Observer, ParseError, SendError, Timers, Transport,
};

/// What an endpoint can send by.
#[derive(Default)]
pub(super) struct Transports {
    pub(super) datagrams: Option<Box<dyn Datagrams>>,
    pub(super) streams: Option<Arc<Streams>>,
    pub(super) carrier: Option<Arc<dyn Carrier>>,
}

pub(super) struct Stack {
    pub(super) local: SocketAddr,
    pub(super) advertised: HostPort,
    /// What our Via says: the advertised address, without a default port that it was not given.
    sent_by: Arc<HostPort>,
    pub(super) warn_agent: OnceLock<Arc<String>>,
    pub(super) limits: Limits,
    pub(super) timers: Timers,
    datagrams: Option<Box<dyn Datagrams>>,
    pub(super) streams: Option<Arc<Streams>>,
    carrier: Option<Arc<dyn Carrier>>,
    pub(super) matcher: Matcher,
    pub(super) servers: Mutex<ServerTransactions<Cancellation, ReplyPath>>,
    pub(super) clients: Mutex<ClientTransactions<mailbox::Sender>>,
    pub(super) tasks: TaskTracker,
    pub(super) screen: OnceLock<Weak<dyn Screen>>,
    /// Since when datagrams have come faster than they are read.
    pub(super) behind_since: Mutex<Option<Instant>>,
    /// Each entry is an open server transaction or an ACK, so their limits bound this queue. `None` once stopped.
    requests: Mutex<Option<mpsc::UnboundedSender<ServerTransaction>>>,
    random: Mutex<StdRng>,
    observer: Option<Arc<dyn Observer>>,
    stop: CancellationToken,
}

impl Stack {
    pub(super) fn start(
        config: Config,
        local: SocketAddr,
        Transports { datagrams, streams, carrier }: Transports,
        stop: CancellationToken,
    ) -> (Arc<Self>, mpsc::UnboundedReceiver<ServerTransaction>) {
        let Config { advertised, limits, timers, seed, observer, bind: _ } = config;
        let (requests, incoming) = mpsc::unbounded_channel();
        let given = advertised.unwrap_or_else(|| local.into());
        let advertised = given.clone().or_port(local.port());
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
            matcher: Matcher::default(),
            servers: Mutex::new(ServerTransactions::new(&timers, &limits)),
            clients: Mutex::new(ClientTransactions::new(&timers, &limits)),
            tasks: TaskTracker::new(),
            screen: OnceLock::new(),
            behind_since: Mutex::default(),
            requests: Mutex::new(Some(requests)),
            random: Mutex::new(seed.map_or_else(rand::make_rng, StdRng::seed_from_u64)),
            observer,
            stop,
        });
        // Traffic expires completed transactions as it passes. This frees those left when it stops.
        let swept = Arc::clone(&stack);
        stack.spawn(async move {
            loop {
                sleep(timers.transaction()).await;
                swept.servers.lock().sweep(Instant::now());
                swept.clients.lock().sweep(Instant::now());
                swept.streams.iter().for_each(|streams| streams.sweep(Instant::now()));
            }
        });
        (stack, incoming)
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
        let requests = self.requests.lock().take();
        drop(requests);
        self.clients.lock().abandon_all();
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.stop.is_cancelled()
    }

    pub(super) fn hand_up(&self, transaction: ServerTransaction) {
        let requests = self.requests.lock().clone();
        if let Some(requests) = requests {
            // With nobody listening the transaction is dropped, which answers it.
            let _ = requests.send(transaction);
        }
    }

    /// What our Via says on this flow. `None` if its channel does not exist.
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

    /// The open connection that the flow names, or the newest to its peer if it names none.
    pub(super) fn connection(&self, flow: Flow) -> Result<Arc<Connection>, DropReason> {
        self.streams.as_ref().and_then(|streams| streams.find(flow)).ok_or(DropReason::SendFailed)
    }

    /// Any open connection to the flow's peer, or else a new one.
    pub(super) fn connect(self: &Arc<Self>, flow: Flow) -> Result<Arc<Connection>, DropReason> {
        self.streams.as_ref().ok_or(DropReason::SendFailed)?.connect(flow, self.clone())
    }

    pub(super) fn random(&self) -> u64 {
        self.random.lock().random()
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
