//! The IP address check table (TS 33.203 §N.2.1.1): which user is registered at which address.

use std::time::Duration;

use ims_cscf::header;
use ims_identity::{Impi, Impu};
use ims_runtime::{Clock, UnixTime};
use ims_sip::{Contact, Flow, NameAddr, Request, Response, Uri, Via};
use ims_store::{Change, Record, Store, StoreError, Table, Update};

/// One entry, stored under the packet's source address.
#[derive(Clone, PartialEq, prost::Message)]
struct Association {
    #[prost(string, tag = "1")]
    impi: String,
    /// The host and port in the phone's Via.
    #[prost(string, tag = "2")]
    sent_by: String,
    #[prost(message, repeated, tag = "3")]
    registrations: Vec<Registration>,
}

/// One contact of one implicit registration set.
#[derive(Clone, PartialEq, prost::Message)]
struct Registration {
    /// The identity in To, which may be a barred one.
    #[prost(string, tag = "1")]
    registered_as: String,
    /// From P-Associated-URI: the identities that the phone may use, the default first.
    #[prost(string, repeated, tag = "2")]
    public_identities: Vec<String>,
    #[prost(string, repeated, tag = "3")]
    service_route: Vec<String>,
    /// A URI.
    #[prost(string, tag = "4")]
    contact: String,
    /// Milliseconds since 1970.
    #[prost(uint64, tag = "5")]
    expires_at: u64,
}

impl Record for Association {
    const KIND: &'static str = "association";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
}

/// The sender of a REGISTER.
pub struct Phone<'a> {
    address: String,
    sent_by: String,
    impi: &'a Impi,
}

impl<'a> Phone<'a> {
    pub fn new(flow: Flow, via: &Via<'_>, impi: &'a Impi) -> Self {
        let sent_by = format!("{}:{}", via.host().to_ascii_lowercase(), via.port().unwrap_or(5060));
        Self { address: flow.remote.ip().to_string(), sent_by, impi }
    }

    fn owns(&self, association: &Association) -> bool {
        association.impi == self.impi.as_str() && association.sent_by == self.sent_by
    }

    fn association(&self, registrations: Vec<Registration>) -> Association {
        Association { impi: self.impi.to_string(), sent_by: self.sent_by.clone(), registrations }
    }
}

impl Association {
    fn into_change(self, now: UnixTime) -> Change<Self> {
        let Some(last) = self.registrations.iter().map(|it| it.expires_at).max() else { return Change::delete() };
        Change::put(self).ttl(UnixTime::from_millis(last).since(now))
    }
}

/// A REGISTER and its 200.
pub struct Accepted<'a> {
    pub impu: &'a Impu,
    pub request: &'a Request,
    pub response: &'a Response,
}

impl Accepted<'_> {
    /// What the phone has registered now, given what it `had`. The 200 lists every contact that the set still has.
    fn applied_to(&self, mut had: Vec<Registration>, now: UnixTime) -> Vec<Registration> {
        let associated = self.response.headers().list(header::P_ASSOCIATED_URI);
        let identities: Vec<_> =
            associated.filter_map(|value| Some(NameAddr::parse(value).ok()?.uri().to_string())).collect();
        let granted: Vec<_> = (self.response.contacts().filter_map(Contact::address))
            .filter_map(|it| Some((it.uri(), it.expires().or(self.response.expires()).filter(|left| *left > 0)?)))
            .collect();
        let is_asked = |uri: &Uri<'_>| {
            self.request.contacts().filter_map(Contact::address).any(|asked| asked.uri().equivalent(uri))
        };

        had.retain(|old| {
            let same_set = old.registered_as == self.impu.as_str()
                || old.public_identities.iter().any(|identity| identities.contains(identity));
            let untouched = |uri| !is_asked(&uri) && granted.iter().any(|(kept, _)| kept.equivalent(&uri));
            old.expires_at > now.as_millis() && (!same_set || Uri::parse(&old.contact).is_ok_and(untouched))
        });
        had.extend(granted.iter().filter(|(uri, _)| is_asked(uri)).map(|(uri, seconds)| Registration {
            registered_as: self.impu.to_string(),
            public_identities: identities.clone(),
            service_route: self.response.headers().list(header::SERVICE_ROUTE).map(String::from).collect(),
            contact: uri.to_string(),
            expires_at: (now + Duration::from_secs((*seconds).into())).as_millis(),
        }));
        had
    }
}

pub struct Associations {
    table: Table<Association>,
    clock: Clock,
}

impl Associations {
    pub fn new(store: &Store, clock: Clock) -> Self {
        Self { table: store.table(), clock }
    }

    pub async fn holds(&self, phone: &Phone<'_>) -> Result<bool, StoreError> {
        Ok(self.table.get(&phone.address).await?.record.is_some_and(|association| phone.owns(&association)))
    }

    /// Brings the table in line with a 200. `was_held` is what [`holds`](Self::holds) said when the request came.
    pub async fn record(&self, phone: &Phone<'_>, was_held: bool, accepted: &Accepted<'_>) -> Result<(), StoreError> {
        let now = self.clock.now();
        let fresh = phone.association(accepted.applied_to(Vec::new(), now));
        let binds = !fresh.registrations.is_empty();
        if binds && !was_held {
            // Whoever had the address has lost it, so there is nothing to compare and phones behind one address
            // cannot starve each other of the swap.
            return self.table.put(&phone.address, fresh.into_change(now).as_ref()).await;
        }
        let merge = |entry: Option<Association>| {
            // A phone that has restarted may deregister from another port than it registered from.
            let next = match entry.filter(|it| phone.owns(it) || (!binds && it.impi == fresh.impi)) {
                Some(old) => Association { registrations: accepted.applied_to(old.registrations, now), ..old },
                None if binds => fresh.clone(),
                None => return Ok(Update::Keep(())),
            };
            Ok(Update::Write(next.into_change(now), ()))
        };
        self.table.update(&phone.address, merge).await
    }
}
