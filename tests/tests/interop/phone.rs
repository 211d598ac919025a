//! `ims ue register` beyond the first 200, and over TLS.

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::rig::core::Core;
use super::rig::ims;
use super::rig::process::{Process, run};
use super::rig::subscribers::{AKA, DIGEST, EVERYONE, PASSWORD, keys};

fn phone(words: &str) -> std::process::Command {
    let mut command = ims::command(&["ue", "register"]);
    command.args(words.split(' '));
    command
}

#[tokio::test]
async fn a_phone_that_stays_follows_the_networks_orders() {
    let core = Core::start(&EVERYONE, &[]).await;
    let (k, opc) = (keys().k.to_hex(), keys().opc.to_hex());
    let words = format!("--pcscf {} --imsi {} --k {k} --opc {opc} --subscribe --stay 1h", core.sip, AKA.imsi);

    let mut leaving = Process::start(&mut phone(&format!("{words} --deregister")));
    leaving.line("stdout", "notified: the contact is active").await;
    core.order("reauthenticate", AKA).await;
    leaving.line("stdout", "notified: the contact is active (shortened)").await;
    leaving.signal(Signal::INT);
    assert!(leaving.finish().await.success().contains("\nderegistered "));
    core.expect_not_registered(AKA).await;

    let mut expelled = Process::start(&mut phone(&words));
    expelled.line("stdout", "notified: the contact is active").await;
    core.order("deregister", AKA).await;
    let finished = expelled.finish().await;
    assert!(finished.stdout.ends_with("no longer registered: rejected\n"), "{finished:#?}");
    assert!(!finished.status.success() && finished.stderr.contains("no longer registered"));
}

#[tokio::test]
async fn a_password_registers_and_subscribes_over_tls_only_with_the_right_certificate() {
    let (directory, issued) =
        (TempDir::new().unwrap(), rcgen::generate_simple_self_signed(["pcscf.test".into()]).unwrap());
    let certificate = directory.path().join("tls.crt");
    std::fs::write(directory.path().join("tls.key"), issued.signing_key.serialize_pem()).unwrap();
    std::fs::write(&certificate, issued.cert.pem()).unwrap();
    let mut core = Core::start(&EVERYONE, &["--tls-certificate", directory.path().to_str().unwrap()]).await;
    let ready = core.process.line("stdout", "ready sip=").await;
    let pcscf = ready.split_once(" tls=").unwrap().1.trim();
    let words =
        format!("--pcscf {pcscf} --imsi {} --password {PASSWORD} --transport tls --subscribe --json", DIGEST.imsi);

    let misnamed = run(phone(&words).arg("--tls-ca").arg(&certificate)).await;
    assert!(!misnamed.status.success() && misnamed.stderr.contains("its certificate may not fit"), "{misnamed:#?}");
    core.expect_not_registered(DIGEST).await;

    let printed = run(phone(&words).args(["--tls-name", "pcscf.test", "--tls-ca"]).arg(&certificate)).await.success();
    let report: Value = serde_json::from_str(&printed).unwrap();
    assert!(report["subscribed"] == true && report["rspauth_verified"] == true, "{report:#}");
    assert!(report["messages"].as_array().unwrap().iter().all(|message| message["transport"] == "TLS"));
    core.expect_bound(DIGEST, "transport=tls").await;
}
