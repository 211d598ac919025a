//! Making writes wait for replicas.
//!
//! `WAIT` covers only the writes on its own socket, and blocks every later command on it. So writes get a socket
//! separate from reads, and one `WAIT` at a time confirms every write that was answered before it was sent.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use redis::{ErrorKind, RedisError, RedisResult};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::dial::{DEADLINE, ServerAddress, Socket};
use super::multiplexer::Multiplexer;

/// Shorter than an operation's deadline, so that the error names the cause.
const WAIT_TIMEOUT: Duration = Duration::from_millis(750);
/// How often the replicas are counted while nothing is written.
const IDLE_INTERVAL: Duration = Duration::from_secs(1);
const MAX_BATCH: usize = 8192;

pub(super) struct Replication {
    pub writes: Multiplexer,
    replicas: u8,
    waiting: mpsc::Sender<oneshot::Sender<bool>>,
    lagging: Arc<AtomicBool>,
}

/// The half that sends `WAIT`.
pub(super) struct Confirmer {
    socket: Socket,
    replicas: u8,
    waiting: mpsc::Receiver<oneshot::Sender<bool>>,
    lagging: Arc<AtomicBool>,
}

impl Replication {
    pub fn new(socket: Socket, replicas: u8) -> (Self, Confirmer) {
        let ((sender, receiver), lagging) = (mpsc::channel(MAX_BATCH), Arc::<AtomicBool>::default());
        let own = Self { writes: socket.commands.clone(), replicas, waiting: sender, lagging: lagging.clone() };
        (own, Confirmer { socket, replicas, waiting: receiver, lagging })
    }

    /// Refuses a write while the replicas lag, so that nobody can read a value that was never confirmed.
    pub fn admit(&self) -> RedisResult<()> {
        if self.lagging.load(Ordering::Relaxed) { Err(self.shortfall("the write was not made")) } else { Ok(()) }
    }

    /// Waits until the replicas have every write that has been answered on [`Self::writes`].
    pub async fn confirm(&self) -> RedisResult<()> {
        let (sender, outcome) = oneshot::channel();
        // If the confirmer has gone, the sender is dropped, which the next line sees.
        let _ = self.waiting.send(sender).await;
        match outcome.await {
            Ok(true) => Ok(()),
            Ok(false) => Err(self.shortfall("the write was not confirmed")),
            Err(_) => Err(io::Error::new(io::ErrorKind::BrokenPipe, "the connection was lost during WAIT").into()),
        }
    }

    fn shortfall(&self, what: &'static str) -> RedisError {
        (ErrorKind::Client, what, format!("too few replicas keep up with the master; {} must", self.replicas)).into()
    }
}

impl Confirmer {
    /// Returns when the socket is of no more use.
    pub async fn run(mut self, store: &'static str, master: &ServerAddress) {
        let mut wait = redis::cmd("WAIT");
        wait.arg(self.replicas).arg(WAIT_TIMEOUT.as_millis() as u64);
        let mut batch = Vec::new();
        loop {
            let reply = timeout(WAIT_TIMEOUT + DEADLINE, wait.query_async::<u64>(&mut self.socket.commands)).await;
            let Ok(Ok(found)) = reply else { return };
            let lagging = found < self.replicas.into();
            match (self.lagging.swap(lagging, Ordering::Relaxed), lagging) {
                (false, true) => {
                    tracing::warn!(store, %master, found, needed = self.replicas, "too few replicas; refusing writes");
                }
                (true, false) => tracing::info!(store, %master, "the replicas have caught up; taking writes"),
                _ => {}
            }
            for writer in batch.drain(..) {
                let _: Result<(), bool> = oneshot::Sender::send(writer, !lagging);
            }
            // While they lag, one WAIT follows another, and so returns the moment that they catch up.
            let pause = if lagging { Duration::ZERO } else { IDLE_INTERVAL };
            let _ = timeout(pause, self.waiting.recv_many(&mut batch, MAX_BATCH)).await;
        }
    }
}
