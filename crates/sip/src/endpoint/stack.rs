//! The state that an endpoint's handles, tasks and transactions share. No two of its locks are ever held together.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::ServerTransaction;
use crate::transaction::client::ClientTransactions;
use crate::transaction::server::{Matcher, ServerTransactions};
use crate::transport::{Connection, DEFAULT_PORT, Datagrams, Tcp};
use crate::{Config, DropReason, Event, HostPort, Limits, Observer, Response};

pub(super) struct Stack {
    pub(super) local: SocketAddr,
    pub(super) advertised: HostPort,
    /// What our Via says: the advertised address, without a default port that it was not given.
    pub(super) sent_by: HostPort,
    pub(super) limits: Limits,
    pub(super) datagrams: Box<dyn Datagrams>,
    pub(super) tcp: Option<Arc<Tcp>>,
    pub(super) matcher: Matcher,
    pub(super) servers: Mutex<ServerTransactions>,
    pub(super) clients: Mutex<ClientTransactions<oneshot::Sender<Response>>>,
    pub(super) tasks: TaskTracker,
    /// Each entry is an open server transaction, so their limit bounds this queue. `None` once stopped.
    requests: Mutex<Option<mpsc::UnboundedSender<ServerTransaction>>>,
    random: Mutex<StdRng>,
    observer: Option<Arc<dyn Observer>>,
    stop: CancellationToken,
}

impl Stack {
    pub(super) fn start(
        config: Config,
        local: SocketAddr,
        datagrams: Box<dyn Datagrams>,
        tcp: Option<Arc<Tcp>>,
        stop: CancellationToken,
    ) -> (Arc<Self>, mpsc::UnboundedReceiver<ServerTransaction>) {
        let Config { advertised, limits, timers, seed, observer, bind: _ } = config;
        let (requests, incoming) = mpsc::unbounded_channel();
        let given = advertised.unwrap_or_else(|| local.into());
        let advertised = given.clone().or_port(local.port());
        let stack = Arc::new(Self {
            local,
            sent_by: if local.port() == DEFAULT_PORT { given } else { advertised.clone() },
            advertised,
            limits,
            datagrams,
            tcp,
            matcher: Matcher::default(),
            servers: Mutex::new(ServerTransactions::new(&timers, &limits)),
            clients: Mutex::new(ClientTransactions::new(&timers, &limits)),
            tasks: TaskTracker::new(),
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
                swept.servers.lock().expire(Instant::now());
                swept.clients.lock().expire(Instant::now());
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
        self.datagrams.close();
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

    pub(super) fn connect(self: &Arc<Self>, remote: SocketAddr) -> Result<Arc<Connection>, DropReason> {
        self.tcp.as_ref().ok_or(DropReason::SendFailed)?.connect(remote, self.clone())
    }

    pub(super) fn random(&self) -> u64 {
        self.random.lock().random()
    }

    pub(super) fn observe(&self, event: Event<'_>) {
        if let Some(observer) = &self.observer {
            observer.observe(event);
        }
    }
}
