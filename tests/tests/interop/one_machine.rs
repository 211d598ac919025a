//! `ims dev` across restarts, and with trunks and servers on other hosts. Each test has network namespaces of its own.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::unix::fs::PermissionsExt;

use ims_sip::Target;
use rustix::process::Signal;
use tempfile::TempDir;

use super::rig::calling::{self, ALICE, BOB, User, played, subscription, uris};
use super::rig::core::{Core, await_readiness};
use super::rig::netns::{Inside, Namespace};
use super::rig::party::Party;
use super::rig::process::{Process, run};
use super::rig::redis::Redis;
use super::rig::{available, ims, installed, sipp};

const PROXY: &str = include_str!("../../sipp/proxy.xml");
const SIP: &str = "192.0.2.1:5060";
const ALICE_AWAY: User = User { address: Ipv4Addr::new(192, 0, 2, 11), ..ALICE };
const BOB_AWAY: User = User { address: Ipv4Addr::new(192, 0, 2, 12), ..BOB };
const ABROAD: &str = "tel:+442079460000";

/// The test runs on the core's host, which has one link to the phones and one to the carrier.
struct Lab {
    core: Namespace,
    phones: Namespace,
    carrier: Namespace,
    data: TempDir,
    nat: Option<Namespace>,
    _on_the_core: Inside,
}

impl Lab {
    /// `None` means that the test must skip.
    fn new() -> Option<Self> {
        let lab = Self::without_carrier()?;
        let (near, far) =
            (["198.51.100.1/24", "2001:db8::1/64"], ["198.51.100.2/24", "198.51.100.3/24", "2001:db8::2/64"]);
        Namespace::link("trunk", [(&lab.core, &near), (&lab.carrier, &far)]);
        Some(lab)
    }

    /// The core is 10.0.0.2, behind a router at 198.51.100.1 that forwards its ports 6080 and 6081 to 5080 and 5081.
    fn behind_nat() -> Option<Self> {
        let (lab, router) = (Self::without_carrier().filter(|_| installed(&["iptables"]))?, Namespace::new());
        Namespace::link("office", [(&lab.core, &["10.0.0.2/24"]), (&router, &["10.0.0.1/24"])]);
        Namespace::link("trunk", [(&router, &["198.51.100.1/24"]), (&lab.carrier, &["198.51.100.2/24"])]);
        lab.core.run("ip route add default via 10.0.0.1");
        router.within(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")).unwrap();
        let rules = [
            "POSTROUTING -o trunk -p udp --sport 5081 -j SNAT --to 198.51.100.1:6081",
            "POSTROUTING -o trunk -j MASQUERADE",
            "PREROUTING -i trunk -p udp --dport 6080 -j DNAT --to 10.0.0.2:5080",
            "PREROUTING -i trunk -p udp --dport 6081 -j DNAT --to 10.0.0.2:5081",
        ];
        let made = rules.iter().try_for_each(|rule| router.try_run(&format!("iptables --wait 10 -t nat -A {rule}")));
        let has_nat = available(made.is_ok(), &format!("the kernel has no NAT: {}", made.err().unwrap_or_default()));
        has_nat.then_some(Self { nat: Some(router), ..lab })
    }

    fn without_carrier() -> Option<Self> {
        Namespace::permitted().filter(|()| installed(&["sipp"]))?;
        // The first call may build the binary, which is not to be done without a network.
        ims::command(&[]);
        let (core, phones, carrier) = (Namespace::new(), Namespace::new(), Namespace::new());
        Namespace::link("access", [(&core, &["192.0.2.1/24"]), (&phones, &["192.0.2.11/24", "192.0.2.12/24"])]);
        Some(Self { _on_the_core: core.enter(), core, phones, carrier, data: TempDir::new().unwrap(), nat: None })
    }

    fn data(&self) -> String {
        format!("--data={}/core", self.data.path().display())
    }
}

async fn start(flags: &str) -> Core {
    start_with_criteria(flags, "").await
}

async fn start_with_criteria(flags: &str, alices: &str) -> Core {
    let file = subscription(&[ALICE], alices) + &subscription(&[BOB], "");
    Core::with_file("subscribers.yaml", &file, &flags.split(' ').collect::<Vec<_>>()).await
}

async fn restart(mut core: Core, signal: Signal, flags: &str) -> Core {
    core.process.signal(signal);
    core.process.finish().await;
    let next = start(flags).await;
    assert_eq!((next.sip, next.trunk), (core.sip, core.trunk));
    next
}

/// Two calls are up while the core restarts. Each side ends one, and the phones are then called without registering.
async fn phones_outlast(lab: &Lab, signal: Signal, flags: &str) {
    let core = start(flags).await;
    let alice = Party::phone(&lab.phones, ALICE_AWAY, core.sip).await;
    let bob = Party::phone(&lab.phones, BOB_AWAY, core.sip).await;
    let (first, second) = (alice.call(&BOB.sip(), &bob).await, alice.call(&BOB.sip(), &bob).await);
    let _core = restart(core, signal, flags).await;
    first.caller.hang_up(&first.callee).await;
    second.callee.hang_up(&second.caller).await;
    bob.call(&ALICE.tel(), &alice).await;
}

#[tokio::test]
async fn phones_and_calls_outlast_a_restart_with_a_data_folder() {
    for signal in [Signal::TERM, Signal::KILL] {
        let Some(lab) = Lab::new() else { return };
        phones_outlast(&lab, signal, &format!("--sip 192.0.2.1:0 --drain-timeout 1 {}", lab.data())).await;
        let folder = lab.data.path().join("core");
        for path in std::fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path()).chain([folder]) {
            assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "others can read {path:?}");
        }
    }
}

#[tokio::test]
async fn phones_and_calls_outlast_a_restart_with_redis_in_one_process_or_split() {
    for form in ["--threads=1", "--split"] {
        let Some(lab) = Lab::new() else { return };
        let Some(redis) = Redis::started().await else { return };
        let flags = format!("--sip {SIP} --redis {} --sealing-key {} {form}", redis.url(), "5a".repeat(32));
        phones_outlast(&lab, Signal::KILL, &flags).await;
    }
}

#[tokio::test]
async fn a_start_with_a_wrong_sealing_key_or_a_taken_port_loses_nothing() {
    let Some(lab) = Lab::new() else { return };
    let flags = |key: &str| format!("--sip {SIP} {} --sealing-key {}", lab.data(), key.repeat(32));
    let dev = |flags: &str| Process::start(ims::command(&["dev"]).args(flags.split(' ')));
    let core = start(&flags("5a")).await;
    let alice = Party::phone(&lab.phones, ALICE_AWAY, core.sip).await;
    let bob = Party::phone(&lab.phones, BOB_AWAY, core.sip).await;
    let inner = alice.call(&BOB.sip(), &bob).await.invite;
    let inner = uris(inner.headers(), "Record-Route")[1].split(['@', ';']).nth(1).unwrap().to_owned();
    let trunk = core.trunk;
    drop(core);

    dev(&flags("cd")).line("stderr", "the core side listens").await;
    let stranger = UdpSocket::bind(&inner).unwrap();
    let refused = dev(&flags("5a")).finish().await;
    assert!(!refused.status.success() && refused.stderr.contains(&inner), "{refused:#?}");
    assert!(refused.stderr.contains("--core-port 0"), "{refused:#?}");
    drop(stranger);

    // Phones do not depend on this one.
    let _stranger = UdpSocket::bind(trunk).unwrap();
    let core = start(&flags("5a")).await;
    assert!(core.trunk != trunk && core.process.read("stderr").contains(&format!("cannot listen on {trunk}")));
    alice.call(&BOB.sip(), &bob).await;
    drop(core);

    let _stranger = UdpSocket::bind(&inner).unwrap();
    let core = start(&format!("{} --core-port 0", flags("5a"))).await;
    assert!(core.process.read("stderr").contains("until it registers again"));
}

/// Two calls each way are up while the core is killed. Each side ends one of each. `public` is the address at which
/// the trunk knows the I-CSCF, and the result is that of the S-CSCF.
async fn trunk_calls(lab: &Lab, trunk: &str, public: &str, flags: &str) -> (Core, SocketAddr) {
    let flags = format!("--sip {SIP} --trunk +44=sip:{trunk} {} {flags}", lab.data());
    let core = start(flags.trim()).await;
    let (alice, public) = (Party::phone(&lab.phones, ALICE_AWAY, core.sip).await, public.parse().unwrap());
    let trunk = Party::trunk(&lab.carrier, trunk.parse().unwrap(), public);
    let number = format!("sip:{}@{public};user=phone", ALICE.number);
    let mut calls = Vec::new();
    for _ in 0..2 {
        calls.extend([alice.call(ABROAD, &trunk).await, trunk.call(&number, &alice).await]);
    }
    let scscf = calls[0].callee.next_hop();
    let via = calls[0].invite.top_via().to_string();
    assert!(via.contains(&format!(" {scscf};")), "{via}");

    let core = restart(core, Signal::KILL, flags.trim()).await;
    for call in &calls[..2] {
        call.caller.hang_up(&call.callee).await;
    }
    for call in &calls[2..] {
        call.callee.hang_up(&call.caller).await;
    }
    trunk.call(&number, &alice).await;
    (core, scscf)
}

#[tokio::test]
async fn a_trunk_on_another_host_needs_no_flag_and_nobody_else_gets_in() {
    let Some(lab) = Lab::new() else { return };
    let (core, scscf) = trunk_calls(&lab, "198.51.100.2:5060", "198.51.100.1:5080", "").await;
    assert_eq!([core.trunk, scscf].map(|it| it.to_string()), ["198.51.100.1:5080", "198.51.100.1:5081"]);

    lab.phones.run("ip route add default via 192.0.2.1");
    for (host, address) in [(&lab.carrier, "198.51.100.3:5060"), (&lab.phones, "192.0.2.11:5060")] {
        for port in [core.trunk, scscf] {
            assert_eq!(Party::trunk(host, address.parse().unwrap(), port).refused(&ALICE.sip()).await, 403);
        }
    }
}

#[tokio::test]
async fn a_trunk_is_given_a_real_address_by_a_split_core_on_a_wildcard_that_hides_its_topology() {
    let Some(lab) = Lab::new() else { return };
    let Some(redis) = Redis::started().await else { return };
    let flags = format!("--trunk-sip 0.0.0.0:5070 --thig --split --redis {}", redis.url());
    let (core, scscf) = trunk_calls(&lab, "198.51.100.2:5060", "198.51.100.1:5070", &flags).await;
    assert_eq!([core.trunk, scscf].map(|it| it.to_string()), ["198.51.100.1:5070", "198.51.100.1:5071"]);
}

#[tokio::test]
async fn a_trunk_on_ipv6_serves_phones_on_ipv4() {
    for flags in ["", "--trunk-sip [::]:5080"] {
        let Some(lab) = Lab::new() else { return };
        let (_, scscf) = trunk_calls(&lab, "[2001:db8::2]:5060", "[2001:db8::1]:5080", flags).await;
        assert_eq!(scscf.to_string(), "[2001:db8::1]:5081");
    }
}

#[tokio::test]
async fn a_trunk_beyond_a_nat_is_given_the_public_address_which_gains_no_trust() {
    let Some(lab) = Lab::behind_nat() else { return };
    let flags = "--trunk-advertise 198.51.100.1:6080";
    let (core, scscf) = trunk_calls(&lab, "198.51.100.2:5060", "198.51.100.1:6080", flags).await;
    assert_eq!(scscf.to_string(), "198.51.100.1:6081");
    let router = Party::trunk(lab.nat.as_ref().unwrap(), "198.51.100.1:5060".parse().unwrap(), core.trunk);
    assert_eq!(router.refused(&ALICE.sip()).await, 403);
}

#[tokio::test]
async fn the_ready_line_names_an_address_that_takes_a_call_from_a_trunk_on_this_machine() {
    let Some(lab) = Lab::new() else { return };
    let core = start(&format!("--sip {SIP} --trunk +=sip:127.0.0.1:5099")).await;
    assert!(core.trunk.ip().is_loopback());
    let alice = Party::phone(&lab.phones, ALICE_AWAY, core.sip).await;
    let trunk = Party::trunk(&lab.core, "127.0.0.1:5099".parse().unwrap(), core.trunk);
    let call = trunk.call(&format!("{};user=phone", ALICE.sip()), &alice).await;
    call.caller.hang_up(&call.callee).await;
}

#[tokio::test]
async fn servers_and_an_emergency_route_on_other_hosts_are_reached() {
    let Some(lab) = Lab::new() else { return };
    let [registrar, proxy, centre] = ["198.51.100.2:5062", "198.51.100.2:5064", "198.51.100.3:5060"];
    let criteria = format!(
        "{{priority: 1, server: 'sip:{registrar}', all_of: [[{{method: REGISTER}}]]}}, \
         {{priority: 2, server: 'sip:{proxy}', default_handling: terminate, all_of: [[{{method: INVITE}}]]}}"
    );
    let (mut registrar, proxy) = {
        let _inside = lab.carrier.enter();
        let [registrar, proxy] = [registrar, proxy].map(|at| Target::udp(at.parse().unwrap()));
        (sipp::application_server(registrar), calling::listen(proxy, PROXY, "").await)
    };
    let flags = format!("--sip {SIP} --trusted-peers 198.51.100.2 --server-timeout 30 --emergency-route sip:{centre}");
    let core = start_with_criteria(&flags, &criteria).await;
    let alice = Party::phone(&lab.phones, ALICE_AWAY, core.sip).await;
    let bob = Party::phone(&lab.phones, BOB_AWAY, core.sip).await;
    let register = sipp::request(&mut registrar, 1).await;
    assert!(register.top_via().to_string().contains(" 198.51.100.1:5081;"), "{register}");
    assert!(uris(register.headers(), "Contact")[0].contains("198.51.100.1:5081"), "{register}");

    let call = alice.call(&BOB.sip(), &bob).await;
    call.caller.hang_up(&call.callee).await;
    let invite = played(proxy).await.request("INVITE");
    for way_back in [uris(invite.headers(), "Route")[1], uris(invite.headers(), "Record-Route")[0]] {
        assert!(way_back.contains("@198.51.100.1:5081;"), "{invite}");
    }

    let centre = Party::trunk(&lab.carrier, centre.parse().unwrap(), core.trunk);
    let call = bob.call("tel:112", &centre).await;
    assert_eq!(call.callee.next_hop().to_string(), "198.51.100.1:5079");
    call.callee.hang_up(&call.caller).await;
}

#[tokio::test]
async fn what_cannot_work_is_said_at_the_start() {
    let Some(_lab) = Lab::new() else { return };
    for (flags, advice) in [
        ("--trunk +=sip:203.0.113.9", "203.0.113.9 cannot be reached from 127.0.0.1: set --trunk-sip"),
        ("--trunk +=sip:198.51.100.2 --trunk-sip 127.0.0.1:0", "a route to it, such as 198.51.100.1:5080"),
        ("--trunk +=sip:198.51.100.2,*=sip:[2001:db8::2]", "[2001:db8::2] cannot be reached from 198.51.100.1"),
        ("--trunk +=sip:198.51.100.2 --trunk-sip 192.0.2.1:0", "the route to it leaves from 198.51.100.1"),
        ("--trunk +=sip:[::1]:5099", "such as [::1]:5080"),
        ("--trusted-peers 192.0.2.0/24", "any phone in 192.0.2.0/24 can act as any user"),
        ("--trunk-sip 0.0.0.0:0", "set --trunk-advertise"),
        ("--sip 0.0.0.0:0", "set --advertise"),
    ] {
        let said = start(flags).await.process.read("stderr");
        assert!(said.contains(advice), "{flags}:\n{said}");
    }
    for (flags, cause) in [
        ("--trunk-sip 203.0.113.9:5080", "behind NAT, it belongs in --trunk-advertise"),
        ("--trunk-sip 127.0.0.1:5060", "another part of this core listens there"),
        ("--thig --trunk-advertise 203.0.113.9", "must be an address of this machine"),
    ] {
        let refused = run(ims::command(&["serve"]).args(flags.split(' '))).await;
        assert!(!refused.status.success() && refused.stderr.contains(cause), "{flags}: {refused:#?}");
    }
}

#[tokio::test]
async fn one_settings_file_serves_every_role_and_a_whole_core_and_none_dies_of_sighup() {
    let Some(lab) = Lab::new() else { return };
    let Some(redis) = Redis::started().await else { return };
    let common = format!("redis: {}\ntoken_key: '{}'\nhttp: 127.0.0.1:9200\n", redis.url(), "ab".repeat(32));
    let shared = format!("{common}sip: {SIP}\nadvertise: {SIP}\n");
    let users = subscription(&[ALICE], "") + &subscription(&[BOB], "");
    let roles = &["scscf", "icscf", "hss", "pcscf"][..];
    for (commands, settings) in [(roles, &shared), (&["serve"], &shared), (roles, &common)] {
        let with_file = |words: &[&str]| {
            let mut command = ims::command(words);
            command.args(["--config", "ims.yaml"]);
            Process::with_files(&mut command, &[("ims.yaml", settings), ("users.yaml", &users)])
        };
        let mut running = Vec::new();
        for command in commands {
            let mut process = with_file(&[command]);
            process.line("stderr", "\"started\"").await;
            process.signal(Signal::HUP);
            process.line("stderr", "SIGHUP is ignored").await;
            running.push(process);
        }
        for port in (9200..).take(commands.len()) {
            let http = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
            await_readiness(http, 200, "ready").await;
        }
        if settings == &shared {
            with_file(&["subscriber", "import", "users.yaml"]).finish().await.success();
            let alice = Party::phone(&lab.phones, ALICE_AWAY, SIP.parse().unwrap()).await;
            let bob = Party::phone(&lab.phones, BOB_AWAY, SIP.parse().unwrap()).await;
            let call = alice.call(&BOB.sip(), &bob).await;
            call.callee.hang_up(&call.caller).await;
        }
        assert!(running.iter_mut().all(Process::is_running));
        ::redis::cmd("FLUSHALL").exec(&mut ::redis::Client::open(redis.url()).unwrap()).unwrap();
    }
}
