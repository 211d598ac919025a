//! Published test vectors. They fix keys, salts and IVs that the public interface derives, so they are run from here.

use super::*;

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn array<const N: usize>(text: &str) -> [u8; N] {
    bytes(text).try_into().unwrap()
}

/// `head` is the SPI, the sequence number and the IV; `rest` is what must follow, and may stop short of the ICV.
fn check(keys: &Keys, head: &str, next_header: u8, payload: &str, rest: &str) {
    let (layout, payload, mut packet) = (Layout::of(keys), bytes(payload), bytes(head));
    append_body(&layout, next_header, &payload, &mut packet);
    packet.resize(packet.len() + layout.icv, 0);
    protect(keys, &mut packet);
    let unpublished = if matches!(keys, Keys::Hmac { .. }) { HMAC_ICV } else { 0 };
    assert_eq!(hex::encode(&packet[..packet.len() - unpublished]), format!("{head}{rest}").replace(' ', ""));
    assert_eq!(unprotect(keys, &mut packet).and_then(unpad), Ok((next_header, &payload[..])));
}

#[test]
fn hmac_cases_1_3_and_5_of_rfc_2202() {
    let cases: [(u8, &[u8], &str, &str); 3] = [
        (0x0b, b"Hi There", "9294727a3638bb1c13f48ef8", "b617318655057264e28bc0b6"),
        (0xaa, &[0xdd; 50], "56be34521d144c88dbb8c733", "125d7342b9ac11cd91a39af4"),
        (0x0c, b"Test With Truncation", "56461ef2342edc00f9bab995", "4c1a03424b55e07fe7f27be1"),
    ];
    for (key, data, md5, sha1) in cases {
        for (key, icv) in [(MacKey::Md5([key; 16]), md5), (MacKey::Sha1([key; 20]), sha1)] {
            assert_eq!(hex::encode(sign(&key, data)), icv);
            assert_eq!(verify(&key, data, &bytes(icv)), Ok(()));
        }
    }
}

#[test]
fn transport_mode_cases_5_and_6_of_rfc_3602() {
    let cipher = CipherKey::Aes { key: array("90d382b410eeba7ad938c46cec1a82bf"), iv_key: [0; 16] };
    let keys = Keys::Hmac { mac: MacKey::Md5([0; 16]), cipher };
    check(
        &keys,
        "00004321 00000001 e96e8c08ab465763fd098d45dd3ff893",
        1,
        "08000ebda70a00008e9c083db95b0700 08090a0b0c0d0e0f1011121314151617 18191a1b1c1d1e1f2021222324252627 \
         28292a2b2c2d2e2f3031323334353637",
        "f663c25d325c18c6a9453e194e120849 a4870b66cc6b9965330013b4898dc856 a4699e523a55db080b59ec3a8e4b7e52 \
         775b07d1db34ed9c538ab50c551b874a a269add047ad2d5913ac19b7cfbad4a6",
    );
    check(
        &keys,
        "00004321 00000008 69d08df7d203329db093fc4924e5bd80",
        1,
        "0800b5e8a80a0500a69c083d0b660e00 777777777777777777777777",
        "f51995881ec4e0c4488987ce742e8109 689bb379d2d750c0d915dca346a89f75",
    );
}

/// RFC 4106 and RFC 4543 print no packets; their co-author's draft does.
#[test]
fn gcm_packets_of_draft_mcgrew_gcm_test() {
    check(
        &Keys::Gcm { key: array("feffe9928665731c6d6a8f9467308308"), salt: array("cafebabe") },
        "0000a5f8 0000000a facedbaddecaf888",
        1,
        "4500003e698f000080114dccc0a80102 c0a801010a980035002a2343b2d00100 00010000000000000373697009637962 \
         65726369747902646b0000010001",
        "deb22cd9b07c72c16e3a65beeb8df304 a5a5897d33ae530f1ba76d5d114d2a5c 3de81827c10e9a4f51330d0eec416642 \
         cfbb85a5b47e48a4ec3b9ba95d918bd1 83b70d3aa8bc6ee4c309e9d85a41ad4a",
    );
    check(
        &Keys::Gcm { key: array("7d773d00c144c525ac619d18c84a3f47"), salt: array("d9664267") },
        "335467ae ffffffff 43457e9182443bc6",
        1,
        "",
        "437f866b cb3f699fe9b0822bac961c4504bef270",
    );
}

#[test]
fn gmac_packet_of_draft_mcgrew_gcm_test() {
    let payload = "45000030da3a00008001df3bc0a80005 c0a800010800c6cd0200070061626364 65666768696a6b6c6d6e6f7071727374";
    check(
        &Keys::Gmac { key: array("4c80cdefbb5d10da906ac73c3613a634"), salt: array("22433c64") },
        "00004321 00000007 0000000000000000",
        1,
        payload,
        &format!("{payload} 01020201 f2a9a836e155106aa8dcd618e4099aaa"),
    );
}
