//! The task of one connection. It moves bytes between the engine and SIP's stream, and bounds every wait but that of
//! an idle connection, which lasts as long as its set.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use ims_ipsec::Port;
use smoltcp::socket::tcp::{Socket, State};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, DuplexStream, ReadBuf, duplex};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::engine::{Engine, WINDOW_BYTES};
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
        let (ours, theirs) = self.entry.state.lock().ports(self.port);
        let mut engine = Engine::new(ours, matches!(opening, Opening::Connect(_)).then_some(theirs));
        let Some(mut pipe) = self.handshake(&mut engine, opening, theirs).await else { return };
        self.carry(&mut engine, &mut pipe).await;
        drop(self);
        // The peer has been told that these bytes arrived.
        let mut rest = vec![0; engine.socket().recv_queue()];
        if engine.socket().recv_slice(&mut rest).is_ok() {
            let _ = timeout(LINGER, pipe.stream.write_all(&rest)).await;
        }
    }

    async fn handshake(&mut self, engine: &mut Engine, opening: Opening, theirs: u16) -> Option<Pipe> {
        let deadline = Instant::now() + PATIENCE;
        if let Opening::Accept = opening {
            engine.take(&self.inbox.recv().await?);
        }
        while matches!(engine.socket().state(), State::SynSent | State::SynReceived) {
            let is_unwanted = matches!(&opening, Opening::Connect(opened) if opened.is_closed());
            if is_unwanted || self.removed.is_cancelled() || Instant::now() >= deadline {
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
        if !engine.socket().is_active() {
            return None;
        }
        let (stream, for_sip) = duplex(WINDOW_BYTES);
        match opening {
            Opening::Accept => {
                let remote = SocketAddr::new(self.entry.peer, theirs);
                self.plane.intake.stream(self.entry.channel(), remote, Box::new(for_sip));
            }
            // If nobody waits for it any more, it is dropped, and that closes the connection.
            Opening::Connect(opened) => drop(opened.send(for_sip)),
        }
        Some(Pipe { stream, is_heard: true })
    }

    /// Returns when the connection has ended or has been replaced.
    async fn carry(&mut self, engine: &mut Engine, pipe: &mut Pipe) -> Option<()> {
        let (mut stalled_at, mut linger_ends) = (None, None);
        loop {
            let socket = engine.socket();
            let is_idle = socket.state() == State::Established && socket.send_queue() == 0;
            stalled_at = (!is_idle).then(|| stalled_at.unwrap_or_else(|| Instant::now() + PATIENCE));
            let deadline = stalled_at.into_iter().chain(linger_ends).min();
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                socket.abort();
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
                    pipe.is_heard = false;
                    let _ = pipe.stream.shutdown().await;
                }
                () = poll_fn(|context| pipe.poll_move(context, engine.socket())) => {}
                segment = self.inbox.recv() => {
                    let unacknowledged = engine.socket().send_queue();
                    engine.take(&segment?);
                    if engine.socket().send_queue() < unacknowledged {
                        stalled_at = None;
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

/// Our end of SIP's stream.
struct Pipe {
    stream: DuplexStream,
    /// Whether SIP still gets what arrives.
    is_heard: bool,
}

impl Pipe {
    /// Ready if bytes, or the end of them, went either way.
    fn poll_move(&mut self, context: &mut Context<'_>, socket: &mut Socket<'_>) -> Poll<()> {
        let (up, down) = (self.poll_up(context, socket), self.poll_down(context, socket));
        if up.is_ready() { up } else { down }
    }

    fn poll_up(&mut self, context: &mut Context<'_>, socket: &mut Socket<'_>) -> Poll<()> {
        let stream = Pin::new(&mut self.stream);
        if socket.can_recv() {
            let moved = socket.recv(|bytes| match stream.poll_write(context, bytes) {
                // Nobody will read it, and it must not keep the window shut.
                Poll::Ready(written) => (written.unwrap_or(bytes.len()), Poll::Ready(())),
                Poll::Pending => (0, Poll::Pending),
            });
            return moved.unwrap_or(Poll::Pending);
        }
        if self.is_heard && !socket.may_recv() {
            return stream.poll_shutdown(context).map(|_| self.is_heard = false);
        }
        Poll::Pending
    }

    fn poll_down(&mut self, context: &mut Context<'_>, socket: &mut Socket<'_>) -> Poll<()> {
        if !socket.can_send() {
            return Poll::Pending;
        }
        let read = socket.send(|room| {
            let mut room = ReadBuf::new(room);
            let read = Pin::new(&mut self.stream).poll_read(context, &mut room).map(|_| room.filled().len());
            (room.filled().len(), read)
        });
        read.unwrap_or(Poll::Pending).map(|length| {
            if length == 0 {
                socket.close();
            }
        })
    }
}
