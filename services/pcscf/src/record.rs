//! An entry of the IP address check table as it is stored, with the timers of its subscriptions and its keep-alive.

use std::collections::BTreeSet;

use ims_runtime::UnixTime;
use ims_sip::{Flow, HeaderName, NameAddr, Request, Uri};
use ims_store::{Change, Record};

/// The registrations from one address, or one user's from one address and port. Times are milliseconds since 1970.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Association {
    /// The user of the registrations that were stored in format 1, which name none themselves.
    #[prost(string, tag = "1")]
    format_1_impi: String,
    #[prost(message, repeated, tag = "3")]
    pub registrations: Vec<Registration>,
    // Format 1 used tag 4.
    #[prost(message, optional, tag = "5")]
    pub keep_alive: Option<KeepAlive>,
}

/// The OPTIONS that keep a phone's NAT binding open.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct KeepAlive {
    #[prost(uint64, tag = "1")]
    pub due_at: u64,
    #[prost(uint64, optional, tag = "2")]
    pub unanswered_since: Option<u64>,
}

/// One contact of one implicit registration set.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Registration {
    /// The identity in To, which may be a barred one.
    #[prost(string, tag = "1")]
    pub registered_as: String,
    /// From P-Associated-URI: the identities that the phone may use, the default first.
    #[prost(string, repeated, tag = "2")]
    pub public_identities: Vec<String>,
    #[prost(string, repeated, tag = "3")]
    pub service_route: Vec<String>,
    /// A URI.
    #[prost(string, tag = "4")]
    pub contact: String,
    #[prost(uint64, tag = "5")]
    pub expires_at: u64,
    /// The host and port in the phone's Via.
    #[prost(string, tag = "6")]
    pub sent_by: String,
    /// The packet's source port.
    #[prost(uint32, tag = "7")]
    pub port: u32,
    #[prost(bool, tag = "8")]
    pub is_emergency: bool,
    /// The phone proved a secret, as with GIBA and NASS-IMS bundled authentication it does not.
    #[prost(bool, tag = "9")]
    pub answered_challenge: bool,
    /// The Call-ID and CSeq of the last REGISTER.
    #[prost(string, tag = "10")]
    pub call_id: String,
    #[prost(uint32, tag = "11")]
    pub cseq: u32,
    /// The host and port in its Path.
    #[prost(string, tag = "12")]
    pub pcscf: String,
    #[prost(message, optional, tag = "13")]
    pub watch: Option<Watch>,
    /// While a NOTIFY has cut `expires_at` short on suspicion, what it was before. Otherwise 0.
    #[prost(uint64, tag = "14")]
    pub expiry_before_doubt: u64,
    /// The URI in its Path.
    #[prost(string, tag = "15")]
    pub path: String,
    /// As in its flow token.
    #[prost(fixed64, tag = "16")]
    pub device: u64,
    /// Read it by [`Association::with_users`], since format 1 lacks this field and the two below.
    #[prost(string, tag = "17")]
    pub impi: String,
    /// The port at which the phone takes requests.
    #[prost(uint32, optional, tag = "18")]
    pub listening_port: Option<u32>,
    /// Whether the REGISTER came over a connection.
    #[prost(bool, optional, tag = "19")]
    pub is_reliable: Option<bool>,
}

/// The P-CSCF's own subscription to the reg event of one registration (TS 24.229 §5.2.3).
#[derive(Clone, PartialEq, prost::Message)]
pub struct Watch {
    /// Gives the dialog's Call-ID and our tag.
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    /// When the next SUBSCRIBE is to be sent.
    #[prost(uint64, tag = "2")]
    pub due_at: u64,
    /// Of the last SUBSCRIBE.
    #[prost(uint32, tag = "3")]
    pub cseq: u32,
    /// Of the last NOTIFY.
    #[prost(uint32, optional, tag = "4")]
    pub remote_cseq: Option<u32>,
    /// Subscriptions in a row that came to nothing.
    #[prost(uint32, tag = "5")]
    pub failures: u32,
    #[prost(message, optional, tag = "6")]
    pub dialog: Option<Dialog>,
}

/// What the 2xx to the first SUBSCRIBE said.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Dialog {
    /// With the notifier's tag.
    #[prost(string, tag = "1")]
    pub to: String,
    #[prost(string, tag = "2")]
    pub target: String,
    #[prost(string, repeated, tag = "3")]
    pub route: Vec<String>,
}

impl Record for Association {
    const KIND: &'static str = "association";
    const FORMAT: u32 = 2;
    const SECRET: bool = false;
}

impl Association {
    /// Each registration with its private identity.
    pub fn with_users(&self) -> impl Iterator<Item = (&str, &Registration)> + Clone {
        self.registrations.iter().map(|it| (if it.impi.is_empty() { &*self.format_1_impi } else { &*it.impi }, it))
    }

    pub fn users(&self) -> BTreeSet<&str> {
        self.with_users().map(|(impi, _)| impi).collect()
    }

    /// Takes out the registrations that `is_meant` picks, each with its private identity filled in.
    pub fn remove(&mut self, is_meant: impl Fn(&str, &Registration) -> bool) -> Vec<Registration> {
        for it in self.registrations.iter_mut().filter(|it| it.impi.is_empty()) {
            it.impi.clone_from(&self.format_1_impi);
        }
        self.format_1_impi.clear();
        self.registrations.extract_if(.., |it| is_meant(&it.impi, it)).collect()
    }

    pub fn without_expired(mut self, now: UnixTime) -> Self {
        self.registrations.retain(|it| it.expires_at > now.as_millis());
        self
    }

    /// The entry lives as long as its last registration, and its timer is its next SUBSCRIBE or keep-alive.
    pub fn into_change(self, now: UnixTime) -> Change<Self> {
        let live = self.without_expired(now);
        let Some(last) = live.registrations.iter().map(|it| it.expires_at).max() else { return Change::delete() };
        let due = |it: &Registration| Some(it.watch.as_ref()?.due_at).filter(|due| *due < it.expires_at);
        let keep_alive = live.keep_alive.map(|it| it.due_at).filter(|due| *due < last);
        let timer = live.registrations.iter().filter_map(due).chain(keep_alive).min().map(UnixTime::from_millis);
        Change::put(live).ttl(UnixTime::from_millis(last).since(now)).timer(timer)
    }

    pub fn watched_by(&self, id: u64) -> Option<usize> {
        self.registrations.iter().position(|it| it.watch.as_ref().is_some_and(|watch| watch.id == id))
    }
}

impl Registration {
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

    /// URIs that differ only in a parameter that one of them lacks are equal in SIP, but `sos` makes another contact.
    pub fn is_for(&self, contact: &Uri<'_>) -> bool {
        self.is_emergency == ims_cscf::is_emergency_contact(contact)
            && Uri::parse(&self.contact).is_ok_and(|own| own.equivalent(contact))
    }

    /// Whether a request has the last hop of this Service-Route, with the parameters that say whose it is.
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

/// RFC 3261 §19.1.4, for URIs that are kept as text.
pub fn is_same_uri(one: &str, other: &str) -> bool {
    one == other || Uri::parse(one).is_ok_and(|one| Uri::parse(other).is_ok_and(|other| one.equivalent(&other)))
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    #[test]
    fn an_entry_of_format_1_keeps_its_user_and_ports_when_another_user_joins() {
        // The user `a`, a registration with the sent-by `h:5060` and the port 7, and a time in tag 4.
        let mut entry = Association::decode(&b"\x0a\x01a\x1a\x0a\x32\x06h:5060\x38\x07\x20\x01"[..]).unwrap();
        assert_eq!([7, 5060, 5062].map(|port| entry.registrations[0].holds(port)), [true, true, false]);
        assert_eq!(entry.users(), ["a"].into());
        assert!(entry.remove(|impi, _| impi == "b").is_empty());
        entry.registrations.push(Registration { impi: "b".into(), ..Registration::default() });
        assert_eq!(Association::decode(&*entry.encode_to_vec()).unwrap().users(), ["a", "b"].into());
    }
}
