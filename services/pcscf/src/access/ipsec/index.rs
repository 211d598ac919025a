//! The SA sets of every protected phone in memory, indexed by owner, channel, port and expiry.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use ims_runtime::UnixTime;
use ims_sip::Channel;

use crate::phone::SaOwner;
use crate::stored::{SaSets, SaStage};

#[derive(Default)]
pub struct SaIndex {
    phones: HashMap<SaOwner, SaSets>,
    by_channel: HashMap<Channel, SaOwner>,
    /// The phone that last authenticated with this address and protected server port. Phones behind NAT are left out.
    by_port: HashMap<(IpAddr, u32), SaOwner>,
    /// The owner of each user's temporary set.
    challenged: HashMap<u64, SaOwner>,
    by_expiry: BTreeSet<(UnixTime, SaOwner)>,
}

impl SaIndex {
    pub fn len(&self) -> usize {
        self.phones.len()
    }

    pub fn get(&self, owner: SaOwner) -> Option<&SaSets> {
        self.phones.get(&owner)
    }

    pub fn owners(&self) -> impl Iterator<Item = SaOwner> {
        self.phones.keys().copied()
    }

    pub fn owner_of(&self, channel: Channel) -> Option<SaOwner> {
        self.by_channel.get(&channel).copied()
    }

    pub fn challenged(&self, user: u64) -> Option<SaOwner> {
        self.challenged.get(&user).copied()
    }

    /// For a change that touches no stage, port or lifetime.
    pub fn get_mut(&mut self, owner: SaOwner) -> Option<&mut SaSets> {
        self.phones.get_mut(&owner)
    }

    pub fn take(&mut self, owner: SaOwner) -> Option<SaSets> {
        let sets = self.phones.remove(&owner)?;
        for set in &sets.sets {
            self.by_channel.remove(&set.channel());
        }
        for port in ports(owner, &sets) {
            if self.by_port.get(&port) == Some(&owner) {
                self.by_port.remove(&port);
            }
        }
        if self.challenged(owner.user) == Some(owner) {
            self.challenged.remove(&owner.user);
        }
        self.by_expiry.remove(&(sets.next_expiry().unwrap_or_default(), owner));
        Some(sets)
    }

    /// Returns the other users who had these ports. Their address has been given to this phone.
    pub fn put(&mut self, owner: SaOwner, mut sets: SaSets) -> Vec<SaOwner> {
        let Some(expiry) = sets.next_expiry() else { return Vec::new() };
        self.by_expiry.insert((expiry, owner));
        self.challenged.extend(sets.at(SaStage::Temporary).map(|_| (owner.user, owner)));
        self.by_channel.extend(sets.sets.iter().map(|set| (set.channel(), owner)));
        let displaced = ports(owner, &sets).filter_map(|port| self.by_port.insert(port, owner));
        let displaced = displaced.filter(|other| other.user != owner.user).collect();
        sets.sets.shrink_to_fit();
        self.phones.insert(owner, sets);
        displaced
    }

    /// A phone that has an expired set.
    pub fn due(&self, now: UnixTime) -> Option<SaOwner> {
        self.by_expiry.first().filter(|(at, _)| *at <= now).map(|(_, owner)| *owner)
    }
}

fn ports(owner: SaOwner, sets: &SaSets) -> impl Iterator<Item = (IpAddr, u32)> {
    let proven =
        sets.sets.iter().filter(|set| matches!(set.stage(), SaStage::New | SaStage::InUse) && !set.is_encapsulated);
    proven.map(move |set| (owner.ip, set.peer().port_s))
}
