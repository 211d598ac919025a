//! The IP address check table (TS 33.203 §N.2.1.1): which user is registered at which address.
//!
//! An entry is stored under the packet's source address or, for a flow that may pass a NAT, its address and port.
//! A protected phone's entry is under its TLS session or its security associations, where no plain packet finds it.

use std::net::SocketAddr;

use ims_identity::Impi;
use ims_runtime::{Clock, UnixTime};
use ims_store::{Change, StoreError, Table, Update};

use crate::accepted::Accepted;
use crate::ipsec::Holder;
use crate::phone::Phone;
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
}

/// The two entries that a packet can match.
pub struct Entries {
    by_port: Option<Association>,
    by_address: Option<Association>,
}

impl Entries {
    /// The registrations that the sender of a packet holds, each with its private identity. They are of one user.
    pub fn of<'a>(&'a self, phone: &'a Phone) -> impl Iterator<Item = (&'a str, &'a Registration)> {
        let all = self.registrations().filter(|(_, it)| it.sent_by == phone.sent_by);
        let user = all.clone().next().map(|(impi, _)| impi);
        all.filter(move |(impi, _)| Some(*impi) == user)
    }

    /// The private identity that registered from this very port.
    pub fn user_at(&self, port: u16) -> Option<&str> {
        self.registrations().find(|(_, it)| it.port == u32::from(port)).map(|(impi, _)| impi)
    }

    /// Whether another user has registered from this port, or listens at it.
    pub fn has_other_at(&self, port: u16, is_user: impl Fn(&str) -> bool) -> bool {
        let listens = |it: &Registration| it.sent_by.rsplit(':').next().is_some_and(|own| own.parse() == Ok(port));
        self.registrations().any(|(impi, it)| !is_user(impi) && (it.port == u32::from(port) || listens(it)))
    }

    /// Whether the registrations here are this user's, if there are any.
    pub fn is_of(&self, is_user: impl Fn(&str) -> bool) -> Option<bool> {
        self.registrations().next().map(|(impi, _)| is_user(impi))
    }

    /// When the last of these registrations ends, if every doubt about it is lifted.
    pub fn last_expiry(&self) -> Option<UnixTime> {
        self.registrations().map(|(_, it)| UnixTime::from_millis(it.expires_at.max(it.expiry_before_doubt))).max()
    }

    /// Whether this user's entry is tied to the port.
    pub fn has_flow_of(&self, impi: &str) -> bool {
        self.by_port.as_ref().is_some_and(|entry| entry.impi == impi)
    }

    pub fn registrations(&self) -> impl Iterator<Item = (&str, &Registration)> + Clone {
        // An entry for a whole address overwrites those of other users at its ports. They cannot be listed to be
        // deleted, so they are passed over.
        let is_overwritten = |entry: &Association| {
            self.by_address.as_ref().is_some_and(|whole| whole.impi != entry.impi && whole.bound_at > entry.bound_at)
        };
        let entries = self.by_port.as_ref().filter(|entry| !is_overwritten(entry)).into_iter().chain(&self.by_address);
        entries.flat_map(|entry| entry.registrations.iter().map(|it| (entry.impi.as_str(), it)))
    }

    /// Whether this user has answered a challenge from here, for a registration of this kind that still lasts.
    /// A set vouches only at the replica that `pcscf` names, so one that the phone has left behind does not.
    pub fn vouch_for(&self, phone: &Phone, user: &Impi, is_emergency: bool, pcscf: &str) -> bool {
        let mut own = self.of(phone).filter(|(impi, it)| *impi == user.as_str() && it.answered_challenge);
        own.any(|(_, it)| it.is_emergency == is_emergency && (phone.protected().is_none() || it.pcscf == pcscf))
    }
}

impl Associations {
    pub async fn at(&self, place: Place) -> Result<Entries, StoreError> {
        let (port_key, address_key) = place.keys();
        let read = async |key: Option<&str>| match key {
            Some(key) => Ok(self.table.get(key).await?.record.map(|it| it.without_expired(self.clock.now()))),
            None => Ok::<_, StoreError>(None),
        };
        let (by_port, by_address) = tokio::try_join!(read(Some(&port_key)), read(address_key.as_deref()))?;
        Ok(Entries { by_port, by_address })
    }

    /// Brings the table in line with a 200. `found` is what it held at the phone's address a moment ago.
    pub async fn record(&self, accepted: &Accepted<'_>, found: &Entries) -> Result<(), StoreError> {
        let source = accepted.phone.flow.remote;
        let (port_key, address_key) = accepted.phone.place().keys();
        let (by_port, by_address) = ((port_key, &found.by_port), (address_key.unwrap_or_default(), &found.by_address));
        let ((key, entry), (other_key, other)) =
            if accepted.is_tied_to_port { (by_port, by_address) } else { (by_address, by_port) };

        let now = self.clock.now();
        let fresh = accepted.applied_to(None, now);
        let binds = !fresh.registrations.is_empty();
        if entry.as_ref().is_some_and(|it| accepted.is_user_of(it)) {
            self.update(&key, accepted, true).await?;
        } else if binds {
            // Whoever had the address has lost it, so there is nothing to compare and phones behind one address
            // cannot starve each other of the swap.
            self.table.put(&key, fresh.into_change(now).as_ref()).await?;
        }

        let Some(other) = other else { return Ok(()) };
        if accepted.is_user_of(other) {
            // `*` does not say whether the contacts that it removes were flows.
            self.update(&other_key, accepted, false).await
        } else if binds && other.registrations.iter().any(|it| it.port == u32::from(source.port())) {
            // Left in place, it would give this phone the other's identity once its own entry had gone.
            self.table.put(&other_key, Change::delete()).await
        } else {
            Ok(())
        }
    }

    async fn update(&self, key: &str, accepted: &Accepted<'_>, may_bind: bool) -> Result<(), StoreError> {
        let now = self.clock.now();
        let merge = |entry: Option<Association>| {
            let old = entry.filter(|it| accepted.is_user_of(it));
            let next = match &old {
                _ if may_bind => accepted.applied_to(old.clone(), now),
                Some(old) => accepted.pruned(old.clone(), now),
                None => return Ok(Update::Keep(())),
            };
            let is_unchanged = old.map_or(next.registrations.is_empty(), |old| old == next);
            Ok(if is_unchanged { Update::Keep(()) } else { Update::Write(next.into_change(now), ()) })
        };
        self.table.update(key, merge).await
    }
}
