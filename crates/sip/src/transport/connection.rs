//! One connection of any stream transport: its write queue, its framing and its time limits.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::{Flow, Receiver};
use crate::{DropReason, Frame, Framer, Limits};

const READ_BYTES: usize = 4096;
/// A write buffer that a burst grew beyond this is given back.
const KEPT_WRITE_BYTES: usize = 64 * 1024;
/// Closing with input unread resets the connection, which can destroy our last answer. So input is drained first.
const LINGER: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    closed: bool,
}

pub(crate) struct Connection {
    pub(crate) flow: Flow,
    limits: Limits,
    queue: Mutex<Queue>,
    queued: Notify,
    established: AtomicBool,
    ended: CancellationToken,
}

impl Connection {
    pub(super) fn new(flow: Flow, limits: Limits) -> Self {
        Self {
            flow,
            limits,
            queue: Mutex::default(),
            queued: Notify::new(),
            established: AtomicBool::new(false),
            ended: CancellationToken::new(),
        }
    }

    /// Queues a whole message or none of it. This works while the connection is still being opened.
    pub(crate) fn send(&self, bytes: &[u8]) -> Result<(), DropReason> {
        let mut queue = self.queue.lock();
        if queue.closed {
            return Err(DropReason::SendFailed);
        }
        if queue.bytes.len() + bytes.len() > self.limits.write_queue_bytes {
            return Err(DropReason::QueueFull);
        }
        queue.bytes.extend_from_slice(bytes);
        self.queued.notify_one();
        Ok(())
    }

    /// Takes no more messages, and closes once those queued are written.
    pub(super) fn close(&self) {
        self.queue.lock().closed = true;
        self.queued.notify_one();
    }

    pub(super) fn is_open(&self) -> bool {
        !self.queue.lock().closed
    }

    pub(crate) fn was_established(&self) -> bool {
        self.established.load(Ordering::Acquire)
    }

    /// Completes once nothing more can arrive.
    pub(crate) async fn ended(&self) {
        self.ended.cancelled().await;
    }

    pub(super) fn end(&self) {
        self.close();
        self.ended.cancel();
    }

    pub(super) async fn serve(&self, stream: impl AsyncRead + AsyncWrite, receiver: &Arc<dyn Receiver>) {
        self.established.store(true, Ordering::Release);
        let (mut reader, writer) = tokio::io::split(stream);
        let mut writing = pin!(self.write(writer));
        let written = tokio::select! {
            biased;
            () = self.read(&mut reader, receiver) => None,
            written = &mut writing => Some(written),
        };
        self.end();
        let written = match written {
            Some(written) => written,
            None => writing.await,
        };
        if let Err(error) = written {
            tracing::debug!(remote = %self.flow.remote, %error, "cannot write to a connection");
            return receiver.dropped(DropReason::SendFailed, self.flow);
        }
        // However the draining ends, the connection closes.
        let _ = timeout(LINGER, tokio::io::copy(&mut reader, &mut tokio::io::sink())).await;
    }

    async fn read(&self, mut reader: impl AsyncRead + Unpin, receiver: &Arc<dyn Receiver>) {
        let mut framer = Framer::new(self.limits.message_bytes);
        let mut begun: Option<Instant> = None;
        loop {
            let patience =
                begun.map_or(self.limits.idle_time, |at| self.limits.message_time.saturating_sub(at.elapsed()));
            framer.buffer().reserve(READ_BYTES);
            if !matches!(timeout(patience, reader.read_buf(framer.buffer())).await, Ok(Ok(1..))) {
                if begun.is_some() {
                    receiver.dropped(DropReason::IncompleteMessage, self.flow);
                }
                return;
            }
            while let Some(frame) = framer.next_frame().transpose() {
                match frame {
                    Ok(Frame::Message(bytes)) => Arc::clone(receiver).receive(&bytes, self.flow),
                    Ok(Frame::Ping) => self.send(b"\r\n").unwrap_or_else(|reason| receiver.dropped(reason, self.flow)),
                    Err(unframed) => return Arc::clone(receiver).unframed(&unframed, self.flow),
                }
                begun = None;
            }
            begun = (!framer.buffer().is_empty()).then(|| begun.unwrap_or_else(Instant::now));
        }
    }

    /// Writes all that queued up during the last write in one call.
    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        let mut batch = Vec::new();
        loop {
            let closed = {
                let mut queue = self.queue.lock();
                std::mem::swap(&mut queue.bytes, &mut batch);
                queue.closed
            };
            if !batch.is_empty() {
                let write = async { writer.write_all(&batch).await.and(writer.flush().await) };
                timeout(self.limits.message_time, write).await??;
                batch.clear();
                batch.shrink_to(KEPT_WRITE_BYTES);
            }
            if closed {
                // Nothing is lost if this fails: the peer has then closed first.
                let _ = timeout(LINGER, writer.shutdown()).await;
                return Ok(());
            }
            self.queued.notified().await;
        }
    }
}

#[cfg(test)]
mod tests;
