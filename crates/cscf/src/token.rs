//! Tokens: state that a CSCF hands out in a header and takes back later, which nobody else can read or make.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use chacha20poly1305::XChaCha20Poly1305;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use ims_runtime::Entropy;
use sha2::{Digest, Sha256};

const NONCE_LEN: usize = 24;

/// Read from 64 hex digits.
#[derive(Clone)]
pub struct TokenKey(XChaCha20Poly1305);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a token key must be 64 hex digits, such as `openssl rand -hex 32` prints")]
pub struct InvalidTokenKey;

impl TokenKey {
    fn new(key: [u8; 32]) -> Self {
        Self(XChaCha20Poly1305::new(&key.into()))
    }

    /// The random key of a process that has no `--token-key`.
    pub(crate) fn of_process() -> &'static Self {
        static KEY: LazyLock<TokenKey> = LazyLock::new(|| TokenKey::new(Entropy::system().bytes()));
        &KEY
    }

    pub(crate) fn seal(&self, purpose: &str, bytes: &[u8], nonce: [u8; NONCE_LEN]) -> String {
        let sealed = self.0.encrypt(&nonce.into(), Payload { msg: bytes, aad: purpose.as_bytes() });
        URL_SAFE_NO_PAD.encode([&nonce[..], &sealed.expect("a token is far shorter than the cipher's limit")].concat())
    }

    pub(crate) fn open(&self, purpose: &str, token: &str) -> Option<Vec<u8>> {
        let bytes = URL_SAFE_NO_PAD.decode(token).ok()?;
        let (nonce, msg) = bytes.split_first_chunk::<NONCE_LEN>()?;
        self.0.decrypt(nonce.into(), Payload { msg, aad: purpose.as_bytes() }).ok()
    }

    /// The start of the key stream for a nonce that is a hash of the input.
    pub(crate) fn digest(&self, purpose: &str, bytes: &[u8]) -> u64 {
        let hash = Sha256::new().chain_update(purpose).chain_update([0]).chain_update(bytes).finalize();
        let nonce: [u8; NONCE_LEN] = *hash.first_chunk().expect("SHA-256 gives 32 bytes");
        let stream = self.0.encrypt(&nonce.into(), &[0; 8][..]).expect("8 bytes are within the cipher's limit");
        u64::from_be_bytes(*stream.first_chunk().expect("a ciphertext is no shorter than its text"))
    }
}

impl FromStr for TokenKey {
    type Err = InvalidTokenKey;

    fn from_str(text: &str) -> Result<Self, InvalidTokenKey> {
        let mut key = [0; 32];
        hex::decode_to_slice(text.trim(), &mut key).map_err(|_| InvalidTokenKey)?;
        Ok(Self::new(key))
    }
}

impl fmt::Debug for TokenKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("TokenKey(redacted)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_opens_only_whole_and_with_its_key_and_purpose() {
        let (key, other) = (TokenKey::new([1; 32]), TokenKey::new([2; 32]));
        let token = key.seal("flow", b"secret", [0xfb; NONCE_LEN]);
        assert!(token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)), "{token}");
        assert_eq!(key.open("flow", &token).unwrap(), b"secret");
        assert_eq!((key.open("route", &token), other.open("flow", &token)), (None, None));
        assert!((0..token.len()).all(|end| key.open("flow", &token[..end]).is_none()));
    }

    #[test]
    fn a_digest_depends_on_the_key_the_purpose_and_the_input_alone() {
        let of = |key, purpose, bytes: &[u8]| TokenKey::new([key; 32]).digest(purpose, bytes);
        assert_eq!(of(1, "a", b"bc"), of(1, "a", b"bc"));
        assert!(![of(2, "a", b"bc"), of(1, "ab", b"c"), of(1, "a", b"bd")].contains(&of(1, "a", b"bc")));
    }

    #[test]
    fn a_key_is_64_hex_digits_and_is_never_printed() {
        assert_eq!("11".repeat(31).parse::<TokenKey>().unwrap_err(), InvalidTokenKey);
        assert_eq!(format!("{:?}", "11".repeat(32).parse::<TokenKey>().unwrap()), "TokenKey(redacted)");
    }
}
