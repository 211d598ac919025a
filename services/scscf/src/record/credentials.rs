//! The secrets in a user's record: the open challenge, and what Digest keeps between requests.

use ims_cx::DigestVector;
use ims_runtime::UnixTime;

use super::{Challenge, Passwords};

impl Challenge {
    pub fn expiry(&self) -> UnixTime {
        UnixTime::from_millis(self.expires_at)
    }
}

impl Passwords {
    pub fn only(newest: &DigestVector) -> Self {
        Self { newest: newest.clone(), old: None, old_expires_at: 0 }
    }

    /// Stores a password from a PPR or MAA. At most two are kept: a new one replaces the one that was never used, and
    /// repeated changes do not prolong the life of the old one.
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

    /// Drops the old password if it has expired, or else returns when it will.
    pub(super) fn forget_old(&mut self, now: UnixTime) -> Option<UnixTime> {
        self.old.take_if(|_| self.old_expires_at <= now.as_millis());
        self.old.as_ref().map(|_| UnixTime::from_millis(self.old_expires_at))
    }
}
