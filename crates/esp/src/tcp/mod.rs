//! TCP inside a set: which segment belongs to which connection, and which opens one.
//!
//! We connect from our client port and accept at our server port (TS 33.203 §7.1). Each connection is a task with a
//! stack of its own, so the cost of a segment does not depend on how many there are.

mod connection;
mod engine;
mod pipe;

use std::io;
use std::sync::Arc;

use ims_ipsec::Port;
use smoltcp::wire::{TcpPacket, TcpSeqNumber};
use tokio::io::DuplexStream;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use self::connection::{Connection, Opening};
use crate::Discard;
use crate::packet::{Protocol, TCP_HEADER};
use crate::plane::Plane;
use crate::set::{Entry, Life, State};

/// Segments that a connection's task has not yet taken. The ledger can release this many at once.
const QUEUED_SEGMENTS: usize = 128;

/// A set's hold on one connection. Dropping it ends the connection without a word to the peer.
pub(crate) struct Slot {
    segments: mpsc::Sender<Vec<u8>>,
    /// The number on the SYN that opened it, by which a retransmission is told from a new connection.
    syn: Option<TcpSeqNumber>,
    removed: CancellationToken,
    permit: OwnedSemaphorePermit,
}

impl Slot {
    /// Closes in good order, because the set has been removed.
    pub(crate) fn end(&self) {
        self.removed.cancel();
    }
}

impl Plane {
    pub(crate) fn take_segment(self: &Arc<Self>, entry: &Arc<Entry>, port: Port, bytes: &[u8]) -> Result<(), Discard> {
        let segment = TcpPacket::new_checked(bytes).map_err(|_| Discard::Malformed)?;
        let mut state = entry.state.lock();
        let is_open = state.life == Life::Open;
        let syn = (segment.syn() && !segment.ack() && !segment.rst()).then(|| segment.seq_number());
        let known = state.connections[port as usize].as_ref().and_then(|slot| slot.syn);
        let mut outcome = Ok(());
        // The SYN is authentic and no replay, so the peer has given up any connection that it had on these ports.
        if is_open && port == Port::Server && syn.is_some() && syn != known {
            outcome = self.open(entry, &mut state, port, syn, Opening::Accept).ok_or(Discard::ConnectionLimit);
        }
        match &state.connections[port as usize] {
            Some(slot) => return slot.segments.try_send(bytes.to_vec()).map_err(|_| Discard::Backlog),
            None if !is_open => return Err(Discard::UnknownSpi),
            None => drop(state),
        }
        // This is how a peer learns that we have restarted. If it is lost, its next segment brings another.
        if !segment.rst() {
            let _ = self.send(entry, port, Protocol::Tcp, reset(&segment));
        }
        outcome
    }

    /// The stream comes once the handshake is done.
    pub(crate) fn connect(self: &Arc<Self>, entry: Arc<Entry>) -> io::Result<oneshot::Receiver<DuplexStream>> {
        let (opened, stream) = oneshot::channel();
        let mut state = entry.state.lock();
        if state.life != Life::Open {
            return Err(io::ErrorKind::NotConnected.into());
        }
        let started = self.open(&entry, &mut state, Port::Client, None, Opening::Connect(opened));
        started.map(|()| stream).ok_or_else(|| io::Error::other("too many connections are open inside ESP"))
    }

    /// Starts a connection in place of any that `port` has. `None` if that would be one too many.
    fn open(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        state: &mut State,
        port: Port,
        syn: Option<TcpSeqNumber>,
        opening: Opening,
    ) -> Option<()> {
        let permit = match state.connections[port as usize].take() {
            Some(replaced) => replaced.permit,
            None => Arc::clone(&self.connections[port as usize]).try_acquire_owned().ok()?,
        };
        let ((segments, inbox), removed) = (mpsc::channel(QUEUED_SEGMENTS), CancellationToken::new());
        state.connections[port as usize] = Some(Box::new(Slot { segments, syn, removed: removed.clone(), permit }));
        let (plane, entry) = (Arc::clone(self), Arc::clone(entry));
        // It is made inside the task: dropping it locks the set, and a runtime that is shutting down drops at once.
        self.spawn(async move { Connection { plane, entry, port, inbox, removed }.run(opening).await });
        Some(())
    }
}

/// The answer to a segment that belongs to no connection (RFC 9293 §3.10.7.1).
fn reset(segment: &TcpPacket<&[u8]>) -> Vec<u8> {
    let mut reset = TcpPacket::new_unchecked(vec![0; TCP_HEADER]);
    reset.set_header_len(TCP_HEADER as u8);
    reset.set_rst(true);
    if segment.ack() {
        reset.set_seq_number(segment.ack_number());
    } else {
        reset.set_ack(true);
        reset.set_ack_number(segment.seq_number() + segment.segment_len());
    }
    reset.into_inner()
}
