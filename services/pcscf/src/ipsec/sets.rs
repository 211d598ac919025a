//! One phone's sets, their lifetimes and the hand-over between them (TS 24.229 §5.2.2.2, TS 33.203 §7.4.2a).
//!
//! There is no I/O here.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ims_runtime::UnixTime;
use ims_sip::Channel;
use ims_store::{Change, Record};

use super::set::{Set, Stage};
use crate::flow::digest;
pub use crate::stored::Sets;

/// In use, new, temporary, and one that is closing. Each needs a client port of its own.
pub const MAX_SETS: usize = 4;
/// The reg-await-auth timer, which is the life of a temporary set.
pub const AWAIT_AUTH: Duration = Duration::from_secs(240);
/// 64*T1, in which every transaction ends.
const CLOSING: Duration = Duration::from_secs(32);
/// How long a set outlives its registration.
const MARGIN: Duration = Duration::from_secs(30);

/// Names a phone's sets. Those of an emergency registration are apart from the others (§5.2.10.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Holder {
    pub ip: IpAddr,
    /// A digest of the private identity.
    pub user: u64,
    pub is_emergency: bool,
}

impl Holder {
    /// Reads what `Display` wrote.
    pub fn parse(key: &str) -> Option<Self> {
        let mut parts = key.strip_prefix("ipsec/")?.split('/');
        let (ip, user) = (parts.next()?.parse().ok()?, u64::from_str_radix(parts.next()?, 16).ok()?);
        Some(Self { ip, user, is_emergency: parts.next().is_some() })
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ipsec/{}/{:016x}{}", self.ip, self.user, if self.is_emergency { "/sos" } else { "" })
    }
}

impl Record for Sets {
    const KIND: &'static str = "esp";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

impl Sets {
    pub fn holder(&self) -> Option<Holder> {
        Some(Holder { ip: self.ip.parse().ok()?, user: digest(&self.impi), is_emergency: self.is_emergency })
    }

    pub fn get(&self, channel: Channel) -> Option<&Set> {
        self.sets.iter().find(|set| set.channel() == channel)
    }

    pub fn get_mut(&mut self, channel: Channel) -> Option<&mut Set> {
        self.sets.iter_mut().find(|set| set.channel() == channel)
    }

    pub fn at(&self, stage: Stage) -> Option<&Set> {
        self.sets.iter().rfind(|set| set.stage() == stage)
    }

    /// The set for our requests. The new one takes over by itself when the other could not see a transaction out.
    pub fn for_sending(&self, now: UnixTime) -> Option<&Set> {
        let (in_use, new) = (self.at(Stage::InUse), self.at(Stage::New));
        in_use.filter(|set| set.expiry() >= now + CLOSING).or(new).or(in_use)
    }

    /// Before a challenge to a REGISTER that came `over` a set, or unprotected. The last challenge's set is deleted,
    /// unless it has to carry this one.
    pub fn make_room(&mut self, over: Option<Channel>, now: UnixTime) {
        let carries = |set: &Set| Some(set.channel()) == over;
        self.sets.retain(|set| !matches!(set.stage(), Stage::Temporary | Stage::Failed) || carries(set));
        over.into_iter().for_each(|channel| self.fail(channel, now));
        while self.sets.len() >= MAX_SETS {
            let spare = self.sets.iter().position(|set| set.stage() == Stage::Old && !carries(set));
            self.sets.remove(spare.unwrap_or_default());
        }
    }

    /// A 200 to a REGISTER that came `over` a set. The phone is registered `until` then, or not at all.
    pub fn accept(&mut self, over: Channel, until: Option<UnixTime>, now: UnixTime) {
        if let Some(terms) = self.get_mut(over).filter(|set| set.stage() == Stage::Temporary).map(|it| it.terms.take())
        {
            let is_initial = terms.is_none_or(|terms| terms.is_initial);
            let earlier = self.sets.iter().filter(|set| set.channel() != over).map(|set| set.expires_at).max();
            self.sets.retain(|set| set.channel() == over || (!is_initial && set.stage() == Stage::InUse));
            let stage = if self.sets.len() == 1 { Stage::InUse } else { Stage::New };
            if let Some(set) = self.get_mut(over) {
                set.set_stage(stage);
                set.expires_at = earlier.unwrap_or_default().max((now + CLOSING).as_millis());
            }
        }
        let Some(until) = until else { return self.close(&self.established(), now) };
        // A refresh on a set that has been replaced is the phone's own race, and the set in use must cover it.
        let is_current = |set: &Set| set.channel() == over && matches!(set.stage(), Stage::New | Stage::InUse);
        let current = self.sets.iter().position(is_current);
        let current = current.or_else(|| self.sets.iter().rposition(|set| set.stage() == Stage::InUse));
        if let Some(set) = current.and_then(|at| self.sets.get_mut(at)) {
            set.expires_at = set.expires_at.max((until + MARGIN).as_millis());
        }
    }

    /// A request came over the new set, so the phone has changed to it.
    pub fn take_into_use(&mut self, channel: Channel, now: UnixTime) {
        if self.get(channel).is_some_and(|set| set.stage() == Stage::New) {
            for set in &mut self.sets {
                match set.stage() {
                    Stage::InUse => set.close_as(Stage::Old, now),
                    Stage::New => set.set_stage(Stage::InUse),
                    Stage::Temporary | Stage::Old | Stage::Failed => {}
                }
            }
        }
    }

    /// The attempt on a temporary set has ended, and the refusal has still to get through it.
    pub fn fail(&mut self, channel: Channel, now: UnixTime) {
        if let Some(set) = self.get_mut(channel).filter(|set| set.stage() == Stage::Temporary) {
            set.close_as(Stage::Failed, now);
        }
    }

    /// The phone refused the challenge with this nonce, so it never made the set.
    pub fn abandon(&mut self, nonce: &str) {
        if self.made_by(nonce).is_some() {
            self.drop_temporary();
        }
    }

    /// The last registration has ended. Its 200 and its last NOTIFY have yet to get through (§5.2.5).
    pub fn close(&mut self, channels: &[Channel], now: UnixTime) {
        let ending = self.sets.iter_mut().filter(|set| channels.contains(&set.channel()));
        ending.for_each(|set| set.close_as(set.stage(), now));
    }

    /// The network has made the last registration end at `until`.
    pub fn shorten(&mut self, channels: &[Channel], until: UnixTime) {
        let ending = self.sets.iter_mut().filter(|set| channels.contains(&set.channel()));
        ending.for_each(|set| set.expires_at = set.expiry().min(until + MARGIN).as_millis());
    }

    pub fn established(&self) -> Vec<Channel> {
        self.sets.iter().filter(|set| set.stage() != Stage::Temporary).map(Set::channel).collect()
    }

    /// The temporary set of the challenge with this nonce.
    pub fn made_by(&self, nonce: &str) -> Option<&Set> {
        self.at(Stage::Temporary).filter(|set| set.terms.as_ref().is_some_and(|terms| terms.nonce == nonce))
    }

    pub fn drop_temporary(&mut self) {
        self.sets.retain(|set| set.stage() != Stage::Temporary);
    }

    pub fn expire(&mut self, now: UnixTime) {
        self.sets.retain(|set| set.expiry() > now);
    }

    pub fn next_expiry(&self) -> Option<UnixTime> {
        self.sets.iter().map(Set::expiry).min()
    }

    pub fn into_change(self, now: UnixTime) -> Change<Self> {
        match self.sets.iter().map(Set::expiry).max() {
            Some(last) => Change::put(self).ttl(last.since(now)),
            None => Change::delete(),
        }
    }
}

impl Set {
    fn close_as(&mut self, stage: Stage, now: UnixTime) {
        self.set_stage(stage);
        self.expires_at = self.expires_at.min((now + CLOSING).as_millis());
    }
}
