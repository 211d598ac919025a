//! Our phone and our core with every pair of algorithms, over UDP and TCP, IPv4 and IPv6.

use super::lab::{Family, IPV4, IPV6, Lab, NEIGHBOUR};
use super::wiretap::Wiretap;
use crate::interop::rig::netns::MTU;
use crate::interop::rig::subscribers::AKA;

/// The phone offers all pairs, which makes its REGISTER larger than the link carries. The core allows this one.
async fn registers_and_subscribes(suite: &str) {
    let Some(lab) = Lab::direct() else { return };
    // tshark has no ESP with GMAC. The scapy phone checks that pair.
    let tap = if suite == "aes-gmac/null" { None } else { Wiretap::start().await };
    for family in [IPV4, IPV6] {
        let core = family.core(None, &["--ipsec-algorithms", suite, "--sec-agree=required"]).await;
        for (subscriber, transport) in [(AKA, "udp"), (NEIGHBOUR, "tcp")] {
            let report =
                lab.handset(family, subscriber, &["--transport", transport, "--json"]).finish().await.success();
            expect_large_messages(&report, suite);
            core.expect_bound(subscriber, &family.phone.to_string()).await;
        }
    }
    let Some(tap) = tap else { return };
    let tapped = tap.verify().await;
    for (family @ Family { phone, .. }, ip) in [(IPV4, "ip"), (IPV6, "ipv6")] {
        tapped.expect_registered_and_notified(family, &format!("{ip}:esp:udp:sip"));
        tapped.expect_registered_and_notified(family, &format!("{ip}:esp:tcp:sip"));
        assert!(tapped.packets.iter().any(|packet| packet.from == phone && packet.was_fragmented));
    }
    tapped.expect_no_large_request_by_udp().await;
    let cut: Vec<_> = tapped.packets.iter().filter(|it| it.was_fragmented && it.protocols.contains("tcp")).collect();
    assert!(cut.is_empty(), "TCP needs no fragments: {cut:#?}");
}

fn expect_large_messages(report: &str, suite: &str) {
    let report: serde_json::Value = serde_json::from_str(report).unwrap();
    let texts: Vec<_> = report["messages"].as_array().unwrap().iter().map(|it| it["text"].as_str().unwrap()).collect();
    let last = |method| *texts.iter().rfind(|text| text.starts_with(method)).unwrap_or_else(|| panic!("no {method}"));
    assert!(last("REGISTER").len() > MTU && last("NOTIFY").len() > MTU, "{report:#}");
    let verify = last("REGISTER").lines().find(|line| line.starts_with("Security-Verify")).unwrap();
    let (alg, ealg) = suite.split_once('/').unwrap();
    let parameters: Vec<_> = verify.split([';', ' ']).collect();
    assert!([format!("alg={alg}"), format!("ealg={ealg}")].iter().all(|it| parameters.contains(&&**it)), "{verify}");
}

#[tokio::test]
async fn aes_gcm() {
    registers_and_subscribes("null/aes-gcm").await;
}

#[tokio::test]
async fn aes_gmac() {
    registers_and_subscribes("aes-gmac/null").await;
}

#[tokio::test]
async fn sha_1_with_aes() {
    registers_and_subscribes("hmac-sha-1-96/aes-cbc").await;
}

#[tokio::test]
async fn sha_1_with_triple_des() {
    registers_and_subscribes("hmac-sha-1-96/des-ede3-cbc").await;
}

#[tokio::test]
async fn sha_1_alone() {
    registers_and_subscribes("hmac-sha-1-96/null").await;
}

#[tokio::test]
async fn md5_with_aes() {
    registers_and_subscribes("hmac-md5-96/aes-cbc").await;
}

#[tokio::test]
async fn md5_with_triple_des() {
    registers_and_subscribes("hmac-md5-96/des-ede3-cbc").await;
}

#[tokio::test]
async fn md5_alone() {
    registers_and_subscribes("hmac-md5-96/null").await;
}
