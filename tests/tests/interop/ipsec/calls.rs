//! Calls and messages between two protected phones, through a process for each role.

use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use super::lab::{IPV4, Lab, NEIGHBOUR};
use super::wiretap::Wiretap;
use crate::interop::rig::process::{Process, run};
use crate::interop::rig::redis::Redis;
use crate::interop::rig::subscribers::AKA;

const SMS_TYPE: &str = "application/vnd.3gpp.sms";
/// What a parser of text would trip on: NUL, an empty line, a lone CR and LF, and bytes that are no UTF-8.
const USER_DATA: &[u8] = b"\0\r\n\r\n\xff\xfe\x80\n\xc3\x28\r\0 \r\n";

/// RP-DATA (TS 24.011 §7.3.1.2) around an SMS-SUBMIT with 8-bit data (TS 23.040 §9.2.2.2).
fn sms() -> Vec<u8> {
    let number = [0x91, 0x51, 0x55, 0x10, 0x00];
    let submit = [&[0x01, 0x00, 8][..], &number, &[0x00, 0x04, USER_DATA.len() as u8], USER_DATA].concat();
    [&[0x00, 0x01, 0x00, 5][..], &number, &[submit.len() as u8], &submit].concat()
}

async fn callee(lab: &Lab, flags: &[&str]) -> Process {
    let mut callee = lab.handset(IPV4, NEIGHBOUR, &[&["--stay", "1h"], flags].concat());
    callee.line("stdout", "notified: the contact is active").await;
    callee
}

fn caller(lab: &Lab, flags: &[&str]) -> Process {
    lab.ue(&["call", NEIGHBOUR.identity().impu.as_str()], IPV4, AKA, flags)
}

async fn a_call_and_an_sms_cross_unchanged(transport: &str) {
    let Some(lab) = Lab::direct() else { return };
    let (Some(redis), Some(tap)) = (Redis::started().await, Wiretap::start().await) else { return };
    let _core = IPV4.core(Some(&redis), &["--sec-agree=required"]).await;
    let (directory, over) = (TempDir::new().unwrap(), ["--transport", transport]);
    let file = directory.path().join("sms");
    std::fs::write(&file, sms()).unwrap();

    let mut callee = callee(&lab, &over).await;
    caller(&lab, &[&over[..], &["--duration", "200ms", "--deregister"]].concat()).finish().await.success();
    callee.line("stdout", "answered a call").await;
    callee.line("stdout", ": a BYE came").await;
    let message = ["--message-file", file.to_str().unwrap(), "--content-type", SMS_TYPE];
    caller(&lab, &[&over[..], &message].concat()).finish().await.success();
    let sum = run(Command::new("sha256sum").arg(&file)).await.success();
    callee.line("stdout", &format!("{SMS_TYPE}, {} bytes, SHA-256 {}", sms().len(), &sum[..64])).await;
    callee.signal(Signal::INT);
    callee.finish().await.success();

    // Each message crosses the link twice: from one phone, and to the other.
    let tapped = tap.verify().await;
    assert_eq!(tapped.fields("sip && !esp && sip.CSeq.method != \"REGISTER\"", &["sip.CSeq"]).await, "");
    // A phone that uses UDP gets a large request by TCP, and answers it there.
    tapped.expect_no_large_request_by_udp().await;
    let carrier = if transport == "udp" { "(udp || tcp)" } else { "tcp" };
    assert_ne!(tapped.fields(&format!("esp && {transport} && sip.Method == \"INVITE\""), &["sip.Method"]).await, "");
    let sdp = ["sdp.owner", "sdp.connection_info", "sdp.media", "sdp.media_attr"];
    for (filter, fields, expected) in [
        ("sip.Method == \"INVITE\"", &sdp[..], "audio 9 RTP/AVP 0 8\t".to_owned()),
        ("sip.Status-Code == 200 && sdp", &sdp, "audio 9 RTP/AVP 0\t".to_owned()),
        ("sip.Method == \"ACK\"", &["sip.Method"], "ACK".to_owned()),
        ("sip.Method == \"BYE\"", &["sip.Method"], "BYE".to_owned()),
        ("sip.Method == \"MESSAGE\"", &["gsm_a.rp.tpdu"], hex::encode(USER_DATA)),
    ] {
        let seen = async |from| {
            let lines = tapped.fields(&format!("esp && {carrier} && ip.src == {from} && {filter}"), fields).await;
            lines.lines().next().unwrap_or_default().to_owned()
        };
        let (sent, delivered) = (seen(IPV4.phone).await, seen(IPV4.pcscf).await);
        assert!(sent.contains(&expected) && sent == delivered, "{filter}: sent {sent:?}, delivered {delivered:?}");
    }
}

#[tokio::test]
async fn a_call_and_an_sms_cross_unchanged_by_udp() {
    a_call_and_an_sms_cross_unchanged("udp").await;
}

#[tokio::test]
async fn a_call_and_an_sms_cross_unchanged_by_tcp() {
    a_call_and_an_sms_cross_unchanged("tcp").await;
}

#[tokio::test]
async fn a_deregistration_by_the_network_ends_the_call_at_both_phones() {
    let Some(lab) = Lab::direct() else { return };
    let Some(redis) = Redis::started().await else { return };
    let core = IPV4.core(Some(&redis), &["--sec-agree=required"]).await;
    for (expelled, transport) in [(AKA, "udp"), (NEIGHBOUR, "udp"), (AKA, "tcp"), (NEIGHBOUR, "tcp")] {
        let mut callee = callee(&lab, &["--transport", transport, "--deregister"]).await;
        let mut caller = caller(&lab, &["--transport", transport, "--duration", "1h"]);
        callee.line("stdout", "answered a call").await;
        core.order("deregister", expelled).await;
        // A protected phone takes no request outside ESP, so these came inside it.
        for phone in [&mut caller, &mut callee] {
            phone.line("stdout", ": a BYE came (").await;
        }
        assert!(!caller.finish().await.status.success());
        if expelled.imsi == AKA.imsi {
            callee.signal(Signal::INT);
            callee.finish().await.success();
        }
        core.expect_not_registered(expelled).await;
    }
}
