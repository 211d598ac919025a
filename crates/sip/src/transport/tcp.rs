//! The TCP connections of an endpoint: accepting, opening, reusing and counting them (RFC 3261 §18).

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Connection, ConnectionId, Flow, Receiver, Transport, canonical, socket};
use crate::{DropReason, Limits};

/// `accept` fails at once, again and again, while the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Table {
    by_id: HashMap<ConnectionId, Arc<Connection>>,
    /// The newest connection to each peer, whichever side opened it.
    by_remote: HashMap<SocketAddr, ConnectionId>,
    next_id: u64,
    closed: bool,
}

pub(crate) struct Tcp {
    local: SocketAddr,
    limits: Limits,
    table: Mutex<Table>,
    accepted: Arc<Semaphore>,
    opened: Arc<Semaphore>,
    tasks: TaskTracker,
    stop: CancellationToken,
}

/// A connection's place in the table and under the limit, given up however its task ends.
struct Entry {
    tcp: Arc<Tcp>,
    id: ConnectionId,
    connection: Arc<Connection>,
    _permit: OwnedSemaphorePermit,
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.connection.end();
        let mut table = self.tcp.table.lock();
        table.by_id.remove(&self.id);
        if table.by_remote.get(&self.connection.flow.remote) == Some(&self.id) {
            table.by_remote.remove(&self.connection.flow.remote);
        }
    }
}

impl Tcp {
    pub(crate) fn new(local: SocketAddr, limits: Limits, stop: CancellationToken) -> Self {
        let permits = || Arc::new(Semaphore::new(limits.connections.min(Semaphore::MAX_PERMITS)));
        let (table, tasks) = (Mutex::default(), TaskTracker::new());
        Self { local, limits, table, accepted: permits(), opened: permits(), tasks, stop }
    }

    pub(crate) async fn accept(self: Arc<Self>, listener: TcpListener, receiver: Arc<dyn Receiver>) {
        loop {
            let (stream, remote) = match listener.accept().await {
                Ok((stream, remote)) => (stream, canonical(remote)),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let entry = self.admit(&mut self.table.lock(), remote, &self.accepted);
            match entry {
                Ok(entry) => self.spawn(entry, async { Ok(stream) }, Arc::clone(&receiver)),
                Err(reason) => receiver.dropped(reason, Flow { transport: Transport::Tcp, remote, connection: None }),
            }
        }
    }

    /// The connection, if it still takes messages.
    pub(crate) fn get(&self, id: ConnectionId) -> Option<Arc<Connection>> {
        self.table.lock().by_id.get(&id).filter(|connection| connection.is_open()).cloned()
    }

    /// The newest connection to `remote`, if it still takes messages.
    pub(crate) fn to(&self, remote: SocketAddr) -> Option<Arc<Connection>> {
        let id = *self.table.lock().by_remote.get(&remote)?;
        self.get(id)
    }

    /// An open connection to `remote`, or else a new one that queues messages until it is up.
    pub(crate) fn connect(
        self: &Arc<Self>,
        remote: SocketAddr,
        receiver: Arc<dyn Receiver>,
    ) -> Result<Arc<Connection>, DropReason> {
        let mut table = self.table.lock();
        let known = table.by_remote.get(&remote).and_then(|id| table.by_id.get(id));
        if let Some(connection) = known.filter(|connection| connection.is_open()) {
            return Ok(Arc::clone(connection));
        }
        let entry = self.admit(&mut table, remote, &self.opened)?;
        drop(table);
        let connection = Arc::clone(&entry.connection);
        let (local, patience) = (self.local, self.limits.connect_time);
        self.spawn(entry, async move { timeout(patience, socket::connect(local, remote)).await? }, receiver);
        Ok(connection)
    }

    fn admit(
        self: &Arc<Self>,
        table: &mut Table,
        remote: SocketAddr,
        limit: &Arc<Semaphore>,
    ) -> Result<Entry, DropReason> {
        if table.closed || self.stop.is_cancelled() {
            return Err(DropReason::SendFailed);
        }
        let permit = Arc::clone(limit).try_acquire_owned().map_err(|_| DropReason::ConnectionLimit)?;
        let id = ConnectionId(table.next_id);
        table.next_id += 1;
        let flow = Flow { transport: Transport::Tcp, remote, connection: Some(id) };
        let connection = Arc::new(Connection::new(flow, self.limits));
        table.by_id.insert(id, Arc::clone(&connection));
        table.by_remote.insert(remote, id);
        Ok(Entry { tcp: Arc::clone(self), id, connection, _permit: permit })
    }

    fn spawn(
        &self,
        entry: Entry,
        stream: impl Future<Output = io::Result<TcpStream>> + Send + 'static,
        receiver: Arc<dyn Receiver>,
    ) {
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(async move {
            // Each write is a whole message, which Nagle's algorithm could only delay.
            match stream.await.and_then(|stream| stream.set_nodelay(true).map(|()| stream)) {
                Ok(stream) => entry.connection.serve(stream, &receiver).await,
                Err(error) => {
                    tracing::debug!(remote = %entry.connection.flow.remote, %error, "cannot open a connection");
                    receiver.dropped(DropReason::SendFailed, entry.connection.flow);
                }
            }
            drop(entry);
        }));
    }

    pub(crate) fn count(&self) -> usize {
        self.table.lock().by_id.len()
    }

    /// Completes when each connection has written its queue and closed, or has run into one of its time limits.
    pub(crate) async fn drain(&self) {
        {
            let mut table = self.table.lock();
            table.closed = true;
            table.by_id.values().for_each(|connection| connection.close());
        }
        self.tasks.close();
        self.tasks.wait().await;
    }
}
