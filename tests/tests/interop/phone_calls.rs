//! `ims ue call` against `ims ue register --stay`, through a process for each role.

use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::rig::core::Core;
use super::rig::ims;
use super::rig::process::{Process, run};
use super::rig::redis::Redis;
use super::rig::subscribers::{DIGEST, DIGEST_MD5, PASSWORD, Subscriber};

const CALLER: Subscriber = DIGEST;
const CALLEE: Subscriber = DIGEST_MD5;
/// Of `abc`, from FIPS 180.
const ABC: &str = "3 bytes, SHA-256 ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

/// The P-CSCF knows a phone by its address, so the callee has its own.
fn phone(subscriber: Subscriber, words: &str) -> Command {
    let mut command = ims::command(&["ue"]);
    command.args(words.split(' ')).args(["--imsi", subscriber.imsi, "--password", PASSWORD]);
    command.args(["--source", if subscriber.imsi == CALLEE.imsi { "127.0.0.2" } else { "127.0.0.1" }]);
    command
}

fn caller(words: &str) -> Command {
    phone(CALLER, &format!("call {} {words}", CALLEE.identity().impu))
}

async fn callee(access: &str) -> Process {
    let mut callee = Process::start(&mut phone(CALLEE, &format!("register --stay 1h --deregister {access}")));
    callee.line("stdout", "registered sip:").await;
    callee
}

#[tokio::test]
async fn a_call_and_a_message_get_through_by_udp_tcp_and_tls() {
    let Some(redis) = Redis::started().await else { return };
    let (directory, issued) =
        (TempDir::new().unwrap(), rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    let certificate = directory.path().join("tls.crt");
    std::fs::write(directory.path().join("tls.key"), issued.signing_key.serialize_pem()).unwrap();
    std::fs::write(&certificate, issued.cert.pem()).unwrap();
    let mut core = Core::split(&redis, &["--tls-certificate", directory.path().to_str().unwrap()]).await;
    let ready = core.process.line("stdout", "ready sip=").await;
    let tls = ready.split_once(" tls=").unwrap().1.trim();

    let from = CALLER.identity().impu;
    for access in [
        format!("--pcscf {}", core.sip),
        format!("--pcscf {} --transport tcp", core.sip),
        format!("--pcscf {tls} --transport tls --tls-ca {}", certificate.display()),
    ] {
        let mut callee = callee(&access).await;
        let said = run(&mut caller(&format!("{access} --duration 200ms --deregister"))).await.success();
        assert!(said.contains("\nanswered by ") && said.contains(": we hung up\n"), "{said}");
        callee.line("stdout", &format!("answered a call from {from}")).await;
        callee.line("stdout", &format!("ended the call with {from}: a BYE came")).await;

        run(&mut caller(&format!("{access} --message abc --deregister"))).await.success();
        callee.line("stdout", &format!("message from {from}: text/plain;charset=UTF-8, {ABC}")).await;
        callee.signal(Signal::INT);
        callee.finish().await.success();
    }
}

#[tokio::test]
async fn a_caller_answers_the_407() {
    let Some(redis) = Redis::started().await else { return };
    let core = Core::split(&redis, &["--proxy-authentication"]).await;
    let access = format!("--pcscf {}", core.sip);
    let _callee = callee(&access).await;
    for (errand, fact) in [("--duration 0s", "answered"), ("--message abc", "delivered")] {
        let printed = run(&mut caller(&format!("{access} {errand} --json --deregister"))).await.success();
        let report: Value = serde_json::from_str(&printed).unwrap();
        assert!(report[fact] == true && printed.contains("SIP/2.0 407 "), "{printed}");
    }
}

#[tokio::test]
async fn a_call_that_is_refused_or_cut_short_is_a_failure() {
    let Some(redis) = Redis::started().await else { return };
    let core = Core::split(&redis, &[]).await;
    let access = format!("--pcscf {}", core.sip);
    for errand in ["--duration 1s", "--message abc"] {
        let refused = run(&mut caller(&format!("{access} {errand} --deregister"))).await;
        assert!(!refused.status.success() && refused.stderr.contains("the network answered 480"), "{refused:#?}");
        core.expect_not_registered(CALLER).await;
    }

    let mut callee = callee(&access).await;
    let mut caller = Process::start(&mut caller(&format!("{access} --duration 1h")));
    callee.line("stdout", "answered a call").await;
    callee.signal(Signal::INT);
    assert!(callee.finish().await.success().contains(": we hung up\n"));
    let cut = caller.finish().await;
    assert!(!cut.status.success() && cut.stderr.contains("ended before --duration"), "{cut:#?}");
}
