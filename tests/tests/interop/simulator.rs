//! `ims ue conformance` against `ims ue register`: two processes, and real ESP on loopback.

use std::fs;

use super::rig::process::{Finished, Process, run};
use super::rig::{available, ims};

const CARD: [&str; 6] = [
    "--imsi",
    "001010000000001",
    "--k",
    "000102030405060708090a0b0c0d0e0f",
    "--opc",
    "f0e0d0c0b0a090807060504030201000",
];

/// CAP_NET_RAW is bit 13 (capabilities(7)).
fn has_raw_sockets() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    available(effective.is_some_and(|bits| bits >> 13 & 1 == 1), "ESP needs CAP_NET_RAW")
}

/// How the simulator ended, and its JUnit file, after the phone has registered with these further arguments.
async fn examine(arguments: &[&str]) -> (Finished, String) {
    let mut simulator = ims::command(&["ue", "conformance", "--sip", "127.0.0.1:0", "--ipsec-port", "0"]);
    let mut simulator = Process::start(simulator.args(CARD).args(["--junit", "report.xml"]));
    let ready = simulator.line("stderr", "ready sip=").await;
    let mut phone = ims::command(&["ue", "register", "--ipsec", "--subscribe"]);
    phone.args(["--pcscf", ready.trim().trim_start_matches("ready sip=")]).args(CARD).args(arguments);
    run(&mut phone).await.success();
    (simulator.finish().await, simulator.read("report.xml"))
}

/// The number of tests, and the name and text of each that did not pass.
fn read_junit(xml: &str) -> (usize, Vec<(String, String)>) {
    let document = roxmltree::Document::parse(xml).unwrap();
    let tests: Vec<_> = document.descendants().filter(|node| node.has_tag_name("testcase")).collect();
    let unpassed = tests.iter().filter_map(|test| {
        let text = test.first_element_child()?.text().unwrap_or_default();
        Some((test.attribute("name").unwrap().to_owned(), text.to_owned()))
    });
    (tests.len(), unpassed.collect())
}

#[tokio::test]
async fn our_phone_passes_and_one_that_asks_for_an_hour_fails() {
    if !has_raw_sockets() {
        return;
    }
    for transport in ["udp", "tcp"] {
        let (finished, xml) = examine(&["--transport", transport]).await;
        assert!(finished.success().contains("29 passed, 0 failed, 0 not reached"));
        assert_eq!(read_junit(&xml), (29, Vec::new()));
    }

    let (finished, xml) = examine(&["--expires", "3600"]).await;
    assert_eq!(finished.status.code(), Some(1));
    let failed = ("f: The phone asks for 600000 seconds".to_owned(), "Expires: 3600".to_owned());
    assert_eq!(read_junit(&xml), (29, vec![failed]));
    let rows: Vec<_> =
        finished.stdout.lines().map(|row| row.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    let expected = ["valid f fail The phone asks for 600000 seconds", "the expiry must be 600000", "Expires: 3600"];
    assert!(rows.windows(3).any(|rows| rows == expected), "{}", finished.stdout);
    assert!(finished.stderr.ends_with("the phone did not pass: 28 passed, 1 failed, 0 not reached\n"));
}
