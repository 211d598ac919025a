//! The task of one connection. It bounds every wait but that of an idle connection, which lasts as long as its set.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ims_ipsec::Port;
use smoltcp::socket::tcp::State;
use tokio::io::{AsyncWriteExt, DuplexStream, duplex};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::engine::{Engine, WINDOW_BYTES};
use super::pipe::Pipe;
use crate::packet::Protocol;
use crate::plane::Plane;
use crate::set::Entry;

/// How long a peer may leave a SYN, data or a FIN unanswered. By then SIP's transaction has ended.
const PATIENCE: Duration = Duration::from_secs(32);
/// How long a connection may outlast its set: enough for one retransmission.
const LINGER: Duration = Duration::from_secs(2);

pub(super) enum Opening {
    Accept,
    Connect(oneshot::Sender<DuplexStream>),
}

pub(super) struct Connection {
    pub(super) plane: Arc<Plane>,
    pub(super) entry: Arc<Entry>,
    pub(super) port: Port,
    /// Closed once the set's slot is no longer this connection's.
    pub(super) inbox: mpsc::Receiver<Vec<u8>>,
    pub(super) removed: CancellationToken,
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut state = self.entry.state.lock();
        if !self.inbox.is_closed() {
            state.connections[self.port as usize] = None;
        }
        drop(state);
        self.plane.forget_if_closed(&self.entry);
    }
}

impl Connection {
    pub(super) async fn run(mut self, opening: Opening) {
        let Some((mut engine, mut pipe)) = self.begin(opening).await else { return };
        while self.carry(&mut engine, &mut pipe).await.is_some()
            && let Some(refused) = pipe.first_words.take()
            && let Some(successor) = self.reopen(&refused).await
        {
            engine = successor;
        }
        drop(self);
        // The peer has been told that these bytes arrived.
        let mut rest = vec![0; engine.socket().recv_queue()];
        if engine.socket().recv_slice(&mut rest).is_ok() {
            let _ = timeout(LINGER, pipe.stream.write_all(&rest)).await;
        }
    }

    async fn begin(&mut self, opening: Opening) -> Option<(Engine, Pipe)> {
        let (ours, theirs) = self.entry.state.lock().ports(self.port);
        let (stream, for_sip) = duplex(WINDOW_BYTES);
        let engine = match opening {
            Opening::Accept => {
                let mut engine = Engine::new(ours, None);
                engine.take(&self.inbox.recv().await?);
                self.handshake(&mut engine, || true).await?;
                let remote = SocketAddr::new(self.entry.peer, theirs);
                self.plane.intake.stream(self.entry.channel(), remote, Box::new(for_sip));
                engine
            }
            Opening::Connect(opened) => {
                let mut engine = Engine::new(ours, Some(theirs));
                self.handshake(&mut engine, || !opened.is_closed()).await?;
                // If nobody waits for it any more, it is dropped, and that closes the connection.
                drop(opened.send(for_sip));
                engine
            }
        };
        Some((engine, Pipe::new(stream)))
    }

    /// Goes on under the same stream, after a peer that had forgotten the connection has reset it.
    ///
    /// A restarted P-CSCF and a handset that drops idle connections both show only when they are next written to.
    /// Failing that request would cost a registration or a call, though the set is sound.
    async fn reopen(&mut self, refused: &[u8]) -> Option<Engine> {
        let (ours, theirs) = {
            let mut state = self.entry.state.lock();
            let is_taken = self.port == Port::Server && state.connections[Port::Client as usize].is_some();
            if self.inbox.is_closed() || self.removed.is_cancelled() || is_taken {
                return None;
            }
            state.connections[Port::Client as usize] = state.connections[self.port as usize].take();
            self.port = Port::Client;
            state.ports(self.port)
        };
        let mut engine = Engine::new(ours, Some(theirs));
        self.handshake(&mut engine, || true).await?;
        engine.socket().send_slice(refused).ok()?;
        Some(engine)
    }

    async fn handshake(&mut self, engine: &mut Engine, is_wanted: impl Fn() -> bool) -> Option<()> {
        let deadline = Instant::now() + PATIENCE;
        while matches!(engine.socket().state(), State::SynSent | State::SynReceived) {
            if !is_wanted() || self.removed.is_cancelled() || Instant::now() >= deadline {
                engine.socket().abort();
                self.flush(engine)?;
                return None;
            }
            self.flush(engine)?;
            tokio::select! {
                segment = self.inbox.recv() => engine.take(&segment?),
                () = self.removed.cancelled() => {}
                () = sleep_until(engine.due().map_or(deadline, |due| due.min(deadline))) => {}
            }
        }
        engine.socket().is_active().then_some(())
    }

    /// Returns when the connection has ended, with `None` if it has been replaced.
    async fn carry(&mut self, engine: &mut Engine, pipe: &mut Pipe) -> Option<()> {
        let (mut stalled_at, mut linger_ends) = (None, None);
        loop {
            let socket = engine.socket();
            let is_idle = socket.state() == State::Established && socket.send_queue() == 0;
            stalled_at = (!is_idle).then(|| stalled_at.unwrap_or_else(|| Instant::now() + PATIENCE));
            let deadline = stalled_at.into_iter().chain(linger_ends).min();
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                socket.abort();
                pipe.first_words = None;
            }
            self.flush(engine)?;
            // There is no TIME-WAIT: the replay window already keeps old segments out of the next connection.
            if !engine.socket().is_open() {
                return Some(());
            }
            let wake = engine.due().into_iter().chain(deadline).min();
            tokio::select! {
                biased;
                () = self.removed.cancelled(), if linger_ends.is_none() => {
                    linger_ends = Some(Instant::now() + LINGER);
                    // SIP sees the end of its input, writes what it has queued, and closes.
                    pipe.shut().await;
                }
                () = poll_fn(|context| pipe.poll_move(context, engine.socket())) => {}
                segment = self.inbox.recv() => {
                    let unacknowledged = engine.socket().send_queue();
                    engine.take(&segment?);
                    if engine.socket().send_queue() < unacknowledged {
                        stalled_at = None;
                        pipe.stir();
                    }
                }
                () = sleep_until(wake.unwrap_or_else(Instant::now)), if wake.is_some() => {}
            }
        }
    }

    /// `None` if another connection has taken these ports, which a word from this one could only disturb.
    fn flush(&self, engine: &mut Engine) -> Option<()> {
        if self.inbox.is_closed() {
            return None;
        }
        for segment in engine.give() {
            // TCP sends again what does not leave.
            let _ = self.plane.send(&self.entry, self.port, Protocol::Tcp, segment);
        }
        Some(())
    }
}
