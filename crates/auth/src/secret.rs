//! Keys and other secrets. `Debug` prints only their name, and they compare in constant time.

use std::fmt;
use std::str::FromStr;

use subtle::ConstantTimeEq;

use crate::error::{ValueError, check_hex, from_hex};

macro_rules! secret {
    ($type:ident, $name:literal) => {
        impl $type {
            /// Reads hex digits in either case.
            pub fn from_hex(text: &str) -> Result<Self, ValueError> {
                text.parse()
            }

            /// The secret itself in lower-case hex, for the few places that must carry it.
            pub fn to_hex(&self) -> String {
                hex::encode(self.as_bytes())
            }
        }

        impl fmt::Debug for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(concat!($name, "(redacted)"))
            }
        }

        impl PartialEq for $type {
            fn eq(&self, other: &Self) -> bool {
                self.as_bytes().ct_eq(other.as_bytes()).into()
            }
        }

        impl Eq for $type {}
    };
}

/// A secret of 128 bits.
macro_rules! key {
    ($(#[$doc:meta])* $type:ident, $name:literal) => {
        $(#[$doc])*
        #[derive(Clone)]
        pub struct $type(pub(crate) [u8; 16]);

        secret!($type, $name);

        impl $type {
            pub fn from_slice(bytes: &[u8]) -> Result<Self, ValueError> {
                let wrong_length = ValueError::Length { name: $name, expected: "16", found: bytes.len() };
                bytes.try_into().map(Self).map_err(|_| wrong_length)
            }

            pub fn as_bytes(&self) -> &[u8] {
                &self.0
            }
        }

        impl From<[u8; 16]> for $type {
            fn from(bytes: [u8; 16]) -> Self {
                Self(bytes)
            }
        }

        impl FromStr for $type {
            type Err = ValueError;

            fn from_str(text: &str) -> Result<Self, ValueError> {
                from_hex($name, text).map(Self)
            }
        }
    };
}

/// A secret of one of several lengths, held without an allocation.
macro_rules! sized_secret {
    ($(#[$doc:meta])* $type:ident, $name:literal, $lengths:pat, $expected:literal, $capacity:literal) => {
        $(#[$doc])*
        #[derive(Clone)]
        pub struct $type {
            bytes: [u8; $capacity],
            len: usize,
        }

        secret!($type, $name);

        impl $type {
            pub fn from_slice(source: &[u8]) -> Result<Self, ValueError> {
                let len = source.len();
                if !matches!(len, $lengths) {
                    return Err(ValueError::Length { name: $name, expected: $expected, found: len });
                }
                let mut bytes = [0; $capacity];
                bytes[..len].copy_from_slice(source);
                Ok(Self { bytes, len })
            }

            pub fn as_bytes(&self) -> &[u8] {
                &self.bytes[..self.len]
            }
        }

        impl FromStr for $type {
            type Err = ValueError;

            fn from_str(text: &str) -> Result<Self, ValueError> {
                check_hex($name, text)?;
                Self::from_slice(&hex::decode(text).map_err(|_| ValueError::NotHex { name: $name })?)
            }
        }
    };
}

key! {
    /// The subscriber key, shared by the card and the HSS.
    K, "K"
}
key! {
    /// The operator's Milenage constant, common to a batch of cards.
    Op, "OP"
}
key! {
    /// OP bound to one subscriber's K (TS 35.206 §4.1).
    Opc, "OPc"
}
key! {
    /// The cipher key agreed by one run of AKA.
    Ck, "CK"
}
key! {
    /// The integrity key agreed by one run of AKA.
    Ik, "IK"
}
sized_secret! {
    /// The card's answer to a challenge, or the XRES that the network expects: 32 to 128 bits (TS 33.102 §6.3.7).
    /// It is bytes, not text, and any of them may be zero.
    Res, "RES", 4..=16, "4 to 16", 16
}
sized_secret! {
    /// The hash of user name, realm and password. Whoever has it can authenticate as the user.
    Ha1, "H(A1)", 16 | 32, "16 or 32", 32
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEX: &str = "000102030405060708090a0b0c0d0e0f";

    #[test]
    fn secrets_print_only_their_names() {
        let keys = (K::from([7; 16]), Op::from([7; 16]), Opc::from([7; 16]), Ck::from([7; 16]), Ik::from([7; 16]));
        assert_eq!(format!("{keys:?}"), "(K(redacted), OP(redacted), OPc(redacted), CK(redacted), IK(redacted))");
        let derived = (Res::from_hex(HEX).unwrap(), Ha1::from_hex(HEX).unwrap());
        assert_eq!(format!("{derived:?}"), "(RES(redacted), H(A1)(redacted))");
    }

    #[test]
    fn hex_is_read_in_either_case() {
        assert_eq!(K::from_hex(&HEX.to_uppercase()).unwrap().to_hex(), HEX);
    }

    #[test]
    fn errors_name_the_field_and_not_the_value() {
        assert_eq!(K::from_hex(&HEX[2..]).unwrap_err().to_string(), "K must be 32 hex digits, not 30");
        assert_eq!(Opc::from_hex("sécret").unwrap_err().to_string(), "OPc must be hexadecimal");
        assert_eq!(Res::from_slice(&[1; 3]).unwrap_err().to_string(), "RES must be 4 to 16 bytes, not 3");
        assert_eq!(Ha1::from_slice(&[1; 40]).unwrap_err().to_string(), "H(A1) must be 16 or 32 bytes, not 40");
    }

    #[test]
    fn trailing_zeros_make_a_different_res() {
        assert_ne!(Res::from_slice(&[1, 2, 3, 4]).unwrap(), Res::from_slice(&[1, 2, 3, 4, 0]).unwrap());
    }
}
