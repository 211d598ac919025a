//! One set of security associations at work: what it accepts, how it numbers what it sends, and where that goes.

use std::net::IpAddr;
use std::num::NonZeroU32;

use ims_ipsec::{Associations, Mode, Port, Spi};
use ims_sip::{Channel, DropReason};
use parking_lot::Mutex;

use crate::Discard;
use crate::ledger::Waiting;
use crate::packet::{self, NO_NEXT_HEADER, Path, Protocol, Segment};
use crate::tcp::Slot;

/// How many numbers one write to the ledger sets aside. A restart skips what is left of them, so a set lasts for
/// 65,536 restarts.
const BLOCK: u32 = 1 << 16;
const PORTS: [Port; 2] = [Port::Client, Port::Server];

pub struct Set {
    pub associations: Associations,
    pub mode: Mode,
    /// The address on the peer's packets as they reach us.
    pub peer: IpAddr,
    pub progress: Progress,
}

/// All that changes in a set, and so all that must be stored beside its keys for it to go on after a restart.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub struct Progress {
    /// The highest sequence number accepted at each of our ports, indexed by [`Port`].
    pub received: [u32; 2],
    /// No higher number was used from each of our ports. A set sends above the limits that it is installed with.
    pub send_limit: [u32; 2],
    /// Where the peer takes ESP in UDP. A phone sets it, and a P-CSCF learns it.
    pub outer_port: Option<u16>,
    /// Our address and the peer's inside the tunnel. A phone sets its public address and the P-CSCF's, and a P-CSCF
    /// learns both.
    pub inner: Option<(IpAddr, IpAddr)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Life {
    Open,
    /// Removed by its owner, and only seeing its connections out.
    Closing,
    Gone,
}

pub(crate) struct Entry {
    /// Ours, indexed by [`Port`].
    pub(crate) spis: [Spi; 2],
    pub(crate) mode: Mode,
    pub(crate) ours: IpAddr,
    pub(crate) peer: IpAddr,
    pub(crate) state: Mutex<State>,
}

pub(crate) struct State {
    associations: Associations,
    /// The last number used from each port.
    sent: [u32; 2],
    /// `received` and `send_limit` as the ledger has them; the rest as last learned.
    progress: Progress,
    pub(crate) life: Life,
    /// Present while a task writes to the ledger. Like the connections it is boxed, as most sets are idle.
    pub(crate) waiting: Option<Box<Waiting>>,
    /// The ports are fixed, so each pair has room for one connection.
    pub(crate) connections: [Option<Box<Slot>>; 2],
}

/// An authentic, new packet with the right addresses and ports.
pub(crate) struct Accepted<'a> {
    pub(crate) port: Port,
    pub(crate) sequence: u32,
    pub(crate) segment: Segment<'a>,
}

impl Entry {
    pub(crate) fn new(set: Set, ours: IpAddr) -> Self {
        let Set { mut associations, mode, peer, progress } = set;
        for port in PORTS {
            associations.resume(port, progress.received[port as usize]);
        }
        let spis = [associations.local().spi_c, associations.local().spi_s];
        let (sent, connections) = (progress.send_limit, [None, None]);
        let state = State { associations, sent, progress, life: Life::Open, waiting: None, connections };
        Self { spis, mode, ours, peer: peer.to_canonical(), state: Mutex::new(state) }
    }

    pub(crate) fn channel(&self) -> Channel {
        Channel(self.spis[Port::Server as usize].get().into())
    }

    /// From us to the peer, as the UDP and TCP inside see it.
    pub(crate) fn path(&self, state: &State) -> Path {
        let inner = state.progress.inner.filter(|_| self.mode == Mode::UdpEncapsulatedTunnel);
        let (from, to) = inner.unwrap_or((self.ours, self.peer));
        Path { from, to }
    }

    /// Checks a packet from the peer's address and `outer_port`. A dummy packet gives `None`.
    pub(crate) fn open<'a>(
        &self,
        state: &mut State,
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
            if state.progress.inner.is_some_and(|(ours, _)| ours != path.to) {
                return Err(Discard::WrongAddress);
            }
            // A NAT may move the peer to another port. A packet that was overtaken must not move it back.
            if opened.sequence == state.associations.highest_received(opened.port) {
                state.progress.outer_port = Some(outer_port);
                state.progress.inner = Some((path.to, path.from));
            }
        }
        Ok(Some(Accepted { port: opened.port, sequence: opened.sequence, segment }))
    }

    /// Addresses a datagram or segment from our `port`, and seals it under that port's next number.
    pub(crate) fn seal(
        &self,
        state: &mut State,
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

impl State {
    /// The number of our `port`, and of the peer's port that it talks to.
    pub(crate) fn ports(&self, port: Port) -> (u16, u16) {
        self.associations.ports(port)
    }

    pub(crate) fn outer_port(&self) -> Option<u16> {
        self.progress.outer_port
    }

    pub(crate) fn is_recorded(&self, port: Port, sequence: u32) -> bool {
        sequence <= self.progress.received[port as usize]
    }

    /// Whether the next number from `port` is above the stored limit. With no next number, nothing is worth a wait.
    pub(crate) fn is_at_limit(&self, port: Port) -> bool {
        (self.progress.send_limit[port as usize]..u32::MAX).contains(&self.sent[port as usize])
    }

    /// The limit to store. It moves once half a block is used, so that a busy sender need not wait for it.
    fn wanted_limit(&self, port: Port) -> u32 {
        let (sent, limit) = (self.sent[port as usize], self.progress.send_limit[port as usize]);
        if limit.saturating_sub(sent) < BLOCK / 2 { sent.saturating_add(BLOCK) } else { limit }
    }

    pub(crate) fn runs_low(&self, port: Port) -> bool {
        self.wanted_limit(port) > self.progress.send_limit[port as usize]
    }

    /// What the ledger should have, if it has less.
    pub(crate) fn unrecorded(&self) -> Option<Progress> {
        let received = PORTS.map(|port| self.associations.highest_received(port));
        let send_limit = PORTS.map(|port| self.wanted_limit(port));
        Some(Progress { received, send_limit, ..self.progress }).filter(|wanted| *wanted != self.progress)
    }

    pub(crate) fn recorded(&mut self, stored: &Progress) {
        self.progress.received = stored.received;
        self.progress.send_limit = stored.send_limit;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An idle set is this one allocation, and two places in the table.
    #[test]
    fn an_idle_set_takes_a_few_hundred_bytes() {
        assert!(size_of::<Entry>() <= 320, "{} bytes", size_of::<Entry>());
    }
}
