//! What can go wrong. No variant holds a key or a peer's text, so all of them are safe to log.

use crate::{Encryption, Integrity, Mode, SecurityList, Spi};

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

/// A sec-agree header that cannot be read at all.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ListError {
    #[error("the list is longer than {} bytes", SecurityList::MAX_BYTES)]
    TooLong,
    #[error("the list has more than {} mechanisms", SecurityList::MAX_MECHANISMS)]
    TooManyMechanisms,
    #[error("a mechanism has more than {} parameters", SecurityList::MAX_PARAMETERS)]
    TooManyParameters,
    #[error("the name of a mechanism is missing or is not a token")]
    MechanismName,
    #[error("the name of a parameter is missing or is not a token")]
    ParameterName,
    #[error("the value of a parameter is not a token, a host or a quoted string")]
    ParameterValue,
}

/// Why one well-formed mechanism is no [`Offer`](crate::Offer). The rest of its list may still be.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    #[error("the mechanism is not ipsec-3gpp")]
    OtherMechanism,
    #[error("{0} is missing")]
    Missing(&'static str),
    #[error("{0} is given twice")]
    Repeated(&'static str),
    #[error("{name} must be {expected}")]
    Value { name: &'static str, expected: &'static str },
    #[error(transparent)]
    Algorithm(#[from] AlgorithmError),
    #[error("spi-c and spi-s are the same")]
    SameSpi,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum NoAgreement {
    #[error("ipsec-3gpp is not offered")]
    NotOffered,
    #[error("no ipsec-3gpp offer can be used; in the first, {0}")]
    Unusable(Unusable),
    #[error("no offer has mod={0}")]
    Mode(Mode),
    #[error("no offered pair of algorithms is allowed")]
    Algorithms,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("SPI {0} is used twice: the four associations share their keys, so each needs its own")]
pub struct SharedSpi(pub Spi);

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a payload of {0} bytes makes an ESP packet longer than 65535 bytes")]
pub struct TooLarge(pub usize);

/// Why a packet was refused. Every variant after `Forged` means that the peer's keys did make the packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    /// A cut that leaves a possible length cannot be told from a forgery, and is `Forged`.
    #[error("the packet is too short, or ends inside a cipher block")]
    Truncated,
    #[error("the SPI is not one that this set receives on")]
    UnknownSpi,
    #[error("the ICV is wrong: the packet was altered, or made with other keys")]
    Forged,
    #[error("sequence number {0} was already received, or is older than the replay window")]
    Replayed(u32),
    #[error("the padding is longer than the packet, or does not count up from 1")]
    BadPadding,
}
