//! Wireshark verifies and decrypts our packets, with keys that this file derives from TS 33.203 Annex I by itself.
//!
//! It has no ESP with GMAC. For that pair the key and salt are checked here, and the format by a published packet.

use std::io::ErrorKind;
use std::process::Command;

use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};
use ims_ipsec::{Port, Suite};
use sha2::{Digest, Sha256};

use crate::support::{CK, IK, pcscf, phone, seal, suite};

/// HMAC-SHA-256 under CK‖IK, spelt out so as to share no step with the crate.
fn salt(input: &[u8]) -> Vec<u8> {
    let key = |pad: u8| [&CK[..], &IK, &[0; 32]].concat().iter().map(|byte| byte ^ pad).collect::<Vec<_>>();
    let inner = Sha256::digest([&key(0x36), input].concat());
    Sha256::digest([&key(0x5c), &inner[..]].concat())[28..].to_vec()
}

/// One row of Wireshark's table of associations, for any address.
fn association(suite: Suite, spi: &[u8]) -> String {
    let (ck, ik) = (hex::encode(CK), hex::encode(IK));
    let (encryption, encryption_key) = match suite.encryption().name() {
        "null" => ("NULL", String::new()),
        "aes-cbc" => ("AES-CBC [RFC3602]", format!("0x{ck}")),
        "des-ede3-cbc" => ("TripleDES-CBC [RFC2451]", format!("0x{ck}{}", &ck[..16])),
        "aes-gcm" => {
            ("AES-GCM with 16 octet ICV [RFC4106]", format!("0x{ck}{}", hex::encode(salt(b"\x59AES_GCM_SALT\x00\x0c"))))
        }
        other => panic!("no key for {other}"),
    };
    let (integrity, integrity_key) = match suite.integrity().name() {
        "null" => ("NULL", String::new()),
        "hmac-md5-96" => ("HMAC-MD5-96 [RFC2403]", format!("0x{ik}")),
        "hmac-sha-1-96" => ("HMAC-SHA-1-96 [RFC2404]", format!("0x{ik}00000000")),
        other => panic!("no key for {other}"),
    };
    let spi = hex::encode(spi);
    format!(r#"uat:esp_sa:"IPv4","*","*","0x{spi}","{encryption}","{encryption_key}","{integrity}","{integrity_key}""#)
}

/// A capture of raw IPv4 packets that carry ESP between two addresses kept for documentation.
fn pcap(packets: &[Vec<u8>]) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4u32, 0x0002_0004, 0, 0, 65535, 101].map(u32::to_be_bytes).concat();
    for packet in packets {
        let length = 20 + packet.len() as u32;
        file.extend([0, 0, length, length].map(u32::to_be_bytes).concat());
        file.extend([0x4500_0000 | length, 0, 0x4032_0000, 0xc000_0201, 0xc000_0202].map(u32::to_be_bytes).concat());
        file.extend(packet);
    }
    file
}

/// For each packet: whether the ICV is good, whether it is bad, the UDP destination port and the Call-ID.
fn dissect(suite: Suite, packets: &[Vec<u8>]) -> Option<Vec<String>> {
    let directory = tempfile::tempdir().unwrap();
    let capture = directory.path().join("esp.pcap");
    std::fs::write(&capture, pcap(packets)).unwrap();
    let mut command = Command::new("tshark");
    command.env("WIRESHARK_CONFIG_DIR", directory.path()).args(["-n", "-r"]).arg(capture);
    command.args(["-o", "esp.enable_encryption_decode:TRUE", "-o", "esp.enable_authentication_check:TRUE"]);
    for spi in packets.iter().map(|packet| &packet[..4]).collect::<std::collections::BTreeSet<_>>() {
        command.args(["-o", &association(suite, spi)]);
    }
    command.args("-T fields -e esp.icv_good -e esp.icv_bad -e udp.dstport -e sip.Call-ID".split(' '));
    let output = match command.output() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            assert!(std::env::var_os("KUBE_IMS_TEST_REQUIRE_TOOLS").is_none(), "tshark is not installed");
            eprintln!("skipped: tshark is not installed");
            return None;
        }
        output => output.unwrap(),
    };
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    // Newer versions print a boolean as a word.
    let text = String::from_utf8(output.stdout).unwrap().replace("True", "1").replace("False", "0");
    Some(text.lines().map(str::to_owned).collect())
}

#[test]
fn tshark_verifies_and_decrypts_every_pair_but_gmac() {
    for suite in Suite::ALL.into_iter().filter(|suite| suite.integrity().name() != "aes-gmac") {
        let (mut packets, mut expected) = (Vec::new(), Vec::new());
        for end in [phone(suite), pcscf(suite)] {
            for from in [Port::Client, Port::Server] {
                // Sixteen lengths in a row meet every amount of padding.
                for sequence in 1..=16 {
                    let call_id = "c".repeat(sequence as usize);
                    let sip = format!("OPTIONS sip:ims.example SIP/2.0\r\nCall-ID: {call_id}\r\n\r\n");
                    let (source, destination) = end.ports(from);
                    let udp = [source, destination, 8 + sip.len() as u16, 0].map(u16::to_be_bytes).concat();
                    packets.push(seal(&end, from, sequence, &[&udp, sip.as_bytes()].concat()));
                    expected.push(format!("1\t0\t{destination}\t{call_id}"));
                }
            }
        }
        let mut forged = packets[0].clone();
        *forged.last_mut().unwrap() ^= 1;
        packets.push(forged);

        let Some(mut seen) = dissect(suite, &packets) else { return };
        let control = seen.pop().unwrap();
        assert_eq!(seen, expected, "{suite}");
        assert!(control.starts_with("0\t1"), "{suite}: tshark did not notice a wrong ICV: {control:?}");
    }
}

#[test]
fn gmac_uses_ik_and_its_own_salt() {
    let packet = seal(&phone(suite("aes-gmac", "null")), Port::Client, 1, b"REGISTER");
    let (covered, icv) = packet.split_at(packet.len() - 16);
    let nonce: [u8; 12] = [&salt(b"\x58AES_GMAC_SALT\x00\x0d"), &packet[8..16]].concat().try_into().unwrap();
    let tag = Aes128Gcm::new(&IK.into()).encrypt_inout_detached(&nonce.into(), covered, (&mut [][..]).into());
    assert_eq!(&tag.unwrap()[..], icv);
}
