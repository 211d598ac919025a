//! The phone's temporary, established and old sets of security associations, and when each ends
//! (TS 24.229 §5.1.1.5.1, TS 33.203 §7.4.1a).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ims_auth::{Ck, Ik};
use ims_ipsec::{Associations, Mode, SaEndpoint, SharedSpi, Suite};

/// The lifetime of a temporary SA set (TS 24.229 §7.8).
pub const REG_AWAIT_AUTH: Duration = Duration::from_secs(240);
/// How long a set outlives its registration.
const MARGIN: Duration = Duration::from_secs(30);
/// The most old SA sets. A challenged deregistration leaves two, and the last NOTIFY may come over either.
const MAX_OLD: usize = 2;

/// Which set of security associations protects a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protection {
    /// No security association. TLS counts as this too.
    Unprotected,
    Temporary,
    Established,
    Old,
}

/// All that two pairs of security associations are made from.
#[derive(Clone, Debug)]
pub struct Agreement {
    pub suite: Suite,
    pub mode: Mode,
    pub local: SaEndpoint,
    pub peer: SaEndpoint,
    pub ck: Ck,
    pub ik: Ik,
    /// In tunnel mode, the phone's address as the P-CSCF sees it.
    pub address: Option<IpAddr>,
}

impl Agreement {
    pub fn associations(&self) -> Result<Associations, SharedSpi> {
        Associations::new(self.suite, &self.ck, &self.ik, self.local, self.peer)
    }
}

/// Identifies an SA set. Its SPIs do not, since a second challenge to one Security-Client reuses them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SaSetId(u64);

#[derive(Debug)]
pub(crate) struct SaSet {
    pub id: SaSetId,
    pub protection: Protection,
    pub agreement: Agreement,
    /// The Security-Server that it came from, as the P-CSCF wrote it.
    pub verify: String,
    ends: Instant,
    /// By then every transaction that has used it is over.
    busy_until: Instant,
}

#[derive(Debug)]
pub(crate) struct SaSets {
    /// Oldest first.
    sets: Vec<SaSet>,
    made: u64,
    now: Instant,
    /// 64 × T1.
    transaction: Duration,
}

impl SaSets {
    pub fn new(now: Instant, transaction: Duration) -> Self {
        Self { sets: Vec::new(), made: 0, now, transaction }
    }

    pub fn advance(&mut self, now: Instant) {
        self.now = now;
        self.sets.retain(|set| set.ends > now);
    }

    pub fn next_end(&self) -> Option<Instant> {
        self.sets.iter().map(|set| set.ends).min()
    }

    pub fn iter(&self) -> impl Iterator<Item = &SaSet> {
        self.sets.iter()
    }

    /// If there are two old SA sets, returns the later one.
    pub fn get(&self, protection: Protection) -> Option<&SaSet> {
        self.sets.iter().rfind(|set| set.protection == protection)
    }

    pub fn get_mut(&mut self, protection: Protection) -> Option<&mut SaSet> {
        self.sets.iter_mut().rfind(|set| set.protection == protection)
    }

    pub fn add_temporary(&mut self, agreement: Agreement, verify: String) {
        self.drop_temporary();
        self.made += 1;
        let ends = self.now + REG_AWAIT_AUTH.max(2 * self.transaction);
        self.sets.reserve_exact(1);
        self.sets.push(SaSet {
            id: SaSetId(self.made),
            protection: Protection::Temporary,
            agreement,
            verify,
            ends,
            busy_until: self.now,
        });
    }

    pub fn drop_temporary(&mut self) {
        self.sets.retain(|set| set.protection != Protection::Temporary);
    }

    /// A 200 has granted `seconds`. The temporary set, if there is one, takes the place of the established one.
    pub fn registered(&mut self, seconds: u32) {
        let earlier = self.get(Protection::Established).map_or(self.now, |set| set.ends);
        let ends = earlier.max(self.now + Duration::from_secs(seconds.into()) + MARGIN);
        if self.get(Protection::Temporary).is_some() {
            self.demote();
        }
        for set in self.sets.iter_mut().filter(|set| set.protection != Protection::Old) {
            (set.protection, set.ends) = (Protection::Established, ends);
        }
    }

    /// The registration has ended. Its SA sets stay for one more transaction time, to receive the last NOTIFY.
    pub fn retire(&mut self) {
        self.demote();
        let last = self.now + self.transaction;
        for set in self.sets.iter_mut().filter(|set| set.protection == Protection::Old) {
            set.ends = set.ends.min(last);
        }
    }

    /// A transaction has begun on a set.
    pub fn on_transaction(&mut self, id: SaSetId) {
        if let Some(set) = self.sets.iter_mut().find(|set| set.id == id) {
            set.busy_until = self.now + self.transaction;
        }
    }

    /// A message has come over an SA set. If that is the established one, the P-CSCF has stopped using the old ones.
    pub fn on_received(&mut self, id: SaSetId) {
        if self.get(Protection::Established).is_some_and(|set| set.id == id) {
            for set in self.sets.iter_mut().filter(|set| set.protection == Protection::Old) {
                set.ends = set.ends.min(set.busy_until);
            }
            self.advance(self.now);
        }
    }

    fn demote(&mut self) {
        if let Some(set) = self.get_mut(Protection::Established) {
            set.protection = Protection::Old;
        }
        if self.sets.iter().filter(|set| set.protection == Protection::Old).count() > MAX_OLD {
            self.sets.remove(0);
        }
    }
}
