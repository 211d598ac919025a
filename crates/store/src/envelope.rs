//! The stored form of a record: eight bytes of revision, which Redis can compare without decoding anything, then a
//! protobuf envelope (`proto/state/store.proto`) with the format version and the body, in the clear or sealed.

use std::fmt;
use std::str::FromStr;

use chacha20poly1305::XChaCha20Poly1305;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use ims_runtime::Entropy;
use prost::Message;
use prost::bytes::Bytes;

use self::schema::Envelope;
pub(crate) use self::schema::KeyCheck;
use self::schema::envelope::Body;
use crate::{Fault, Record, Revision};

const NONCE_LEN: usize = 24;

mod schema {
    include!(concat!(env!("OUT_DIR"), "/kube_ims.state.store.v1.rs"));
}

impl KeyCheck {
    /// The id of a store's one check record.
    pub(crate) const ID: &str = "state";
}

impl Record for KeyCheck {
    const KIND: &'static str = "key-check";
    const FORMAT: u32 = 1;
    const SECRET: bool = true;
}

/// The key under which secret records are stored, read from 64 hex digits.
#[derive(Clone)]
pub struct SealingKey(XChaCha20Poly1305);

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a sealing key must be 64 hex digits, such as `openssl rand -hex 32` prints")]
pub struct InvalidSealingKey;

impl FromStr for SealingKey {
    type Err = InvalidSealingKey;

    fn from_str(text: &str) -> Result<Self, InvalidSealingKey> {
        let mut key = [0; 32];
        hex::decode_to_slice(text.trim(), &mut key).map_err(|_| InvalidSealingKey)?;
        Ok(Self(XChaCha20Poly1305::new(&key.into())))
    }
}

impl fmt::Debug for SealingKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SealingKey(redacted)")
    }
}

/// A sealing key and the key name of one record. The name is associated data, so that a sealed value copied to
/// another subscriber's key does not open.
pub(crate) struct Seal<'a> {
    pub key: &'a SealingKey,
    pub name: String,
}

impl Seal<'_> {
    fn close(&self, body: &[u8], nonce: [u8; NONCE_LEN]) -> Vec<u8> {
        let sealed = self.key.0.encrypt(&nonce.into(), Payload { msg: body, aad: self.name.as_bytes() });
        [&nonce[..], &sealed.expect("a record is far shorter than the cipher's limit")].concat()
    }

    fn open(&self, sealed: &[u8]) -> Result<Vec<u8>, Fault> {
        let (nonce, msg) = sealed.split_first_chunk::<NONCE_LEN>().ok_or(Fault::Damaged)?;
        self.key.0.decrypt(nonce.into(), Payload { msg, aad: self.name.as_bytes() }).map_err(|_| Fault::WrongKey)
    }
}

pub(crate) fn encode<R: Record>(record: &R, revision: Revision, seal: Option<Seal>, entropy: &Entropy) -> Vec<u8> {
    let body = record.encode_to_vec();
    let body = match seal {
        Some(seal) => Body::Sealed(seal.close(&body, entropy.bytes()).into()),
        None => Body::Clear(body.into()),
    };
    let envelope = Envelope { format: record.format(), body: Some(body) };
    let mut value = Vec::with_capacity(revision.0.len() + envelope.encoded_len());
    value.extend_from_slice(&revision.0);
    envelope.encode(&mut value).expect("a Vec grows as needed");
    value
}

/// Whether a readable record is stored encrypted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cover {
    Sealed,
    /// The store has no key, or the record is not secret or is absent.
    Clear,
    /// A secret record that was written before the key was set. Its next write seals it.
    Exposed,
}

/// A clear body is read even when there is a key, so that a key can be introduced on a store in use.
pub(crate) fn decode<R: Record>(value: impl Into<Bytes>, seal: Option<Seal>) -> Result<(R, Revision, Cover), Fault> {
    let (body, revision, cover) = open(value.into(), seal, R::FORMAT)?;
    Ok((R::decode(body).map_err(|_| Fault::Damaged)?, revision, cover))
}

/// Whether a value of any kind and format is encrypted, and whether it decrypts.
pub(crate) fn cover(value: Vec<u8>, seal: Option<Seal>) -> Result<Cover, Fault> {
    open(value.into(), seal, u32::MAX).map(|(.., cover)| cover)
}

fn open(value: Bytes, seal: Option<Seal>, known: u32) -> Result<(Bytes, Revision, Cover), Fault> {
    let revision = Revision::if_any(&value).ok_or(Fault::Damaged)?;
    let envelope = Envelope::decode(value.slice(revision.0.len()..)).map_err(|_| Fault::Damaged)?;
    if envelope.format > known {
        return Err(Fault::NewerFormat { found: envelope.format, known });
    }
    Ok(match envelope.body.ok_or(Fault::Damaged)? {
        Body::Clear(body) => (body, revision, if seal.is_some() { Cover::Exposed } else { Cover::Clear }),
        Body::Sealed(sealed) => (seal.ok_or(Fault::NoKey)?.open(&sealed)?.into(), revision, Cover::Sealed),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(PartialEq, Message)]
    struct Note {
        #[prost(string, tag = "1")]
        text: String,
    }

    impl Record for Note {
        const KIND: &str = "note";
        const FORMAT: u32 = 1;
        const SECRET: bool = true;
    }

    const REVISION: Revision = Revision([1, 2, 3, 4, 5, 6, 7, 8]);
    const CLEAR: &str = "0102030405060708080112040a026869";
    const SEALED: &str = concat!(
        "0102030405060708",
        "08011a2c",
        "000102030405060708090a0b0c0d0e0f1011121314151617",
        "9118ba1be5a17a8fb54942753348c776c63536e1"
    );

    fn note() -> Note {
        Note { text: "hi".into() }
    }

    fn read(value: &str, key: Option<&str>, name: &str) -> Result<Note, Fault> {
        let key: Option<SealingKey> = key.map(|byte| byte.repeat(32).parse().unwrap());
        let seal = key.as_ref().map(|key| Seal { key, name: name.into() });
        decode(hex::decode(value).unwrap(), seal).map(|(note, ..)| note)
    }

    #[test]
    fn the_bytes_of_format_1_do_not_change() {
        assert_eq!(hex::encode(encode(&note(), REVISION, None, &Entropy::seeded(1))), CLEAR);
        assert_eq!(decode(hex::decode(CLEAR).unwrap(), None), Ok((note(), REVISION, Cover::Clear)));
        assert_eq!(read(SEALED, Some("11"), "ims:{32}:note:foobar"), Ok(note()));
    }

    #[test]
    fn a_sealed_record_needs_its_key_and_its_name() {
        assert_eq!(read(SEALED, None, "ims:{32}:note:foobar"), Err(Fault::NoKey));
        assert_eq!(read(SEALED, Some("22"), "ims:{32}:note:foobar"), Err(Fault::WrongKey));
        assert_eq!(read(SEALED, Some("11"), "ims:{32}:note:other"), Err(Fault::WrongKey));
    }

    #[test]
    fn a_clear_record_still_opens_once_a_key_is_set() {
        assert_eq!(read(CLEAR, Some("11"), "any"), Ok(note()));
    }

    #[test]
    fn every_truncation_is_damage_and_never_an_empty_record() {
        for value in [CLEAR, SEALED] {
            for end in (0..value.len()).step_by(2) {
                assert_eq!(read(&value[..end], Some("11"), "ims:{32}:note:foobar"), Err(Fault::Damaged), "{end}");
            }
        }
    }

    #[test]
    fn a_key_is_64_hex_digits_and_is_never_printed() {
        assert_eq!("11".repeat(31).parse::<SealingKey>().unwrap_err(), InvalidSealingKey);
        assert_eq!(format!("{:?}", "11".repeat(32).parse::<SealingKey>().unwrap()), "SealingKey(redacted)");
    }
}
