//! Network namespaces of a test's own, joined to each other and to nothing else.
//!
//! They have no names and no mounts, so the kernel removes them with the last process or socket inside.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::fd::{AsFd, AsRawFd};
use std::process::{Command, Stdio};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::{available, installed};

/// The least that IPv6 allows, so that ordinary messages need fragments.
pub const MTU: usize = 1280;

pub struct Namespace(File);

/// Keeps the thread in a namespace, with all the sockets that it opens and the processes that it starts.
pub struct Inside {
    outside: Namespace,
}

impl Namespace {
    /// `None` means that the test must skip.
    pub fn permitted() -> Option<()> {
        let probe = "unshare --net ip link add one type veth peer name two";
        let may = || command(probe).output().unwrap().status.success();
        let missing = "network namespaces cannot be made: run as root";
        (installed(&["unshare", "ip"]) && available(may(), missing)).then_some(())
    }

    pub fn new() -> Self {
        let mut maker = Command::new("unshare");
        maker.args(["--net", "sh", "-c", "echo made && cat"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut maker = maker.spawn().unwrap();
        let said = BufReader::new(maker.stdout.take().unwrap()).lines().next();
        assert_eq!(said.and_then(Result::ok).as_deref(), Some("made"));
        let namespace = Self(File::open(format!("/proc/{}/ns/net", maker.id())).unwrap());
        maker.wait().unwrap();
        namespace.run("ip link set lo up");
        namespace
    }

    pub fn enter(&self) -> Inside {
        let outside = Self(File::open("/proc/thread-self/ns/net").unwrap());
        self.move_in();
        Inside { outside }
    }

    pub fn within<T>(&self, work: impl FnOnce() -> T) -> T {
        let _inside = self.enter();
        work()
    }

    /// Runs a command whose words have no spaces.
    pub fn run(&self, line: &str) {
        self.try_run(line).unwrap_or_else(|said| panic!("{line}: {said}"));
    }

    pub fn try_run(&self, line: &str) -> Result<(), String> {
        let output = self.within(|| command(line).output()).unwrap();
        if output.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&output.stderr).trim().to_owned()) }
    }

    /// Joins two namespaces by a link that has this name in both. Addresses come with their prefix lengths.
    pub fn link(name: &str, ends: [(&Self, &[&str]); 2]) {
        let far = format!("/proc/{}/fd/{}", std::process::id(), ends[1].0.0.as_raw_fd());
        ends[0].0.run(&format!("ip link add {name} type veth peer name {name} netns {far}"));
        for (namespace, addresses) in ends {
            namespace.run(&format!("ip link set {name} mtu {MTU} up"));
            for address in addresses {
                // An IPv6 address would otherwise be unusable for its first second.
                let at_once = if address.contains(':') { " nodad" } else { "" };
                namespace.run(&format!("ip address add {address} dev {name}{at_once}"));
            }
        }
    }

    fn move_in(&self) {
        move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
    }
}

impl Drop for Inside {
    fn drop(&mut self) {
        self.outside.move_in();
    }
}

fn command(line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}
