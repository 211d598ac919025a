//! Every protected phone of this P-CSCF in memory, and the ways to find one in constant time.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use ims_runtime::UnixTime;
use ims_sip::Channel;

use super::set::Stage;
use super::sets::{Holder, Sets};

#[derive(Default)]
pub struct Index {
    phones: HashMap<Holder, Sets>,
    by_channel: HashMap<Channel, Holder>,
    /// Who last authenticated with this address and protected server port, NAT aside.
    by_port: HashMap<(IpAddr, u32), Holder>,
    /// Who has a user's temporary set.
    challenged: HashMap<u64, Holder>,
    by_expiry: BTreeSet<(UnixTime, Holder)>,
}

impl Index {
    pub fn len(&self) -> usize {
        self.phones.len()
    }

    pub fn get(&self, holder: Holder) -> Option<&Sets> {
        self.phones.get(&holder)
    }

    pub fn holders(&self) -> impl Iterator<Item = Holder> {
        self.phones.keys().copied()
    }

    pub fn holder_of(&self, channel: Channel) -> Option<Holder> {
        self.by_channel.get(&channel).copied()
    }

    pub fn challenged(&self, user: u64) -> Option<Holder> {
        self.challenged.get(&user).copied()
    }

    /// For a change that touches no stage, port or lifetime.
    pub fn get_mut(&mut self, holder: Holder) -> Option<&mut Sets> {
        self.phones.get_mut(&holder)
    }

    pub fn take(&mut self, holder: Holder) -> Option<Sets> {
        let sets = self.phones.remove(&holder)?;
        for set in &sets.sets {
            self.by_channel.remove(&set.channel());
        }
        for port in ports(holder, &sets) {
            if self.by_port.get(&port) == Some(&holder) {
                self.by_port.remove(&port);
            }
        }
        if self.challenged(holder.user) == Some(holder) {
            self.challenged.remove(&holder.user);
        }
        self.by_expiry.remove(&(sets.next_expiry().unwrap_or_default(), holder));
        Some(sets)
    }

    /// Returns the other users who had these ports. Their address has been given to this phone.
    pub fn put(&mut self, holder: Holder, mut sets: Sets) -> Vec<Holder> {
        let Some(expiry) = sets.next_expiry() else { return Vec::new() };
        self.by_expiry.insert((expiry, holder));
        self.challenged.extend(sets.at(Stage::Temporary).map(|_| (holder.user, holder)));
        self.by_channel.extend(sets.sets.iter().map(|set| (set.channel(), holder)));
        let displaced = ports(holder, &sets).filter_map(|port| self.by_port.insert(port, holder));
        let displaced = displaced.filter(|other| other.user != holder.user).collect();
        sets.sets.shrink_to_fit();
        self.phones.insert(holder, sets);
        displaced
    }

    /// A phone that has a set whose time is up.
    pub fn due(&self, now: UnixTime) -> Option<Holder> {
        self.by_expiry.first().filter(|(at, _)| *at <= now).map(|(_, holder)| *holder)
    }
}

fn ports(holder: Holder, sets: &Sets) -> impl Iterator<Item = (IpAddr, u32)> {
    let proven =
        sets.sets.iter().filter(|set| matches!(set.stage(), Stage::New | Stage::InUse) && !set.is_encapsulated);
    proven.map(move |set| (holder.ip, set.peer().port_s))
}
