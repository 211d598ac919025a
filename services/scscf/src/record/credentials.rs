//! The secrets in a user's record: the open challenge, and what Digest keeps between requests.

use ims_cx::{AkaVector, DigestVector};
use ims_runtime::UnixTime;

#[derive(Clone, PartialEq, prost::Message)]
pub struct Challenge {
    #[prost(string, tag = "1")]
    pub impu: String,
    #[prost(string, tag = "2")]
    pub call_id: String,
    #[prost(string, tag = "3")]
    pub nonce: String,
    #[prost(uint64, tag = "4")]
    pub expires_at: u64,
    /// How many challenges in a row before this one were answered with AUTS.
    #[prost(uint32, tag = "5")]
    pub resynchronisations: u32,
    #[prost(bool, tag = "6")]
    pub stale: bool,
    #[prost(oneof = "Vector", tags = "7, 8")]
    pub vector: Option<Vector>,
    /// How many open challenges in a row this one has replaced.
    #[prost(uint32, tag = "9")]
    pub replaced: u32,
    /// The P-CSCF was agreeing on IPsec with the phone, so an AKA answer must come inside it.
    #[prost(bool, tag = "10")]
    pub is_for_ipsec: bool,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Vector {
    #[prost(message, tag = "7")]
    Aka(AkaVector),
    #[prost(message, tag = "8")]
    Digest(DigestVector),
}

/// The last successful Digest authentication (TS 33.203 §N.2.3).
#[derive(Clone, PartialEq, prost::Message)]
pub struct DigestSession {
    #[prost(message, required, tag = "1")]
    pub passwords: Passwords,
    #[prost(string, tag = "2")]
    pub nonce: String,
    /// 0 for a `nextnonce` that has not been used.
    #[prost(uint32, tag = "3")]
    pub nonce_count: u32,
    #[prost(uint64, tag = "4")]
    pub nonce_expires_at: u64,
}

/// The one or two H(A1) of TS 33.203 §N.2.5.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Passwords {
    #[prost(message, required, tag = "1")]
    pub newest: DigestVector,
    /// The one in use before a change, until the newest has been used.
    #[prost(message, optional, tag = "2")]
    pub old: Option<DigestVector>,
    #[prost(uint64, tag = "3")]
    pub old_expires_at: u64,
}

impl Passwords {
    pub fn only(newest: &DigestVector) -> Self {
        Self { newest: newest.clone(), old: None, old_expires_at: 0 }
    }

    /// Takes in what the HSS has pushed or answered. Of three, the one that was never used goes, and repeated changes
    /// do not prolong the life of the old one.
    pub fn learn(&mut self, vector: &DigestVector, old_until: UnixTime) {
        if self.old.as_ref() == Some(vector) {
            *self = Self::only(vector);
        } else if self.newest != *vector {
            let replaced = std::mem::replace(&mut self.newest, vector.clone());
            if self.old.is_none() {
                (self.old, self.old_expires_at) = (Some(replaced), old_until.as_millis());
            }
        }
    }

    pub fn usable_old(&self, now: UnixTime) -> Option<&DigestVector> {
        self.old.as_ref().filter(|_| self.old_expires_at > now.as_millis())
    }

    /// Drops the old one if its time has come, or else says when that will be.
    pub(super) fn forget_old(&mut self, now: UnixTime) -> Option<u64> {
        self.old.take_if(|_| self.old_expires_at <= now.as_millis());
        self.old.as_ref().map(|_| self.old_expires_at)
    }
}
