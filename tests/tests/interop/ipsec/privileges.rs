//! What a user without root sees.

use std::process::Command;

use super::lab::with_capabilities;
use crate::interop::rig::process::{Finished, run};
use crate::interop::rig::redis::Redis;
use crate::interop::rig::subscribers::AKA;
use crate::interop::rig::{free_port, ims, installed};

const REQUIRE: &str = "KUBE_IMS_TEST_REQUIRE_TOOLS";

fn can_shed_privileges() -> bool {
    !rustix::process::geteuid().is_root() || installed(&["setpriv"])
}

async fn unprivileged(mut command: Command) -> Finished {
    if rustix::process::geteuid().is_root() {
        command = with_capabilities("-all", &command);
    }
    run(&mut command).await
}

async fn expect_plain_message(line: &str) {
    let Finished { status, stdout, stderr } = unprivileged(ims::command(&line.split(' ').collect::<Vec<_>>())).await;
    assert!(!status.success() && !stdout.contains("ready"), "{line}: {stdout}");
    let last = stderr.lines().last().unwrap_or_default();
    assert!(last.contains("CAP_NET_RAW") && last.contains("setcap") && !stderr.contains("panic"), "{line}: {stderr}");
}

#[tokio::test]
async fn ipsec_without_the_capability_is_a_plain_message_at_the_start() {
    if !can_shed_privileges() {
        return;
    }
    let (key, dev) = ("0".repeat(32), "dev --ipsec --sip 127.0.0.1:0 --admin 127.0.0.1:0");
    let who = format!("--imsi {} --k {key} --opc {key}", AKA.imsi);
    expect_plain_message(&format!("ue register --ipsec --pcscf 127.0.0.1:{} {who}", free_port())).await;
    expect_plain_message(dev).await;
    let Some(redis) = Redis::started().await else { return };
    expect_plain_message(&format!("{dev} --split --redis {}", redis.url())).await;
}

#[tokio::test]
async fn the_demo_needs_no_privilege() {
    if can_shed_privileges() {
        let said = unprivileged(ims::command(&["demo"])).await.success();
        assert!(said.contains("REGISTER"), "{said}");
    }
}

#[tokio::test]
async fn a_test_that_needs_privileges_says_that_it_skipped_or_fails_where_all_must_run() {
    if !can_shed_privileges() || !installed(&["unshare", "ip"]) {
        return;
    }
    let test = || {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--exact", "interop::ipsec::algorithms::aes_gcm"]).env_remove(REQUIRE);
        command
    };
    let skipped = unprivileged(test()).await;
    assert!(skipped.stderr.contains("skipped") && skipped.stderr.contains("run as root"), "{skipped:?}");
    assert!(skipped.success().contains("1 passed"));

    let mut required = test();
    required.env(REQUIRE, "1");
    let failed = unprivileged(required).await;
    assert!(!failed.status.success() && failed.stdout.contains("run as root"), "{failed:?}");
}
