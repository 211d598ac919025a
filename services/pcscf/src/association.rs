//! The IP address check table (TS 33.203 §N.2.1.1): which user is registered at which address.
//!
//! An entry is stored under the packet's source address or, for a flow that may pass a NAT, its address and port.
//! A protected phone's entry is under its TLS session or its security associations, where no plain packet finds it.
//!
//! The standard has one user at an address. Here several may share one, as softphones on one computer do, and a user
//! displaces another only at the same port.

use std::net::SocketAddr;

use ims_identity::Impi;
use ims_runtime::{Clock, UnixTime};
use ims_sip::Request;
use ims_store::{Revision, StoreError, Swap, Table, Update};

use crate::accepted::Accepted;
use crate::flow::FlowToken;
use crate::ipsec::Holder;
use crate::phone::Phone;
use crate::record::{Association, Registration};

/// The users in the entry for one address. Any further one is tied to its port, as if it were behind NAT.
const MAX_USERS: usize = 16;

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
}

/// The two entries that a packet can match.
#[derive(Default)]
pub struct Entries {
    by_port: Option<Association>,
    by_address: Option<Association>,
}

impl Entries {
    /// The registrations that the sender of a request holds, each with its private identity. They are of one user.
    pub fn of<'a>(
        &'a self,
        phone: &'a Phone,
        request: &Request,
    ) -> impl Iterator<Item = (&'a str, &'a Registration)> + use<'a> {
        self.held_by(phone, self.sender(phone, |_, it| it.is_route_of(request)))
    }

    /// The same for a request within the dialog of this token.
    pub fn in_dialog<'a>(
        &'a self,
        phone: &'a Phone,
        token: Option<&FlowToken>,
    ) -> impl Iterator<Item = (&'a str, &'a Registration)> + use<'a> {
        self.held_by(phone, self.sender(phone, |impi, _| token.is_some_and(|token| token.is_of(impi))))
    }

    /// A packet from a registered port is that user's, whatever its Via says. One from another port, such as a new
    /// connection, is the only user's at the address. Of several users it must name one by more than a Via.
    fn sender(&self, phone: &Phone, is_named: impl Fn(&str, &Registration) -> bool) -> Option<&str> {
        let mut all = self.registrations();
        if let Some((impi, _)) = all.clone().find(|(_, it)| it.came_by(phone.flow)) {
            return Some(impi);
        }
        let (first, _) = all.clone().next()?;
        if all.clone().all(|(impi, _)| impi == first) {
            return Some(first);
        }
        all.find(|(impi, it)| it.sent_by == phone.sent_by && is_named(impi, it)).map(|(impi, _)| impi)
    }

    fn held_by<'a>(
        &'a self,
        phone: &'a Phone,
        user: Option<&'a str>,
    ) -> impl Iterator<Item = (&'a str, &'a Registration)> {
        self.registrations().filter(move |(impi, it)| Some(*impi) == user && it.sent_by == phone.sent_by)
    }

    /// The private identity that registered from this very port.
    pub fn user_at(&self, port: u16) -> Option<&str> {
        self.registrations().find(|(_, it)| it.port == u32::from(port)).map(|(impi, _)| impi)
    }

    /// Whether another user has registered from this port, or listens at it.
    pub fn has_other_at(&self, port: u16, is_user: impl Fn(&str) -> bool) -> bool {
        self.registrations().any(|(impi, it)| !is_user(impi) && it.holds(port))
    }

    /// Whether another user has a port of the phone that this token leads to.
    pub fn is_taken_from(&self, token: &FlowToken) -> bool {
        let mut ports = [token.remote(), token.listens_at()].into_iter().flatten().map(|it| it.port());
        match token.place() {
            Some(Place::Address(_)) => ports.any(|port| self.has_other_at(port, |impi| token.is_of(impi))),
            _ => self.is_of(|impi| token.is_of(impi)) == Some(false),
        }
    }

    /// Whether the registrations of a protected phone are this user's, if there are any.
    pub fn is_of(&self, is_user: impl Fn(&str) -> bool) -> Option<bool> {
        self.registrations().next().map(|(impi, _)| is_user(impi))
    }

    /// When the last of these registrations ends, if every doubt about it is lifted.
    pub fn last_expiry(&self) -> Option<UnixTime> {
        self.registrations().map(|(_, it)| UnixTime::from_millis(it.expires_at.max(it.expiry_before_doubt))).max()
    }

    /// Whether this user's entry is tied to the port.
    pub fn has_flow_of(&self, impi: &str) -> bool {
        self.by_port.iter().flat_map(Association::with_users).any(|(user, _)| user == impi)
    }

    /// Whether the entry for the address can take this user.
    pub fn has_room_for(&self, impi: &str) -> bool {
        let users = self.by_address.as_ref().map(Association::users).unwrap_or_default();
        users.len() < MAX_USERS || users.contains(impi)
    }

    pub fn registrations(&self) -> impl Iterator<Item = (&str, &Registration)> + Clone {
        self.by_port.iter().chain(&self.by_address).flat_map(Association::with_users)
    }

    /// Whether this user has answered a challenge from here, for a registration of this kind that still lasts.
    /// A set vouches only at the replica that `pcscf` names, so one that the phone has left behind does not.
    pub fn vouch_for(&self, phone: &Phone, user: &Impi, is_emergency: bool, pcscf: &str) -> bool {
        let held = self.held_by(phone, self.sender(phone, |_, _| false));
        let mut own = held.filter(|(impi, it)| *impi == user.as_str() && it.answered_challenge);
        own.any(|(_, it)| it.is_emergency == is_emergency && (phone.protected().is_none() || it.pcscf == pcscf))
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
        Ok(Entries { by_port, by_address })
    }

    pub async fn get(&self, key: &str) -> Result<Option<Association>, StoreError> {
        Ok(self.table.get(key).await?.record.map(|it| it.without_expired(self.clock.now())))
    }

    /// Brings the table in line with a 200. `found` is what it held at the phone's address a moment ago.
    /// Returns the registrations of other users that the phone has displaced.
    pub async fn record(&self, accepted: &Accepted<'_>, found: &Entries) -> Result<Vec<Registration>, StoreError> {
        let phone = accepted.phone;
        let (port_key, address_key) = phone.place().keys();
        if let Some(key) = address_key.as_ref().filter(|_| !accepted.is_tied_to_port)
            && let Some(mut displaced) = self.bind(key, accepted, found.by_address.as_ref()).await?
        {
            displaced.extend(self.vacate(&port_key, accepted, found.by_port.as_ref()).await?);
            if phone.listens_at != phone.flow.remote {
                let (key, _) = Place::Address(phone.listens_at).keys();
                displaced.extend(self.vacate(&key, accepted, self.get(&key).await?.as_ref()).await?);
            }
            return Ok(displaced);
        }
        let mut displaced = self.bind(&port_key, accepted, found.by_port.as_ref()).await?.unwrap_or_default();
        if let Some(key) = address_key {
            displaced.extend(self.vacate(&key, accepted, found.by_address.as_ref()).await?);
        }
        Ok(displaced)
    }

    /// Applies a 200 to the entry that the phone belongs in. Gives `None` if that has no room for it.
    async fn bind(
        &self,
        key: &str,
        accepted: &Accepted<'_>,
        seen: Option<&Association>,
    ) -> Result<Option<Vec<Registration>>, StoreError> {
        let now = self.clock.now();
        let decide = |entry: Option<Association>| {
            let old = entry.unwrap_or_default().without_expired(now);
            let (next, displaced) = accepted.applied_to(old.clone(), now);
            if next.users().len() > MAX_USERS.max(old.users().len()) {
                Update::Keep(Binding::NoRoom)
            } else if !displaced.is_empty() && displaced.len() == old.registrations.len() {
                Update::Keep(Binding::Overwrites(next, displaced))
            } else if next == old {
                Update::Keep(Binding::Stored(displaced))
            } else {
                Update::Write(next.into_change(now), Binding::Stored(displaced))
            }
        };
        let settled = match (decide(seen.cloned()), seen) {
            (Update::Keep(Binding::Stored(_)), Some(_)) => None,
            (Update::Keep(binding), _) => Some(binding),
            (Update::Write(change, binding), None) => {
                (self.table.swap(key, Revision::ABSENT, change.as_ref()).await? == Swap::Done).then_some(binding)
            }
            _ => None,
        };
        let binding = match settled {
            Some(binding) => binding,
            None => self.table.update(key, |entry| Ok::<_, StoreError>(decide(entry))).await?,
        };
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
    /// not say whether those that it removes were flows.
    async fn vacate(
        &self,
        key: &str,
        accepted: &Accepted<'_>,
        seen: Option<&Association>,
    ) -> Result<Vec<Registration>, StoreError> {
        let now = self.clock.now();
        let decide = |entry: Option<Association>| {
            let old = entry.unwrap_or_default().without_expired(now);
            let count = old.registrations.len();
            match accepted.pruned(old) {
                (next, _) if next.registrations.len() == count => Update::Keep(Vec::new()),
                (next, displaced) => Update::Write(next.into_change(now), displaced),
            }
        };
        if seen.is_none() || matches!(decide(seen.cloned()), Update::Keep(_)) {
            return Ok(Vec::new());
        }
        self.table.update(key, |entry| Ok(decide(entry))).await
    }
}
