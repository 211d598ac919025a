//! A datagram network inside the process, on which whole call flows run with no socket and on a paused clock.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fmt, io};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::{Datagrams, Flow, Receiver, SendError, canonical};

/// Datagrams that a port or a tap holds unread. Further ones are lost, as from a full socket buffer.
const QUEUE: usize = 65_536;
const FIRST_EPHEMERAL_PORT: u16 = 49_152;

#[derive(Clone, PartialEq, Eq)]
pub struct Datagram {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Bytes,
}

impl fmt::Debug for Datagram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes from {} to {}", self.bytes.len(), self.from, self.to)
    }
}

/// Delivers at once and in order. What is sent to an address with nothing attached is lost in silence.
#[derive(Clone, Default)]
pub struct Network(Arc<Mutex<Wiring>>);

#[derive(Default)]
struct Wiring {
    ports: HashMap<SocketAddr, mpsc::Sender<Datagram>>,
    taps: Vec<mpsc::Sender<Datagram>>,
    detour: Option<mpsc::Sender<Datagram>>,
}

impl Network {
    pub fn new() -> Self {
        Self::default()
    }

    /// Attaches a raw port at any free address. Port 0 picks a free port.
    pub fn bind(&self, addr: SocketAddr) -> io::Result<Port> {
        let mut wiring = self.0.lock();
        let ports = if addr.port() == 0 { FIRST_EPHEMERAL_PORT..=u16::MAX } else { addr.port()..=addr.port() };
        let free = ports.map(|port| canonical((addr.ip(), port).into())).find(|addr| !wiring.ports.contains_key(addr));
        let addr = free.ok_or_else(|| io::Error::new(io::ErrorKind::AddrInUse, format!("{addr} is in use")))?;
        let (sender, inbox) = mpsc::channel(QUEUE);
        wiring.ports.insert(addr, sender);
        Ok(Port { plug: Plug { network: self.clone(), addr, attached: AtomicBool::new(true) }, inbox })
    }

    /// Records every datagram sent from now on, delivered or not.
    pub fn tap(&self) -> Tap {
        let (sender, recorded) = mpsc::channel(QUEUE);
        self.0.lock().taps.push(sender);
        Tap(recorded)
    }

    /// While the receiver exists, it gets all datagrams. They reach their port only through [`deliver`](Self::deliver).
    pub fn divert(&self) -> mpsc::Receiver<Datagram> {
        let (sender, diverted) = mpsc::channel(QUEUE);
        self.0.lock().detour = Some(sender);
        diverted
    }

    pub fn deliver(&self, datagram: Datagram) {
        if let Some(port) = self.0.lock().ports.get(&datagram.to) {
            let _lost_if_full = port.try_send(datagram);
        }
    }

    fn carry(&self, datagram: Datagram) {
        let mut wiring = self.0.lock();
        wiring.taps.retain(|tap| !tap.is_closed());
        wiring.detour.take_if(|detour| detour.is_closed());
        for queue in wiring.taps.iter().chain(wiring.detour.as_ref().or(wiring.ports.get(&datagram.to))) {
            let _lost_if_full = queue.try_send(datagram.clone());
        }
    }
}

pub struct Tap(mpsc::Receiver<Datagram>);

impl Tap {
    /// What was recorded since the last call, oldest first.
    pub fn take(&mut self) -> Vec<Datagram> {
        std::iter::from_fn(|| self.0.try_recv().ok()).collect()
    }
}

/// The counterpart of a UDP socket. Dropping it frees its address.
pub struct Port {
    plug: Plug,
    inbox: mpsc::Receiver<Datagram>,
}

impl Port {
    pub fn local_addr(&self) -> SocketAddr {
        self.plug.addr
    }

    pub fn send_to(&self, bytes: impl Into<Bytes>, to: SocketAddr) {
        self.plug.network.carry(Datagram { from: self.plug.addr, to: canonical(to), bytes: bytes.into() });
    }

    pub async fn recv(&mut self) -> Datagram {
        self.inbox.recv().await.expect("the network holds the sender for as long as the port is attached")
    }

    pub fn try_recv(&mut self) -> Option<Datagram> {
        self.inbox.try_recv().ok()
    }

    /// The sending half, and the receiving half for [`receive`].
    pub(crate) fn split(self) -> (impl Datagrams, mpsc::Receiver<Datagram>) {
        (self.plug, self.inbox)
    }
}

pub(crate) async fn receive(mut inbox: mpsc::Receiver<Datagram>, receiver: Arc<dyn Receiver>) {
    while let Some(datagram) = inbox.recv().await {
        receiver.receive(&datagram.bytes, Flow::udp(datagram.from));
    }
}

struct Plug {
    network: Network,
    addr: SocketAddr,
    attached: AtomicBool,
}

impl Datagrams for Plug {
    fn send(&self, bytes: &Bytes, to: SocketAddr) -> Result<(), SendError> {
        if !self.attached.load(Ordering::Acquire) {
            return Err(SendError::Stopped);
        }
        self.network.carry(Datagram { from: self.addr, to, bytes: bytes.clone() });
        Ok(())
    }

    fn close(&self) {
        // Only once: by the second call another port may have bound the address.
        if self.attached.swap(false, Ordering::AcqRel) {
            self.network.0.lock().ports.remove(&self.addr);
        }
    }
}

impl Drop for Plug {
    fn drop(&mut self) {
        self.close();
    }
}
