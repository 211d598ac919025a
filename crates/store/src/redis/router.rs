//! Routes each operation to the master of its shard, with retries, a deadline, metrics and a trace span.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use futures_util::future::join_all;
use ims_runtime::metrics::{self, Counter, Histogram};
use ims_runtime::{Condition, Context, trace};
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, RedisResult, ServerErrorKind};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::cluster::Cluster;
use super::connection::CommandAttempt;
use super::dial::{DEADLINE, ServerAddress, timed_out};
use super::epochs::{Epochs, is_redirect};
use super::node::{Node, NodeSettings, Target};
use super::sentinel::Sentinels;
use super::url::Mode;
use crate::keys::{self, Shard};
use crate::{Options, RedisUrl, StoreError};

const STATE_STORE: &str = "state";
const MAX_IN_FLIGHT: usize = 8192;
/// With a pause after each, these attempts end just before the deadline.
const CLUSTER_ATTEMPTS: usize = 16;
const CLUSTER_PAUSE: Duration = Duration::from_millis(50);

enum Masters {
    Single(Node),
    Sentinel(Node),
    Cluster(Cluster),
}

pub(super) struct Router {
    /// Without its credentials.
    url: String,
    masters: Masters,
    settings: Arc<NodeSettings>,
    in_flight: Semaphore,
}

/// The span name and metrics of one kind of operation.
pub(super) struct OperationMetrics {
    span: &'static str,
    done: Counter,
    failed: Counter,
    seconds: Histogram,
}

impl OperationMetrics {
    pub fn new(context: &Context, store: &str, span: &'static str) -> Self {
        let operation = span.trim_start_matches("redis ");
        let counter = |outcome| context.metrics.series(metrics::STORE_OPERATIONS, [store, operation, outcome]);
        let seconds = context.metrics.series(metrics::STORE_OPERATION_SECONDS, [store, operation]);
        Self { span, done: counter("ok"), failed: counter("error"), seconds }
    }
}

impl Router {
    pub fn new(url: &RedisUrl, context: &Context, options: &Options, ready: Condition) -> Self {
        let (store, wait) = (options.name, url.wait.unwrap_or(options.wait));
        let (probe_key, entropy) = (keys::probe(&options.prefix), context.entropy.clone());
        let epochs = (store == STATE_STORE).then(|| Epochs::new(context, &options.prefix));
        let (clock, has_read_time) = (context.clock, AtomicBool::new(false));
        let settings =
            Arc::new(NodeSettings { store, url: url.clone(), wait, probe_key, entropy, epochs, clock, has_read_time });
        let masters = match &url.mode {
            Mode::Single(address) => {
                Masters::Single(Node::new(settings.clone(), Target::Server(address.clone()), Some(ready)))
            }
            Mode::Sentinel { sentinels, service, dialer } => {
                let sentinels = Sentinels::new(sentinels, service, dialer);
                Masters::Sentinel(Node::new(settings.clone(), Target::Sentinels(sentinels), Some(ready)))
            }
            Mode::Cluster { seeds } => Masters::Cluster(Cluster::new(settings.clone(), seeds.clone(), ready)),
        };
        Self { url: url.to_string(), masters, settings, in_flight: Semaphore::new(MAX_IN_FLIGHT) }
    }

    pub fn waits(&self) -> bool {
        self.settings.wait > 0
    }

    pub fn epochs(&self) -> Option<&Epochs> {
        self.settings.epochs.as_ref()
    }

    /// Runs the exchanges of one operation, traced and counted.
    pub async fn run<T, F>(&self, operation: &OperationMetrics, work: impl FnOnce() -> F) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, String>>,
    {
        let running = pin!(async {
            trace::attribute("db.system", || "redis");
            let started = Instant::now();
            let outcome = match self.in_flight.try_acquire() {
                Ok(_permit) => work().await,
                Err(_) => Err(format!("{MAX_IN_FLIGHT} operations are already waiting for Redis")),
            };
            operation.seconds.observe(started.elapsed().as_secs_f64());
            if outcome.is_ok() { &operation.done } else { &operation.failed }.inc();
            outcome.map_err(|reason| {
                let store = self.settings.store;
                tracing::warn!(store, peer = self.url, cause = reason, "an operation on Redis failed");
                let error = StoreError::Unavailable { store, reason };
                trace::error(&error);
                error
            })
        });
        trace::client(operation.span, running).await
    }

    /// Runs one exchange with the master of `shard`, within the deadline.
    ///
    /// If the connection breaks, it is run once more on the next connection, with [`CommandAttempt::repeated`] set.
    pub async fn on<T, F>(&self, shard: Shard, exchange: impl Fn(CommandAttempt) -> F) -> Result<T, String>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let attempts = pin!(async {
            match &self.masters {
                Masters::Single(node) | Masters::Sentinel(node) => on_node(node, &exchange).await,
                Masters::Cluster(cluster) => Box::pin(in_cluster(cluster, shard, &exchange)).await,
            }
        });
        timeout(DEADLINE, attempts).await.unwrap_or_else(|_| Err(timed_out(DEADLINE)))
    }

    /// Sends reads of any shards in one round trip. In a Cluster, each succeeds or fails by itself.
    pub async fn each<T: FromRedisValue>(&self, reads: Vec<(Shard, Cmd)>) -> Result<Vec<Result<T, String>>, String> {
        let Some(&(any, _)) = reads.first() else { return Ok(Vec::new()) };
        if let Masters::Cluster(_) = self.masters {
            let reads = reads.iter().map(|(shard, read)| self.on(*shard, move |it| async move { it.read(read).await }));
            return Ok(join_all(reads.collect::<Vec<_>>()).await);
        }
        let mut all = redis::Pipeline::with_capacity(reads.len());
        for (_, read) in reads {
            all.add_command(read);
        }
        let all = &all;
        let replies = self.on(any, |attempt| async move { attempt.read_all(all).await }).await?;
        Ok(replies.into_iter().map(Ok).collect())
    }

    /// Pipelines one GET for each key, because the keys of an MGET would have to share a slot.
    pub async fn get_all<T: FromRedisValue>(
        &self,
        operation: &OperationMetrics,
        keys: Vec<(Shard, String)>,
    ) -> Result<Vec<Option<T>>, StoreError> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let gets = keys.into_iter().map(|(shard, key)| (shard, Cmd::get(key))).collect();
        self.run(operation, || async { self.each(gets).await?.into_iter().collect() }).await
    }

    /// The shards of the master at `address`, as a set of [`Shard::bit`]. `None` if there is only ever one server.
    pub fn shards_at(&self, address: &ServerAddress) -> Option<u128> {
        match &self.masters {
            Masters::Single(_) => None,
            Masters::Sentinel(_) => Some(u128::MAX),
            Masters::Cluster(cluster) => Some(cluster.shards_at(address)),
        }
    }
}

async fn on_node<T, F>(node: &Node, exchange: &impl Fn(CommandAttempt) -> F) -> Result<T, String>
where
    F: Future<Output = RedisResult<T>>,
{
    let mut repeated = false;
    loop {
        let connection = node.connection().await?;
        let error = match exchange(CommandAttempt { connection: connection.clone(), repeated, asking: false }).await {
            Ok(reply) => return Ok(reply),
            Err(error) => error,
        };
        if !needs_new_connection(&error) {
            return Err(error.to_string());
        }
        node.give_up(&connection);
        if repeated {
            return Err(error.to_string());
        }
        repeated = true;
    }
}

async fn in_cluster<T, F>(cluster: &Cluster, shard: Shard, exchange: &impl Fn(CommandAttempt) -> F) -> Result<T, String>
where
    F: Future<Output = RedisResult<T>>,
{
    use ServerErrorKind::{Ask, ClusterDown, Moved, TryAgain};
    let (mut repeated, mut asked, mut failure) = (false, None, String::new());
    for made in 0..CLUSTER_ATTEMPTS {
        let (asking, node) = match asked.take() {
            Some(node) => (true, node),
            None => (false, cluster.owner(shard).await?),
        };
        let connection = node.connection().await.inspect_err(|_| cluster.refresh_soon())?;
        let error = match exchange(CommandAttempt { connection: connection.clone(), repeated, asking }).await {
            Ok(reply) => return Ok(reply),
            Err(error) => error,
        };
        failure = format!("{}: {error}", connection.address);
        let redirect = |moved| cluster.redirect(&connection.address, error.redirect_node()?.0, moved);
        match error.kind() {
            ErrorKind::Server(Moved) => drop(redirect(Some(shard))),
            ErrorKind::Server(Ask) => asked = redirect(None),
            ErrorKind::Server(TryAgain) => {}
            ErrorKind::Server(ClusterDown) => cluster.refresh_soon(),
            _ if needs_new_connection(&error) => {
                node.give_up(&connection);
                cluster.refresh_soon();
                if std::mem::replace(&mut repeated, true) {
                    break;
                }
            }
            _ => break,
        }
        // Nodes that keep redirecting to each other need time to agree.
        if !is_redirect(&error) || made > 1 {
            sleep(CLUSTER_PAUSE).await;
        }
    }
    Err(failure)
}

/// READONLY means that the server has become a replica; a new connection may find the primary behind the same name.
fn needs_new_connection(error: &RedisError) -> bool {
    error.is_io_error()
        || error.is_unrecoverable_error()
        || matches!(error.kind(), ErrorKind::Server(ServerErrorKind::BusyLoading | ServerErrorKind::ReadOnly))
}
