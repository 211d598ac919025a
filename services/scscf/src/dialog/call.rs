//! One stored call, and matching a request to it.

use ims_cscf::DIALOG;
use ims_sip::{Contact, HeaderName, NameAddr, Request};

use crate::record::{Call, Party};
use crate::stable_hash;

/// A larger call is not stored, so that a peer's headers cannot fill the user's record.
pub const MAX_CALL_BYTES: usize = 8 << 10;

impl Party {
    pub(super) fn is(&self, party: &NameAddr<'_>) -> bool {
        NameAddr::parse(&self.address).is_ok_and(|own| own.tag() == party.tag())
    }

    /// Whether no proxy stands between us and this party. A phone has its P-CSCF, so this is a trunk or a server.
    pub(super) fn is_direct(&self) -> bool {
        ends_with_us(self.route.last().map(String::as_str))
    }
}

/// Whether a route with this last entry leaves it to an S-CSCF to send to the Request-URI.
fn ends_with_us(last_hop: Option<&str>) -> bool {
    let is_ours = |hop: NameAddr<'_>| hop.uri().unescaped_user().is_some_and(|user| user.starts_with(DIALOG));
    last_hop.is_none_or(|hop| NameAddr::parse(hop).is_ok_and(is_ours))
}

impl Call {
    /// The sender and the receiver of a request, if it belongs to this dialog.
    ///
    /// A phone can forge its tags, but the P-CSCF enforces its Route. Where the Route shows the direction, a request
    /// whose tags disagree does not belong to this call.
    pub(super) fn parties_of(&mut self, request: &Request) -> Option<(&mut Party, &mut Party)> {
        let last_hop = request.headers().list(HeaderName::ROUTE).last();
        let is_from_caller = match (self.caller.is_direct(), self.callee.is_direct()) {
            (true, false) => !ends_with_us(last_hop),
            (false, true) => ends_with_us(last_hop),
            _ => self.caller.is(&request.from()),
        };
        let ends = match is_from_caller {
            true => (&mut self.caller, &mut self.callee),
            false => (&mut self.callee, &mut self.caller),
        };
        (self.call_id == request.call_id() && ends.0.is(&request.from()) && ends.1.is(&request.to())).then_some(ends)
    }

    /// Used as the revision of a record that has only this call, so that a BYE can delete the record without reading
    /// it. `None` if just one party is direct, since the tags alone then do not identify the call: see
    /// [`Self::parties_of`].
    pub(super) fn dialog_id(&self) -> Option<u64> {
        let [caller, callee] = [&self.caller, &self.callee].map(|end| NameAddr::parse(&end.address).ok());
        let is_by_tags = self.caller.is_direct() == self.callee.is_direct();
        is_by_tags.then_some(dialog_id(&self.call_id, &caller?, &callee?))
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        (&self.call_id, &self.caller.address, &self.callee.address, self.contact)
            == (&other.call_id, &other.caller.address, &other.callee.address, other.contact)
    }
}

/// The same for both directions of a dialog.
pub fn dialog_id(call_id: &str, one: &NameAddr<'_>, other: &NameAddr<'_>) -> u64 {
    let mut tags = [one, other].map(|party| party.tag().unwrap_or_default());
    tags.sort_unstable();
    stable_hash([call_id, tags[0], tags[1]])
}

pub(super) fn remote_target<'a>(mut contacts: impl Iterator<Item = Contact<'a>>) -> Option<String> {
    let uri = contacts.find_map(Contact::address)?.uri();
    (uri.as_str().len() <= MAX_CALL_BYTES / 4).then(|| uri.to_string())
}
