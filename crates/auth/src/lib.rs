//! The arithmetic of IMS AKA (TS 33.102, TS 33.203, RFC 3310) and SIP Digest (RFC 7616).
//!
//! Nothing here does I/O, reads SIP or draws random numbers. [`Keys`] is the network's side of AKA and [`Usim`] the
//! card's. Both AKA and SIP Digest compute their response as a [`Digest`] over an [`Ha1`].

mod aka;
mod digest;
mod error;
mod secret;
mod sqn;
mod usim;

pub use aka::{AkaNonce, Amf, Autn, Auts, InvalidAuts, Keys, Rand, Vector};
pub use digest::{Algorithm, Digest, HexDigest, Qop, UnknownAlgorithm};
pub use error::ValueError;
pub use secret::{Ck, Ha1, Ik, K, Op, Opc, Res};
pub use sqn::{Ind, Sqn, SqnExhausted};
pub use usim::{Accepted, Rejection, Usim};
