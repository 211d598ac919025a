//! Digest responses (RFC 7616 §3.4, RFC 2617 §3.2.2), which AKA uses too, with RES as the password (RFC 3310 §3.3).

use std::fmt;
use std::str::FromStr;

use md5::Md5;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::Ha1;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Algorithm {
    Md5,
    Sha256,
    AkaV1Md5,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the algorithm is none of MD5, SHA-256 and AKAv1-MD5")]
pub struct UnknownAlgorithm;

impl Algorithm {
    /// The value of the `algorithm` parameter.
    pub fn name(self) -> &'static str {
        match self {
            Self::Md5 => "MD5",
            Self::Sha256 => "SHA-256",
            Self::AkaV1Md5 => "AKAv1-MD5",
        }
    }

    /// Hashes `parts` joined by colons, and passes the hash to `finish`.
    fn hash<T>(self, parts: &[&[u8]], finish: impl FnOnce(&[u8]) -> T) -> T {
        match self {
            Self::Md5 | Self::AkaV1Md5 => finish(&joined::<Md5>(parts)),
            Self::Sha256 => finish(&joined::<Sha256>(parts)),
        }
    }
}

fn joined<H: sha2::Digest>(parts: &[&[u8]]) -> sha2::digest::Output<H> {
    let mut hash = H::new();
    for (index, part) in parts.iter().enumerate() {
        if index > 0 {
            hash.update(b":");
        }
        hash.update(part);
    }
    hash.finalize()
}

impl FromStr for Algorithm {
    type Err = UnknownAlgorithm;

    fn from_str(name: &str) -> Result<Self, UnknownAlgorithm> {
        let known = [Self::Md5, Self::Sha256, Self::AkaV1Md5];
        known.into_iter().find(|algorithm| algorithm.name().eq_ignore_ascii_case(name)).ok_or(UnknownAlgorithm)
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Ha1 {
    /// `password` is bytes, because for AKA it is RES.
    pub fn new(algorithm: Algorithm, username: &str, realm: &str, password: &[u8]) -> Self {
        algorithm
            .hash(&[username.as_bytes(), realm.as_bytes(), password], Self::from_slice)
            .expect("MD5 and SHA-256 give 16 and 32 bytes")
    }
}

/// The quality of protection, with the parameters that come with it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Qop<'a> {
    /// The form of RFC 2069, which some AKA handsets send whatever was offered.
    None,
    /// `nc` is the text of the header, since that is what the client hashed.
    Auth { nc: &'a str, cnonce: &'a str },
}

/// The parameters of an Authorization header that go into its response, unquoted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Digest<'a> {
    pub algorithm: Algorithm,
    pub nonce: &'a str,
    pub uri: &'a str,
    pub qop: Qop<'a>,
}

impl Digest<'_> {
    /// The `response` parameter for a request with this method.
    pub fn response(&self, ha1: &Ha1, method: &str) -> HexDigest {
        let ha1 = HexDigest::new(ha1.as_bytes());
        let ha2 = self.algorithm.hash(&[method.as_bytes(), self.uri.as_bytes()], HexDigest::new);
        let (ha1, nonce, ha2) = (ha1.digits(), self.nonce.as_bytes(), ha2.digits());
        let parts: &[&[u8]] = match self.qop {
            Qop::None => &[ha1, nonce, ha2],
            Qop::Auth { nc, cnonce } => &[ha1, nonce, nc.as_bytes(), cnonce.as_bytes(), b"auth", ha2],
        };
        self.algorithm.hash(parts, HexDigest::new)
    }

    /// The `rspauth` of Authentication-Info: the same digest with an empty method (RFC 7616 §3.5).
    pub fn rspauth(&self, ha1: &Ha1) -> HexDigest {
        self.response(ha1, "")
    }
}

/// A hash in lower-case hex. It has no `==`: compare with [`HexDigest::matches`].
#[derive(Clone, Copy)]
pub struct HexDigest {
    digits: [u8; 64],
    len: usize,
}

impl HexDigest {
    fn new(hash: &[u8]) -> Self {
        let (mut digits, len) = ([0; 64], 2 * hash.len());
        hex::encode_to_slice(hash, &mut digits[..len]).expect("the slice has two digits for each byte");
        Self { digits, len }
    }

    fn digits(&self) -> &[u8] {
        &self.digits[..self.len]
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(self.digits()).expect("hex digits are ASCII")
    }

    /// Whether `text` is this hash, in either case. The time taken does not depend on where they differ.
    pub fn matches(&self, text: &str) -> bool {
        let mut buffer = [0; 64];
        let Some(offered) = buffer.get_mut(..text.len()) else { return false };
        offered.copy_from_slice(text.as_bytes());
        offered.make_ascii_lowercase();
        self.digits().ct_eq(offered).into()
    }
}

impl fmt::Display for HexDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for HexDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("HexDigest(redacted)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RFC_2617: Digest = Digest {
        algorithm: Algorithm::Md5,
        nonce: "dcd98b7102dd2f0e8b11d0f600bfb0c093",
        uri: "/dir/index.html",
        qop: Qop::Auth { nc: "00000001", cnonce: "0a4f113b" },
    };

    fn mufasa(password: &[u8]) -> Ha1 {
        Ha1::new(Algorithm::Md5, "Mufasa", "testrealm@host.com", password)
    }

    #[test]
    fn the_example_of_rfc_2617() {
        assert_eq!(RFC_2617.response(&mufasa(b"Circle Of Life"), "GET").as_str(), "6629fae49393a05397450978507c4ef1");
    }

    #[test]
    fn the_examples_of_rfc_7616() {
        for (algorithm, expected) in [
            (Algorithm::Md5, "8ca523f5e9506fed4657c9700eebdbec"),
            (Algorithm::Sha256, "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
        ] {
            let ha1 = Ha1::new(algorithm, "Mufasa", "http-auth@example.org", b"Circle of Life");
            let qop = Qop::Auth { nc: "00000001", cnonce: "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ" };
            let digest = Digest { algorithm, nonce: "7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v", qop, ..RFC_2617 };
            assert_eq!(digest.response(&ha1, "GET").as_str(), expected);
        }
    }

    // The expected values of the next three tests come from Python's hashlib.

    #[test]
    fn a_response_without_qop_leaves_out_the_count() {
        let response = Digest { qop: Qop::None, ..RFC_2617 }.response(&mufasa(b"Circle Of Life"), "GET");
        assert_eq!(response.as_str(), "670fd8c2df070c60b045671b8b24ff02");
    }

    #[test]
    fn rspauth_leaves_out_the_method() {
        assert_eq!(RFC_2617.rspauth(&mufasa(b"Circle Of Life")).as_str(), "376602cfd2f4e8e5e78b948a85263e85");
    }

    #[test]
    fn a_zero_byte_does_not_end_res() {
        let ha1 = Ha1::new(Algorithm::AkaV1Md5, "alice", "ims.test", &[0xa5, 0, 0x11, 0xd5, 0xe3, 0xba, 0x50, 0]);
        assert_eq!(ha1.to_hex(), "f536d1f80acd45935ff61a2107befa64");
    }

    #[test]
    fn only_the_whole_hash_matches_in_either_case() {
        let response = RFC_2617.response(&mufasa(b"Circle Of Life"), "GET");
        let text = response.to_string();
        assert!(response.matches(&text) && response.matches(&text.to_uppercase()));
        for wrong in ["", &text[..31], &text.replace('6', "7"), &text.repeat(2), &text.repeat(3), "é"] {
            assert!(!response.matches(wrong), "{wrong}");
        }
    }

    #[test]
    fn algorithm_names_ignore_case() {
        assert_eq!("akav1-md5".parse(), Ok(Algorithm::AkaV1Md5));
        assert_eq!("MD5-sess".parse::<Algorithm>(), Err(UnknownAlgorithm));
    }
}
