//! The associations that match a packet's source, and which user in them sent it. There is no I/O here.

use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_sip::Request;
use ims_store::Epoch;

use crate::phone::Phone;
use crate::stored::{Association, Registration};

/// The most users in the association for one address. Any further one is tied to its port, as if behind NAT.
pub const MAX_USERS: usize = 16;

/// The two associations that a packet can match. One that was not read is absent.
#[derive(Default)]
pub struct Matches {
    pub by_port: Option<Association>,
    pub by_address: Option<Association>,
    /// The registrations among them that were written in an earlier epoch of the store.
    unconfirmed: Vec<Registration>,
}

impl Matches {
    pub fn add(&mut self, association: Option<Association>, is_by_port: bool, epoch: &Epoch) {
        let registrations = association.iter().flat_map(|it| &it.registrations);
        self.unconfirmed.extend(registrations.filter(|it| it.is_unconfirmed(epoch)).cloned());
        *(if is_by_port { &mut self.by_port } else { &mut self.by_address }) = association;
    }

    pub fn registrations(&self) -> impl Iterator<Item = &Registration> + Clone {
        self.by_port.iter().chain(&self.by_address).flat_map(|association| &association.registrations)
    }

    pub fn is_unconfirmed(&self, registration: &Registration) -> bool {
        self.unconfirmed.contains(registration)
    }

    /// The registrations that the sender of a request holds. They are of one user.
    pub fn of<'a>(&'a self, phone: &'a Phone, request: &Request) -> impl Iterator<Item = &'a Registration> + use<'a> {
        self.held_by(phone, self.sender(phone, |it| it.is_route_of(request)))
    }

    /// The same within a dialog, whose user `is_party` recognises.
    pub fn in_dialog<'a>(
        &'a self,
        phone: &'a Phone,
        is_party: impl Fn(&Registration) -> bool,
    ) -> impl Iterator<Item = &'a Registration> {
        self.held_by(phone, self.sender(phone, is_party))
    }

    /// One of the sender's registrations.
    ///
    /// A packet from a registered port belongs to that port's user, whatever its Via says. One from another port, such
    /// as a new connection, belongs to the only user at the address. If there are several, the Via must match and
    /// `is_named` must agree.
    fn sender(&self, phone: &Phone, is_named: impl Fn(&Registration) -> bool) -> Option<&Registration> {
        let mut all = self.registrations();
        if let Some(registration) = all.clone().find(|it| it.came_by(phone.flow)) {
            return Some(registration);
        }
        let first = all.clone().next()?;
        if all.clone().all(|it| it.has_user_of(first)) {
            return Some(first);
        }
        all.find(|it| it.sent_by == phone.sent_by && is_named(it))
    }

    fn held_by<'a>(
        &'a self,
        phone: &'a Phone,
        sender: Option<&'a Registration>,
    ) -> impl Iterator<Item = &'a Registration> {
        self.registrations()
            .filter(move |it| sender.is_some_and(|own| it.has_user_of(own)) && it.sent_by == phone.sent_by)
    }

    /// When the last of these registrations ends, ignoring any shortening by a NOTIFY that is still in doubt.
    pub fn last_expiry(&self) -> Option<UnixTime> {
        self.registrations().map(|it| it.expiry().max(UnixTime::from_millis(it.expiry_before_doubt))).max()
    }

    /// Whether this user's association is tied to the port.
    pub fn has_flow_of(&self, impi: &Impi) -> bool {
        self.by_port.iter().flat_map(|association| &association.registrations).any(|it| it.is_of(impi))
    }

    /// Whether the association for the address can take this user.
    pub fn has_room_for(&self, impi: &Impi) -> bool {
        let has_room = |association: &Association| {
            association.user_count() < MAX_USERS || association.registrations.iter().any(|it| it.is_of(impi))
        };
        self.by_address.as_ref().is_none_or(has_room)
    }

    /// Whether this user has a live registration of this kind from this phone, made by answering a challenge. With
    /// IPsec it counts only at the replica named `pcscf`, so SAs that the phone has left at another replica prove
    /// nothing.
    pub fn has_authenticated(&self, phone: &Phone, user: &Impi, is_emergency: bool, pcscf: &str) -> bool {
        let held = self.held_by(phone, self.sender(phone, |_| false));
        // A REGISTER over IPsec or TLS is not challenged, so a record from before a rollback is not enough.
        let is_trusted = |it: &Registration| it.answered_challenge && (phone.is_plain() || !self.is_unconfirmed(it));
        let mut own = held.filter(|it| it.is_of(user) && is_trusted(it));
        own.any(|it| it.is_emergency == is_emergency && (phone.protected().is_none() || it.pcscf == pcscf))
    }
}
