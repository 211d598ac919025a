//! Keeps one master connected: connects, probes the connection, and reconnects.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ims_runtime::{Clock, Condition, Entropy, UnixTime};
use redis::{Cmd, ErrorKind, RedisResult, ServerErrorKind, Value};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::RedisUrl;
use super::connection::Connection;
use super::dial::{ServerAddress, Socket, within_deadline};
use super::epochs::{Epochs, is_redirect};
use super::multiplexer::Multiplexer;
use super::replication::{Confirmer, Replication};
use super::sentinel::Sentinels;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const MAX_BACKOFF: Duration = Duration::from_secs(1);

/// What all nodes of a store have in common.
pub(super) struct NodeSettings {
    pub store: &'static str,
    pub url: RedisUrl,
    /// How many replicas a write waits for.
    pub wait: u8,
    pub probe_key: String,
    pub entropy: Entropy,
    /// Only the state store has epochs, and only it steers the clock.
    pub epochs: Option<Epochs>,
    pub clock: Clock,
    /// Whether any master has answered TIME.
    pub has_read_time: AtomicBool,
}

pub(super) enum Target {
    Server(ServerAddress),
    /// Whichever server the Sentinels name as master.
    Sentinels(Sentinels),
    ClusterMaster(ServerAddress),
}

#[derive(Clone)]
enum State {
    /// The first attempt since the start or since a loss. Operations wait for its outcome.
    Connecting,
    Up(Arc<Connection>),
    /// The last attempt failed for this reason. Operations fail at once.
    Down(String),
}

pub(super) struct Node {
    state: watch::Sender<State>,
    _reconnector: AbortOnDropHandle<()>,
}

impl Node {
    pub fn new(settings: Arc<NodeSettings>, target: Target, ready: Option<Condition>) -> Self {
        let state = watch::Sender::new(State::Connecting);
        let reconnector = Reconnector { settings, target, state: state.clone(), ready };
        Self { state, _reconnector: AbortOnDropHandle::new(tokio::spawn(reconnector.run())) }
    }

    pub async fn connection(&self) -> Result<Arc<Connection>, String> {
        loop {
            let state = self.state.borrow().clone();
            match state {
                State::Up(connection) => return Ok(connection),
                State::Down(reason) => return Err(reason),
                State::Connecting => {
                    let mut states = self.state.subscribe();
                    states.wait_for(|state| !matches!(state, State::Connecting)).await.expect("we hold a sender");
                }
            }
        }
    }

    pub fn is_up(&self) -> bool {
        matches!(*self.state.borrow(), State::Up(_))
    }

    /// Starts a reconnection, unless `lost` has been replaced already: its commands may still be reporting failures.
    pub fn give_up(&self, lost: &Arc<Connection>) {
        self.state.send_if_modified(|state| {
            let current = matches!(state, State::Up(connection) if Arc::ptr_eq(connection, lost));
            if current {
                *state = State::Connecting;
            }
            current
        });
    }
}

/// The task that connects, watches the connection, and connects again for as long as the node lives.
struct Reconnector {
    settings: Arc<NodeSettings>,
    target: Target,
    state: watch::Sender<State>,
    ready: Option<Condition>,
}

struct Connected {
    connection: Arc<Connection>,
    socket: Socket,
    confirmer: Option<Confirmer>,
    allows_time: bool,
}

impl Reconnector {
    async fn run(self) {
        loop {
            let master = self.master().await.ok();
            let replaced = async {
                match &self.target {
                    Target::Sentinels(sentinels) => sentinels.until_other_than(master.as_ref()).await,
                    Target::Server(_) | Target::ClusterMaster(_) => pending().await,
                }
            };
            // Dropping `keep_connected` closes the sockets, so a replaced master gets no more writes even if it would
            // accept them.
            tokio::select! {
                biased;
                () = replaced => {}
                () = self.keep_connected() => {}
            }
            self.state.send_replace(State::Connecting);
        }
    }

    fn report(&self, is_ready: bool) {
        if let Some(ready) = &self.ready {
            ready.set(is_ready);
        }
    }

    async fn master(&self) -> Result<ServerAddress, String> {
        match &self.target {
            Target::Server(address) | Target::ClusterMaster(address) => Ok(address.clone()),
            Target::Sentinels(sentinels) => sentinels.master().await,
        }
    }

    async fn keep_connected(&self) {
        let NodeSettings { store, url, entropy, .. } = &*self.settings;
        let mut backoff = FIRST_BACKOFF;
        loop {
            match self.connect().await {
                Ok(connected) => {
                    tracing::info!(store, %url, master = %connected.connection.address, "connected to Redis");
                    self.state.send_replace(State::Up(connected.connection.clone()));
                    self.report(true);
                    self.until_lost(connected).await;
                    self.state.send_replace(State::Connecting);
                    backoff = FIRST_BACKOFF;
                }
                Err(reason) => {
                    self.report(false);
                    let before = self.state.send_replace(State::Down(format!("{url}: {reason}")));
                    if matches!(before, State::Connecting) {
                        tracing::warn!(store, %url, reason, "Redis is unavailable; trying until it is back");
                    }
                    backoff = MAX_BACKOFF.min(2 * backoff);
                }
            }
            // Between half and all of the back-off, so that replicas do not return in step.
            sleep(backoff * (256 + u32::from(entropy.bytes::<1>()[0])) / 512).await;
        }
    }

    async fn connect(&self) -> Result<Connected, String> {
        let address = self.master().await?;
        self.connect_to(&address).await.map_err(|reason| match self.target {
            Target::Server(_) => reason,
            Target::Sentinels(_) | Target::ClusterMaster(_) => format!("the master {address}: {reason}"),
        })
    }

    async fn connect_to(&self, address: &ServerAddress) -> Result<Connected, String> {
        let NodeSettings { url, wait, .. } = &*self.settings;
        let mut socket = url.dialer.dial(address).await?;
        if matches!(self.target, Target::Sentinels(_)) {
            let role: Vec<Value> = within_deadline(redis::cmd("ROLE").query_async(&mut socket.commands)).await?;
            if !matches!(role.first(), Some(Value::BulkString(role)) if role == b"master") {
                return Err("the Sentinels name it, but its ROLE is not master".into());
            }
        }
        self.probe(&mut socket.commands).await?;
        // The clock is set first, because a new epoch records the time.
        let allows_time = within_deadline(self.read_time(address, &socket.commands)).await?;
        within_deadline(self.probe_epoch(address, &socket.commands, true)).await?;
        let mut replication = None;
        if *wait > 0 {
            let mut writes = url.dialer.dial(address).await?;
            // Fail now, with the cause, if the server or the ACL does not allow WAIT.
            within_deadline(redis::cmd("WAIT").arg(0).arg(1).exec_async(&mut writes.commands)).await?;
            replication = Some(Replication::new(writes, *wait));
        }
        let (replication, confirmer) = replication.unzip();
        let connection = Connection { address: address.clone(), commands: socket.commands.clone(), replication };
        Ok(Connected { connection: Arc::new(connection), socket, confirmer, allows_time })
    }

    /// Returns when the server closes the connection, an operation gives it up, or a probe fails.
    async fn until_lost(&self, Connected { connection, socket, confirmer, allows_time }: Connected) {
        let master = &connection.address;
        let (Socket { mut commands, driver }, mut states) = (socket, self.state.subscribe());
        let probing = async {
            loop {
                sleep(PROBE_INTERVAL).await;
                if self.probe(&mut commands).await.is_err()
                    || within_deadline(self.probe_epoch(master, &commands, false)).await.is_err()
                    || (allows_time && within_deadline(self.read_time(master, &commands)).await.is_err())
                {
                    break;
                }
            }
        };
        let confirming = async {
            match confirmer {
                Some(confirmer) => confirmer.run(self.settings.store, master).await,
                None => pending().await,
            }
        };
        tokio::select! {
            _ = states.wait_for(|state| matches!(state, State::Connecting)) => {}
            _ = driver => {}
            () = probing => {}
            () = confirming => {}
        }
    }

    /// The connection survives an error that only means that the Cluster is down or is moving the epoch key.
    async fn probe_epoch(&self, master: &ServerAddress, socket: &Multiplexer, is_new: bool) -> RedisResult<()> {
        let Some(epochs) = &self.settings.epochs else { return Ok(()) };
        match epochs.probe(master, socket).await {
            Err(error) if matches!(self.target, Target::ClusterMaster(_)) => {
                if !is_redirect(&error) && error.kind() != ErrorKind::Server(ServerErrorKind::ClusterDown) {
                    return Err(error);
                }
                if is_new {
                    epochs.distrust(master);
                }
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Steers the clock by TIME, and returns `false` if this master refuses that command. In a Cluster any master gives
    /// the first reading, and the master of the first shard gives the rest.
    async fn read_time(&self, master: &ServerAddress, socket: &Multiplexer) -> RedisResult<bool> {
        let NodeSettings { epochs: Some(epochs), clock, has_read_time, store, .. } = &*self.settings else {
            return Ok(false);
        };
        if has_read_time.load(Ordering::Relaxed) && epochs.first_shard(master).is_none_or(|shard| shard.index() != 0) {
            return Ok(true);
        }
        let asked = Instant::now();
        match socket.query::<(u64, u64)>(&redis::cmd("TIME")).await {
            Ok((seconds, micros)) => {
                let time = UnixTime::default() + Duration::from_secs(seconds) + Duration::from_micros(micros);
                clock.follow(time + asked.elapsed() / 2);
                has_read_time.store(true, Ordering::Relaxed);
                Ok(true)
            }
            Err(error) if error.is_io_error() => Err(error),
            Err(error) => {
                tracing::info!(store, %master, %error, "Redis refuses TIME; allow it so that replicas share one clock");
                Ok(false)
            }
        }
    }

    /// Deletes a key that does not exist. Unlike PING, this fails wherever a write would: on a server that is still
    /// loading, is a replica, or cannot save. A Cluster node gets PING, because only one master owns the key and a
    /// replica redirects writes anyway.
    async fn probe(&self, socket: &mut Multiplexer) -> Result<(), String> {
        let probe = match self.target {
            Target::Server(_) | Target::Sentinels(_) => Cmd::del(&self.settings.probe_key),
            Target::ClusterMaster(_) => redis::cmd("PING"),
        };
        within_deadline(probe.exec_async(socket)).await
    }
}
