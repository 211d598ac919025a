//! Moving bytes between a connection's buffers and the stream that SIP holds.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use smoltcp::socket::tcp::Socket;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, DuplexStream, ReadBuf};
use tokio::time::Instant;

/// SIP writes whole messages as fast as they are taken. So what it writes after this long a rest begins a message.
const REST: Duration = Duration::from_secs(1);

/// Our end of the stream.
pub(super) struct Pipe {
    pub(super) stream: DuplexStream,
    /// All that was written since a rest, while the peer has acknowledged none of it. One window bounds it.
    pub(super) first_words: Option<Vec<u8>>,
    stirred_at: Instant,
    /// Whether SIP still gets what arrives.
    is_heard: bool,
}

impl Pipe {
    pub(super) fn new(stream: DuplexStream) -> Self {
        Self { stream, first_words: None, stirred_at: Instant::now(), is_heard: true }
    }

    /// The peer has shown that it knows the connection.
    pub(super) fn stir(&mut self) {
        self.first_words = None;
        self.stirred_at = Instant::now();
    }

    pub(super) async fn shut(&mut self) {
        self.is_heard = false;
        // It neither waits nor fails.
        let _ = self.stream.shutdown().await;
    }

    /// Ready if bytes, or the end of them, went either way.
    pub(super) fn poll_move(&mut self, context: &mut Context<'_>, socket: &mut Socket<'_>) -> Poll<()> {
        let up = self.poll_up(context, socket).map(|()| self.stir());
        let down = self.poll_down(context, socket);
        if up.is_ready() { up } else { down }
    }

    fn poll_up(&mut self, context: &mut Context<'_>, socket: &mut Socket<'_>) -> Poll<()> {
        let stream = Pin::new(&mut self.stream);
        if socket.can_recv() {
            let moved = socket.recv(|bytes| match stream.poll_write(context, bytes) {
                // What nobody will read must not keep the window shut.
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
        let has_rested = self.is_heard && socket.send_queue() == 0 && self.stirred_at.elapsed() >= REST;
        let read = socket.send(|room| {
            let mut room = ReadBuf::new(room);
            let read = Pin::new(&mut self.stream).poll_read(context, &mut room);
            let bytes = room.filled();
            if !bytes.is_empty() && (has_rested || self.first_words.is_some()) {
                self.first_words.get_or_insert_default().extend_from_slice(bytes);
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
