//! One socket, of the system or of an in-memory network, that can be closed while a task waits on it.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::task::{Context, Poll, ready};

use ims_sip::{DropReason, Network};
use parking_lot::RwLock;
use socket2::{Domain, Protocol, SockRef, Type};
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

/// An in-memory network has only UDP, so there this port stands for IP protocol 50.
pub const MEMORY_PORT: u16 = 50;
const PROTOCOL_ESP: i32 = 50;
/// Room for a burst of some thousand packets. Linux caps it at `net.core.rmem_max` and `wmem_max`.
const BUFFER_BYTES: usize = 8 << 20;

#[derive(Clone, Copy)]
pub(crate) enum Medium<'a> {
    System,
    Memory(&'a Network),
}

enum Open {
    /// A raw socket takes the same calls as a UDP one. `_tcp` only holds the TCP port of the same number.
    System {
        socket: UdpSocket,
        _tcp: Vec<socket2::Socket>,
    },
    Memory(ims_sip::Port),
}

pub(crate) struct Socket {
    open: RwLock<Option<Open>>,
    /// 0 for a raw socket of the system, which is also the port that it sends to.
    pub(crate) port: u16,
    /// A raw IPv4 socket gives the IP header with each packet. No other does.
    pub(crate) gives_ip_header: bool,
}

impl Socket {
    pub(crate) fn raw(medium: Medium<'_>, address: IpAddr) -> io::Result<Self> {
        if let Medium::Memory(_) = medium {
            return Self::udp(medium, (address, MEMORY_PORT).into());
        }
        let socket = bound((address, 0).into(), Type::RAW, Some(PROTOCOL_ESP.into()))?;
        enlarge(&socket);
        Ok(Self { port: 0, gives_ip_header: address.is_ipv4(), ..Self::system(socket, Vec::new())? })
    }

    pub(crate) fn udp(medium: Medium<'_>, address: SocketAddr) -> io::Result<Self> {
        if let Medium::Memory(network) = medium {
            let port = network.bind(address)?;
            return Ok(Self::new(port.local_addr().port(), Open::Memory(port)));
        }
        let socket = bound(address, Type::DGRAM, None)?;
        enlarge(&socket);
        Self::system(socket, Vec::new())
    }

    /// Reserves a protected port, so that the kernel neither gives it to another program nor answers plain packets.
    pub(crate) fn guard(medium: Medium<'_>, address: SocketAddr) -> io::Result<Self> {
        if let Medium::Memory(_) = medium {
            return Self::udp(medium, address);
        }
        let socket = std::net::UdpSocket::from(bound(address, Type::DGRAM, None)?);
        let tcp = silent_listener(socket.local_addr()?)?;
        Self::system(socket.into(), tcp)
    }

    fn system(socket: socket2::Socket, tcp: Vec<socket2::Socket>) -> io::Result<Self> {
        let socket = UdpSocket::from_std(socket.into())?;
        Ok(Self::new(socket.local_addr()?.port(), Open::System { socket, _tcp: tcp }))
    }

    fn new(port: u16, open: Open) -> Self {
        Self { open: RwLock::new(Some(open)), port, gives_ip_header: false }
    }

    /// Never blocks.
    pub(crate) fn send(&self, bytes: &[u8], to: SocketAddr) -> Result<(), DropReason> {
        match self.open.read().as_ref().ok_or(DropReason::SendFailed)? {
            // Straight to the system: tokio refuses to try until its reactor has seen the socket writable.
            Open::System { socket, .. } => match SockRef::from(socket).send_to(bytes, &to.into()) {
                Ok(_) => Ok(()),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(DropReason::QueueFull),
                Err(error) => {
                    tracing::warn!(peer = %to.ip(), cause = %error, "cannot send an ESP packet");
                    Err(DropReason::SendFailed)
                }
            },
            Open::Memory(port) => {
                port.send_to(bytes.to_vec(), to);
                Ok(())
            }
        }
    }

    /// The next packet, cut to the buffer, or `None` once closed.
    pub(crate) async fn receive(&self, buffer: &mut [u8]) -> Option<(usize, SocketAddr)> {
        loop {
            match poll_fn(|context| self.poll_receive(context, buffer)).await? {
                Ok(received) => return Some(received),
                // Such an error concerns one earlier packet and not the socket.
                Err(error) => tracing::debug!(%error, "cannot receive a packet"),
            }
        }
    }

    fn poll_receive(
        &self,
        context: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<Option<io::Result<(usize, SocketAddr)>>> {
        if let Some(Open::System { socket, .. }) = &*self.open.read() {
            let mut buffer = ReadBuf::new(buffer);
            let from = ready!(socket.poll_recv_from(context, &mut buffer));
            return Poll::Ready(Some(from.map(|from| (buffer.filled().len(), from))));
        }
        let mut open = self.open.write();
        let Some(Open::Memory(port)) = &mut *open else { return Poll::Ready(None) };
        let datagram = ready!(pin!(port.recv()).poll(context));
        let length = datagram.bytes.len().min(buffer.len());
        buffer[..length].copy_from_slice(&datagram.bytes[..length]);
        Poll::Ready(Some(Ok((length, datagram.from))))
    }

    pub(crate) fn close(&self) {
        self.open.write().take();
    }
}

fn bound(address: SocketAddr, kind: Type, protocol: Option<Protocol>) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), kind, protocol)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

fn enlarge(socket: &socket2::Socket) {
    // Some systems refuse a size above their cap instead of lowering it.
    if let Err(error) = socket.set_recv_buffer_size(BUFFER_BYTES).and(socket.set_send_buffer_size(BUFFER_BYTES)) {
        tracing::warn!(%error, "ESP socket buffers keep their default size");
    }
}

/// Reserves a TCP port and ignores every SYN to it. A closed port would answer an unprotected SYN with RST.
///
/// A listener with a full accept queue ignores SYNs, so we fill its queue of one with a connection of our own. A socket
/// filter would be simpler, but on TCP recent kernels allow that only with CAP_NET_ADMIN.
fn silent_listener(address: SocketAddr) -> io::Result<Vec<socket2::Socket>> {
    let listener = bound(address, Type::STREAM, None)?;
    if !cfg!(target_os = "linux") {
        return Ok(vec![listener]);
    }
    listener.listen(0)?;
    let filler = bound((address.ip(), 0).into(), Type::STREAM, None)?;
    // The connection completes by itself. If it fails, the first outside connection fills the queue and is never read.
    let _in_progress = filler.connect(&address.into());
    Ok(vec![listener, filler])
}
