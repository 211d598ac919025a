//! A core's namespace and a phone's. The test itself runs in the core's, so the rest of the rig works as on loopback.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::process::Command;

use crate::interop::rig::core::Core;
use crate::interop::rig::netns::{Inside, Namespace};
use crate::interop::rig::process::Process;
use crate::interop::rig::redis::Redis;
use crate::interop::rig::subscribers::{AKA, AMF_TEXT, DOMAIN, K_TEXT, OP_TEXT, Subscriber};
use crate::interop::rig::{available, ims, installed};

pub const SIP_PORT: u16 = 5060;
/// Another subscriber with a SIM.
pub const NEIGHBOUR: Subscriber = Subscriber { imsi: "001010000000009", ..AKA };

#[derive(Clone, Copy, Debug)]
pub struct Family {
    pub pcscf: IpAddr,
    /// As the P-CSCF sees it.
    pub phone: IpAddr,
}

pub const IPV4: Family =
    Family { pcscf: IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), phone: IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2)) };
pub const IPV6: Family = Family {
    pcscf: IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1)),
    phone: IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 2)),
};

pub struct Lab {
    pub phone: Namespace,
    _nat: Option<Namespace>,
    _in_the_core: Inside,
}

impl Lab {
    /// The phone is on the P-CSCF's link, `access`. `None` means that the test must skip.
    pub fn direct() -> Option<Self> {
        Namespace::permitted()?;
        if !installed(&["setpriv"]) || !has_scapy() {
            return None;
        }
        // The first call may build the binary, which is not to be done without a network.
        ims::command(&[]);
        let (core, phone) = (Namespace::new(), Namespace::new());
        let (near, far) = (["192.0.2.1/24", "2001:db8::1/64"], ["192.0.2.2/24", "2001:db8::2/64"]);
        Namespace::link("access", [(&core, &near), (&phone, &far)]);
        Some(Self { phone, _nat: None, _in_the_core: core.enter() })
    }

    /// The phone has a private IPv4 address, behind a router that changes its ports too.
    pub fn behind_nat() -> Option<Self> {
        let Self { phone: router, _in_the_core, .. } = Self::direct().filter(|_| installed(&["iptables"]))?;
        let phone = Namespace::new();
        Namespace::link("home", [(&router, &["10.0.0.1/24"]), (&phone, &["10.0.0.2/24"])]);
        phone.run("ip route add default via 10.0.0.1");
        router.within(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")).unwrap();
        let rule = router.try_run("iptables --wait 10 -t nat -A POSTROUTING -o access -j MASQUERADE --random");
        let has_nat = available(rule.is_ok(), &format!("the kernel has no NAT: {}", rule.err().unwrap_or_default()));
        has_nat.then_some(Self { phone, _nat: Some(router), _in_the_core })
    }

    /// `ims ue register --ipsec --subscribe`, with no capability but the one that the manual names.
    pub fn handset(&self, family: Family, subscriber: Subscriber, flags: &[&str]) -> Process {
        self.ue(&["register"], family, subscriber, flags)
    }

    /// The same for another command of `ims ue`.
    pub fn ue(&self, words: &[&str], family: Family, subscriber: Subscriber, flags: &[&str]) -> Process {
        let mut command =
            ims::command(&[&["ue"], words, &["--ipsec", "--subscribe", "--imsi", subscriber.imsi]].concat());
        command
            .args(["--pcscf", &family.sip(), "--k", &hex::encode(K_TEXT), "--op", &hex::encode(OP_TEXT)])
            .args(flags);
        self.phone.within(|| Process::start(&mut with_capabilities("-all,+net_raw", &command)))
    }
}

impl Family {
    fn sip(self) -> String {
        SocketAddr::new(self.pcscf, SIP_PORT).to_string()
    }

    /// `ims dev --ipsec`, split into processes if there is a Redis. Its subscribers have so many identities that no
    /// NOTIFY fits the link.
    pub async fn core(self, redis: Option<&Redis>, flags: &[&str]) -> Core {
        let [k, op, amf] = [K_TEXT, OP_TEXT, AMF_TEXT].map(hex::encode);
        let row = |Subscriber { imsi, .. }| {
            let aliases: String = (1..=6).map(|number| format!(" sip:alias{number}-{imsi}@{DOMAIN}")).collect();
            format!("{imsi},sip:{imsi}@{DOMAIN}{aliases},{k},{op},{amf}\n")
        };
        let csv = format!("imsi,impu,k,op,amf\n{}{}", row(AKA), row(NEIGHBOUR));
        let (sip, url) = (self.sip(), redis.map(Redis::url));
        let mut all = [&["--ipsec", "--sip", &sip], flags].concat();
        all.extend(url.iter().flat_map(|url| ["--split", "--redis", url]));
        Core::with_file("subscribers.csv", &csv, &all).await
    }
}

/// The same command, for root, limited to these capabilities.
pub fn with_capabilities(list: &str, command: &Command) -> Command {
    let mut limited = Command::new("setpriv");
    limited.args([format!("--bounding-set={list}"), "--inh-caps=-all".into()]);
    limited.arg(command.get_program()).args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => limited.env(name, value),
            None => limited.env_remove(name),
        };
    }
    limited
}

/// One of the programs in `tests/scapy`.
pub fn python(script: &str) -> Command {
    let mut command = Command::new("python3");
    command.arg("-B").arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("scapy").join(script));
    command
}

fn has_scapy() -> bool {
    let check = "import cryptography, scapy; assert tuple(map(int, scapy.__version__.split('.')[:2])) >= (2, 6)";
    let has = Command::new("python3").args(["-c", check]).output().is_ok_and(|output| output.status.success());
    available(has, "python3 lacks what tests/scapy/requirements.txt lists")
}
