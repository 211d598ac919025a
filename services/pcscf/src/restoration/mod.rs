//! P-CSCF restoration: going on after the state store has lost entries of the IP address check table, or has brought
//! back older ones.
//!
//! The S-CSCF still has each Path, whose token says where the phone registered from. A registration of an earlier epoch
//! is checked against it once, and a missing one is made again from it.

mod correction;
mod epochs;
mod recall;

use ims_cscf::header;
use ims_identity::Impu;
use ims_sip::{NameAddr, Request, Uri};
use ims_store::StoreError;

pub use self::epochs::Epochs;
pub use self::recall::MAX_QUESTIONS;
use self::recall::{Question, Recall};
use crate::association::Place;
use crate::entries::Entries;
use crate::flow::FlowToken;
use crate::phone::Phone;
use crate::record::{Registration, is_same_uri};
use crate::refusal::Refusal;
use crate::{Pcscf, identity};

/// The implicit registration sets that one request has checked. A phone seldom has a second.
const MAX_CHECKS: usize = 4;

/// What a phone's request is.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    Initial,
    Emergency,
    Dialog(&'a FlowToken),
}

impl Pcscf {
    /// The entries at a sender's place, with its own checked or made again if the store has gone back in time.
    pub(crate) async fn entries_of(
        &self,
        request: &Request,
        phone: &Phone,
        purpose: Purpose<'_>,
    ) -> Result<Entries, Refusal> {
        let (place, preferred) = (phone.place(), identity::preferred(request.headers()).into_iter().next());
        let serves = |it: &Registration| {
            (!it.is_emergency || matches!(purpose, Purpose::Emergency))
                && preferred.as_ref().is_none_or(|impu| it.covers(impu))
        };
        let is_own = |it: &Registration| it.came_by(phone.flow) && it.sent_by == phone.sent_by && serves(it);
        let mut found = match purpose {
            // An emergency registration comes first, and can be in either entry.
            Purpose::Emergency => self.associations.at(place).await?,
            _ => self.associations.until_settled(place, phone.is_behind_nat, is_own).await?,
        };
        if !self.cscf.settings.restoration {
            return Ok(found);
        }
        let unconfirmed = to_check(&found, found.of(phone, request));
        if !unconfirmed.is_empty() {
            found = Box::pin(self.check(unconfirmed, place, Some(phone))).await?;
        }

        // The port may have gone to another user in the time that the store has lost. Only that user's request says so.
        let from = request.from().uri();
        let is_named = |it: &Registration| {
            matches!(purpose, Purpose::Dialog(token) if token.has_user_of(it))
                || preferred.is_some()
                || is_from(it, &from)
                || !self.is_from_earlier_epoch(it)
        };
        if found.of(phone, request).any(|it| serves(it) && is_named(it)) {
            return Ok(found);
        }
        let Some(identity) = preferred.clone().or_else(|| claimed(&from)) else { return Ok(found) };
        if !self.epochs.may_have_lost_at(place, phone.is_behind_nat).await? {
            return Ok(found);
        }
        // A dialog's token stands in for the entry.
        let has_entry = found.of(phone, request).next().is_some()
            || matches!(purpose, Purpose::Dialog(token) if token.place() == Some(place));
        let is_optional = has_entry || matches!(purpose, Purpose::Emergency);
        let question = Question { identity: &identity, place, sender: Some(phone), is_optional };
        match Box::pin(self.recall(question)).await? {
            Recall::Answered => Ok(self.associations.at(place).await?),
            Recall::Unanswered if has_entry => Ok(found),
            Recall::TooMany if has_entry && matches!(purpose, Purpose::Emergency) => Ok(found),
            Recall::Unanswered | Recall::TooMany => Err(Refusal::Recalling),
        }
    }

    /// The entries for a REGISTER. IPsec and TLS spare it its challenge, so an entry that has come back must not vouch.
    pub(crate) async fn entries_to_vouch(&self, phone: &Phone) -> Result<Entries, StoreError> {
        let found = self.associations.at(phone.place()).await?;
        let unconfirmed = to_check(&found, found.registrations());
        match unconfirmed.is_empty() || phone.is_plain() || !self.cscf.settings.restoration {
            true => Ok(found),
            false => Box::pin(self.check(unconfirmed, phone.place(), Some(phone))).await,
        }
    }

    /// The entries at the place that a token leads to. A request within a dialog never waits for a check.
    pub(crate) async fn entries_for(
        &self,
        token: &FlowToken,
        place: Place,
        has_path: impl Fn(&Registration) -> bool,
    ) -> Result<Entries, StoreError> {
        let is_own = |it: &Registration| has_path(it) || token.has_user_of(it);
        let settles = |it: &Registration| is_own(it) && it.port == token.port && !it.is_emergency;
        let found = self.associations.until_settled(place, token.listens_at().is_none(), settles).await?;
        let unconfirmed = to_check(&found, found.registrations().filter(|it| is_own(it)));
        match unconfirmed.is_empty() || !token.is_from_path() || !self.cscf.settings.restoration {
            true => Ok(found),
            false => Box::pin(self.check(unconfirmed, place, None)).await,
        }
    }

    /// Whether the store has lost the entry for a token, and nobody else has registered at its place since.
    pub(crate) async fn was_lost(&self, token: &FlowToken, found: &Entries) -> Result<bool, StoreError> {
        Ok(self.cscf.settings.restoration
            && found.rivals_of(token).all(|rival| self.is_superseded(rival, token))
            && self.epochs.may_have_lost(token).await?)
    }

    /// For a request along a Path whose entry [was lost](Self::was_lost). If an earlier user of the port has come back in
    /// its place, the callee takes the port again.
    pub(crate) async fn restore_callee(
        &self,
        request: &Request,
        token: &FlowToken,
        found: &Entries,
    ) -> Result<(), StoreError> {
        let called = request.headers().get(header::P_CALLED_PARTY_ID).and_then(|it| NameAddr::parse(it).ok());
        if let Some((identity, place)) = called.and_then(|it| claimed(&it.uri())).zip(token.place())
            && token.is_from_path()
            && found.rivals_of(token).next().is_some()
        {
            self.recall(Question { identity: &identity, place, sender: None, is_optional: true }).await?;
        }
        Ok(())
    }

    /// Returns the entries afterwards. A registration that the S-CSCF says nothing of stays as it is.
    async fn check(&self, identities: Vec<Impu>, place: Place, sender: Option<&Phone>) -> Result<Entries, StoreError> {
        for identity in &identities {
            if self.recall(Question { identity, place, sender, is_optional: true }).await? != Recall::Answered {
                break;
            }
        }
        self.associations.at(place).await
    }

    /// Whether the phone has not registered since the store last went back in time.
    fn is_from_earlier_epoch(&self, registration: &Registration) -> bool {
        FlowToken::in_path_of(&self.cscf, registration).is_some_and(|it| self.epochs.is_from_earlier(&it))
    }

    /// Whether a token's user took the port from this registration in the time that the store has lost. Nothing but the
    /// times in their tokens is left to say which came first.
    fn is_superseded(&self, registration: &Registration, by: &FlowToken) -> bool {
        let own = FlowToken::in_path_of(&self.cscf, registration);
        own.is_some_and(|own| self.epochs.is_from_earlier(&own) && own.issued() < by.issued())
    }
}

/// An identity of each set that one of these registrations is unconfirmed for. The HSS does not locate a user who has
/// only an emergency registration, so those are not checked.
fn to_check<'a>(found: &Entries, registrations: impl Iterator<Item = &'a Registration>) -> Vec<Impu> {
    let unconfirmed = registrations.filter(|it| !it.is_emergency && found.is_unconfirmed(it));
    let mut identities: Vec<_> = unconfirmed.filter_map(Registration::default_identity).collect();
    identities.sort();
    identities.dedup();
    identities.truncate(MAX_CHECKS);
    identities
}

fn is_from(registration: &Registration, from: &Uri<'_>) -> bool {
    is_same_uri(&registration.registered_as, from.as_str()) || claimed(from).is_some_and(|it| registration.covers(&it))
}

/// RFC 3323 §4.1.1.3 gives the host of an anonymous From.
fn claimed(uri: &Uri<'_>) -> Option<Impu> {
    let is_anonymous = uri.host().is_some_and(|host| host.eq_ignore_ascii_case("anonymous.invalid"));
    Impu::parse(uri.as_str()).ok().filter(|_| !is_anonymous)
}
