//! Inbound processing (RFC 4301 §5.2): from a socket, through the checks of its SA, to SIP.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use ims_ipsec::{Mode, Port, spi_of};
use ims_sip::{Intake, ReceiveBatching};
use tokio::task::coop::{consume_budget, unconstrained};

use crate::Discard;
use crate::packet::{Protocol, UDP_HEADER};
use crate::plane::{DataPlane, NAT_KEEP_ALIVE};
use crate::sa_set::{InstalledSet, Lifecycle};
use crate::sequencer::{Deliver, Sequencer};
use crate::socket::Socket;
use crate::tcp::Tcp;

const LARGEST_PACKET: usize = 65_535;
/// In the position of the SPI, this marks an IKE message (RFC 3948 §2.2). IMS does not use IKE.
const NON_ESP_MARKER: &[u8] = &[0; 4];

pub(crate) struct Inbound {
    pub(crate) plane: Arc<DataPlane>,
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) tcp: Arc<Tcp>,
    pub(crate) intake: Intake,
}

impl Inbound {
    pub(crate) fn listen(self: &Arc<Self>, batch_time: Duration) {
        for local in &self.plane.sockets.locals {
            for mode in [Mode::Transport, Mode::UdpEncapsulatedTunnel] {
                if let Some(socket) = local.socket(mode) {
                    self.plane.spawn(Arc::clone(self).receive(Arc::clone(socket), mode, batch_time));
                }
            }
            for guard in &local.guards {
                self.plane.spawn(Arc::clone(self).refuse_plain(Arc::clone(guard)));
            }
        }
    }

    /// TS 33.203 §7.1: unprotected packets to a protected port are discarded.
    async fn refuse_plain(self: Arc<Self>, guard: Arc<Socket>) {
        while let Some((_, from)) = guard.receive(&mut [0]).await {
            self.plane.discard(Discard::Unprotected, from.ip());
        }
    }

    async fn receive(self: Arc<Self>, socket: Arc<Socket>, mode: Mode, batch_time: Duration) {
        let (mut buffer, mut batching, mut run) = (vec![0; LARGEST_PACKET], ReceiveBatching::new(batch_time), 0_u32);
        loop {
            consume_budget().await;
            // Unconstrained, because tokio reports an empty socket to a task that has used up its budget.
            let received = match unconstrained(socket.receive(&mut buffer)).now_or_never() {
                Some(received) => received,
                None => {
                    batching.pause(std::mem::take(&mut run)).await;
                    socket.receive(&mut buffer).await
                }
            };
            let Some((length, from)) = received else { return };
            run = run.saturating_add(1);
            let header = if socket.gives_ip_header { usize::from(buffer[0] & 0xf) * 4 } else { 0 };
            if let Err(reason) = self.process(mode, from, &mut buffer[header.min(length)..length]) {
                self.plane.discard(reason, from.ip());
            }
        }
    }

    fn process(&self, mode: Mode, from: SocketAddr, packet: &mut [u8]) -> Result<(), Discard> {
        if mode == Mode::UdpEncapsulatedTunnel {
            if packet == NAT_KEEP_ALIVE {
                return Ok(());
            }
            if packet.starts_with(NON_ESP_MARKER) {
                return Err(Discard::Unprotected);
            }
        }
        let set = self.plane.sad.find(spi_of(packet)?).ok_or(Discard::UnknownSpi)?;
        // Check these before the replay window moves. Otherwise a copy from elsewhere could block the real packet.
        if from.ip() != set.peer {
            return Err(Discard::WrongAddress);
        }
        if mode != set.mode {
            return Err(Discard::WrongMode);
        }
        let mut state = set.state.lock();
        let Some(accepted) = set.open(&mut state, from.port(), packet)? else { return Ok(()) };
        if self.sequencer.hold_received(&set, &mut state, &accepted)? {
            return Ok(());
        }
        drop(state);
        self.deliver(&set, accepted.port, accepted.segment.protocol, accepted.segment.bytes)
    }
}

impl Deliver for Inbound {
    /// Passes a datagram to SIP, or a segment to TCP.
    fn deliver(&self, set: &Arc<InstalledSet>, port: Port, protocol: Protocol, bytes: &[u8]) -> Result<(), Discard> {
        if protocol == Protocol::Tcp {
            return self.tcp.receive(set, port, bytes, &self.intake);
        }
        let state = set.state.lock();
        if state.lifecycle != Lifecycle::Open {
            return Err(Discard::UnknownSpi);
        }
        let remote = SocketAddr::new(set.peer, state.ports(port).1);
        drop(state);
        self.intake.datagram(set.channel(), remote, &bytes[UDP_HEADER..]);
        Ok(())
    }
}
