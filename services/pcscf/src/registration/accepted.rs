//! What a 200 to a REGISTER changes in a phone's association: its contact, identities and Service-Route (TS 24.229
//! §5.2.2). There is no I/O here.

use std::time::Duration;

use ims_cscf::{Registrant, header};
use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_sip::{Contact, NameAddr, Request, Response, Uri};

use crate::phone::{Phone, RegisterIntent};
use crate::stored::{Association, FlowToken, KeepAlive, Registration, Subscription};

/// A REGISTER and its 200.
pub struct AcceptedRegister<'a> {
    pub phone: &'a Phone,
    pub registrant: &'a Registrant<'a>,
    pub intent: RegisterIntent,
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
    pub subscription_id: Option<u64>,
    pub keep_alive: Option<KeepAlive>,
}

impl AcceptedRegister<'_> {
    /// The private identity that this phone has in an association. Without credentials it is derived from To, and so
    /// would change with the public identity that the phone uses.
    fn user_in(&self, association: &Association) -> Impi {
        let is_same_phone =
            |it: &Registration| !it.answered_challenge && it.sent_by == self.phone.sent_by && self.is_same_set(it);
        let known = association.registrations.iter().find(|it| self.registrant.impi_is_derived && is_same_phone(it));
        known.and_then(Registration::user).unwrap_or_else(|| self.registrant.impi.clone())
    }

    /// Applies the 200 to the live registrations that an association `had`. Also returns the registrations of other
    /// users that the phone displaces.
    pub fn applied_to(&self, had: Association, epoch: u64, now: UnixTime) -> (Association, Vec<Registration>) {
        let user = self.user_in(&had);
        let bound = self.granted().map(|(contact, time)| {
            let is_same = |old: &&Registration| old.is_of(&user) && self.is_same_set(old) && old.is_for(&contact);
            let subscription = self.subscription(had.registrations.iter().find(is_same), now);
            Registration { subscription, epoch, ..self.registration(&user, &contact, now + time) }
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

    /// Removes the contacts that the REGISTER named, those that the 200 shows to be gone, and other users' at the
    /// phone's ports. The last are returned too.
    pub fn pruned(&self, mut association: Association) -> (Association, Vec<Registration>) {
        let stays = |old: &Registration| {
            let listed = || self.listed().filter(|(it, _)| old.is_for(&it.uri()));
            // A 200 lists the emergency contacts or the others, and is silent about the other kind.
            let is_passed_over = old.is_emergency != self.intent.is_emergency && listed().next().is_none();
            let is_named = self.asked().any(|it| old.is_for(&it.uri()));
            !self.is_same_set(old) || (!is_named && (is_passed_over || listed().any(|(_, seconds)| seconds > 0)))
        };
        let user = self.user_in(&association);
        association.remove(|old| old.is_of(&user) && !stays(old));
        // If these stayed, this phone would get the other user's requests, and later that user's identity.
        let clashes = |old: &Registration| old.holds(self.phone.flow.remote.port()) || old.holds(self.listening_port());
        let displaced = association.remove(|old| !old.is_of(&user) && clashes(old) && self.granted().is_some());
        (association, displaced)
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
    fn subscription(&self, old: Option<&Registration>, now: UnixTime) -> Option<Subscription> {
        let id = self.subscription_id.filter(|_| !self.intent.is_emergency)?;
        let Some((old, subscription)) = old.and_then(|old| Some((old, old.subscription.clone()?))) else {
            return Some(Subscription::new(id, now));
        };
        // The replica that the phone has left may be dead, and NOTIFYs may still be going there.
        let has_moved = old.pcscf != self.pcscf;
        let hosts = self.response.headers().list(header::SERVICE_ROUTE).map(host_of);
        let is_same_route = hosts.eq(old.service_route.iter().map(|route| host_of(route)));
        Some(match (is_same_route, has_moved) {
            (true, false) => subscription,
            (true, true) => Subscription { due_at: now.as_millis(), ..subscription },
            // Another S-CSCF knows nothing of the dialog.
            (false, _) => Subscription::new(id, now),
        })
    }

    /// The requested contact that the registrar granted, and its expiry. It grants only one (§5.4.1.2.3).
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

fn host_of(route: &str) -> Option<String> {
    NameAddr::parse(route).ok()?.uri().host().map(str::to_ascii_lowercase)
}
