//! The way of a packet from a socket to SIP (RFC 4301 §5.2).

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::FutureExt;
use ims_ipsec::{Mode, Port, spi_of};
use ims_sip::Gathering;
use tokio::task::coop::{consume_budget, unconstrained};

use crate::Discard;
use crate::ledger::Bound;
use crate::packet::{Protocol, UDP_HEADER};
use crate::plane::Plane;
use crate::set::{Accepted, Entry, Life};
use crate::socket::Socket;

const LARGEST_PACKET: usize = 65_535;
/// RFC 3948 §2.3.
pub(crate) const NAT_KEEP_ALIVE: &[u8] = &[0xff];
/// Where ESP has its SPI, this announces IKE (RFC 3948 §2.2), which IMS does not use.
const NON_ESP_MARKER: &[u8] = &[0; 4];

impl Plane {
    pub(crate) fn listen(self: &Arc<Self>) {
        for side in &self.wire.sides {
            for mode in [Mode::Transport, Mode::UdpEncapsulatedTunnel] {
                if let Some(socket) = side.socket(mode) {
                    self.spawn(Arc::clone(self).receive(Arc::clone(socket), mode));
                }
            }
            for guard in &side.guards {
                self.spawn(Arc::clone(self).refuse_plain(Arc::clone(guard)));
            }
        }
    }

    /// TS 33.203 §7.1: nothing unprotected is taken at a protected port.
    async fn refuse_plain(self: Arc<Self>, guard: Arc<Socket>) {
        while let Some((_, from)) = guard.receive(&mut [0]).await {
            self.discard(Discard::Unprotected, from.ip());
        }
    }

    async fn receive(self: Arc<Self>, socket: Arc<Socket>, mode: Mode) {
        let (mut buffer, mut gathering, mut run) = (vec![0; LARGEST_PACKET], Gathering::new(self.gather_time), 0_u32);
        loop {
            consume_budget().await;
            // A task that has used up its budget would find the socket empty.
            let received = match unconstrained(socket.receive(&mut buffer)).now_or_never() {
                Some(received) => received,
                None => {
                    gathering.rest(std::mem::take(&mut run)).await;
                    socket.receive(&mut buffer).await
                }
            };
            let Some((length, from)) = received else { return };
            run = run.saturating_add(1);
            let header = if socket.gives_ip_header { usize::from(buffer[0] & 0xf) * 4 } else { 0 };
            if let Err(reason) = self.take(mode, from, &mut buffer[header.min(length)..length]) {
                self.discard(reason, from.ip());
            }
        }
    }

    fn take(self: &Arc<Self>, mode: Mode, from: SocketAddr, packet: &mut [u8]) -> Result<(), Discard> {
        if mode == Mode::UdpEncapsulatedTunnel {
            if packet == NAT_KEEP_ALIVE {
                return Ok(());
            }
            if packet.starts_with(NON_ESP_MARKER) {
                return Err(Discard::Unprotected);
            }
        }
        let entry = self.entry(spi_of(packet)?).ok_or(Discard::UnknownSpi)?;
        // These come before the window moves, or a copy sent from elsewhere could shut out the true packet.
        if from.ip() != entry.peer {
            return Err(Discard::WrongAddress);
        }
        if mode != entry.mode {
            return Err(Discard::WrongMode);
        }
        let mut state = entry.state.lock();
        let Some(Accepted { port, sequence, segment }) = entry.open(&mut state, from.port(), packet)? else {
            return Ok(());
        };
        // A removed set has no record, and hands nothing up that a replay could repeat.
        if state.life == Life::Open && !state.is_recorded(port, sequence) && self.ledger.read().is_some() {
            let (waiting, bytes) = (self.ask_ledger(&entry, &mut state), segment.bytes.to_vec());
            let is_held = waiting.hold(&self.backlog, Bound::In { sequence }, port, segment.protocol, bytes);
            return if is_held { Ok(()) } else { Err(Discard::Backlog) };
        }
        drop(state);
        self.deliver(&entry, port, segment.protocol, segment.bytes)
    }

    /// Acts on a datagram or segment that has passed every check.
    pub(crate) fn deliver(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        port: Port,
        protocol: Protocol,
        bytes: &[u8],
    ) -> Result<(), Discard> {
        if protocol == Protocol::Tcp {
            return self.take_segment(entry, port, bytes);
        }
        let state = entry.state.lock();
        if state.life != Life::Open {
            return Err(Discard::UnknownSpi);
        }
        let remote = SocketAddr::new(entry.peer, state.ports(port).1);
        drop(state);
        self.intake.datagram(entry.channel(), remote, &bytes[UDP_HEADER..]);
        Ok(())
    }
}
