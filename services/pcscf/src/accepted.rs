//! What a 200 to a REGISTER makes of a phone's entry in the table (TS 24.229 §5.2.2). There is no I/O here.

use std::time::Duration;

use ims_cscf::{Registrant, header};
use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_sip::{Contact, NameAddr, Request, Response, Uri};

use crate::flow::FlowToken;
use crate::phone::{Intent, Phone};
use crate::record::{Association, KeepAlive, Registration, Watch};

/// A REGISTER and its 200.
pub struct Accepted<'a> {
    pub phone: &'a Phone,
    pub registrant: &'a Registrant<'a>,
    pub intent: Intent,
    pub request: &'a Request,
    pub response: &'a Response,
    pub is_tied_to_port: bool,
    pub answered_challenge: bool,
    /// Our host and port in Path.
    pub pcscf: &'a str,
    /// Our URI in Path, and the token in that.
    pub path: &'a str,
    pub token: &'a FlowToken,
    /// The id for a subscription to a new registration, if a dialog is wanted.
    pub watch_id: Option<u64>,
    pub keep_alive: Option<KeepAlive>,
}

impl Accepted<'_> {
    /// The private identity that this phone has in an entry. Without credentials one is made from To, so it changes
    /// with the identity that the phone uses.
    fn user_in(&self, entry: &Association) -> Impi {
        let is_same_phone =
            |it: &Registration| !it.answered_challenge && it.sent_by == self.phone.sent_by && self.is_same_set(it);
        let known = entry.registrations.iter().find(|it| self.registrant.impi_is_derived && is_same_phone(it));
        known.and_then(Registration::user).unwrap_or_else(|| self.registrant.impi.clone())
    }

    /// The entry now, given the live registrations that it `had` and the id of its `epoch`, and the registrations of
    /// other users that the phone displaces.
    pub fn applied_to(&self, had: Association, epoch: u64, now: UnixTime) -> (Association, Vec<Registration>) {
        let user = self.user_in(&had);
        let bound = self.granted().map(|(contact, time)| {
            let is_same = |old: &&Registration| old.is_of(&user) && self.is_same_set(old) && old.is_for(&contact);
            let watch = self.watch(had.registrations.iter().find(is_same), now);
            Registration { watch, epoch, ..self.registration(&user, &contact, now + time) }
        });
        let (mut next, displaced) = self.pruned(had);
        if let Some(bound) = bound {
            next.registrations.push(bound);
            next.keep_alive = self.keep_alive;
            if self.is_tied_to_port {
                next.bound_at = now.as_millis();
            }
        }
        (next, displaced)
    }

    /// The entry without the contacts that the REGISTER named, those that the 200 shows to be gone, and other users'
    /// at the phone's ports. The last are returned too.
    pub fn pruned(&self, mut entry: Association) -> (Association, Vec<Registration>) {
        let stays = |old: &Registration| {
            let listed = || self.listed().filter(|(it, _)| old.is_for(&it.uri()));
            // A 200 lists the emergency contacts or the others, and is silent about the other kind.
            let is_passed_over = old.is_emergency != self.intent.is_emergency && listed().next().is_none();
            let is_named = self.asked().any(|it| old.is_for(&it.uri()));
            !self.is_same_set(old) || (!is_named && (is_passed_over || listed().any(|(_, seconds)| seconds > 0)))
        };
        let user = self.user_in(&entry);
        entry.remove(|old| old.is_of(&user) && !stays(old));
        // Left in place, these would give this phone the other's requests, and later the other's identity.
        let clashes = |old: &Registration| old.holds(self.phone.flow.remote.port()) || old.holds(self.listening_port());
        let displaced = entry.remove(|old| !old.is_of(&user) && clashes(old) && self.granted().is_some());
        (entry, displaced)
    }

    fn listening_port(&self) -> u16 {
        if self.is_tied_to_port { self.phone.flow.remote.port() } else { self.phone.listens_at.port() }
    }

    fn registration(&self, impi: &Impi, contact: &Uri<'_>, expires_at: UnixTime) -> Registration {
        Registration {
            impi: impi.to_string(),
            listening_port: Some(self.listening_port().into()),
            is_reliable: Some(self.phone.flow.transport.is_reliable()),
            registered_as: self.registrant.impu.to_string(),
            public_identities: self.identities().map(String::from).collect(),
            service_route: self.response.headers().list(header::SERVICE_ROUTE).map(String::from).collect(),
            contact: contact.to_string(),
            expires_at: expires_at.as_millis(),
            sent_by: self.phone.sent_by.clone(),
            port: self.phone.flow.remote.port().into(),
            is_emergency: self.intent.is_emergency,
            answered_challenge: self.answered_challenge,
            call_id: self.request.call_id().into(),
            cseq: self.request.cseq().number,
            pcscf: self.pcscf.into(),
            path: self.path.into(),
            device: self.token.device,
            ..Registration::default()
        }
    }

    /// A refresh keeps its subscription. An emergency registration has none (§5.2.10.1).
    fn watch(&self, old: Option<&Registration>, now: UnixTime) -> Option<Watch> {
        let id = self.watch_id.filter(|_| !self.intent.is_emergency)?;
        let Some((old, watch)) = old.and_then(|old| Some((old, old.watch.clone()?))) else {
            return Some(Watch::new(id, now));
        };
        // The replica that the phone has left may be dead, and NOTIFYs may still be going there.
        let has_moved = old.pcscf != self.pcscf;
        let is_same_route = self.response.headers().list(header::SERVICE_ROUTE).map(host_of).eq(old.route_hosts());
        Some(match (is_same_route, has_moved) {
            (true, false) => watch,
            (true, true) => Watch { due_at: now.as_millis(), ..watch },
            // Another S-CSCF knows nothing of the dialog.
            (false, _) => Watch::new(id, now),
        })
    }

    /// The contact that the registrar kept of those asked for, and its time. It keeps one (§5.4.1.2.3).
    pub fn granted(&self) -> Option<(Uri<'_>, Duration)> {
        let is_asked = |listed: &NameAddr<'_>| {
            let is_same_flow = |asked: &NameAddr<'_>| {
                listed.params().get("reg-id").is_none_or(|id| asked.params().get("reg-id") == Some(id))
            };
            let mut wanted = self.asked().filter(|asked| asked.expires().or(self.request.expires()) != Some(0));
            wanted.any(|asked| asked.uri().equivalent(&listed.uri()) && is_same_flow(&asked))
        };
        let granted = self.listed().filter(|(listed, seconds)| *seconds > 0 && is_asked(listed));
        granted
            .map(|(listed, seconds)| (listed.uri(), Duration::from_secs(seconds.into())))
            .max_by_key(|(_, time)| *time)
    }

    fn asked(&self) -> impl Iterator<Item = NameAddr<'_>> {
        self.request.contacts().filter_map(Contact::address)
    }

    fn listed(&self) -> impl Iterator<Item = (NameAddr<'_>, u32)> {
        let contacts = self.response.contacts().filter_map(Contact::address);
        contacts.filter_map(|it| it.expires().or(self.response.expires()).map(|seconds| (it, seconds)))
    }

    fn identities(&self) -> impl Iterator<Item = &str> {
        let associated = self.response.headers().list(header::P_ASSOCIATED_URI);
        associated.filter_map(|value| Some(NameAddr::parse(value).ok()?.uri().as_str()))
    }

    fn is_same_set(&self, old: &Registration) -> bool {
        old.registered_as == self.registrant.impu.as_str() || self.identities().any(|identity| old.lists(identity))
    }
}

impl Registration {
    fn route_hosts(&self) -> impl Iterator<Item = Option<String>> {
        self.service_route.iter().map(|route| host_of(route))
    }
}

fn host_of(route: &str) -> Option<String> {
    NameAddr::parse(route).ok()?.uri().host().map(str::to_ascii_lowercase)
}
