//! smoltcp, cut down to one connection that takes and gives bare segments.
//!
//! It is given placeholder IPv4 addresses, and ignores checksums. The SA set supplies the real addresses, of either
//! family, and computes the checksums.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{self, ChecksumCapabilities, DeviceCapabilities, Medium};
use smoltcp::socket::tcp::{Socket, SocketBuffer};
use smoltcp::wire::{HardwareAddress, IpCidr};
use tokio::time::Instant;

use crate::packet::{self, IPV4_HEADER, Path, Protocol, TCP_HEADER};

const OURS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const PEER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
/// With the largest headers, IV, padding and ICV, such a segment fits the 1280 bytes that any IPv6 path carries.
const SEGMENT_BYTES: usize = 1100;
/// The window in each direction. It is below the initial window of RFC 6928, so no congestion control is needed.
pub(super) const WINDOW_BYTES: usize = 8 << 10;

pub(super) struct Engine {
    interface: Interface,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    device: Device,
    started: Instant,
}

impl Engine {
    /// Waits for a SYN at `ours`, or sends one from there to `connect_to`.
    pub(super) fn new(ours: u16, connect_to: Option<u16>) -> Self {
        let (mut config, mut device) = (Config::new(HardwareAddress::Ip), Device::default());
        config.random_seed = rand::random();
        let mut interface = Interface::new(config, &mut device, smoltcp::time::Instant::ZERO);
        interface.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(OURS.into(), 24)]));
        let buffer = || SocketBuffer::new(vec![0; WINDOW_BYTES]);
        let mut socket = Socket::new(buffer(), buffer());
        // Each write is a whole message, which Nagle's algorithm could only delay.
        socket.set_nagle_enabled(false);
        let is_opening = match connect_to {
            Some(port) => socket.connect(interface.context(), (PEER, port), (OURS, ours)).is_ok(),
            None => socket.listen(ours).is_ok(),
        };
        debug_assert!(is_opening, "the socket is new, and no port of a set is 0");
        let mut sockets = SocketSet::new(Vec::with_capacity(1));
        Self { handle: sockets.add(socket), interface, sockets, device, started: Instant::now() }
    }

    pub(super) fn socket(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    pub(super) fn receive(&mut self, segment: &[u8]) {
        let path = Path { from: IpAddr::V4(PEER), to: IpAddr::V4(OURS) };
        self.device.arrived = packet::wrap(path, Protocol::Tcp, segment).map(|(_, packet)| packet);
        self.interface.poll_ingress_single(self.now(), &mut self.device, &mut self.sockets);
    }

    /// The segments that are due.
    pub(super) fn due_segments(&mut self) -> Vec<Vec<u8>> {
        self.interface.poll(self.now(), &mut self.device, &mut self.sockets);
        std::mem::take(&mut self.device.leaving)
    }

    /// When a timer next needs [`due_segments`](Self::due_segments).
    pub(super) fn due(&mut self) -> Option<Instant> {
        let delay = self.interface.poll_delay(self.now(), &self.sockets)?;
        Some(Instant::now() + Duration::from_micros(delay.total_micros()).max(Duration::from_millis(1)))
    }

    fn now(&self) -> smoltcp::time::Instant {
        smoltcp::time::Instant::from_micros(self.started.elapsed().as_micros() as i64)
    }
}

#[derive(Default)]
struct Device {
    arrived: Option<Vec<u8>>,
    leaving: Vec<Vec<u8>>,
}

struct Arrived(Vec<u8>);

struct Leaving<'a>(&'a mut Vec<Vec<u8>>);

impl phy::Device for Device {
    type RxToken<'a> = Arrived;
    type TxToken<'a> = Leaving<'a>;

    fn receive(&mut self, _: smoltcp::time::Instant) -> Option<(Arrived, Leaving<'_>)> {
        Some((Arrived(self.arrived.take()?), Leaving(&mut self.leaving)))
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<Leaving<'_>> {
        Some(Leaving(&mut self.leaving))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = IPV4_HEADER + TCP_HEADER + SEGMENT_BYTES;
        capabilities.checksum = ChecksumCapabilities::ignored();
        capabilities
    }
}

impl phy::RxToken for Arrived {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for Leaving<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
        let mut packet = vec![0; length];
        let result = write(&mut packet);
        packet.drain(..IPV4_HEADER);
        self.0.push(packet);
        result
    }
}
