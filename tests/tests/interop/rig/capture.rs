//! A capture of a test's own ports on loopback, and what tshark makes of it.

use std::net::UdpSocket;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;

use super::core::Core;
use super::process::{Process, run};
use super::{available, eventually, installed};

const LOOPBACK: &str = if cfg!(target_os = "linux") { "lo" } else { "lo0" };
const FILE: &str = "capture.pcapng";
/// tshark's classes of finding that mean a packet breaks its protocol: malformed, and protocol violation.
const FAULT_GROUPS: [u32; 2] = [0x0700_0000, 0x0900_0000];
const FIELDS: [&str; 11] = [
    "udp.srcport",
    "tcp.srcport",
    "udp.dstport",
    "tcp.dstport",
    "frame.protocols",
    "sip.Method",
    "sip.Status-Code",
    "http2.headers.path",
    "protobuf.message.name",
    "_ws.expert.group",
    "_ws.expert.message",
];

pub struct Capture {
    dumpcap: Process,
    /// Each port, with tshark's name for what is spoken there.
    ports: Vec<(u16, &'static str)>,
    /// Those of application servers, whose traffic a test checks for itself.
    servers: Vec<u16>,
    /// Sends itself datagrams that show how far the file has got.
    marker: UdpSocket,
}

#[derive(Debug)]
pub struct Packet {
    pub from: u16,
    pub to: u16,
    pub protocols: String,
    /// A SIP method or status, an HTTP/2 path, or the name of a Cx message. A segment with several has them all.
    pub says: String,
    fault: Option<String>,
}

impl Capture {
    /// Every SIP hop of a split core. `None` means that capturing must be skipped.
    pub async fn of_sip(core: &Core) -> Option<Self> {
        Self::of_sip_and(core, &[]).await
    }

    /// The same, with the ports of application servers.
    pub async fn of_sip_and(core: &Core, servers: &[u16]) -> Option<Self> {
        let own = core.nodes().into_iter().filter_map(|node| Some(node.sip?.port()));
        let capture = Self::start(own.chain(servers.iter().copied()).map(|port| (port, "sip")).collect()).await?;
        Some(Self { servers: servers.into(), ..capture })
    }

    pub async fn start(mut ports: Vec<(u16, &'static str)>) -> Option<Self> {
        if !installed(&["dumpcap", "tshark"]) {
            return None;
        }
        let permitted = run(Command::new("dumpcap").args(["-i", LOOPBACK, "-L"])).await.status.success();
        if !available(permitted, "dumpcap may not capture: run as root, or give it CAP_NET_RAW") {
            return None;
        }
        let marker = UdpSocket::bind("127.0.0.1:0").unwrap();
        // A marker is no DNS message, so each capture also shows that a malformed packet is noticed.
        ports.push((marker.local_addr().unwrap().port(), "dns"));
        let filter = ports.iter().map(|(port, _)| format!("port {port}")).collect::<Vec<_>>().join(" or ");
        let mut dumpcap = Command::new("dumpcap");
        dumpcap.args(["-q", "-i", LOOPBACK, "-f", &filter, "-a", "duration:600", "-w", FILE]);
        let capture = Self { dumpcap: Process::start(&mut dumpcap), ports, servers: Vec::new(), marker };
        capture.mark("the capture has begun").await;
        Some(capture)
    }

    async fn mark(&self, text: &str) {
        eventually(text, async || {
            self.marker.send_to(text.as_bytes(), self.marker.local_addr().unwrap()).unwrap();
            self.dumpcap.read(FILE).contains(text)
        })
        .await;
    }

    /// For a capture of challenged registrations.
    pub async fn expect_well_formed(self) -> Vec<Packet> {
        self.expect_well_formed_with(&["401", "200"]).await
    }

    /// Ends the capture, and asserts that no packet is malformed and that each SIP port of the core took a REGISTER and
    /// gave each of these statuses.
    pub async fn expect_well_formed_with(mut self, statuses: &[&str]) -> Vec<Packet> {
        let marker = self.marker.local_addr().unwrap().port();
        let (markers, packets): (Vec<_>, Vec<_>) = self.decode().await.into_iter().partition(|each| each.to == marker);
        assert!(markers.iter().any(|packet| packet.fault.is_some()), "a malformed packet went unnoticed: {markers:?}");
        let faulty: Vec<_> = packets.iter().filter(|packet| packet.fault.is_some()).collect();
        assert!(faulty.is_empty(), "{faulty:#?}");
        for &(port, _) in
            self.ports.iter().filter(|(port, protocol)| *protocol == "sip" && !self.servers.contains(port))
        {
            assert!(packets.iter().any(|packet| packet.to == port && packet.says == "REGISTER"), "{port}: {packets:?}");
            for &status in statuses {
                assert!(
                    packets.iter().any(|packet| packet.from == port && packet.says == status),
                    "{port}: {packets:?}"
                );
            }
        }
        packets
    }

    async fn decode(&mut self) -> Vec<Packet> {
        self.mark("the capture is complete").await;
        self.dumpcap.signal(Signal::TERM);
        self.dumpcap.finish().await.success();
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-T", "fields", "-r"]).arg(self.dumpcap.path(FILE));
        // tshark finds nothing in a path that has `..`.
        let proto = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("proto");
        tshark.args(["-o", &format!(r#"uat:protobuf_search_paths:"{}","TRUE""#, proto.display())]);
        tshark.args(FIELDS.iter().flat_map(|field| ["-e", field]));
        for (port, protocol) in &self.ports {
            let transports: &[_] = if ["sip", "dns"].contains(protocol) { &["udp", "tcp"] } else { &["tcp"] };
            for transport in transports {
                tshark.args(["-d", &format!("{transport}.port=={port},{protocol}")]);
            }
        }
        run(&mut tshark).await.success().lines().map(Packet::parse).collect()
    }
}

impl Packet {
    fn parse(line: &str) -> Self {
        let fields: [&str; FIELDS.len()] = line.split('\t').collect::<Vec<_>>().try_into().unwrap();
        let [udp_from, tcp_from, udp_to, tcp_to, protocols, method, status, path, messages, groups, findings] = fields;
        let is_faulty = groups.split(',').filter_map(|group| group.parse().ok()).any(|it| FAULT_GROUPS.contains(&it));
        Self {
            from: [udp_from, tcp_from].concat().parse().unwrap(),
            to: [udp_to, tcp_to].concat().parse().unwrap(),
            protocols: protocols.to_owned(),
            says: [method, status, path, messages].concat(),
            fault: is_faulty.then(|| findings.to_owned()),
        }
    }
}
