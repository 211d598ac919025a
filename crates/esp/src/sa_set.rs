//! A set of four security associations (TS 33.203 §7.1): opening and sealing its packets, and its sequence numbers.

use std::net::IpAddr;
use std::num::NonZeroU32;

use ims_ipsec::{Associations, Mode, Port, Spi};
use ims_sip::{Channel, DropReason};
use parking_lot::Mutex;
use smoltcp::wire::TcpSeqNumber;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio_util::sync::CancellationToken;

use crate::backlog::Backlog;
use crate::packet::{self, NO_NEXT_HEADER, Path, Protocol, Segment};
use crate::{Discard, SequenceNumbers};

/// How many outbound sequence numbers one write reserves. A restart skips the unused ones, so an SA set survives 65,536
/// restarts.
const BLOCK: u32 = 1 << 16;
const PORTS: [Port; 2] = [Port::Client, Port::Server];

pub struct SaSet {
    pub associations: Associations,
    pub mode: Mode,
    /// The address on the peer's packets as they reach us.
    pub peer: IpAddr,
    pub progress: SequenceNumbers,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lifecycle {
    Open,
    /// Removed by its owner. It remains only until its TCP connections have closed.
    Closing,
    Gone,
}

pub(crate) struct InstalledSet {
    /// Ours, indexed by [`Port`].
    pub(crate) spis: [Spi; 2],
    pub(crate) mode: Mode,
    pub(crate) ours: IpAddr,
    pub(crate) peer: IpAddr,
    pub(crate) state: Mutex<SetState>,
}

pub(crate) struct SetState {
    associations: Associations,
    /// The last number used from each port.
    sent: [u32; 2],
    /// `received` and `send_limit` as they are stored. The other fields are the latest learned.
    numbers: SequenceNumbers,
    pub(crate) lifecycle: Lifecycle,
    /// Present while a task writes to the sequence store. It is boxed, like the connections, because most SA sets are
    /// idle.
    pub(crate) backlog: Option<Box<Backlog>>,
    /// The ports are fixed, so each pair has room for one connection.
    pub(crate) connections: [Option<Box<ConnectionHandle>>; 2],
}

/// The SA set's handle on one TCP connection. Dropping it ends the connection without telling the peer.
pub(crate) struct ConnectionHandle {
    pub(crate) segments: mpsc::Sender<Vec<u8>>,
    /// The sequence number of the SYN that opened it, which tells a retransmitted SYN from a new connection.
    pub(crate) syn: Option<TcpSeqNumber>,
    /// Cancelled when the SA set is removed, which closes the connection in good order.
    pub(crate) removed: CancellationToken,
    pub(crate) permit: OwnedSemaphorePermit,
}

/// An authentic, new packet with the right addresses and ports.
pub(crate) struct Accepted<'a> {
    pub(crate) port: Port,
    pub(crate) sequence: u32,
    pub(crate) segment: Segment<'a>,
}

impl InstalledSet {
    pub(crate) fn new(set: SaSet, ours: IpAddr) -> Self {
        let SaSet { mut associations, mode, peer, progress: numbers } = set;
        for port in PORTS {
            associations.resume(port, numbers.received[port as usize]);
        }
        let spis = [associations.local().spi_c, associations.local().spi_s];
        let (sent, connections) = (numbers.send_limit, [None, None]);
        let state = SetState { associations, sent, numbers, lifecycle: Lifecycle::Open, backlog: None, connections };
        Self { spis, mode, ours, peer: peer.to_canonical(), state: Mutex::new(state) }
    }

    pub(crate) fn channel(&self) -> Channel {
        Channel(self.spis[Port::Server as usize].get().into())
    }

    /// The source and destination addresses of the UDP and TCP that we send inside ESP.
    pub(crate) fn path(&self, state: &SetState) -> Path {
        let inner = state.numbers.inner.filter(|_| self.mode == Mode::UdpEncapsulatedTunnel);
        let (from, to) = inner.unwrap_or((self.ours, self.peer));
        Path { from, to }
    }

    /// Checks a packet from the peer's address and `outer_port`. A dummy packet gives `None`.
    pub(crate) fn open<'a>(
        &self,
        state: &mut SetState,
        outer_port: u16,
        packet: &'a mut [u8],
    ) -> Result<Option<Accepted<'a>>, Discard> {
        let opened = state.associations.open(packet)?;
        if opened.next_header == NO_NEXT_HEADER {
            return Ok(None);
        }
        let (path, next_header, payload) = match self.mode {
            Mode::Transport => (Path { from: self.peer, to: self.ours }, opened.next_header, opened.payload),
            Mode::UdpEncapsulatedTunnel => packet::unwrap(opened.next_header, opened.payload)?,
        };
        let segment = Segment::parse(path, next_header, payload)?;
        let (ours, theirs) = state.ports(opened.port);
        if segment.ports()? != (theirs, ours) {
            return Err(Discard::WrongPort);
        }
        if self.mode == Mode::UdpEncapsulatedTunnel {
            if state.numbers.inner.is_some_and(|(ours, _)| ours != path.to) {
                return Err(Discard::WrongAddress);
            }
            // A NAT may move the peer to another port. A packet that was overtaken must not move it back.
            if opened.sequence == state.associations.highest_received(opened.port) {
                state.numbers.outer_port = Some(outer_port);
                state.numbers.inner = Some((path.to, path.from));
            }
        }
        Ok(Some(Accepted { port: opened.port, sequence: opened.sequence, segment }))
    }

    /// Addresses a datagram or segment from our `port`, and seals it under that port's next number.
    pub(crate) fn seal(
        &self,
        state: &mut SetState,
        port: Port,
        protocol: Protocol,
        bytes: &mut [u8],
    ) -> Result<Vec<u8>, DropReason> {
        // RFC 4303 §3.3.3: the counter never starts again under the same keys.
        let sequence = NonZeroU32::new(state.sent[port as usize].wrapping_add(1)).ok_or(DropReason::SendFailed)?;
        let path = self.path(state);
        packet::address(path, state.ports(port), protocol, bytes);
        let tunnelled;
        let (next_header, payload) = match self.mode {
            Mode::Transport => (protocol as u8, &*bytes),
            Mode::UdpEncapsulatedTunnel => {
                tunnelled = packet::wrap(path, protocol, bytes).ok_or(DropReason::SendFailed)?;
                (tunnelled.0, &tunnelled.1[..])
            }
        };
        let mut sealed = Vec::new();
        state
            .associations
            .seal(port, sequence, next_header, payload, &mut sealed)
            .map_err(|_| DropReason::SendFailed)?;
        state.sent[port as usize] = sequence.get();
        Ok(sealed)
    }
}

impl SetState {
    /// The number of our `port`, and of the peer's port that it talks to.
    pub(crate) fn ports(&self, port: Port) -> (u16, u16) {
        self.associations.ports(port)
    }

    pub(crate) fn outer_port(&self) -> Option<u16> {
        self.numbers.outer_port
    }

    pub(crate) fn is_recorded(&self, port: Port, sequence: u32) -> bool {
        sequence <= self.numbers.received[port as usize]
    }

    /// Whether the next number from `port` is above the stored limit. False once the numbers have run out, since no
    /// write helps.
    pub(crate) fn is_at_limit(&self, port: Port) -> bool {
        (self.numbers.send_limit[port as usize]..u32::MAX).contains(&self.sent[port as usize])
    }

    /// The limit to store. It moves once half a block is used, so that a busy sender need not wait for it.
    fn wanted_limit(&self, port: Port) -> u32 {
        let (sent, limit) = (self.sent[port as usize], self.numbers.send_limit[port as usize]);
        if limit.saturating_sub(sent) < BLOCK / 2 { sent.saturating_add(BLOCK) } else { limit }
    }

    pub(crate) fn needs_reservation(&self, port: Port) -> bool {
        self.wanted_limit(port) > self.numbers.send_limit[port as usize]
    }

    /// The numbers to store, if the stored ones are out of date.
    pub(crate) fn unrecorded(&self) -> Option<SequenceNumbers> {
        let received = PORTS.map(|port| self.associations.highest_received(port));
        let send_limit = PORTS.map(|port| self.wanted_limit(port));
        Some(SequenceNumbers { received, send_limit, ..self.numbers }).filter(|wanted| *wanted != self.numbers)
    }

    pub(crate) fn recorded(&mut self, stored: &SequenceNumbers) {
        self.numbers.received = stored.received;
        self.numbers.send_limit = stored.send_limit;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An idle SA set costs this one allocation and two entries in the SAD.
    #[test]
    fn an_idle_set_takes_a_few_hundred_bytes() {
        assert!(size_of::<InstalledSet>() <= 320, "{} bytes", size_of::<InstalledSet>());
    }
}
