//! `ims demo`, `ims ue register` and the admin commands. They need nothing but the binary.

use std::net::UdpSocket;

use serde_json::Value;

use super::rig::core::{Core, await_readiness};
use super::rig::process::{Finished, Process, run};
use super::rig::subscribers::{AKA, DIGEST, DOMAIN, EVERYONE, OP_TEXT, PASSWORD, keys};
use super::rig::{free_port, ims};

/// `ims ue register` with these words, and the password on its standard input.
async fn register(words: &str) -> Finished {
    let mut command = ims::command(&["ue", "register"]);
    Process::with_files(command.args(words.split(' ')), &[("stdin", &format!("{PASSWORD}\r\n"))]).finish().await
}

fn start_lines(report: &Value) -> Vec<&str> {
    let texts = report["messages"].as_array().unwrap().iter().map(|message| message["text"].as_str().unwrap());
    texts.map(|text| text.trim_start_matches("SIP/2.0 ").split(' ').next().unwrap()).collect()
}

#[track_caller]
fn expect_failure(run: &Finished, cause: &str) {
    assert!(matches!(run.status.code(), Some(1 | 2)) && run.stderr.contains(cause), "not {cause:?}: {run:#?}");
}

#[tokio::test]
async fn the_demo_registers_calls_and_sends_a_message() {
    let ladder = run(&mut ims::command(&["demo"])).await.success();
    for word in ["REGISTER", "401", "200", "LIR"] {
        assert!(ladder.contains(word), "no {word} in\n{ladder}");
    }
    // At least from the phone to the P-CSCF and on to the S-CSCF, and the same way down to the other phone.
    for label in ["INVITE", "180 Ringing", "200 to INVITE", "ACK", "BYE", "200 to BYE", "MESSAGE", "200 to MESSAGE"] {
        assert!(ladder.matches(&format!("- {label} -")).count() >= 4, "too few of {label} in\n{ladder}");
    }
}

#[tokio::test]
async fn a_check_leaves_no_subscriber_behind_whether_it_passes_or_not() {
    let core = Core::start(&[DIGEST], &["--sqn-ind-bits=2"]).await;
    let check = |domain| {
        ims::command(&["ue", "check", "--pcscf", &core.sip.to_string(), "--admin", &core.admin, "--domain", domain])
    };
    assert!(run(&mut check(DOMAIN)).await.success().contains("registered with AKA"));
    expect_failure(&run(&mut check("elsewhere.test")).await, "cannot register: the network answered 404");
    let listed = run(&mut ims::command(&["subscriber", "list", "--json", "--admin", &core.admin])).await.success();
    assert_eq!(serde_json::from_str::<Vec<Value>>(&listed).unwrap().len(), 1);
}

#[tokio::test]
async fn a_card_that_is_ahead_resynchronises_and_registers() {
    let core = Core::start(&EVERYONE, &[]).await;
    let (k, op) = (keys().k.to_hex(), hex::encode(OP_TEXT));
    let words = format!("--pcscf {} --imsi {} --k {k} --op {op} --sqn ff00 --expires 900 --json", core.sip, AKA.imsi);
    let report: Value = serde_json::from_str(&register(&words).await.success()).unwrap();

    assert_eq!(start_lines(&report), ["REGISTER", "401", "REGISTER", "401", "REGISTER", "200"]);
    assert!(report["registered"] == true && report["expires"] == 900, "{report:#}");
    assert!(report["algorithm"] == "AKAv1-MD5" && report["sqn"].as_str() > Some("00000000ff00"), "{report:#}");
    assert_eq!(report["associated_uris"][0], AKA.identity().impu.as_str());
    core.expect_bound(AKA, report["contact"].as_str().unwrap()).await;
}

#[tokio::test]
async fn a_password_registers_over_tcp_by_name_and_deregisters() {
    let core = Core::start(&EVERYONE, &[]).await;
    let (port, impu) = (core.sip.port(), DIGEST.identity().impu);
    let words = format!("--pcscf localhost:{port} --impu {impu} --password - --transport tcp --expires 1");
    let printed = register(&words).await.success();
    for line in [&format!("--> to TCP {}", core.sip), "SIP/2.0 423 ", "SIP/2.0 401 ", "SIP/2.0 200 "] {
        assert!(printed.contains(line), "no {line:?} in\n{printed}");
    }
    assert!(printed.ends_with(&format!("\nregistered {impu} for 60 s (SHA-256, rspauth verified)\n")), "{printed}");
    core.expect_bound(DIGEST, "transport=tcp").await;

    let words = format!("--pcscf {} --impi {} --password {PASSWORD} --expires 0", core.sip, DIGEST.imsi);
    assert!(register(&words).await.success().contains(&format!("\nderegistered {impu} ")));
    core.expect_not_registered(DIGEST).await;
}

#[tokio::test]
async fn a_failed_registration_names_its_cause() {
    let core = Core::start(&EVERYONE, &[]).await;
    let (k, opc) = (keys().k.to_hex(), keys().opc.to_hex());
    for (words, cause) in [
        (format!("--imsi {} --k {k} --opc {k}", AKA.imsi), "the MAC in AUTN is wrong"),
        (format!("--imsi {} --password guess", DIGEST.imsi), "the network answered 403"),
        (format!("--imsi 001019999999999 --k {k} --opc {opc}"), "the network answered 403"),
        (format!("--imsi {} --password -", AKA.imsi), "the network offers AKAv1-MD5"),
    ] {
        let run = register(&format!("--pcscf {} --domain {DOMAIN} --json {words}", core.sip)).await;
        expect_failure(&run, cause);
        let report: Value = serde_json::from_str(&run.stdout).unwrap();
        assert!(report["registered"] == false && report["error"].as_str().unwrap().contains(cause), "{report:#}");
    }
    core.expect_not_registered(DIGEST).await;
}

#[tokio::test]
async fn bad_arguments_and_silence_are_named_and_no_key_is_repeated() {
    let deaf = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (pcscf, k) = (deaf.local_addr().unwrap(), keys().k.to_hex());
    for (words, cause) in [
        (format!("--impi alice --k {k}0 --opc {k}"), "K must be 32 hex digits, not 33"),
        (format!("--impi alice --k {k}"), "--opc"),
        (format!("--impi alice --k {k} --op {k} --password x"), "cannot be used with"),
        ("--imsi 12ab --password x".to_owned(), "an IMSI is 6 to 15 digits"),
        ("--impi alice --password=".to_owned(), "the password is empty"),
        ("--password x".to_owned(), "--imsi"),
        (format!("--impi alice --k {k} --opc {k}"), &format!("UDP {pcscf} gave no answer")),
    ] {
        let run = register(&format!("--pcscf {pcscf} --timeout 1 {words}")).await;
        expect_failure(&run, cause);
        assert!(!run.stdout.contains(&k) && !run.stderr.contains(&k), "{run:#?}");
    }
}

#[tokio::test]
async fn the_admin_commands_read_the_address_and_the_token_from_the_settings_file() {
    let token = "0123456789abcdef0123456789abcdef";
    let core = Core::start(&[DIGEST], &["--admin-token", token]).await;
    let port = core.admin.rsplit(':').next().unwrap();
    let settings = format!("admin: 0.0.0.0:{port}\nadmin_token: {token}\nmin_expires: 30\n");
    let with = async |settings: &str, words: &str| {
        let mut command = ims::command(&words.split(' ').collect::<Vec<_>>());
        Process::with_files(command.args(["--config", "ims.yaml"]), &[("ims.yaml", settings)]).finish().await
    };
    assert!(with(&settings, "subscriber list").await.success().contains(DIGEST.imsi));
    assert!(with(&settings, &format!("registration show {}", DIGEST.imsi)).await.success().contains(DIGEST.imsi));
    assert!(with(&settings, &format!("why {}", DIGEST.imsi)).await.success().contains("not registered"));
    assert!(with(&settings, &format!("ue check --pcscf {}", core.sip)).await.success().contains("registered with AKA"));

    expect_failure(&with(&settings, &format!("subscriber list --admin-token x{token}")).await, "token is wrong");
    let misspelt = with(&settings.replace("admin_token", "admin_tokn"), "subscriber list").await;
    expect_failure(&misspelt, "the nearest known one is \"admin_token\"");
}

#[tokio::test]
async fn an_hss_is_ready_without_its_sealing_key_only_once_the_records_are_deleted() {
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().to_str().unwrap();
    drop(Core::start(&[DIGEST], &["--data", data, "--sealing-key", &"ab".repeat(32)]).await);

    let admin = format!("127.0.0.1:{}", free_port());
    let mut hss = ims::command(&["hss", "--cx", "127.0.0.1:0", "--http", "127.0.0.1:0", "--admin", &admin]);
    let hss = Process::start(hss.args(["--data", data, "--sealing-key", &"cd".repeat(32)]));
    await_readiness(admin.parse().unwrap(), 503, "the sealing key").await;

    let delete = || ims::command(&["subscriber", "delete", "--admin", &admin]);
    expect_failure(&run(delete().arg("--dry-run")).await, "<ID>");
    expect_failure(&run(delete().args([DIGEST.imsi, "--dry-run"])).await, "cannot be used with");
    let foreseen = run(delete().args(["--unreadable", "--dry-run"])).await.success();
    assert!(hss.read("stderr").contains("--sealing-key"));
    assert_eq!(run(delete().arg("--unreadable")).await.success(), foreseen.replace("would delete", "deleted"));
    await_readiness(admin.parse().unwrap(), 200, "ready").await;
}
