//! The phone's temporary, established and old sets of security associations, and when each ends
//! (TS 24.229 §5.1.1.5.1, TS 33.203 §7.4.1a).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ims_auth::{Ck, Ik};
use ims_ipsec::{Associations, Endpoint, Mode, SharedSpi, Suite};

/// The life of a temporary set (TS 24.229 §7.8).
pub const REG_AWAIT_AUTH: Duration = Duration::from_secs(240);
/// How long a set outlives its registration.
const MARGIN: Duration = Duration::from_secs(30);
/// A challenged deregistration leaves two, and the last NOTIFY may come over either.
const MAX_OLD: usize = 2;

/// What a message travels over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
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
    pub local: Endpoint,
    pub peer: Endpoint,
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

/// Tells sets apart. Their SPIs do not, since a second challenge to one Security-Client reuses them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SetId(u64);

#[derive(Debug)]
pub(crate) struct Set {
    pub id: SetId,
    pub way: Way,
    pub agreement: Agreement,
    /// The Security-Server that it came from, as the P-CSCF wrote it.
    pub verify: String,
    ends: Instant,
    /// By then every transaction that has used it is over.
    busy_until: Instant,
}

#[derive(Debug)]
pub(crate) struct Sets {
    /// Oldest first.
    sets: Vec<Set>,
    made: u64,
    now: Instant,
    /// 64 × T1.
    transaction: Duration,
}

impl Sets {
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

    pub fn iter(&self) -> impl Iterator<Item = &Set> {
        self.sets.iter()
    }

    /// Of two old sets, the later.
    pub fn get(&self, way: Way) -> Option<&Set> {
        self.sets.iter().rfind(|set| set.way == way)
    }

    pub fn get_mut(&mut self, way: Way) -> Option<&mut Set> {
        self.sets.iter_mut().rfind(|set| set.way == way)
    }

    pub fn add_temporary(&mut self, agreement: Agreement, verify: String) {
        self.drop_temporary();
        self.made += 1;
        let ends = self.now + REG_AWAIT_AUTH.max(2 * self.transaction);
        self.sets.reserve_exact(1);
        self.sets.push(Set {
            id: SetId(self.made),
            way: Way::Temporary,
            agreement,
            verify,
            ends,
            busy_until: self.now,
        });
    }

    pub fn drop_temporary(&mut self) {
        self.sets.retain(|set| set.way != Way::Temporary);
    }

    /// A 200 has granted `seconds`. The temporary set, if there is one, takes the place of the established one.
    pub fn registered(&mut self, seconds: u32) {
        let earlier = self.get(Way::Established).map_or(self.now, |set| set.ends);
        let ends = earlier.max(self.now + Duration::from_secs(seconds.into()) + MARGIN);
        if self.get(Way::Temporary).is_some() {
            self.demote();
        }
        for set in self.sets.iter_mut().filter(|set| set.way != Way::Old) {
            (set.way, set.ends) = (Way::Established, ends);
        }
    }

    /// The registration is over. What protected it stays for one more transaction, which is the last NOTIFY.
    pub fn retire(&mut self) {
        self.demote();
        let last = self.now + self.transaction;
        self.sets.iter_mut().filter(|set| set.way == Way::Old).for_each(|set| set.ends = set.ends.min(last));
    }

    /// A transaction has begun on a set.
    pub fn used(&mut self, id: SetId) {
        if let Some(set) = self.sets.iter_mut().find(|set| set.id == id) {
            set.busy_until = self.now + self.transaction;
        }
    }

    /// A message has come over a set. On the established one it shows that the P-CSCF has left the old ones.
    pub fn heard(&mut self, id: SetId) {
        if self.get(Way::Established).is_some_and(|set| set.id == id) {
            for set in self.sets.iter_mut().filter(|set| set.way == Way::Old) {
                set.ends = set.ends.min(set.busy_until);
            }
            self.advance(self.now);
        }
    }

    fn demote(&mut self) {
        if let Some(set) = self.get_mut(Way::Established) {
            set.way = Way::Old;
        }
        if self.sets.iter().filter(|set| set.way == Way::Old).count() > MAX_OLD {
            self.sets.remove(0);
        }
    }
}
