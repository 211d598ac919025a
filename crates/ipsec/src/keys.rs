//! The ESP keys that CK and IK give (TS 33.203 Annex I).
//!
//! Only the raw keys are kept. Expanded ones would cost a kilobyte or more for each phone, and a phone sends few
//! packets.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use ims_auth::{Ck, Ik};
use sha2::Sha256;

use crate::{Encryption, Integrity, Suite};

pub(crate) enum Keys {
    Hmac { mac: MacKey, cipher: CipherKey },
    Gcm { key: [u8; 16], salt: [u8; 4] },
    Gmac { key: [u8; 16], salt: [u8; 4] },
}

pub(crate) enum MacKey {
    Sha1([u8; 20]),
    Md5([u8; 16]),
}

/// `iv_key` generates the IVs that we send. The peer does not need it, since it reads the IV from the packet.
pub(crate) enum CipherKey {
    Null,
    Aes { key: [u8; 16], iv_key: [u8; 16] },
    Des { key: [u8; 24], iv_key: [u8; 24] },
}

impl Keys {
    pub(crate) fn derive(suite: Suite, ck: &Ck, ik: &Ik) -> Self {
        let (ck, ik) = (ck.as_bytes(), ik.as_bytes());
        let secret: [u8; 32] = joined(ck, ik);
        let mac = match suite.integrity() {
            Integrity::HmacSha1 => MacKey::Sha1(joined(ik, &[0; 4])),
            Integrity::HmacMd5 => MacKey::Md5(joined(ik, &[])),
            Integrity::AesGmac => {
                return Self::Gmac { key: joined(ik, &[]), salt: kdf(&secret, 0x58, b"AES_GMAC_SALT") };
            }
            Integrity::Null => return Self::Gcm { key: joined(ck, &[]), salt: kdf(&secret, 0x59, b"AES_GCM_SALT") },
        };
        let cipher = match suite.encryption() {
            Encryption::Null => CipherKey::Null,
            Encryption::AesCbc => CipherKey::Aes { key: joined(ck, &[]), iv_key: iv_key(&secret) },
            Encryption::DesEde3Cbc => CipherKey::Des { key: joined(ck, &ck[..8]), iv_key: iv_key(&secret) },
            Encryption::AesGcm => unreachable!("a suite has aes-gcm only with null integrity"),
        };
        Self::Hmac { mac, cipher }
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Keys(redacted)")
    }
}

/// The lengths of both parts must add up to `N`.
pub(crate) fn joined<const N: usize>(first: &[u8], second: &[u8]) -> [u8; N] {
    let mut bytes = [0; N];
    let (head, tail) = bytes.split_at_mut(first.len());
    head.copy_from_slice(first);
    tail.copy_from_slice(second);
    bytes
}

/// The low `N` bytes of the function of TS 33.220 Annex B, with one parameter.
fn kdf<const N: usize>(secret: &[u8; 32], fc: u8, p0: &[u8]) -> [u8; N] {
    low_bytes_of_hmac(secret, &[&[fc], p0, &(p0.len() as u16).to_be_bytes()])
}

/// The label does not end in a length, so it cannot equal an input of [`kdf`], and the key has no other use.
fn iv_key<const N: usize>(secret: &[u8; 32]) -> [u8; N] {
    low_bytes_of_hmac(secret, &[b"kube-ims CBC IV"])
}

fn low_bytes_of_hmac<const N: usize>(secret: &[u8; 32], parts: &[&[u8]]) -> [u8; N] {
    let mut mac = Hmac::<Sha256>::new_from_slice(secret).expect("HMAC takes a key of any length");
    parts.iter().for_each(|part| mac.update(part));
    joined(&mac.finalize().into_bytes()[32 - N..], &[])
}
