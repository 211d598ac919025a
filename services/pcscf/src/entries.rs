//! What the IP address check table holds for one place, and whose a packet from there is. There is no I/O here.

use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_sip::Request;
use ims_store::Epoch;

use crate::flow::FlowToken;
use crate::phone::Phone;
use crate::record::{Association, Registration};

/// The users in the entry for one address. Any further one is tied to its port, as if it were behind NAT.
pub const MAX_USERS: usize = 16;

/// The two entries that a packet can match, so far as they were read.
#[derive(Default)]
pub struct Entries {
    by_port: Option<Association>,
    by_address: Option<Association>,
    /// The registrations among them that were written in an earlier epoch of the store.
    unconfirmed: Vec<Registration>,
}

impl Entries {
    pub fn add(&mut self, entry: Option<Association>, is_by_port: bool, epoch: &Epoch) {
        let registrations = entry.iter().flat_map(|it| &it.registrations);
        self.unconfirmed.extend(registrations.filter(|it| it.is_unconfirmed(epoch)).cloned());
        *(if is_by_port { &mut self.by_port } else { &mut self.by_address }) = entry;
    }

    pub fn by_port(&self) -> Option<&Association> {
        self.by_port.as_ref()
    }

    pub fn by_address(&self) -> Option<&Association> {
        self.by_address.as_ref()
    }

    pub fn registrations(&self) -> impl Iterator<Item = &Registration> + Clone {
        self.by_port.iter().chain(&self.by_address).flat_map(|entry| &entry.registrations)
    }

    pub fn is_unconfirmed(&self, registration: &Registration) -> bool {
        self.unconfirmed.contains(registration)
    }

    /// The registrations that the sender of a request holds. They are of one user.
    pub fn of<'a>(&'a self, phone: &'a Phone, request: &Request) -> impl Iterator<Item = &'a Registration> + use<'a> {
        self.held_by(phone, self.sender(phone, |it| it.is_route_of(request)))
    }

    /// The same for a request within the dialog of this token.
    pub fn in_dialog<'a>(
        &'a self,
        phone: &'a Phone,
        token: Option<&FlowToken>,
    ) -> impl Iterator<Item = &'a Registration> + use<'a> {
        self.held_by(phone, self.sender(phone, |it| token.is_some_and(|token| token.has_user_of(it))))
    }

    /// One of the sender's registrations.
    ///
    /// A packet from a registered port is that user's, whatever its Via says. One from another port, such as a new
    /// connection, is the only user's at the address. Of several users it must name one by more than a Via.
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

    /// Other users' registrations that have a port of the phone that this token leads to.
    pub fn rivals_of<'a>(&'a self, token: &'a FlowToken) -> impl Iterator<Item = &'a Registration> {
        self.registrations().filter(|it| !token.has_user_of(it) && token.shares_port_with(it))
    }

    /// When the last of these registrations ends, if every doubt about it is lifted.
    pub fn last_expiry(&self) -> Option<UnixTime> {
        self.registrations().map(|it| it.expiry().max(UnixTime::from_millis(it.expiry_before_doubt))).max()
    }

    /// Whether this user's entry is tied to the port.
    pub fn has_flow_of(&self, impi: &Impi) -> bool {
        self.by_port.iter().flat_map(|entry| &entry.registrations).any(|it| it.is_of(impi))
    }

    /// Whether the entry for the address can take this user.
    pub fn has_room_for(&self, impi: &Impi) -> bool {
        let has_room =
            |entry: &Association| entry.user_count() < MAX_USERS || entry.registrations.iter().any(|it| it.is_of(impi));
        self.by_address.as_ref().is_none_or(has_room)
    }

    /// Whether this user has answered a challenge from here, for a registration of this kind that still lasts.
    /// A set vouches only at the replica that `pcscf` names, so one that the phone has left behind does not.
    pub fn vouch_for(&self, phone: &Phone, user: &Impi, is_emergency: bool, pcscf: &str) -> bool {
        let held = self.held_by(phone, self.sender(phone, |_| false));
        // IPsec and TLS spare the phone its challenge, so an entry that may have come back from the past does not vouch.
        let is_trusted = |it: &Registration| it.answered_challenge && (phone.is_plain() || !self.is_unconfirmed(it));
        let mut own = held.filter(|it| it.is_of(user) && is_trusted(it));
        own.any(|it| it.is_emergency == is_emergency && (phone.protected().is_none() || it.pcscf == pcscf))
    }
}
