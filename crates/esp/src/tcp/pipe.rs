//! Moving bytes between a connection's buffers and the stream that SIP holds.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use smoltcp::socket::tcp::Socket;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, DuplexStream, ReadBuf};
use tokio::time::Instant;

/// SIP writes each message without pausing. So the first bytes after this much idle time begin a message.
const IDLE_TIME: Duration = Duration::from_secs(1);

/// Our end of the stream.
pub(super) struct Pipe {
    pub(super) stream: DuplexStream,
    /// What was written after an idle time, while the peer has acknowledged none of it. It is resent after a reset. The
    /// window bounds its size.
    pub(super) to_resend: Option<Vec<u8>>,
    active_at: Instant,
    /// Whether SIP still gets what arrives.
    is_delivering: bool,
}

impl Pipe {
    pub(super) fn new(stream: DuplexStream) -> Self {
        Self { stream, to_resend: None, active_at: Instant::now(), is_delivering: true }
    }

    /// The peer has sent or acknowledged data, so it still has the connection.
    pub(super) fn note_activity(&mut self) {
        self.to_resend = None;
        self.active_at = Instant::now();
    }

    pub(super) async fn shut(&mut self) {
        self.is_delivering = false;
        // It neither waits nor fails.
        let _ = self.stream.shutdown().await;
    }

    /// Ready if data or an end of stream was passed on in either direction.
    pub(super) fn poll_move(&mut self, context: &mut Context<'_>, socket: &mut Socket<'_>) -> Poll<()> {
        let up = self.poll_to_sip(context, socket).map(|()| self.note_activity());
        let down = self.poll_from_sip(context, socket);
        if up.is_ready() { up } else { down }
    }

    fn poll_to_sip(&mut self, context: &mut Context<'_>, socket: &mut Socket<'_>) -> Poll<()> {
        let stream = Pin::new(&mut self.stream);
        if socket.can_recv() {
            let moved = socket.recv(|bytes| match stream.poll_write(context, bytes) {
                // If SIP has closed its end, discard the data so that the window stays open.
                Poll::Ready(written) => (written.unwrap_or(bytes.len()), Poll::Ready(())),
                Poll::Pending => (0, Poll::Pending),
            });
            return moved.unwrap_or(Poll::Pending);
        }
        if self.is_delivering && !socket.may_recv() {
            return stream.poll_shutdown(context).map(|_| self.is_delivering = false);
        }
        Poll::Pending
    }

    fn poll_from_sip(&mut self, context: &mut Context<'_>, socket: &mut Socket<'_>) -> Poll<()> {
        if !socket.can_send() {
            return Poll::Pending;
        }
        let was_idle = self.is_delivering && socket.send_queue() == 0 && self.active_at.elapsed() >= IDLE_TIME;
        let read = socket.send(|room| {
            let mut room = ReadBuf::new(room);
            let read = Pin::new(&mut self.stream).poll_read(context, &mut room);
            let bytes = room.filled();
            if !bytes.is_empty() && (was_idle || self.to_resend.is_some()) {
                self.to_resend.get_or_insert_default().extend_from_slice(bytes);
            }
            (bytes.len(), read.map(|_| bytes.len()))
        });
        read.unwrap_or(Poll::Pending).map(|length| {
            if length == 0 {
                socket.close();
            }
        })
    }
}
