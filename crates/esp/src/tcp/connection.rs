//! The task of one TCP connection inside ESP. Every wait has a timeout, but an idle connection lasts as long as its SA
//! set.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ims_ipsec::Port;
use ims_sip::Intake;
use smoltcp::socket::tcp::State;
use tokio::io::{AsyncWriteExt, DuplexStream, duplex};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::engine::{Engine, WINDOW_BYTES};
use super::pipe::Pipe;
use crate::packet::Protocol;
use crate::sa_set::InstalledSet;
use crate::sequencer::Sequencer;

/// How long a peer may leave a SYN, data or a FIN unanswered. By then SIP's transaction has ended.
const PEER_TIMEOUT: Duration = Duration::from_secs(32);
/// How long a connection may outlast its SA set: enough for one retransmission.
const LINGER: Duration = Duration::from_secs(2);

pub(super) enum Opening {
    Accept(Intake),
    Connect(oneshot::Sender<DuplexStream>),
}

pub(super) struct Connection {
    pub(super) sequencer: Arc<Sequencer>,
    pub(super) set: Arc<InstalledSet>,
    pub(super) port: Port,
    /// Closed once the SA set has dropped this connection's handle.
    pub(super) inbox: mpsc::Receiver<Vec<u8>>,
    pub(super) removed: CancellationToken,
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut state = self.set.state.lock();
        if !self.inbox.is_closed() {
            state.connections[self.port as usize] = None;
        }
        drop(state);
        self.sequencer.plane.sad.forget_if_closed(&self.set);
    }
}

impl Connection {
    pub(super) async fn run(mut self, opening: Opening) {
        let Some((mut engine, mut pipe)) = self.begin(opening).await else { return };
        while self.carry(&mut engine, &mut pipe).await.is_some()
            && let Some(refused) = pipe.to_resend.take()
            && let Some(successor) = self.reopen(&refused).await
        {
            engine = successor;
        }
        drop(self);
        // These bytes were acknowledged to the peer, so they must still reach SIP.
        let mut rest = vec![0; engine.socket().recv_queue()];
        if engine.socket().recv_slice(&mut rest).is_ok() {
            let _ = timeout(LINGER, pipe.stream.write_all(&rest)).await;
        }
    }

    async fn begin(&mut self, opening: Opening) -> Option<(Engine, Pipe)> {
        let (ours, theirs) = self.set.state.lock().ports(self.port);
        let (stream, for_sip) = duplex(WINDOW_BYTES);
        let engine = match opening {
            Opening::Accept(intake) => {
                let mut engine = Engine::new(ours, None);
                engine.receive(&self.inbox.recv().await?);
                self.handshake(&mut engine, || true).await?;
                let remote = SocketAddr::new(self.set.peer, theirs);
                intake.stream(self.set.channel(), remote, Box::new(for_sip));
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

    /// Reconnects and resends `refused`, after a reset from a peer that had lost the connection. SIP keeps its stream.
    ///
    /// A restarted P-CSCF, or a handset that drops idle connections, is noticed only at the next write. Failing that
    /// request would cost a registration or a call, though the SA set is still valid.
    async fn reopen(&mut self, refused: &[u8]) -> Option<Engine> {
        let (ours, theirs) = {
            let mut state = self.set.state.lock();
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
        let deadline = Instant::now() + PEER_TIMEOUT;
        while matches!(engine.socket().state(), State::SynSent | State::SynReceived) {
            if !is_wanted() || self.removed.is_cancelled() || Instant::now() >= deadline {
                engine.socket().abort();
                self.flush(engine)?;
                return None;
            }
            self.flush(engine)?;
            tokio::select! {
                segment = self.inbox.recv() => engine.receive(&segment?),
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
            stalled_at = (!is_idle).then(|| stalled_at.unwrap_or_else(|| Instant::now() + PEER_TIMEOUT));
            let deadline = stalled_at.into_iter().chain(linger_ends).min();
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                socket.abort();
                pipe.to_resend = None;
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
                    engine.receive(&segment?);
                    if engine.socket().send_queue() < unacknowledged {
                        stalled_at = None;
                        pipe.note_activity();
                    }
                }
                () = sleep_until(wake.unwrap_or_else(Instant::now)), if wake.is_some() => {}
            }
        }
    }

    /// Sends the segments that are due. `None` if another connection has taken over these ports, so this one must stay
    /// silent.
    fn flush(&self, engine: &mut Engine) -> Option<()> {
        if self.inbox.is_closed() {
            return None;
        }
        for segment in engine.due_segments() {
            // TCP retransmits a segment that could not be sent.
            let _ = self.sequencer.send(&self.set, self.port, Protocol::Tcp, segment);
        }
        Some(())
    }
}
