//! SIP over a UDP socket.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::RwLock;
use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::task::coop::consume_budget;

use super::{Datagrams, Flow, ReceiveBatching, Receiver, SendError};

const LARGEST_DATAGRAM: usize = 65_535;
const LONG_RUN: u32 = 64;

pub(crate) struct Udp {
    /// Emptied on close, so that a transaction which outlives its endpoint does not hold the port.
    socket: RwLock<Option<Arc<UdpSocket>>>,
    ipv6: bool,
}

impl Udp {
    pub(crate) fn new(socket: Arc<UdpSocket>, local: SocketAddr) -> Self {
        Self { socket: RwLock::new(Some(socket)), ipv6: local.is_ipv6() }
    }
}

impl Datagrams for Udp {
    fn send(&self, bytes: &Bytes, to: SocketAddr) -> Result<(), SendError> {
        let to = match to {
            SocketAddr::V4(to) if self.ipv6 => SocketAddr::new(to.ip().to_ipv6_mapped().into(), to.port()),
            to => to,
        };
        let socket = self.socket.read();
        // Straight to the system: tokio refuses to try until its reactor has seen the socket writable.
        match SockRef::from(socket.as_deref().ok_or(SendError::Stopped)?).send_to(bytes, &to.into()) {
            Ok(_) => Ok(()),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(SendError::QueueFull),
            Err(error) => Err(SendError::Send(match error.kind() {
                // Linux says this when the bound address, such as a loopback one, has no route to the peer.
                io::ErrorKind::InvalidInput => io::ErrorKind::NetworkUnreachable,
                kind => kind,
            })),
        }
    }

    fn close(&self) {
        self.socket.write().take();
    }
}

pub(crate) async fn receive(socket: Arc<UdpSocket>, receiver: Arc<dyn Receiver>, mut batching: ReceiveBatching) {
    let mut buffer = vec![0; LARGEST_DATAGRAM];
    // Waiting fails only as the runtime shuts down.
    while socket.readable().await.is_ok() {
        let mut run = 0_u32;
        loop {
            match socket.try_recv_from(&mut buffer) {
                Ok((length, from)) => receiver.receive(&buffer[..length], Flow::udp(from)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // Such an error concerns one earlier datagram and not the socket.
                Err(error) => tracing::debug!(%error, "cannot receive a datagram"),
            }
            run = run.saturating_add(1);
            if run == LONG_RUN {
                receiver.set_behind(true);
            }
            consume_budget().await;
        }
        if run >= LONG_RUN {
            receiver.set_behind(false);
        }
        batching.pause(run).await;
    }
}
