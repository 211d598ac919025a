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
use ims_runtime::UnixTime;
use ims_sip::{HeaderName, NameAddr, Request};
use ims_store::{Change, Record, Update};

pub use self::keeper::Keeper;
pub use self::ringing::Ringing;
use crate::Scscf;
use crate::refusal::Refusal;

#[derive(Clone, PartialEq, prost::Message)]
pub struct Calls {
    #[prost(message, repeated, tag = "1")]
    calls: Vec<Call>,
}

impl Record for Calls {
    const KIND: &'static str = "calls";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
}

/// A confirmed INVITE dialog.
#[derive(Clone, PartialEq, prost::Message)]
struct Call {
    #[prost(string, tag = "1")]
    call_id: String,
    #[prost(message, required, tag = "2")]
    caller: End,
    #[prost(message, required, tag = "3")]
    callee: End,
    /// The served user, and the [id](crate::record::Binding::id) of their contact.
    #[prost(string, tag = "4")]
    impu: String,
    #[prost(fixed64, tag = "5")]
    contact: u64,
    /// When the network releases it, in milliseconds since 1970.
    #[prost(uint64, tag = "6")]
    ends_at: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
struct End {
    /// Its From or To, with the tag.
    #[prost(string, tag = "1")]
    address: String,
    /// The URI in its Contact.
    #[prost(string, tag = "2")]
    target: String,
    /// From us to it.
    #[prost(string, repeated, tag = "3")]
    route: Vec<String>,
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

    fn is_same(&self, other: &Self) -> bool {
        (&self.call_id, &self.caller.address, &self.callee.address, self.contact)
            == (&other.call_id, &other.caller.address, &other.callee.address, other.contact)
    }
}

impl Scscf {
    pub(crate) async fn has_room_for_call(&self, impi: &str) -> Result<bool, Refusal> {
        Ok(self.calls_of(impi).await?.len() < self.settings.max_calls.into())
    }

    async fn calls_of(&self, impi: &str) -> Result<Vec<Call>, Refusal> {
        Ok(self.calls.get(impi).await?.record.unwrap_or_default().calls)
    }

    async fn change_calls(&self, impi: &str, mut change: impl FnMut(&mut Vec<Call>)) -> Result<(), Refusal> {
        let decide = |stored: Option<Calls>| {
            let before = stored.unwrap_or_default().calls;
            let mut calls = before.clone();
            change(&mut calls);
            Ok(match calls.iter().map(|call| UnixTime::from_millis(call.ends_at)).min() {
                _ if calls == before => Update::Keep(()),
                Some(next) => Update::Write(Change::put(Calls { calls }).timer(next), ()),
                None => Update::Write(Change::delete(), ()),
            })
        };
        self.calls.update(impi, decide).await
    }
}
