//! Opening the operating system's sockets.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};

/// Room for a burst of some thousand requests. Linux caps it at `net.core.rmem_max` and `wmem_max`.
const UDP_BUFFER_BYTES: usize = 8 << 20;
const BACKLOG: i32 = 1024;
/// The free UDP port that the system picks may be taken for TCP.
const PORT_ATTEMPTS: usize = 32;

/// UDP and TCP on one port, as RFC 3261 §18.2.1 asks.
pub(crate) fn bind(addr: SocketAddr) -> io::Result<(UdpSocket, TcpListener)> {
    let named =
        |what: &str, error: io::Error| io::Error::new(error.kind(), format!("cannot bind {what} {addr}: {error}"));
    let mut attempt = 1;
    loop {
        let udp = bind_udp(addr).map_err(|error| named("UDP", error))?;
        match listen(udp.local_addr()?) {
            Ok(listener) => return Ok((udp, listener)),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && addr.port() == 0 && attempt < PORT_ATTEMPTS => {
                attempt += 1;
            }
            Err(error) => return Err(named("TCP", error)),
        }
    }
}

fn open(addr: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(addr), kind, None)?;
    socket.set_nonblocking(true)?;
    if addr.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    Ok(socket)
}

fn bind_udp(addr: SocketAddr) -> io::Result<UdpSocket> {
    let socket = open(addr, Type::DGRAM)?;
    // Some systems refuse a size above their cap instead of lowering it.
    if let Err(error) = socket.set_recv_buffer_size(UDP_BUFFER_BYTES).and(socket.set_send_buffer_size(UDP_BUFFER_BYTES))
    {
        tracing::warn!(%error, "UDP socket buffers keep their default size");
    }
    socket.bind(&addr.into())?;
    UdpSocket::from_std(socket.into())
}

pub(crate) fn bind_tls(addr: SocketAddr) -> io::Result<TcpListener> {
    listen(addr).map_err(|error| io::Error::new(error.kind(), format!("cannot bind TLS {addr}: {error}")))
}

fn listen(addr: SocketAddr) -> io::Result<TcpListener> {
    let socket = open(addr, Type::STREAM)?;
    // A restart must not wait for the connections of the last run to leave TIME-WAIT.
    socket.set_reuse_address(true)?;
    socket.bind(&addr.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// Connects from the bound IP address, because peers decide by it whom to trust.
pub(super) async fn connect(local: SocketAddr, remote: SocketAddr) -> io::Result<TcpStream> {
    let socket = if remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if !local.ip().is_unspecified() {
        let mut source = local;
        source.set_port(0);
        socket.bind(source)?;
    }
    socket.connect(remote).await
}
