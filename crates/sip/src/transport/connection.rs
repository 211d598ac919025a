//! One connection of any stream transport: its write queue, its framing and its time limits.

use std::io;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::{Flow, Receiver, SendError};
use crate::{DropReason, Frame, Framer, Limits};

const READ_BYTES: usize = 4096;
/// A write buffer that a burst grew beyond this is given back.
const KEPT_WRITE_BYTES: usize = 64 * 1024;
/// Closing with input unread resets the connection, which can destroy our last answer. So input is drained first.
const LINGER: Duration = Duration::from_secs(1);
/// The idle time of a connection that was opened for a large request. There can be more UDP phones than connections, so
/// these must be freed early. It is longer than the default ring time.
const LARGE_REQUEST_IDLE_TIME: Duration = Duration::from_secs(300);
/// Timers B and F.
const RESPONSE_TIME: Duration = Duration::from_secs(32);

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    /// Messages that leave only if the connection comes up within [`Limits::fallback_time`].
    offered: Vec<u8>,
    was_late: bool,
    /// Set if the connection was opened for a large request: when a message was last queued.
    last_used: Option<Instant>,
    closed: bool,
}

/// The result of offering a connection a message that could also go by UDP.
pub(crate) enum Offer {
    Queued,
    /// It waits for the connection to come up: see [`Connection::declined`].
    Held,
    Declined,
}

pub(crate) struct Connection {
    pub(crate) flow: Flow,
    limits: Limits,
    queue: Mutex<Queue>,
    queued: Notify,
    established: AtomicBool,
    /// Why it never came up.
    failure: OnceLock<SendError>,
    ended: CancellationToken,
    late_or_ended: CancellationToken,
}

impl Connection {
    pub(super) fn new(flow: Flow, limits: Limits) -> Self {
        let ended = CancellationToken::new();
        Self {
            flow,
            limits,
            queue: Mutex::default(),
            queued: Notify::new(),
            established: AtomicBool::new(false),
            failure: OnceLock::new(),
            late_or_ended: ended.child_token(),
            ended,
        }
    }

    /// Queues a whole message or none of it. This works while the connection is still being opened.
    pub(crate) fn send(&self, bytes: &[u8]) -> Result<(), DropReason> {
        let mut queue = self.queue.lock();
        self.check_room(&queue, bytes)?;
        queue.bytes.extend_from_slice(bytes);
        queue.last_used = queue.last_used.map(|_| Instant::now());
        self.queued.notify_one();
        Ok(())
    }

    /// Like [`send`](Self::send), but the message is discarded if the connection is slow to come up. Its sender can
    /// then fall back to UDP, and the peer never gets both copies.
    pub(crate) fn offer(&self, bytes: &[u8]) -> Offer {
        let mut queue = self.queue.lock();
        if self.was_established() {
            drop(queue);
            return self.send(bytes).map_or(Offer::Declined, |()| Offer::Queued);
        }
        if queue.was_late || self.check_room(&queue, bytes).is_err() {
            return Offer::Declined;
        }
        queue.offered.extend_from_slice(bytes);
        queue.last_used = Some(Instant::now());
        Offer::Held
    }

    fn check_room(&self, queue: &Queue, bytes: &[u8]) -> Result<(), DropReason> {
        if queue.closed {
            return Err(DropReason::SendFailed);
        }
        let total = queue.bytes.len() + queue.offered.len() + bytes.len();
        if total > self.limits.write_queue_bytes { Err(DropReason::QueueFull) } else { Ok(()) }
    }

    /// For a message that is [held](Offer::Held): completes with true once it has been given up, or with false when the
    /// connection that took it ends.
    pub(crate) async fn declined(&self) -> bool {
        self.late_or_ended.cancelled().await;
        self.queue.lock().was_late || !self.was_established()
    }

    /// Discards the offered messages, because the connection did not come up in time.
    pub(super) fn set_late(&self) {
        let mut queue = self.queue.lock();
        (queue.offered, queue.was_late) = (Vec::new(), true);
        drop(queue);
        self.late_or_ended.cancel();
    }

    pub(super) fn set_failure(&self, cause: SendError) {
        let _only_once = self.failure.set(cause);
    }

    pub(crate) fn failure(&self) -> Option<SendError> {
        self.failure.get().copied()
    }

    /// Takes no more messages, and closes once those queued are written.
    pub(super) fn close(&self) {
        self.queue.lock().closed = true;
        self.queued.notify_one();
    }

    pub(crate) fn is_open(&self) -> bool {
        !self.queue.lock().closed
    }

    fn was_established(&self) -> bool {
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
        {
            let mut queue = self.queue.lock();
            let offered = std::mem::take(&mut queue.offered);
            queue.bytes.extend(offered);
            self.established.store(true, Ordering::Release);
        }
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
            return receiver.send_failed(SendError::Send(error.kind()), self.flow);
        }
        // However the draining ends, the connection closes.
        let _ = timeout(LINGER, tokio::io::copy(&mut reader, &mut tokio::io::sink())).await;
    }

    async fn read(&self, mut reader: impl AsyncRead + Unpin, receiver: &Arc<dyn Receiver>) {
        let mut framer = Framer::new(self.limits.message_bytes);
        let mut begun: Option<Instant> = None;
        let is_for_large_requests = self.queue.lock().last_used.is_some();
        let idle_time =
            self.limits.idle_time.min(if is_for_large_requests { LARGE_REQUEST_IDLE_TIME } else { Duration::MAX });
        loop {
            let time_limit = begun.map_or(idle_time, |at| self.limits.message_time.saturating_sub(at.elapsed()));
            framer.buffer().reserve(READ_BYTES);
            let read = timeout(time_limit, reader.read_buf(framer.buffer())).await;
            // The response to a request that has just left is still to come.
            if read.is_err()
                && begun.is_none()
                && self.queue.lock().last_used.is_some_and(|at| at.elapsed() < RESPONSE_TIME)
            {
                continue;
            }
            if !matches!(read, Ok(Ok(1..))) {
                if begun.is_some() {
                    receiver.dropped(DropReason::IncompleteMessage, self.flow);
                }
                return;
            }
            while let Some(frame) = framer.next_frame().transpose() {
                match frame {
                    Ok(Frame::Message(bytes)) => receiver.receive(&bytes, self.flow),
                    Ok(Frame::Ping) => self.send(b"\r\n").unwrap_or_else(|reason| receiver.dropped(reason, self.flow)),
                    Err(unframed) => return receiver.unframed(&unframed, self.flow),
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
