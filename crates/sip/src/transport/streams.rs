//! The connections of an endpoint: admitting, finding, reusing and counting them (RFC 3261 §18).

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::opener::{Failure, Opening};
use super::udp_only::UdpOnly;
use super::{Channel, Connection, ConnectionId, Flow, Opener, Receiver, Stream, Transport};
use crate::{DropReason, Limits};

/// `accept` fails at once, again and again, while the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Any number of channels can share an address, so there the channel says who the peer is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Peer {
    Address(Transport, SocketAddr),
    Channel(Transport, Channel),
}

impl From<Flow> for Peer {
    fn from(Flow { transport, remote, channel, .. }: Flow) -> Self {
        channel.map_or(Self::Address(transport, remote), |channel| Self::Channel(transport, channel))
    }
}

#[derive(Default)]
struct Table {
    /// Oldest first, whichever side opened them. A peer seldom has more than one each way.
    by_peer: HashMap<Peer, Vec<Arc<Connection>>>,
    udp_only: UdpOnly<Peer>,
    count: usize,
    next_id: u64,
    closed: bool,
}

impl Table {
    /// The connections to the flow's peer that still take messages, newest first.
    fn open_to(&self, flow: Flow) -> impl Iterator<Item = &Arc<Connection>> {
        self.by_peer.get(&flow.into()).into_iter().flatten().rev().filter(|connection| connection.is_open())
    }
}

pub(crate) struct Streams {
    opener: Opener,
    limits: Limits,
    table: Mutex<Table>,
    accepted: Arc<Semaphore>,
    opened: Arc<Semaphore>,
    tasks: TaskTracker,
    stop: CancellationToken,
}

/// A connection's entry in the table and its permit under the limit. Both are released when its task ends.
struct ConnectionSlot {
    streams: Arc<Streams>,
    connection: Arc<Connection>,
    _permit: OwnedSemaphorePermit,
}

impl ConnectionSlot {
    async fn serve_accepted(&self, opening: Opening, receiver: Arc<dyn Receiver>) {
        let flow = self.connection.flow;
        match opening.await {
            Ok(stream) => self.connection.serve(stream, &receiver).await,
            Err(Failure { cause, error }) => {
                tracing::debug!(remote = %flow.remote, %error, "cannot accept a connection");
                receiver.dropped(cause.drop_reason(), flow);
            }
        }
    }

    async fn serve_opened(&self, mut opening: Opening, receiver: Arc<dyn Receiver>) {
        let (streams, flow) = (&self.streams, self.connection.flow);
        let opened = match timeout(streams.limits.fallback_time, &mut opening).await {
            Ok(opened) => opened,
            Err(_) => {
                self.connection.set_late();
                opening.await
            }
        };
        match opened {
            Ok(stream) => {
                streams.forget_udp_only(flow);
                self.connection.serve(stream, &receiver).await;
            }
            Err(Failure { cause, error }) => {
                if matches!(streams.opener, Opener::TlsClient { .. }) {
                    // This is the only report of what was wrong with the server's certificate.
                    tracing::warn!(peer = %flow.remote, %error, "cannot open a TLS connection");
                }
                streams.table.lock().udp_only.remember(flow.into(), cause, Instant::now());
                self.connection.set_failure(cause);
                receiver.send_failed(cause, flow);
            }
        }
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.connection.end();
        let (mut table, peer) = (self.streams.table.lock(), Peer::from(self.connection.flow));
        table.count -= 1;
        if let Some(connections) = table.by_peer.get_mut(&peer) {
            connections.retain(|connection| !Arc::ptr_eq(connection, &self.connection));
            if connections.is_empty() {
                table.by_peer.remove(&peer);
                let room = table.by_peer.len() * 4;
                table.by_peer.shrink_to(room);
            }
        }
    }
}

impl Streams {
    pub(crate) fn new(opener: Opener, limits: Limits, stop: CancellationToken) -> Arc<Self> {
        let permits = || Arc::new(Semaphore::new(limits.connections.min(Semaphore::MAX_PERMITS)));
        // A caller may store an id as proof of who is on a connection, so ids must not repeat after a restart.
        let table = Mutex::new(Table { next_id: rand::random::<u64>() >> 2, ..Table::default() });
        Arc::new(Self {
            opener,
            limits,
            table,
            accepted: permits(),
            opened: permits(),
            tasks: TaskTracker::new(),
            stop,
        })
    }

    pub(crate) fn transport(&self) -> Transport {
        self.opener.transport()
    }

    pub(crate) async fn accept(self: Arc<Self>, listener: TcpListener, receiver: Arc<dyn Receiver>) {
        loop {
            match listener.accept().await {
                Ok((stream, remote)) => {
                    self.take(Flow::new(self.transport(), remote), self.opener.accept(stream, &self.limits), &receiver);
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    /// Serves a connection that a carrier has accepted.
    pub(crate) fn adopt(self: &Arc<Self>, flow: Flow, stream: Box<dyn Stream>, receiver: &Arc<dyn Receiver>) {
        self.take(flow, Ok(Box::pin(async { Ok(stream) })), receiver);
    }

    fn take(self: &Arc<Self>, flow: Flow, opening: Result<Opening, DropReason>, receiver: &Arc<dyn Receiver>) {
        let admitted = opening.and_then(|opening| {
            let slot = self.admit(&mut self.table.lock(), flow, &self.accepted);
            Ok((slot?, opening))
        });
        let receiver = Arc::clone(receiver);
        match admitted {
            Ok((slot, opening)) => self.spawn(async move { slot.serve_accepted(opening, receiver).await }),
            Err(reason) => receiver.dropped(reason, flow),
        }
    }

    /// The connection that the flow names, or the newest to its peer if it names none, while that takes messages.
    pub(crate) fn find(&self, flow: Flow) -> Option<Arc<Connection>> {
        let is_meant =
            |connection: &&Arc<Connection>| flow.connection.is_none() || connection.flow.connection == flow.connection;
        self.table.lock().open_to(flow).find(is_meant).cloned()
    }

    /// An open connection to the flow's peer, or else a new one that queues messages until it is up.
    pub(crate) fn connect(
        self: &Arc<Self>,
        flow: Flow,
        receiver: Arc<dyn Receiver>,
    ) -> Result<Arc<Connection>, DropReason> {
        let mut table = self.table.lock();
        if let Some(connection) = table.open_to(flow).next() {
            return Ok(Arc::clone(connection));
        }
        let opening = self.opener.dial(flow, self.limits).ok_or(DropReason::SendFailed)?;
        let slot = self.admit(&mut table, flow, &self.opened)?;
        drop(table);
        let connection = Arc::clone(&slot.connection);
        self.spawn(async move { slot.serve_opened(opening, receiver).await });
        Ok(connection)
    }

    /// Whether a connection to the flow's peer has lately failed, and none is open.
    pub(crate) fn is_udp_only(&self, flow: Flow) -> bool {
        let table = self.table.lock();
        table.udp_only.contains(&flow.into(), Instant::now()) && table.open_to(flow).next().is_none()
    }

    pub(crate) fn forget_udp_only(&self, flow: Flow) {
        self.table.lock().udp_only.forget(&flow.into());
    }

    pub(crate) fn sweep(&self, now: Instant) {
        self.table.lock().udp_only.sweep(now);
    }

    fn admit(
        self: &Arc<Self>,
        table: &mut Table,
        flow: Flow,
        limit: &Arc<Semaphore>,
    ) -> Result<ConnectionSlot, DropReason> {
        if table.closed || self.stop.is_cancelled() {
            return Err(DropReason::SendFailed);
        }
        let permit = Arc::clone(limit).try_acquire_owned().map_err(|_| DropReason::ConnectionLimit)?;
        let flow = Flow { connection: Some(ConnectionId(table.next_id)), ..flow };
        table.next_id += 1;
        // A channel's connections live as long as the channel, and its carrier ends them.
        let idle_time = if flow.channel.is_some() { Duration::MAX } else { self.limits.idle_time };
        let connection = Arc::new(Connection::new(flow, Limits { idle_time, ..self.limits }));
        table.by_peer.entry(flow.into()).or_default().push(Arc::clone(&connection));
        table.count += 1;
        Ok(ConnectionSlot { streams: Arc::clone(self), connection, _permit: permit })
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    pub(crate) fn count(&self) -> usize {
        self.table.lock().count
    }

    /// Completes when each connection has written its queue and closed, or has run into one of its time limits.
    pub(crate) async fn drain(&self) {
        {
            let mut table = self.table.lock();
            table.closed = true;
            table.by_peer.values().flatten().for_each(|connection| connection.close());
        }
        self.tasks.close();
        self.tasks.wait().await;
    }
}
