//! The network's side of AKA with Milenage (TS 33.102 §6.3), and how its tokens travel in SIP (RFC 3310).

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use milenage::Milenage;
use subtle::ConstantTimeEq;

use crate::error::{ValueError, from_hex};
use crate::{Ck, Ik, K, Op, Opc, Res, Sqn};

macro_rules! token {
    ($(#[$doc:meta])* $type:ident, $name:literal, $len:literal) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub struct $type(pub [u8; $len]);

        impl $type {
            pub fn from_slice(bytes: &[u8]) -> Result<Self, ValueError> {
                let wrong_length = ValueError::Length { name: $name, expected: stringify!($len), found: bytes.len() };
                bytes.try_into().map(Self).map_err(|_| wrong_length)
            }

            pub fn as_bytes(&self) -> &[u8] {
                &self.0
            }
        }
    };
}

token! {
    /// The random challenge.
    Rand, "RAND", 16
}
token! {
    /// The network's proof to the card: SQN⊕AK ‖ AMF ‖ MAC-A.
    Autn, "AUTN", 16
}
token! {
    /// The card's request to resynchronise: SQN_MS⊕AK* ‖ MAC-S.
    Auts, "AUTS", 14
}
token! {
    /// The authentication management field. It reads and prints as hex.
    Amf, "AMF", 2
}

impl Amf {
    /// MAC-S is computed over zeros, so that AMF need not be sent back (TS 33.102 §6.3.3).
    const RESYNC: Self = Self([0, 0]);
}

impl Default for Amf {
    fn default() -> Self {
        Self([0x80, 0])
    }
}

impl FromStr for Amf {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        from_hex("AMF", text).map(Self)
    }
}

impl fmt::Display for Amf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04x}", u16::from_be_bytes(self.0))
    }
}

impl Opc {
    pub fn derive(k: &K, op: &Op) -> Self {
        Self(*Milenage::new_with_op(k.0, op.0).opc())
    }
}

/// The long-term secrets that one USIM and the HSS share.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Keys {
    pub k: K,
    pub opc: Opc,
}

/// An authentication vector, good for one challenge.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Vector {
    pub rand: Rand,
    pub autn: Autn,
    pub xres: Res,
    pub ck: Ck,
    pub ik: Ik,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("AUTS was not made with this subscriber's keys for this challenge")]
pub struct InvalidAuts;

impl Keys {
    /// TS 33.102 §6.3.2.
    pub fn vector(&self, sqn: Sqn, amf: Amf, rand: Rand) -> Vector {
        let mut milenage = self.milenage();
        let (res, ck, ik, ak) = milenage.f2345(&rand.0);
        let mut autn = [0; 16];
        autn[..6].copy_from_slice(&xor(sqn.to_bytes(), ak));
        autn[6..8].copy_from_slice(&amf.0);
        autn[8..].copy_from_slice(&milenage.f1(&rand.0, &sqn.to_bytes(), &amf.0));
        let xres = Res::from_slice(&res).expect("Milenage's 8 bytes are a valid length for RES");
        Vector { rand, autn: Autn(autn), xres, ck: Ck(ck), ik: Ik(ik) }
    }

    /// Checks the AUTS with which a card refused `rand`, and gives SQN_MS, the highest SQN that the card has
    /// accepted (TS 33.102 §6.3.5).
    pub fn verify_auts(&self, rand: &Rand, auts: &Auts) -> Result<Sqn, InvalidAuts> {
        let [a, b, c, d, e, f, ..] = auts.0;
        let sqn_ms = Sqn::from_bytes(xor([a, b, c, d, e, f], self.milenage().f5star(&rand.0)));
        if self.auts(rand, sqn_ms).0.ct_eq(&auts.0).into() { Ok(sqn_ms) } else { Err(InvalidAuts) }
    }

    pub(crate) fn auts(&self, rand: &Rand, sqn_ms: Sqn) -> Auts {
        let mut milenage = self.milenage();
        let mut auts = [0; 14];
        auts[..6].copy_from_slice(&xor(sqn_ms.to_bytes(), milenage.f5star(&rand.0)));
        auts[6..].copy_from_slice(&milenage.f1star(&rand.0, &sqn_ms.to_bytes(), &Amf::RESYNC.0));
        Auts(auts)
    }

    /// Checks the MAC in AUTN. If it is right, returns the SQN and the vector of the challenge.
    pub(crate) fn verify_autn(&self, nonce: &AkaNonce) -> Option<(Sqn, Vector)> {
        let [a, b, c, d, e, f, amf_high, amf_low, ..] = nonce.autn.0;
        let (.., ak) = self.milenage().f2345(&nonce.rand.0);
        let sqn = Sqn::from_bytes(xor([a, b, c, d, e, f], ak));
        let vector = self.vector(sqn, Amf([amf_high, amf_low]), nonce.rand);
        bool::from(vector.autn.0.ct_eq(&nonce.autn.0)).then_some((sqn, vector))
    }

    /// Built for each use and never stored, because its `Debug` prints K and OPc.
    fn milenage(&self) -> Milenage {
        Milenage::new_with_opc(self.k.0, self.opc.0)
    }
}

fn xor(left: [u8; 6], right: [u8; 6]) -> [u8; 6] {
    std::array::from_fn(|i| left[i] ^ right[i])
}

impl Vector {
    pub fn nonce(&self) -> AkaNonce {
        AkaNonce { rand: self.rand, autn: self.autn }
    }
}

/// The `nonce` of an AKA challenge: base64 of RAND‖AUTN (RFC 3310 §3.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AkaNonce {
    pub rand: Rand,
    pub autn: Autn,
}

impl AkaNonce {
    pub fn encode(&self) -> String {
        STANDARD.encode([self.rand.0, self.autn.0].as_flattened())
    }

    /// A server may append data of its own, which is ignored.
    pub fn decode(text: &str) -> Result<Self, ValueError> {
        let name = "an AKA nonce";
        let bytes = from_base64(name, text)?;
        match bytes.as_chunks().0 {
            [rand, autn, ..] => Ok(Self { rand: Rand(*rand), autn: Autn(*autn) }),
            _ => Err(ValueError::Length { name, expected: "at least 32", found: bytes.len() }),
        }
    }
}

impl Auts {
    /// The value of the `auts` parameter (RFC 3310 §3.4).
    pub fn encode(&self) -> String {
        STANDARD.encode(self.0)
    }

    pub fn decode(text: &str) -> Result<Self, ValueError> {
        Self::from_slice(&from_base64("AUTS", text)?)
    }
}

/// Padding is optional, as some peers leave it out.
fn from_base64(name: &'static str, text: &str) -> Result<Vec<u8>, ValueError> {
    STANDARD_NO_PAD.decode(text.trim_end_matches('=')).map_err(|_| ValueError::NotBase64 { name })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
    fn the_test_sets_of_ts_35_208_give_every_published_value() {
        let file = std::fs::read_to_string(concat!(env!("SHARED_DATA"), "/milenage_ts35208.csv")).unwrap();
        assert_eq!(file.lines().skip(1).count(), 20);
        for line in file.lines().skip(1) {
            let columns: [&str; 14] = line.split(',').collect::<Vec<_>>().try_into().unwrap();
            let [set, k, rand, sqn, amf, op, opc, f1, f1star, f2, f5, f3, f4, f5star] = columns;
            let (k, rand): (K, _) = (k.parse().unwrap(), Rand(from_hex("RAND", rand).unwrap()));
            let (sqn, amf): (Sqn, Amf) = (sqn.parse().unwrap(), amf.parse().unwrap());
            let concealed = |ak| hex::encode(xor(sqn.to_bytes(), from_hex("AK", ak).unwrap()));
            let keys = Keys { opc: Opc::derive(&k, &op.parse().unwrap()), k };
            assert_eq!(keys.opc.to_hex(), opc, "set {set}");

            let vector = keys.vector(sqn, amf, rand);
            assert_eq!(hex::encode(vector.autn.0), format!("{}{amf}{f1}", concealed(f5)), "set {set}");
            assert_eq!([vector.xres.to_hex(), vector.ck.to_hex(), vector.ik.to_hex()], [f2, f3, f4], "set {set}");

            // The published f1* is over the set's AMF, while AUTS uses zeros.
            let mac_s = |amf: [u8; 2]| hex::encode(keys.milenage().f1star(&rand.0, &sqn.to_bytes(), &amf));
            assert_eq!(mac_s(amf.0), f1star, "set {set}");
            assert_eq!(hex::encode(keys.auts(&rand, sqn).0), concealed(f5star) + &mac_s([0, 0]), "set {set}");
        }
    }

    #[test]
    fn a_nonce_is_rand_then_autn_and_may_carry_more() {
        let nonce = AkaNonce { rand: Rand([0; 16]), autn: Autn([0xff; 16]) };
        assert_eq!(nonce.encode(), "AAAAAAAAAAAAAAAAAAAAAP////////////////////8=");
        assert_eq!(AkaNonce::decode(&nonce.encode()), Ok(nonce));
        assert_eq!(AkaNonce::decode("AAAAAAAAAAAAAAAAAAAAAP////////////////////8BAgME"), Ok(nonce));
    }

    #[test]
    fn malformed_tokens_are_named() {
        let short = AkaNonce::decode("AAAA").unwrap_err();
        assert_eq!(short.to_string(), "an AKA nonce must be at least 32 bytes, not 3");
        assert_eq!(Auts::decode("AAAA").unwrap_err().to_string(), "AUTS must be 14 bytes, not 3");
        assert_eq!(Auts::decode("?").unwrap_err().to_string(), "AUTS must be base64");
    }

    #[test]
    fn auts_is_bound_to_the_keys_and_the_challenge() {
        let keys = Keys { k: K([1; 16]), opc: Opc([2; 16]) };
        let (rand, sqn) = (Rand([3; 16]), Sqn::new(0x1234).unwrap());
        let auts = keys.auts(&rand, sqn);
        assert_eq!(keys.verify_auts(&rand, &auts), Ok(sqn));
        assert_eq!(keys.verify_auts(&Rand([4; 16]), &auts), Err(InvalidAuts));
        for byte in 0..14 {
            let mut damaged = auts;
            damaged.0[byte] ^= 1;
            assert_eq!(keys.verify_auts(&rand, &damaged), Err(InvalidAuts));
        }
    }
}
