//! Calls, as they are stored so that the network can end them (TS 24.229 §5.4.5).
//!
//! A call is stored by the pass beside each of its phones, among that private identity's calls. Routing inside a
//! dialog needs no record, so a call can still be ended while the store is away.

mod far_end;
mod keeper;
mod release;
mod ringing;
mod routing;

use ims_cscf::DIALOG;
use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_sip::{HeaderName, NameAddr, Request};
use ims_store::{Change, Record, Update};

pub use self::keeper::Keeper;
pub use self::ringing::Ringing;
use crate::lookup::Registered;
use crate::record::{Call, Calls, End};
use crate::refusal::Refusal;
use crate::{Scscf, digest_of};

impl Record for Calls {
    const KIND: &'static str = "calls";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

impl End {
    fn is(&self, party: &NameAddr<'_>) -> bool {
        NameAddr::parse(&self.address).is_ok_and(|own| own.tag() == party.tag())
    }

    /// Whether no proxy stands between us and it. A phone has its P-CSCF, so this is a trunk or a server.
    fn is_direct(&self) -> bool {
        ends_with_us(self.route.last().map(String::as_str))
    }
}

/// Whether a route with this last entry leaves it to an S-CSCF to send to the Request-URI.
fn ends_with_us(last_hop: Option<&str>) -> bool {
    let is_ours = |hop: NameAddr<'_>| hop.uri().unescaped_user().is_some_and(|user| user.starts_with(DIALOG));
    last_hop.is_none_or(|hop| NameAddr::parse(hop).is_ok_and(is_ours))
}

impl Call {
    /// The end that has sent a request of this dialog, and the end that it is for.
    ///
    /// A phone chooses its tags, but the P-CSCF holds it to its Route. So where the Route tells the direction, a request
    /// whose tags say otherwise is not taken for one of this call.
    fn ends_of(&mut self, request: &Request) -> Option<(&mut End, &mut End)> {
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

    /// The revision of a record that has only this call, as it was answered. A BYE can then delete the record unread.
    /// Where an end is direct, the tags alone do not say that a request is of the call: see [`Self::ends_of`].
    fn name(&self) -> Option<u64> {
        let [caller, callee] = [&self.caller, &self.callee].map(|end| NameAddr::parse(&end.address).ok());
        let is_by_tags = self.caller.is_direct() == self.callee.is_direct();
        is_by_tags.then_some(name_of(&self.call_id, &caller?, &callee?))
    }

    fn is_same(&self, other: &Self) -> bool {
        (&self.call_id, &self.caller.address, &self.callee.address, self.contact)
            == (&other.call_id, &other.caller.address, &other.callee.address, other.contact)
    }
}

/// The same for both directions of a dialog.
fn name_of(call_id: &str, one: &NameAddr<'_>, other: &NameAddr<'_>) -> u64 {
    let mut tags = [one, other].map(|party| party.tag().unwrap_or_default());
    tags.sort_unstable();
    digest_of([call_id, tags[0], tags[1]])
}

impl Scscf {
    pub(crate) async fn has_room_for_call(&self, user: &Registered) -> Result<bool, Refusal> {
        Ok(!user.has_reached_call_limit || self.calls_of(&user.impi).await?.len() < self.settings.max_calls.into())
    }

    async fn calls_of(&self, impi: &Impi) -> Result<Vec<Call>, Refusal> {
        Ok(self.calls.get(impi.as_str()).await?.record.unwrap_or_default().calls)
    }

    /// Returns how many calls the user then has.
    async fn change_calls(&self, impi: &str, mut change: impl FnMut(&mut Vec<Call>)) -> Result<usize, Refusal> {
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
        self.calls.update(impi, decide).await
    }
}
