//! The stored calls of each private identity, the limit on their number, and matching a request to one of them.

use std::collections::HashMap;
use std::sync::Arc;

use ims_cscf::DIALOG;
use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_sip::{Contact, HeaderName, NameAddr, Request};
use ims_store::{Change, Store, Table, Update};
use parking_lot::Mutex;

use crate::location::RegisteredUser;
use crate::record::{Call, Calls, Party};
use crate::restoration::Restoration;
use crate::{Config, Result, stable_hash};

/// A larger call is not stored, so that a peer's headers cannot fill the user's record.
pub const MAX_CALL_BYTES: usize = 8 << 10;

pub struct CallRecords {
    pub(super) config: Arc<Config>,
    pub(super) table: Table<Calls>,
    pub(super) restoration: Arc<Restoration>,
    pub ringing: Ringing,
}

impl CallRecords {
    pub fn new(config: &Arc<Config>, store: &Store, restoration: &Arc<Restoration>) -> Arc<Self> {
        let (table, restoration) = (store.table().remembering(), restoration.clone());
        Arc::new(Self { config: config.clone(), table, restoration, ringing: Ringing::default() })
    }

    pub async fn has_room(&self, user: &RegisteredUser) -> Result<bool> {
        Ok(!user.has_reached_call_limit || self.of(&user.impi).await?.len() < self.config.settings.max_calls.into())
    }

    pub(super) async fn of(&self, impi: &Impi) -> Result<Vec<Call>> {
        Ok(self.table.get(impi.as_str()).await?.record.unwrap_or_default().calls)
    }

    /// Returns how many calls the user then has.
    pub(super) async fn change(&self, impi: &str, mut change: impl FnMut(&mut Vec<Call>)) -> Result<usize> {
        let decide = |stored: Option<Calls>| {
            let before = stored.unwrap_or_default().calls;
            let mut calls = before.clone();
            change(&mut calls);
            let count = calls.len();
            Ok(match calls.iter().map(|call| UnixTime::from_millis(call.ends_at)).min() {
                _ if calls == before => Update::Keep(count),
                Some(next) => Update::Write(Change::put(Calls { calls }).timer(next), count),
                None => Update::Write(Change::delete(), count),
            })
        };
        self.table.update(impi, decide).await
    }
}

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

/// Counts the unanswered calls of each caller at this replica. They are not stored, but each holds transactions.
#[derive(Clone, Default)]
pub struct Ringing(Arc<Mutex<HashMap<Impi, u16>>>);

/// Counts until it is dropped.
pub struct RingingCall(Ringing, Impi);

impl Ringing {
    pub fn of(&self, impi: &Impi) -> u16 {
        self.0.lock().get(impi).copied().unwrap_or(0)
    }

    pub fn begin(&self, impi: &Impi) -> RingingCall {
        *self.0.lock().entry(impi.clone()).or_default() += 1;
        RingingCall(self.clone(), impi.clone())
    }
}

impl Drop for RingingCall {
    fn drop(&mut self) {
        let Self(Ringing(counts), impi) = self;
        let mut counts = counts.lock();
        match counts.get_mut(impi) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.remove(impi)),
        }
    }
}
