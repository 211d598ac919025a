//! The stored form of an association, with the timer for its subscriptions and its keep-alive.

use std::collections::BTreeSet;

use ims_identity::{Impi, Impu, Wildcard};
use ims_runtime::UnixTime;
use ims_sip::{Flow, HeaderName, NameAddr, Request, Uri};
use ims_store::{Change, Epoch, Record};

use crate::stored::{Association, KeepAlive, Registration, Subscription};

impl Record for Association {
    const KIND: &'static str = "association";
    const FORMAT: u32 = 2;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;

    /// Several users need format 2, or an old reader would take them for one. Such a reader may safely drop a
    /// keep-alive.
    fn format(&self) -> u32 {
        if self.format_1_impi.is_empty() { Self::FORMAT } else { 1 }
    }
}

impl Association {
    pub fn user_count(&self) -> usize {
        self.registrations.iter().map(|it| &it.impi).collect::<BTreeSet<_>>().len()
    }

    /// Takes out the registrations that `is_meant` picks.
    pub fn remove(&mut self, is_meant: impl Fn(&Registration) -> bool) -> Vec<Registration> {
        self.registrations.extract_if(.., |it| is_meant(it)).collect()
    }

    /// Drops expired registrations, and fills in the private identity that format 1 omits. Every reader calls this
    /// first.
    pub fn live(mut self, now: UnixTime) -> Self {
        self.registrations.retain(|it| it.expiry() > now);
        for it in self.registrations.iter_mut().filter(|it| it.impi.is_empty()) {
            it.impi.clone_from(&self.format_1_impi);
        }
        self.format_1_impi.clear();
        self
    }

    pub fn last_expiry(&self) -> Option<UnixTime> {
        self.registrations.iter().map(Registration::expiry).max()
    }

    /// The association lives as long as its last registration, and its timer is its next SUBSCRIBE or keep-alive.
    pub fn into_change(self, now: UnixTime) -> Change<Self> {
        let mut live = self.live(now);
        if let [first, rest @ ..] = &live.registrations[..]
            && rest.iter().all(|it| it.has_user_of(first))
        {
            live.format_1_impi = first.impi.clone();
        }
        let Some(last) = live.last_expiry() else { return Change::delete() };
        let due = |it: &Registration| Some(it.subscription.as_ref()?.due()).filter(|due| *due < it.expiry());
        let keep_alive = live.keep_alive.map(|it| it.due()).filter(|due| *due < last);
        let timer = live.registrations.iter().filter_map(due).chain(keep_alive).min();
        Change::put(live).ttl(last.since(now)).timer(timer)
    }

    pub fn index_of_subscription(&self, id: u64) -> Option<usize> {
        self.registrations
            .iter()
            .position(|it| it.subscription.as_ref().is_some_and(|subscription| subscription.id == id))
    }
}

impl KeepAlive {
    pub fn due(&self) -> UnixTime {
        UnixTime::from_millis(self.due_at)
    }
}

impl Subscription {
    /// A subscription whose first SUBSCRIBE is to be sent at `due`.
    pub fn new(id: u64, due: UnixTime) -> Self {
        Self { id, due_at: due.as_millis(), ..Self::default() }
    }

    pub fn due(&self) -> UnixTime {
        UnixTime::from_millis(self.due_at)
    }
}

impl Registration {
    pub fn user(&self) -> Option<Impi> {
        Impi::parse(&self.impi).ok()
    }

    pub fn is_of(&self, impi: &Impi) -> bool {
        self.impi == impi.as_str()
    }

    pub fn has_user_of(&self, other: &Self) -> bool {
        self.impi == other.impi
    }

    /// Whether the other is of the same user, implicit registration set and contact.
    pub fn has_binding_of(&self, other: &Self) -> bool {
        self.has_user_of(other)
            && Uri::parse(&other.contact).is_ok_and(|contact| self.is_for(&contact))
            && (self.registered_as == other.registered_as || other.public_identities.iter().any(|it| self.lists(it)))
    }

    /// Whether this URI is one of the public identities. Wildcards are not expanded.
    pub fn lists(&self, uri: &str) -> bool {
        self.public_identities.iter().any(|own| is_same_uri(own, uri))
    }

    /// Whether the phone may use this identity.
    pub fn covers(&self, impu: &Impu) -> bool {
        covers(&self.public_identities, impu)
    }

    pub fn default_identity(&self) -> Option<&String> {
        self.public_identities.iter().find(|own| !Wildcard::is_meant(own))
    }

    pub fn expiry(&self) -> UnixTime {
        UnixTime::from_millis(self.expires_at)
    }

    /// Whether the store may have been rolled back since this was written, given the present epoch of its association.
    pub fn is_unconfirmed(&self, present: &Epoch) -> bool {
        self.epoch != present.id() && (self.epoch != 0 || present.loss_at().is_some())
    }

    /// Whether the phone registered from this port, or listens at it.
    pub fn holds(&self, port: u16) -> bool {
        let listening_port = self.listening_port.or_else(|| self.sent_by.rsplit(':').next()?.parse().ok());
        self.port == u32::from(port) || listening_port == Some(port.into())
    }

    /// Whether the REGISTER had this flow's source port and transport.
    pub fn came_by(&self, flow: Flow) -> bool {
        self.port == u32::from(flow.remote.port())
            && self.is_reliable.is_none_or(|it| it == flow.transport.is_reliable())
    }

    /// SIP ignores a parameter that only one URI has, but a contact with `sos` is distinct from one without.
    pub fn is_for(&self, contact: &Uri<'_>) -> bool {
        self.is_emergency == ims_cscf::is_emergency_contact(contact)
            && Uri::parse(&self.contact).is_ok_and(|own| own.equivalent(contact))
    }

    /// Whether a request's Route has the last hop of this Service-Route, with the parameters that identify the user.
    pub fn is_route_of(&self, request: &Request) -> bool {
        let Some(Ok(own)) = self.service_route.last().map(|hop| NameAddr::parse(hop).map(|hop| hop.uri())) else {
            return false;
        };
        let mut route = request.headers().list(HeaderName::ROUTE).flat_map(NameAddr::parse).map(|hop| hop.uri());
        route.any(|hop| {
            let mut params = own.params().iter();
            params.all(|it| hop.param(it.name).is_some()) && own.equivalent(&hop)
        })
    }
}

/// Whether an implicit registration set has this identity, or a wildcard that matches it.
pub fn covers(set: &[String], wanted: &Impu) -> bool {
    set.iter().any(|own| is_same_uri(own, wanted.as_str()) || Wildcard::parse(own).is_ok_and(|it| it.matches(wanted)))
}

/// RFC 3261 §19.1.4, for URIs that are kept as text.
pub fn is_same_uri(one: &str, other: &str) -> bool {
    one == other || Uri::parse(one).is_ok_and(|one| Uri::parse(other).is_ok_and(|other| one.equivalent(&other)))
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    #[test]
    fn an_association_of_format_1_keeps_its_user_and_ports_when_another_user_joins() {
        // The user `a`, a registration with the sent-by `h:5060`, the port 7 and an expiry, and a time in tag 4.
        let stored = b"\x0a\x01a\x1a\x0c\x32\x06h:5060\x38\x07\x28\x01\x20\x01";
        let mut association = Association::decode(&stored[..]).unwrap().live(UnixTime::from_millis(0));
        assert_eq!([7, 5060, 5062].map(|port| association.registrations[0].holds(port)), [true, true, false]);
        association.registrations.push(Registration { impi: "b".into(), ..Registration::default() });
        let again = Association::decode(&*association.encode_to_vec()).unwrap();
        assert_eq!(again.registrations.iter().map(|it| &*it.impi).collect::<Vec<_>>(), ["a", "b"]);
    }
}
