//! Starting and stopping: addresses, ports, and what the system's sockets show a stranger.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket};

use ims_esp::{Config, Esp, SaSet, SequenceNumbers};
use ims_ipsec::Mode;
use ims_sip::{Network, Transport};

use crate::support::*;

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

fn ports(esp: &Esp) -> Vec<u16> {
    [&esp.server_port()].into_iter().chain(esp.client_ports()).map(|port| port.get()).collect()
}

/// It needs no privilege.
fn in_udp() -> Config {
    Config { transport_mode: false, encapsulation_port: Some(0), ..Config::new(LOOPBACK) }
}

#[tokio::test]
async fn ports_taken_on_either_address_are_skipped_and_all_are_freed_at_once() {
    let (network, ipv6) = (Network::new(), "2001:db8::1".parse().unwrap());
    let _taken = [(PCSCF, 5062), (ipv6, 5064)].map(|address| network.bind(address.into()).unwrap());
    let config = Config { addresses: vec![PCSCF, ipv6], first_port: 5062, client_ports: 2, ..Config::new(PCSCF) };
    for _ in 0..2 {
        let (esp, endpoint, _) = Esp::attach(&network, config.clone()).unwrap();
        assert_eq!(ports(&esp), [5063, 5065, 5066]);
        assert_eq!(endpoint.local_addr(), SocketAddr::new(PCSCF, 5063));
        let peers = ["2001:db8::7", "::ffff:198.51.100.7"].map(|peer| esp.address_for(peer.parse().unwrap()));
        assert_eq!(peers, [Some(ipv6), Some(PCSCF)]);
    }
}

#[tokio::test]
async fn settings_that_cannot_work_are_named() {
    let network = Network::new();
    let _taken = network.bind((PCSCF, 4500).into()).unwrap();
    let sound = || Config::new(PCSCF);
    let cases = [
        (Config { addresses: Vec::new(), ..sound() }, "needs an address"),
        (Config::new(Ipv4Addr::UNSPECIFIED.into()), "cannot use 0.0.0.0"),
        (Config { addresses: vec![PCSCF, PHONE], ..sound() }, "one address of each family"),
        (Config { client_ports: 0, ..sound() }, "at least one protected client port"),
        (Config { first_port: 65_534, ..sound() }, "5 free ports from 65534 up, and found 2"),
        (Config { encapsulation_port: Some(4500), ..sound() }, "cannot bind 203.0.113.1:4500"),
    ];
    for (config, expected) in cases {
        let error = Esp::attach(&network, config).err().unwrap();
        assert!(error.to_string().contains(expected) && !error.is_privilege(), "{error}");
    }
}

#[tokio::test]
async fn the_system_gives_a_protected_port_to_nobody_else() {
    let (esp, ..) = Esp::bind(in_udp()).unwrap();
    for port in ports(&esp) {
        assert_eq!(UdpSocket::bind((LOOPBACK, port)).unwrap_err().kind(), ErrorKind::AddrInUse);
        assert_eq!(TcpListener::bind((LOOPBACK, port)).unwrap_err().kind(), ErrorKind::AddrInUse);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_plain_syn_is_neither_accepted_nor_reset() {
    let (esp, ..) = Esp::bind(in_udp()).unwrap();
    let address = SocketAddr::new(LOOPBACK, esp.server_port().get());
    let outcome = std::net::TcpStream::connect_timeout(&address, std::time::Duration::from_millis(200));
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::TimedOut);
}

#[tokio::test(flavor = "multi_thread")]
async fn udp_and_tcp_pass_between_the_systems_sockets() {
    let ((phones, pcscfs), mode) = (associations(SUITE, 0), Mode::UdpEncapsulatedTunnel);
    let mut pcscf = End::on(Esp::bind, in_udp(), SaSet { mode, ..set(pcscfs, LOOPBACK) });
    let progress = SequenceNumbers { outer_port: pcscf.esp.encapsulation_port(), ..SequenceNumbers::default() };
    let mut phone = End::on(Esp::bind, in_udp(), SaSet { mode, progress, ..set(phones, LOOPBACK) });
    for transport in [Transport::Udp, Transport::Tcp] {
        echo(&phone, &mut pcscf, transport, 9000).await;
        echo(&pcscf, &mut phone, transport, 9000).await;
    }
}
