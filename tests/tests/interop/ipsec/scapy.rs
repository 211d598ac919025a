//! A phone made of scapy's ESP and the kernel's UDP and TCP, with its own Milenage and its own keys.

use std::fs::File;

use ims_ipsec::Suite;

use super::lab::{Family, IPV4, IPV6, Lab, NEIGHBOUR, SIP_PORT, python};
use crate::interop::rig::process::Process;
use crate::interop::rig::redis::Redis;
use crate::interop::rig::subscribers::{AKA, DOMAIN, K_TEXT, OP_TEXT};
use crate::interop::rig::{available, eventually};

fn lab() -> Option<Lab> {
    Lab::direct().filter(|_| available(File::open("/dev/net/tun").is_ok(), "there is no /dev/net/tun"))
}

async fn phone(lab: &Lab, family: Family, story: &str, suites: &[String]) -> Vec<String> {
    let (Family { pcscf, phone }, [k, op]) = (family, [K_TEXT, OP_TEXT].map(hex::encode));
    let mut command = python("scapy_phone.py");
    command.args(format!("{story} --own {phone} --pcscf {pcscf} --port {SIP_PORT} --domain {DOMAIN}").split(' '));
    command.args(["--imsi", AKA.imsi, "--other-imsi", NEIGHBOUR.imsi, "--k", &k, "--op", &op, "--suites"]).args(suites);
    lab.phone.within(|| Process::start(&mut command)).finish().await.success().lines().map(String::from).collect()
}

async fn lives(family: Family) {
    let Some(lab) = lab() else { return };
    let core = family.core(None, &[]).await;
    let suites = Suite::ALL.map(|suite| suite.to_string());
    let expected: Vec<_> = suites
        .iter()
        .flat_map(|suite| ["udp", "tcp"].map(|transport| format!("{suite} {transport} 200 200 200")))
        .collect();
    assert_eq!(phone(&lab, family, "live", &suites).await, expected);
    core.expect_not_registered(AKA).await;
}

#[tokio::test]
async fn it_registers_subscribes_and_leaves_with_every_pair_over_ipv4() {
    lives(IPV4).await;
}

#[tokio::test]
async fn it_registers_subscribes_and_leaves_with_every_pair_over_ipv6() {
    lives(IPV6).await;
}

#[tokio::test]
async fn spoilt_packets_and_a_borrowed_identity_are_refused_and_counted() {
    const REASONS: [&str; 6] = ["replayed", "forged", "truncated", "unknown_spi", "wrong_port", "unprotected"];
    let Some(lab) = lab() else { return };
    let Some(redis) = Redis::started().await else { return };
    let core = IPV4.core(Some(&redis), &[]).await;
    lab.handset(IPV4, NEIGHBOUR, &[]).finish().await.success();

    let mut expected = vec!["registered 200".to_owned()];
    expected.extend(REASONS.map(|reason| format!("{reason} 200")));
    expected.push("other_identity 403".to_owned());
    assert_eq!(phone(&lab, IPV4, "misbehave", &["hmac-sha-1-96/aes-cbc".to_owned()]).await, expected);

    let pcscf = core.node("pcscf-0");
    let dropped = async |labels: &[&str]| pcscf.metric("ims_esp_dropped_total", labels).await;
    eventually("every packet is counted", async || dropped(&[]).await >= REASONS.len() as u64).await;
    for reason in REASONS {
        assert_eq!(dropped(&[&format!("reason=\"{reason}\"")]).await, 1, "{reason}");
    }
    assert_eq!(dropped(&[]).await, REASONS.len() as u64);
    assert_eq!(pcscf.metric("ims_sec_agree_refusals_total", &["reason=\"other_identity\""]).await, 1);
    // Each of those packets asked for a deregistration.
    for subscriber in [AKA, NEIGHBOUR] {
        core.expect_bound(subscriber, &IPV4.phone.to_string()).await;
    }
}
