//! SIPp registers, refreshes and deregisters, and tshark reads what passed.

use std::net::{SocketAddr, UdpSocket};

use ims_sip::Target;

use super::rig::capture::Capture;
use super::rig::core::Core;
use super::rig::redis::Redis;
use super::rig::sipp::Sipp;
use super::rig::subscribers::{AKA, DIGEST_MD5, Scheme, Subscriber};
use super::rig::{installed, skip};

async fn whole_life(core: &Core, subscriber: Subscriber, pcscf: Target) {
    let mut sipp = Sipp::new(subscriber, pcscf);
    core.expect_not_registered(subscriber).await;

    let messages = sipp.register(600).await;
    for header in ["Path", "Service-Route", "P-Associated-URI"] {
        assert!(messages.contains(&format!("\n{header}: <sip:")), "no {header} in\n{messages}");
    }
    assert!(!messages.contains("ik=") && !messages.contains("ck="), "keys reached the phone:\n{messages}");
    let binding = core.expect_bound(subscriber, &sipp.contact).await;
    assert!((1..=600).contains(&binding["expires_in"].as_u64().unwrap()), "{binding}");
    let scheme = if subscriber.scheme == Scheme::Aka { "aka" } else { "digest" };
    assert_eq!(core.registration(subscriber).await["scheme"], scheme);

    sipp.register(3600).await;
    let binding = core.expect_bound(subscriber, &sipp.contact).await;
    assert!((601..=3600).contains(&binding["expires_in"].as_u64().unwrap()), "{binding}");

    sipp.register(0).await;
    core.expect_not_registered(subscriber).await;
}

async fn against_a_new_core(sip: &str, phones: &[(Subscriber, Carrier)]) {
    let Some(redis) = Redis::started().await.filter(|_| installed(&["sipp"])) else { return };
    let core = Core::split(&redis, &["--sip", sip]).await;
    let capture = Capture::of_sip(&core).await;
    for (subscriber, carrier) in phones {
        whole_life(&core, *subscriber, carrier(core.sip)).await;
    }
    if let Some(capture) = capture {
        capture.expect_well_formed().await;
    }
}

type Carrier = fn(SocketAddr) -> Target;

#[tokio::test]
async fn aka_over_udp() {
    against_a_new_core("127.0.0.1:0", &[(AKA, Target::udp)]).await;
}

#[tokio::test]
async fn aka_over_tcp() {
    against_a_new_core("127.0.0.1:0", &[(AKA, Target::tcp)]).await;
}

#[tokio::test]
async fn digest_over_udp() {
    against_a_new_core("127.0.0.1:0", &[(DIGEST_MD5, Target::udp)]).await;
}

#[tokio::test]
async fn digest_over_tcp() {
    against_a_new_core("127.0.0.1:0", &[(DIGEST_MD5, Target::tcp)]).await;
}

#[tokio::test]
async fn both_schemes_over_ipv6() {
    if UdpSocket::bind("[::1]:0").is_err() {
        return skip("this machine has no IPv6 loopback");
    }
    against_a_new_core("[::1]:0", &[(AKA, Target::udp), (DIGEST_MD5, Target::tcp)]).await;
}
