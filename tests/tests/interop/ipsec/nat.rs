//! A phone behind the kernel's NAT (TS 33.203 Annex M).

use super::lab::{IPV4, Lab, NEIGHBOUR};
use super::wiretap::Wiretap;
use crate::interop::rig::redis::Redis;
use crate::interop::rig::subscribers::AKA;

const ENCAPSULATION: [&str; 2] = ["--ipsec-nat-port", "4500"];

#[tokio::test]
async fn a_phone_behind_nat_registers_and_subscribes_with_esp_in_udp() {
    let Some(lab) = Lab::behind_nat() else { return };
    let Some(tap) = Wiretap::start().await else { return };
    let core = IPV4.core(None, &ENCAPSULATION).await;
    for (subscriber, transport) in [(AKA, "udp"), (NEIGHBOUR, "tcp")] {
        lab.handset(IPV4, subscriber, &[ENCAPSULATION, ["--transport", transport]].concat()).finish().await.success();
        core.expect_bound(subscriber, &IPV4.phone.to_string()).await;
    }
    let tapped = tap.verify().await;
    tapped.expect_registered_and_notified(IPV4, "ip:udp:udpencap:esp:ip:udp:sip");
    tapped.expect_registered_and_notified(IPV4, "ip:udp:udpencap:esp:ip:tcp:sip");
}

#[tokio::test]
async fn nat_is_named_to_the_phone_and_in_the_log_when_either_end_lacks_encapsulation() {
    let Some(lab) = Lab::behind_nat() else { return };
    let cases: [(&[&str], &[&str], &str); 2] =
        [(&[], &ENCAPSULATION, "has no --ipsec-nat-port"), (&ENCAPSULATION, &[], "does not offer mod=UDP-enc-tun")];
    for (of_core, of_phone, cause) in cases {
        let Some(redis) = Redis::started().await else { return };
        let mut core = IPV4.core(Some(&redis), of_core).await;
        let refused = lab.handset(IPV4, AKA, of_phone).finish().await;
        assert!(!refused.status.success() && refused.stderr.contains("behind NAT"), "{refused:?}");
        let logged = core.process.line("stderr", "behind NAT").await;
        assert!(logged.contains(cause), "{logged}");
        assert_eq!(core.node("pcscf-0").metric("ims_sec_agree_refusals_total", &["reason=\"nat\""]).await, 1);
        core.expect_not_registered(AKA).await;
    }
}
