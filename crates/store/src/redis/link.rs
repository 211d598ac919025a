//! The one connection to Redis that all operations of a store share: keeping it up, and bounding each use of it.

use std::time::Duration;

use ims_runtime::metrics::{Counter, Histogram};
use ims_runtime::{Condition, Context, Entropy, trace};
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, ErrorKind, RedisError, RedisResult, ServerErrorKind};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::{Options, RedisUrl, StoreError, names};

const DEADLINE: Duration = Duration::from_secs(1);
const MAX_IN_FLIGHT: usize = 8192;
/// How many commands can gather for one write to the socket.
const PIPELINE_DEPTH: usize = 1024;
const CONNECT_DEADLINE: Duration = Duration::from_secs(3);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const MAX_BACKOFF: Duration = Duration::from_secs(1);

#[derive(Clone)]
enum State {
    /// The first attempt since the start or since a loss. Operations wait for its outcome.
    Connecting,
    /// `serial` tells this connection from earlier ones, whose failures may still be coming in.
    Up { connection: MultiplexedConnection, serial: u64 },
    /// The last attempt failed for this reason. Operations fail at once.
    Down(String),
}

pub(super) struct Link {
    store: &'static str,
    state: watch::Sender<State>,
    in_flight: Semaphore,
    _keeper: AbortOnDropHandle<()>,
}

/// The span name and metrics of one kind of operation.
pub(super) struct Operation {
    span: &'static str,
    done: Counter,
    failed: Counter,
    seconds: Histogram,
}

impl Operation {
    pub fn new(context: &Context, store: &str, span: &'static str) -> Self {
        let labels = [("store", store), ("operation", span.trim_start_matches("redis "))];
        let counter = |outcome| {
            let labels = [labels[0], labels[1], ("outcome", outcome)];
            context.metrics.counter("store_operations", "Operations on Redis", &labels)
        };
        let seconds = context.metrics.histogram("store_operation_seconds", "Time taken by Redis operations", &labels);
        Self { span, done: counter("ok"), failed: counter("error"), seconds }
    }
}

impl Link {
    pub fn new(url: &RedisUrl, context: &Context, options: &Options, ready: Condition) -> Self {
        let state = watch::Sender::new(State::Connecting);
        let keeper = Keeper {
            store: options.name,
            url: url.clone(),
            probe_key: names::probe(&options.prefix),
            state: state.clone(),
            entropy: context.entropy.clone(),
            ready,
        };
        let _keeper = AbortOnDropHandle::new(tokio::spawn(keeper.run()));
        Self { store: options.name, state, in_flight: Semaphore::new(MAX_IN_FLIGHT), _keeper }
    }

    /// Runs one exchange with Redis, traced, counted and within the deadline.
    ///
    /// If the connection breaks under it, it is run once more on the next, and is told so by its second argument.
    pub async fn run<T, F>(
        &self,
        operation: &Operation,
        exchange: impl Fn(MultiplexedConnection, bool) -> F,
    ) -> Result<T, StoreError>
    where
        F: Future<Output = RedisResult<T>>,
    {
        trace::client(operation.span, async {
            trace::attribute("db.system", || "redis");
            let started = Instant::now();
            let outcome = match self.in_flight.try_acquire() {
                Ok(_place) => timeout(DEADLINE, self.attempts(exchange)).await.unwrap_or_else(|_| Err(late(DEADLINE))),
                Err(_) => Err(format!("{MAX_IN_FLIGHT} operations are already waiting for Redis")),
            };
            operation.seconds.observe(started.elapsed().as_secs_f64());
            if outcome.is_ok() { &operation.done } else { &operation.failed }.inc();
            outcome.map_err(|reason| StoreError::Unavailable { store: self.store, reason }).inspect_err(|error| {
                trace::error(error);
            })
        })
        .await
    }

    async fn attempts<T, F>(&self, exchange: impl Fn(MultiplexedConnection, bool) -> F) -> Result<T, String>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let mut repeated = false;
        loop {
            let (connection, serial) = self.connection().await?;
            let error = match exchange(connection, repeated).await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            if !spoils_connection(&error) {
                return Err(error.to_string());
            }
            self.give_up(serial);
            if repeated {
                return Err(error.to_string());
            }
            repeated = true;
        }
    }

    async fn connection(&self) -> Result<(MultiplexedConnection, u64), String> {
        loop {
            let state = self.state.borrow().clone();
            match state {
                State::Up { connection, serial } => return Ok((connection, serial)),
                State::Down(reason) => return Err(reason),
                State::Connecting => {
                    let mut states = self.state.subscribe();
                    states.wait_for(|state| !matches!(state, State::Connecting)).await.expect("we hold a sender");
                }
            }
        }
    }

    fn give_up(&self, lost: u64) {
        self.state.send_if_modified(|state| {
            let current = matches!(state, State::Up { serial, .. } if *serial == lost);
            if current {
                *state = State::Connecting;
            }
            current
        });
    }
}

/// READONLY means that the server has become a replica; a new connection may find the primary behind the same name.
fn spoils_connection(error: &RedisError) -> bool {
    error.is_io_error()
        || error.is_unrecoverable_error()
        || matches!(error.kind(), ErrorKind::Server(ServerErrorKind::BusyLoading | ServerErrorKind::ReadOnly))
}

fn late(deadline: Duration) -> String {
    format!("no answer from Redis within {deadline:?}")
}

/// The task that connects, watches the connection, and connects again for as long as the store lives.
struct Keeper {
    store: &'static str,
    url: RedisUrl,
    probe_key: String,
    state: watch::Sender<State>,
    entropy: Entropy,
    ready: Condition,
}

impl Keeper {
    async fn run(self) {
        let (store, url) = (self.store, &self.url);
        let mut backoff = FIRST_BACKOFF;
        for serial in 0.. {
            match self.connect().await {
                Ok(connection) => {
                    tracing::info!(store, %url, "connected to Redis");
                    self.state.send_replace(State::Up { connection: connection.clone(), serial });
                    self.ready.set(true);
                    self.until_lost(connection).await;
                    self.state.send_replace(State::Connecting);
                    backoff = FIRST_BACKOFF;
                }
                Err(reason) => {
                    self.ready.set(false);
                    let before = self.state.send_replace(State::Down(format!("{url}: {reason}")));
                    if matches!(before, State::Connecting) {
                        tracing::warn!(store, %url, reason, "Redis is unavailable; trying until it is back");
                    }
                    backoff = MAX_BACKOFF.min(2 * backoff);
                }
            }
            // Between half and all of the back-off, so that replicas do not return in step.
            sleep(backoff * (256 + u32::from(self.entropy.bytes::<1>()[0])) / 512).await;
        }
    }

    async fn connect(&self) -> Result<MultiplexedConnection, String> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_DEADLINE))
            .set_response_timeout(None)
            .set_pipeline_buffer_size(PIPELINE_DEPTH);
        let connecting = self.url.0.get_multiplexed_async_connection_with_config(&config);
        let mut connection = connecting.await.map_err(|error| error.to_string())?;
        self.probe(&mut connection).await?;
        Ok(connection)
    }

    /// Returns when an operation gives the connection up, or a probe fails.
    async fn until_lost(&self, mut connection: MultiplexedConnection) {
        let mut states = self.state.subscribe();
        let probing = async {
            loop {
                sleep(PROBE_INTERVAL).await;
                if self.probe(&mut connection).await.is_err() {
                    break;
                }
            }
        };
        tokio::select! {
            _ = states.wait_for(|state| matches!(state, State::Connecting)) => {}
            () = probing => {}
        }
    }

    /// Deletes a key that does not exist. Unlike PING, this fails wherever a write would: on a server that is still
    /// loading, is a replica, or cannot save.
    async fn probe(&self, connection: &mut MultiplexedConnection) -> Result<(), String> {
        let reply = timeout(DEADLINE, redis::cmd("DEL").arg(&self.probe_key).exec_async(connection)).await;
        reply.map_err(|_| late(DEADLINE))?.map_err(|error| error.to_string())
    }
}
