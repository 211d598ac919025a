//! The IP address check table (TS 33.203 §N.2.1.1): which user is registered at which address.
//!
//! An entry is stored under the packet's source address or, for a flow that may pass a NAT, its address and port.
//! A protected phone's entry is under its TLS session or its security associations, where no plain packet finds it.
//!
//! The standard has one user at an address. Here several may share one, as softphones on one computer do, and a user
//! displaces another only at the same port.

use std::net::SocketAddr;

use ims_runtime::Clock;
use ims_store::{StoreError, Table, Update};

use crate::accepted::Accepted;
use crate::entries::{Entries, MAX_USERS};
use crate::ipsec::Holder;
use crate::record::{Association, Registration};

pub struct Associations {
    pub table: Table<Association>,
    pub clock: Clock,
}

/// What an entry is found by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Address(SocketAddr),
    Tls(u64),
    Ipsec(Holder),
}

impl Place {
    /// The key of the flow's entry, and of one for the whole address.
    pub fn keys(self) -> (String, Option<String>) {
        match self {
            Self::Address(source) => (source.to_string(), Some(source.ip().to_string())),
            Self::Tls(session) => (format!("tls/{session:016x}"), None),
            Self::Ipsec(holder) => (holder.to_string(), None),
        }
    }

    /// Both keys, starting with that of the entry that a phone is likelier to be in.
    pub fn keys_in_order(self, is_tied_to_port: bool) -> impl Iterator<Item = String> {
        let (port_key, address_key) = self.keys();
        let keys = if is_tied_to_port { [Some(port_key), address_key] } else { [address_key, Some(port_key)] };
        keys.into_iter().flatten()
    }
}

/// What came of putting a registration into an entry. The lists are the other users' registrations that it displaced.
enum Binding {
    Stored(Vec<Registration>),
    /// It displaces all that was there, and this entry has yet to be stored.
    Overwrites(Association, Vec<Registration>),
    NoRoom,
}

impl Associations {
    pub async fn at(&self, place: Place) -> Result<Entries, StoreError> {
        let (port_key, address_key) = place.keys();
        let read = async |key: Option<&str>| match key {
            Some(key) => self.get(key).await,
            None => Ok(None),
        };
        let (by_port, by_address) = tokio::try_join!(read(Some(&port_key)), read(address_key.as_deref()))?;
        let mut found = Entries::default();
        found.add(by_port, true, &self.table.epoch(&port_key));
        if let Some(key) = address_key {
            found.add(by_address, false, &self.table.epoch(&key));
        }
        Ok(found)
    }

    /// Reads the likelier entry, and the other only if the first has no confirmed registration that `settles` the
    /// matter. A 200 takes its ports from other users in both entries, so the other cannot contradict the first.
    pub async fn until_settled(
        &self,
        place: Place,
        is_tied_to_port: bool,
        settles: impl Fn(&Registration) -> bool,
    ) -> Result<Entries, StoreError> {
        let (mut found, (port_key, _)) = (Entries::default(), place.keys());
        for key in place.keys_in_order(is_tied_to_port) {
            let entry = self.get(&key).await?;
            found.add(entry, key == port_key, &self.table.epoch(&key));
            if found.registrations().any(|it| settles(it) && !found.is_unconfirmed(it)) {
                break;
            }
        }
        Ok(found)
    }

    pub async fn get(&self, key: &str) -> Result<Option<Association>, StoreError> {
        Ok(self.table.get(key).await?.record.map(|it| it.live(self.clock.now())))
    }

    /// Brings the table in line with a 200. `found` is what it held at the phone's address a moment ago, if that was
    /// read. Returns the registrations of other users that the phone has displaced.
    pub async fn record(
        &self,
        accepted: &Accepted<'_>,
        found: Option<&Entries>,
    ) -> Result<Vec<Registration>, StoreError> {
        let phone = accepted.phone;
        let (port_key, address_key) = phone.place().keys();
        if let Some(key) = address_key.as_ref().filter(|_| !accepted.is_tied_to_port)
            && let Some(mut displaced) = self.bind(key, accepted).await?
        {
            displaced.extend(self.vacate(&port_key, accepted, found.map(Entries::by_port)).await?);
            if phone.listens_at != phone.flow.remote {
                let (key, _) = Place::Address(phone.listens_at).keys();
                displaced.extend(self.vacate(&key, accepted, None).await?);
            }
            return Ok(displaced);
        }
        let mut displaced = self.bind(&port_key, accepted).await?.unwrap_or_default();
        if let Some(key) = address_key {
            displaced.extend(self.vacate(&key, accepted, found.map(Entries::by_address)).await?);
        }
        Ok(displaced)
    }

    /// Applies a 200 to the entry that the phone belongs in. Gives `None` if that has no room for it.
    async fn bind(&self, key: &str, accepted: &Accepted<'_>) -> Result<Option<Vec<Registration>>, StoreError> {
        let now = self.clock.now();
        let decide = |entry: Option<Association>| {
            let old = entry.unwrap_or_default().live(now);
            let (next, displaced) = accepted.applied_to(old.clone(), self.table.epoch(key).id(), now);
            if next.user_count() > MAX_USERS.max(old.user_count()) {
                Update::Keep(Binding::NoRoom)
            } else if !displaced.is_empty() && displaced.len() == old.registrations.len() {
                Update::Keep(Binding::Overwrites(next, displaced))
            } else if next == old {
                Update::Keep(Binding::Stored(displaced))
            } else {
                Update::Write(next.into_change(now), Binding::Stored(displaced))
            }
        };
        let binding = self.table.update_absent(key, |entry| Ok::<_, StoreError>(decide(entry))).await?;
        Ok(match binding {
            Binding::Stored(displaced) => Some(displaced),
            // There is nothing to keep, and without a comparison many users at one port cannot starve each other.
            Binding::Overwrites(entry, displaced) => {
                self.table.put(key, entry.into_change(now).as_ref()).await?;
                Some(displaced)
            }
            Binding::NoRoom => None,
        })
    }

    /// Applies a 200 to an entry that the phone does not belong in. Its own contacts go from there too, since `*` does
    /// not say whether those that it removes were flows. `seen` is the entry or its absence, if that was read.
    async fn vacate(
        &self,
        key: &str,
        accepted: &Accepted<'_>,
        seen: Option<Option<&Association>>,
    ) -> Result<Vec<Registration>, StoreError> {
        let now = self.clock.now();
        let decide = |entry: Option<Association>| {
            let old = entry.unwrap_or_default().live(now);
            let count = old.registrations.len();
            match accepted.pruned(old) {
                (next, _) if next.registrations.len() == count => Update::Keep(Vec::new()),
                (next, displaced) => Update::Write(next.into_change(now), displaced),
            }
        };
        if seen.is_some_and(|seen| matches!(decide(seen.cloned()), Update::Keep(_))) {
            return Ok(Vec::new());
        }
        self.table.update(key, |entry| Ok(decide(entry))).await
    }
}
