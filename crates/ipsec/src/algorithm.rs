//! The algorithms of TS 33.203 Annex H, their names, and which go together.

use std::fmt;
use std::str::FromStr;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum AlgorithmError {
    #[error("the integrity algorithm is none of hmac-sha-1-96, hmac-md5-96, aes-gmac and null")]
    UnknownIntegrity,
    #[error("the encryption algorithm is none of aes-cbc, des-ede3-cbc, aes-gcm and null")]
    UnknownEncryption,
    #[error("alg={0} cannot go with ealg={1}: aes-gmac takes ealg=null, and alg=null and aes-gcm take each other")]
    IllegalPair(Integrity, Encryption),
    #[error("a pair of algorithms is written alg/ealg, as in hmac-sha-1-96/aes-cbc")]
    NotAPair,
    #[error("no pair of algorithms is allowed")]
    NoneAllowed,
}

macro_rules! named {
    ($(#[$doc:meta])* $type:ident, $unknown:ident, { $($variant:ident = $name:literal),+ }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum $type {
            $($variant),+
        }

        impl $type {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),+
                }
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.name())
            }
        }

        impl FromStr for $type {
            type Err = AlgorithmError;

            fn from_str(text: &str) -> Result<Self, AlgorithmError> {
                let known = Self::ALL.iter().find(|algorithm| algorithm.name().eq_ignore_ascii_case(text));
                known.copied().ok_or(AlgorithmError::$unknown)
            }
        }
    };
}

named! {
    /// The `alg` parameter. Later releases dropped hmac-md5-96, but some handsets offer nothing else.
    Integrity, UnknownIntegrity,
    { HmacSha1 = "hmac-sha-1-96", HmacMd5 = "hmac-md5-96", AesGmac = "aes-gmac", Null = "null" }
}

named! {
    /// The `ealg` parameter.
    Encryption, UnknownEncryption,
    { AesCbc = "aes-cbc", DesEde3Cbc = "des-ede3-cbc", AesGcm = "aes-gcm", Null = "null" }
}

/// A legal pair of algorithms. Every one protects integrity.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Suite {
    integrity: Integrity,
    encryption: Encryption,
}

impl Suite {
    /// Every legal pair: those that encrypt first, and among equals the newer algorithm first.
    pub const ALL: [Self; 8] = [
        Self { integrity: Integrity::Null, encryption: Encryption::AesGcm },
        Self { integrity: Integrity::HmacSha1, encryption: Encryption::AesCbc },
        Self { integrity: Integrity::HmacMd5, encryption: Encryption::AesCbc },
        Self { integrity: Integrity::HmacSha1, encryption: Encryption::DesEde3Cbc },
        Self { integrity: Integrity::HmacMd5, encryption: Encryption::DesEde3Cbc },
        Self { integrity: Integrity::AesGmac, encryption: Encryption::Null },
        Self { integrity: Integrity::HmacSha1, encryption: Encryption::Null },
        Self { integrity: Integrity::HmacMd5, encryption: Encryption::Null },
    ];

    /// GCM (RFC 4106) and GMAC (RFC 4543) each use the packet's IV and ICV, so both pair only with `null`.
    pub fn new(integrity: Integrity, encryption: Encryption) -> Result<Self, AlgorithmError> {
        let suite = Self { integrity, encryption };
        if Self::ALL.contains(&suite) { Ok(suite) } else { Err(AlgorithmError::IllegalPair(integrity, encryption)) }
    }

    pub fn integrity(self) -> Integrity {
        self.integrity
    }

    pub fn encryption(self) -> Encryption {
        self.encryption
    }
}

impl fmt::Display for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.integrity, self.encryption)
    }
}

/// `alg/ealg`, as [`Display`](fmt::Display) writes it.
impl FromStr for Suite {
    type Err = AlgorithmError;

    fn from_str(text: &str) -> Result<Self, AlgorithmError> {
        let (integrity, encryption) = text.split_once('/').ok_or(AlgorithmError::NotAPair)?;
        Self::new(integrity.trim().parse()?, encryption.trim().parse()?)
    }
}
