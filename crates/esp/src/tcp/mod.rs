//! TCP inside ESP: opening connections, and passing each segment to its connection.
//!
//! We connect from our client port and accept at our server port (TS 33.203 §7.1). Each connection is a task with a
//! stack of its own, so the cost of a segment does not depend on how many there are.

mod connection;
mod engine;
mod pipe;

use std::io;
use std::sync::Arc;

use ims_ipsec::Port;
use ims_sip::Intake;
use smoltcp::wire::{TcpPacket, TcpSeqNumber};
use tokio::io::DuplexStream;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use self::connection::{Connection, Opening};
use crate::Discard;
use crate::packet::{Protocol, TCP_HEADER};
use crate::sa_set::{ConnectionHandle, InstalledSet, Lifecycle, SetState};
use crate::sequencer::Sequencer;

/// The most segments queued for a connection's task. One write to the sequence store can release this many at once.
const QUEUED_SEGMENTS: usize = 128;

pub(crate) struct Tcp {
    sequencer: Arc<Sequencer>,
    /// The connections that may still be made, indexed by [`Port`]. Those we open are counted apart from those we
    /// accept, so that peers cannot use them up.
    permits: [Arc<Semaphore>; 2],
}

impl Tcp {
    pub(crate) fn new(sequencer: Arc<Sequencer>, limit: usize) -> Self {
        Self { sequencer, permits: [limit.min(Semaphore::MAX_PERMITS); 2].map(|limit| Arc::new(Semaphore::new(limit))) }
    }

    /// `intake` gets the stream if the segment opens a connection.
    pub(crate) fn receive(
        &self,
        set: &Arc<InstalledSet>,
        port: Port,
        bytes: &[u8],
        intake: &Intake,
    ) -> Result<(), Discard> {
        let segment = TcpPacket::new_checked(bytes).map_err(|_| Discard::Malformed)?;
        let mut state = set.state.lock();
        let is_open = state.lifecycle == Lifecycle::Open;
        let syn = (segment.syn() && !segment.ack() && !segment.rst()).then(|| segment.seq_number());
        let known = state.connections[port as usize].as_ref().and_then(|handle| handle.syn);
        let mut outcome = Ok(());
        // The SYN is authentic and no replay, so the peer has given up any connection that it had on these ports.
        if is_open && port == Port::Server && syn.is_some() && syn != known {
            let opening = Opening::Accept(intake.clone());
            outcome = self.open(set, &mut state, port, syn, opening).ok_or(Discard::ConnectionLimit);
        }
        match &state.connections[port as usize] {
            Some(handle) => return handle.segments.try_send(bytes.to_vec()).map_err(|_| Discard::Backlog),
            None if !is_open => return Err(Discard::UnknownSpi),
            None => drop(state),
        }
        // This is how a peer learns that we have restarted. If it is lost, its next segment brings another.
        if !segment.rst() {
            let _ = self.sequencer.send(set, port, Protocol::Tcp, reset(&segment));
        }
        outcome
    }

    /// The stream comes once the handshake is done.
    pub(crate) fn connect(&self, set: Arc<InstalledSet>) -> io::Result<oneshot::Receiver<DuplexStream>> {
        let (opened, stream) = oneshot::channel();
        let mut state = set.state.lock();
        if state.lifecycle != Lifecycle::Open {
            return Err(io::ErrorKind::NotConnected.into());
        }
        let started = self.open(&set, &mut state, Port::Client, None, Opening::Connect(opened));
        started.map(|()| stream).ok_or_else(|| io::Error::other("too many connections are open inside ESP"))
    }

    /// Starts a connection in place of any that `port` has. `None` if that would be one too many.
    fn open(
        &self,
        set: &Arc<InstalledSet>,
        state: &mut SetState,
        port: Port,
        syn: Option<TcpSeqNumber>,
        opening: Opening,
    ) -> Option<()> {
        let permit = match state.connections[port as usize].take() {
            Some(replaced) => replaced.permit,
            None => Arc::clone(&self.permits[port as usize]).try_acquire_owned().ok()?,
        };
        let ((segments, inbox), removed) = (mpsc::channel(QUEUED_SEGMENTS), CancellationToken::new());
        state.connections[port as usize] =
            Some(Box::new(ConnectionHandle { segments, syn, removed: removed.clone(), permit }));
        let (sequencer, set) = (Arc::clone(&self.sequencer), Arc::clone(set));
        // Built inside the task: dropping it locks the SA set, and a stopping runtime drops a new task at once.
        let task = async move { Connection { sequencer, set, port, inbox, removed }.run(opening).await };
        self.sequencer.plane.spawn(task);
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
