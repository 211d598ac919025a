//! A capture of the P-CSCF's link, and what tshark finds inside its ESP.
//!
//! The keys come from the subscriber's K and the challenges in the capture, by `tests/scapy`. No `ims` gives them out.

use std::collections::HashSet;
use std::net::{IpAddr, UdpSocket};
use std::process::Command;

use rustix::process::Signal;

use super::lab::{Family, IPV4, python};
use crate::interop::rig::process::{Process, run};
use crate::interop::rig::subscribers::{K_TEXT, OP_TEXT};
use crate::interop::rig::{eventually, installed};

const FILE: &str = "access.pcapng";
const DISCARD_PORT: u16 = 9;
const SETTINGS: [&str; 4] =
    ["esp.enable_encryption_decode", "esp.enable_authentication_check", "udp.check_checksum", "tcp.check_checksum"];
const FIELDS: [&str; 13] = [
    "ip.src",
    "ipv6.src",
    "frame.protocols",
    "esp.spi",
    "esp.sequence",
    "esp.icv_good",
    "udp.checksum.status",
    "tcp.checksum.status",
    "ip.fragment.count",
    "ipv6.fragment.count",
    "sip.CSeq.method",
    "sip.Status-Code",
    "_ws.malformed",
];

pub struct Wiretap(Process);

/// One ESP packet.
#[derive(Debug)]
pub struct Packet {
    pub from: IpAddr,
    /// From ESP's carrier inwards, such as `ip:esp:udp:sip`.
    pub protocols: String,
    pub number: (String, u32),
    pub was_fragmented: bool,
    /// Its ICV and the checksum inside are right, and all of it can be read.
    is_sound: bool,
    /// The methods and statuses of the messages that end in it.
    methods: String,
    statuses: String,
}

pub struct Tapped {
    pub packets: Vec<Packet>,
    /// How many different nonces went to the phone, in clear or protected.
    pub challenges: usize,
    tap: Wiretap,
}

impl Wiretap {
    /// `None` means that the test must skip.
    pub async fn start() -> Option<Self> {
        if !installed(&["dumpcap", "tshark"]) {
            return None;
        }
        let tap = Self(Process::start(Command::new("dumpcap").args([
            "-q",
            "-i",
            "access",
            "-a",
            "duration:600",
            "-w",
            FILE,
        ])));
        tap.mark("the capture has begun").await;
        Some(tap)
    }

    async fn mark(&self, text: &str) {
        let marker = UdpSocket::bind((IPV4.pcscf, DISCARD_PORT)).unwrap();
        eventually(text, async || {
            marker.send_to(text.as_bytes(), (IPV4.phone, DISCARD_PORT)).unwrap();
            self.0.read(FILE).contains(text)
        })
        .await;
    }

    /// Ends the capture, and asserts that tshark finds every ESP packet in it sound.
    pub async fn verify(mut self) -> Tapped {
        self.mark("the capture is complete").await;
        self.0.signal(Signal::TERM);
        self.0.finish().await.success();
        let in_clear = self.tshark("sip", &["sip.Security-Client", "sip.Security-Server", "sip.auth.nonce"]).await;
        let mut keys = python("wireshark_keys.py");
        let mut keys = Process::with_files(keys.args([K_TEXT, OP_TEXT].map(hex::encode)), &[("stdin", &in_clear)]);
        std::fs::write(self.0.path("esp_sa"), keys.finish().await.success()).unwrap();

        let packets: Vec<_> = self.tshark("esp", &FIELDS).await.lines().map(Packet::parse).collect();
        let unsound: Vec<_> = packets.iter().filter(|packet| !packet.is_sound).collect();
        assert!(!packets.is_empty() && unsound.is_empty(), "of {} packets: {unsound:#?}", packets.len());
        let nonces = self.tshark("sip.Status-Code == 401", &["sip.auth.nonce"]).await;
        Tapped { packets, challenges: nonces.lines().collect::<HashSet<_>>().len(), tap: self }
    }

    async fn tshark(&self, filter: &str, fields: &[&str]) -> String {
        let mut tshark = Command::new("tshark");
        tshark.env("WIRESHARK_CONFIG_DIR", self.0.path("")).args(["-n", "-T", "fields", "-r"]).arg(self.0.path(FILE));
        // An ICMP error quotes the start of a packet, which is not another packet.
        tshark.args(["-Y", &format!("{filter} && !icmp && !icmpv6")]);
        tshark.args(["-d", "udp.port==5062-5066,sip", "-d", "tcp.port==5062-5066,sip"]);
        tshark.args(SETTINGS.iter().flat_map(|setting| ["-o".to_owned(), format!("{setting}:TRUE")]));
        run(tshark.args(fields.iter().flat_map(|field| ["-e", field]))).await.success()
    }
}

impl Packet {
    fn parse(line: &str) -> Self {
        let fields: [&str; FIELDS.len()] = line.split('\t').collect::<Vec<_>>().try_into().unwrap();
        let [ipv4, ipv6, protocols, spi, sequence, icv, udp, tcp, pieces4, pieces6, methods, statuses, malformed] =
            fields;
        let innermost_checksum = if tcp.is_empty() { udp.rsplit(',').next().unwrap() } else { tcp };
        Self {
            from: [ipv4, ipv6].concat().split(',').next().unwrap().parse().unwrap(),
            protocols: protocols.replace("eth:ethertype:", "").replace("ipv6.fraghdr:", ""),
            number: (spi.to_owned(), sequence.parse().unwrap()),
            was_fragmented: !(pieces4.is_empty() && pieces6.is_empty()),
            // Newer versions print a boolean as a word.
            is_sound: ["1", "True"].contains(&icv) && innermost_checksum == "1" && malformed.is_empty(),
            methods: methods.to_owned(),
            statuses: statuses.to_owned(),
        }
    }
}

impl Tapped {
    /// A line for each packet that matches a display filter, with ESP decrypted.
    pub async fn fields(&self, filter: &str, fields: &[&str]) -> String {
        self.tap.tshark(filter, fields).await
    }

    /// Asserts that a REGISTER and a SUBSCRIBE each got 200 inside these protocols. So did a NOTIFY, but always by TCP,
    /// since it is too large for UDP.
    pub fn expect_registered_and_notified(&self, family: Family, protocols: &str) {
        let by_tcp = protocols.replace("udp:sip", "tcp:sip");
        for (from, method, protocols) in [
            (family.pcscf, "REGISTER", protocols),
            (family.pcscf, "SUBSCRIBE", protocols),
            (family.phone, "NOTIFY", &by_tcp),
        ] {
            assert!(
                self.accepted(from, method).any(|it| it.protocols.starts_with(protocols)),
                "{method} in {protocols}: {:#?}",
                self.packets
            );
        }
    }

    /// Asserts that the P-CSCF sent no request of more than 1,300 bytes by UDP.
    pub async fn expect_no_large_request_by_udp(&self) {
        let filter = "esp && sip.Method && udp.srcport >= 5062 && udp.srcport <= 5066 && udp.length > 1308";
        assert_eq!(self.fields(filter, &["sip.Method", "udp.length"]).await, "");
    }

    /// The packets in which `from` answers such a request with 200.
    pub fn accepted(&self, from: IpAddr, method: &str) -> impl Iterator<Item = &Packet> {
        self.packets
            .iter()
            .filter(move |it| it.from == from && it.methods.contains(method) && it.statuses.contains("200"))
    }
}
