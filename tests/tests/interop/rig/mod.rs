//! What the tests start, and how they wait for it. Everything listens on loopback, or in a network namespace that
//! the test has made, and ends with its test.

#[cfg(target_os = "linux")]
pub mod calling;
pub mod capture;
pub mod collector;
pub mod core;
pub mod handset;
pub mod ims;
#[cfg(target_os = "linux")]
pub mod netns;
#[cfg(target_os = "linux")]
pub mod party;
pub mod pods;
pub mod process;
pub mod redis;
pub mod sipp;
pub mod subscribers;

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

/// How long any wait may take. It only keeps a broken test from hanging.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

/// Passes `present` on. Without it the test must skip, or fail if `KUBE_IMS_TEST_REQUIRE_TOOLS` is set.
pub fn available(present: bool, what_is_missing: &str) -> bool {
    if !present {
        assert!(std::env::var_os("KUBE_IMS_TEST_REQUIRE_TOOLS").is_none(), "{what_is_missing}");
        skip(what_is_missing);
    }
    present
}

/// Writes past the test harness, which shows nothing that a passing test prints.
pub fn skip(reason: &str) {
    let line = format!("skipped {}: {reason}\n", std::thread::current().name().unwrap_or("a test"));
    std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()).unwrap();
}

pub fn installed(tools: &[&str]) -> bool {
    let runs = |tool| Command::new(tool).arg("-h").output().is_ok();
    tools.iter().all(|tool| available(runs(tool), &format!("{tool} is not installed")))
}

/// A port for a process that must be told one. It lies below the ranges that the system and `ims dev` pick from, so it
/// is still free when the process starts, or starts again.
pub fn free_port() -> u16 {
    const FIRST: u32 = 6_100;
    const COUNT: u32 = 3_800;
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    // Test runs that share a machine start apart. The step leaves room for SIPp, which opens the next ports too.
    let next = || (std::process::id() % 19 * 200 + TAKEN.fetch_add(4, Ordering::Relaxed)) % COUNT;
    let is_free = |port: &u16| {
        let address = (Ipv4Addr::LOCALHOST, *port);
        TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok()
    };
    (0..1000).map(|_| (FIRST + next()) as u16).find(is_free).expect("a free port")
}
