//! The two sockets that all the phones of a load share, whatever their source addresses.

use std::io::{self, ErrorKind, IoSlice};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::task::Poll;

use socket2::{Domain, MsgHdr, SockAddr, SockRef, Socket, Type};
use tokio::net::UdpSocket;

use super::{LoadError, Plan};

const PROTOCOL_ESP: i32 = 50;
/// Linux caps it at `net.core.rmem_max` and `wmem_max`.
const BUFFER_BYTES: usize = 8 << 20;

pub(super) struct Sockets {
    udp: UdpSocket,
    pub port: u16,
    /// A raw socket takes the same calls as a UDP one.
    esp: Option<UdpSocket>,
    pcscf: SocketAddr,
    /// They are bound to no address, and each packet names its own.
    many_sources: bool,
}

impl Sockets {
    pub fn open(plan: &Plan, last_source: IpAddr) -> Result<Self, LoadError> {
        let many_sources = last_source != plan.source;
        if many_sources && !cfg!(target_os = "linux") {
            return Err(io::Error::new(ErrorKind::Unsupported, "only Linux sends from many addresses").into());
        }
        let not_ours = |error: io::Error| io::Error::new(error.kind(), format!("{last_source}: {error}"));
        std::net::UdpSocket::bind((last_source, 0)).map_err(not_ours)?;
        let local = match plan.source {
            one if !many_sources => one,
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let esp = plan.ipsec.as_ref().map(|_| bound(local, Type::RAW, PROTOCOL_ESP)).transpose();
        let esp = esp.map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => LoadError::Privilege,
            _ => error.into(),
        })?;
        let udp = bound(local, Type::DGRAM, 0)?;
        Ok(Self { port: udp.local_addr()?.port(), udp, esp, pcscf: plan.pcscf, many_sources })
    }

    /// Sends to the P-CSCF, and never blocks. A full buffer is a loss like any other.
    pub fn send(&self, bytes: &[u8], from: IpAddr, is_esp: bool) -> io::Result<()> {
        let (socket, to) = match self.esp.as_ref().filter(|_| is_esp) {
            Some(esp) => (SockRef::from(esp), SockAddr::from(SocketAddr::new(self.pcscf.ip(), 0))),
            None => (SockRef::from(&self.udp), SockAddr::from(self.pcscf)),
        };
        let sent = if self.many_sources {
            let (buffers, control) = ([IoSlice::new(bytes)], packet_info(from));
            socket.sendmsg(&MsgHdr::new().with_addr(&to).with_buffers(&buffers).with_control(&control), 0)
        } else {
            socket.send_to(bytes, &to)
        };
        sent.map(drop).or_else(|error| if error.kind() == ErrorKind::WouldBlock { Ok(()) } else { Err(error) })
    }

    /// A packet that has arrived, and whether it is ESP. One from a stranger comes back empty.
    pub fn try_receive<'a>(&self, buffer: &'a mut [u8]) -> Option<(&'a mut [u8], bool)> {
        if let Some((length, from)) = self.esp.as_ref().and_then(|esp| esp.try_recv_from(buffer).ok()) {
            // A raw IPv4 socket gives the IP header too.
            let header = if from.is_ipv4() { usize::from(buffer[0] & 0xf) * 4 } else { 0 };
            let start = if from.ip() == self.pcscf.ip() { header.min(length) } else { length };
            return Some((&mut buffer[start..length], true));
        }
        let length = self.udp.try_recv(buffer).ok()?;
        Some((&mut buffer[..length], false))
    }

    pub async fn readable(&self) {
        std::future::poll_fn(|context| {
            let mut sockets = self.esp.iter().chain([&self.udp]);
            let is_ready = sockets.any(|socket| socket.poll_recv_ready(context).is_ready());
            if is_ready { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

fn bound(address: IpAddr, kind: Type, protocol: i32) -> io::Result<UdpSocket> {
    let address = SocketAddr::new(address, 0);
    let socket = Socket::new(Domain::for_address(address), kind, Some(protocol.into()))?;
    socket.set_nonblocking(true)?;
    // A system that refuses the size keeps its default, and the report shows the losses.
    let _ = socket.set_recv_buffer_size(BUFFER_BYTES).and(socket.set_send_buffer_size(BUFFER_BYTES));
    socket.bind(&address.into())?;
    UdpSocket::from_std(socket.into())
}

/// Linux's control message that sets a packet's source: `IP_PKTINFO` of ip(7), or `IPV6_PKTINFO` of RFC 3542 §6.1.
/// The kernel refuses an address that is not this host's.
fn packet_info(from: IpAddr) -> Vec<u8> {
    const ANY: &[u8] = &[0; 4];
    let message = |level: i32, kind: i32, data: &[u8]| {
        let length = size_of::<usize>() + 2 * size_of::<i32>() + data.len();
        [&length.to_ne_bytes()[..], &level.to_ne_bytes(), &kind.to_ne_bytes(), data].concat()
    };
    match from {
        IpAddr::V4(from) => message(0, 8, &[ANY, &from.octets(), ANY].concat()),
        IpAddr::V6(from) => message(41, 50, &[&from.octets(), ANY].concat()),
    }
}
