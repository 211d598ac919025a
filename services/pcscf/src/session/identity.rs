//! Which identity the network asserts for a phone (TS 24.229 §5.2.6.3.1 and §5.2.6.4.4, RFC 3325).

use std::cmp::Reverse;

use ims_cscf::header;
use ims_identity::{Impi, Impu, Wildcard};
use ims_sip::{Headers, NameAddr, Request};

use super::record_route;
use crate::association::covers;
use crate::phone::{Phone, preferred_identities};
use crate::stored::Registration;

/// The served user: the sender of a request, with the identities to assert.
pub struct ServedUser<'a> {
    pub impi: Impi,
    pub registration: &'a Registration,
    /// One, or a SIP URI and a tel URI.
    identities: Vec<String>,
}

impl<'a> ServedUser<'a> {
    /// The identity that the phone prefers if it is one of its own, or else its default. Of several registrations
    /// that have it, the request's Contact or Route tells which is the sender's.
    pub fn of(request: &Request, phone: &Phone, held: impl Iterator<Item = &'a Registration>) -> Option<Self> {
        let (headers, mut held) = (request.headers(), held.collect::<Vec<_>>());
        held.sort_by_cached_key(|it| {
            let has_contact = record_route::contact(headers).is_some_and(|contact| it.is_for(&contact));
            let has_route = it.is_route_of(request);
            Reverse((it.is_emergency, has_contact, has_route, it.port == u32::from(phone.flow.remote.port())))
        });
        let wanted = preferred_identities(headers);
        let has = |wanted| held.iter().find(|it| it.covers(wanted));
        let &registration =
            wanted.iter().find_map(has).or_else(|| held.iter().find(|it| it.default_identity().is_some()))?;
        let mut identities = allowed(&wanted, &registration.public_identities);
        if identities.is_empty() {
            identities.extend(registration.default_identity().cloned());
        }
        Some(Self { impi: registration.user()?, registration, identities })
    }

    /// §5.2.10.3: an emergency centre is given a number to call back.
    pub fn with_number(mut self) -> Self {
        if !self.identities.iter().any(|it| is_tel(it)) {
            let mut own = self.registration.public_identities.iter();
            self.identities.extend(own.find(|it| is_tel(it) && !Wildcard::is_meant(it)).cloned());
        }
        self
    }

    pub fn assert(&self, headers: &mut Headers) {
        assert(&self.identities, headers);
    }
}

/// A phone that is sent a request outside a dialog.
pub struct CalledUser {
    set: Vec<String>,
    identity: Option<String>,
}

impl CalledUser {
    pub fn of<'a>(request: &Request, held: impl Iterator<Item = &'a Registration>) -> Self {
        let called = request.headers().get(header::P_CALLED_PARTY_ID).and_then(|it| NameAddr::parse(it).ok());
        let called = called.map(|it| it.uri().as_str());
        let impu = called.and_then(|it| Impu::parse(it).ok());
        let registration =
            held.max_by_key(|it| (impu.as_ref().is_some_and(|impu| it.covers(impu)), it.is_for(&request.uri())));
        Self {
            set: registration.map(|it| it.public_identities.clone()).unwrap_or_default(),
            identity: called.map(String::from).or_else(|| registration?.default_identity().cloned()),
        }
    }

    /// Asserts the `wanted` identities that are in the implicit registration set, or else the one that was called.
    pub fn assert(&self, wanted: &[Impu], headers: &mut Headers) {
        let allowed = allowed(wanted, &self.set);
        assert(if allowed.is_empty() { self.identity.as_slice() } else { &allowed }, headers);
    }
}

/// RFC 3325 §9.1: one of each scheme at most.
fn allowed(wanted: &[Impu], set: &[String]) -> Vec<String> {
    let mut own: Vec<_> = wanted.iter().filter(|it| covers(set, it)).map(Impu::to_string).collect();
    own.dedup_by_key(|it| is_tel(it));
    own
}

fn is_tel(identity: &str) -> bool {
    identity.starts_with("tel:")
}

fn assert(identities: &[String], headers: &mut Headers) {
    identities.iter().for_each(|it| headers.append(header::P_ASSERTED_IDENTITY, format_args!("<{it}>")));
}
