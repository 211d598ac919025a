//! `ims ue load`, with a few phones on the addresses of loopback.

use std::collections::BTreeSet;
use std::net::UdpSocket;

use serde_json::{Value, json};

use super::rig::core::Core;
use super::rig::ims;
use super::rig::netns::Namespace;
use super::rig::process::{Finished, Process};
use super::rig::subscribers::{self, AKA, DIGEST, DIGEST_MD5, EVERYONE, PASSWORD, Scheme, Subscriber, keys};

/// How it ended, and the report of each phase. `file` is there as `phones.csv`.
async fn load(words: &str, file: &str) -> (Finished, Vec<Value>) {
    let mut command = ims::command(&["ue", "load", "--json"]);
    let finished = Process::with_files(command.args(words.split(' ')), &[("phones.csv", file)]).finish().await;
    let reports = finished.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    (finished, reports)
}

fn counts(reports: &[Value]) -> Vec<Value> {
    reports.iter().map(|report| json!([report["action"], report["ok"], report["requests"]])).collect()
}

#[tokio::test]
async fn the_phones_of_a_file_register_from_their_own_addresses_and_leave() {
    let (core, file) = (Core::start(&EVERYONE, &[]).await, subscribers::csv(&EVERYONE));
    let words = format!("--pcscf {} --subscribers phones.csv --source 127.0.7.255 --sources 3", core.sip);
    let (finished, reports) = load(&format!("{words} --then ping:2@1000"), &file).await;
    finished.success();
    assert_eq!(counts(&reports), [json!(["register", 3, 6]), json!(["ping", 2, 2])]);
    assert!(reports[0]["latency_ms"]["p50"].as_f64().unwrap() <= reports[0]["latency_ms"]["max"].as_f64().unwrap());
    for (subscriber, address) in [(AKA, "@127.0.7.255:"), (DIGEST, "@127.0.8.0:"), (DIGEST_MD5, "@127.0.8.1:")] {
        core.expect_bound(subscriber, address).await;
    }

    let core = Core::start(&EVERYONE, &[]).await;
    let words = format!("--pcscf {} --subscribers phones.csv --count 1 --then deregister", core.sip);
    load(&words, &file).await.0.success();
    core.expect_not_registered(AKA).await;
}

#[tokio::test]
async fn failures_are_counted_by_cause() {
    let core = Core::start(&EVERYONE, &[]).await;
    let words = format!("--pcscf {} --imsi {} --count 5 --password {PASSWORD}", core.sip, AKA.imsi);
    let (finished, reports) = load(&words, "").await;
    assert!(finished.stderr.ends_with("3 failed\n") && reports[0]["ok"] == 2, "{finished:#?}");
    let failures = reports[0]["failures"].as_object().unwrap();
    let count = |start| failures.iter().find(|(cause, _)| cause.starts_with(start)).map(|(_, count)| count.clone());
    assert_eq!([count("403 "), count("the network offers AKAv1-MD5")], [Some(json!(2)), Some(json!(1))]);
}

#[tokio::test]
async fn silence_holds_no_start_back_and_ends_each_after_its_retransmissions() {
    let deaf = UdpSocket::bind("127.0.0.1:0").unwrap();
    let words = format!(
        "--pcscf {} --imsi {} --count 5 --rate 1000000 --password x --timeout 1",
        deaf.local_addr().unwrap(),
        AKA.imsi
    );
    let (_, reports) = load(&words, "").await;
    assert_eq!(reports[0]["failures"], json!({"no answer": 5}));

    deaf.set_nonblocking(true).unwrap();
    let mut buffer = [0; 2048];
    let sent: Vec<_> =
        std::iter::from_fn(|| deaf.recv(&mut buffer).ok().map(|length| buffer[..length].to_vec())).collect();
    assert!(sent.len() > 5 && reports[0]["retransmissions"] == sent.len() - 5, "{} for {reports:?}", sent.len());
    assert_eq!(sent.iter().collect::<BTreeSet<_>>().len(), 5);
}

#[tokio::test]
async fn bad_arguments_are_named() {
    let range = "--imsi 001010000000001 --count 2 --password x";
    for (words, cause) in [
        (format!("{range} --ipsec"), "--ipsec needs AKA"),
        (format!("{range} --then call"), "the action is none of"),
        (format!("{range} --then ping:0"), "a number above 0 must follow :"),
        (format!("{range} --rate 0"), "--rate"),
        ("--imsi 999999 --count 2 --password x".to_owned(), "past the last IMSI"),
        ("--subscribers phones.csv --count 2".to_owned(), "--count is above the file's 1 rows"),
    ] {
        let deaf = UdpSocket::bind("127.0.0.1:0").unwrap();
        let (finished, _) =
            load(&format!("--pcscf {} {words}", deaf.local_addr().unwrap()), "impi,password\na,b\n").await;
        assert!(!finished.status.success() && finished.stderr.contains(cause), "not {cause:?}: {finished:#?}");
    }
}

#[tokio::test]
async fn phones_register_refresh_and_leave_over_esp() {
    let Some(()) = Namespace::permitted() else { return };
    let namespace = Namespace::new();
    let _inside = namespace.enter();
    for address in ["fd00::1", "fd00::10", "fd00::11"] {
        namespace.run(&format!("ip address add {address}/128 dev lo nodad"));
    }
    let handsets =
        ["001010000000001", "001010000000002", "001010000000003"].map(|imsi| Subscriber { imsi, scheme: Scheme::Aka });
    let (k, opc) = (keys().k.to_hex(), keys().opc.to_hex());
    for (sip, source) in [("127.0.0.1:0", "127.0.7.1"), ("[fd00::1]:0", "fd00::10")] {
        let core = Core::start(&handsets, &["--ipsec", "--sip", sip]).await;
        let phones = format!("--imsi {} --count 3 --k {k} --opc {opc} --source {source} --sources 2", AKA.imsi);
        let (finished, reports) =
            load(&format!("--pcscf {} --ipsec {phones} --then register,ping,deregister:1", core.sip), "").await;
        finished.success();
        let expected = [("register", 3, 6), ("register", 3, 3), ("ping", 3, 3), ("deregister", 1, 1)];
        assert_eq!(counts(&reports), expected.map(|row| json!(row)));
        core.expect_not_registered(handsets[0]).await;
        core.expect_bound(handsets[2], ":10003").await;
    }
}

#[tokio::test]
async fn a_phone_that_thinks_sends_its_answer_once_and_not_before_its_time() {
    let (core, file) = (Core::start(&EVERYONE, &[]).await, subscribers::csv(&EVERYONE));
    let (finished, reports) =
        load(&format!("--pcscf {} --subscribers phones.csv --count 1 --think 1s", core.sip), &file).await;
    finished.success();
    assert_eq!(counts(&reports), [json!(["register", 1, 2])]);
    let (seconds, latency) = (reports[0]["seconds"].as_f64().unwrap(), &reports[0]["latency_ms"]["max"]);
    assert!(seconds >= 1.0 && latency.as_f64().unwrap() < (seconds - 0.9) * 1020.0, "{reports:?}");
}
