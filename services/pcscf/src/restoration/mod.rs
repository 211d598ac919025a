//! P-CSCF restoration: recovers after the state store has lost associations, or has been rolled back to older ones.
//!
//! The S-CSCF still has each Path, whose token says where the phone registered from. A registration of an earlier epoch
//! is checked against it once, and a missing one is made again from it.

mod correction;
mod epochs;
mod query;

use std::sync::Arc;

use ims_cscf::header;
use ims_identity::Impu;
use ims_sip::{NameAddr, Request, Uri};
use ims_store::StoreError;

pub use self::epochs::Epochs;
pub use self::query::{MAX_QUERIES, Queries};
use self::query::{Query, QueryResult};
use crate::access::AccessSide;
use crate::association::{Matches, is_same_uri};
use crate::phone::{AssociationKey, Phone, preferred_identities};
use crate::refusal::Refusal;
use crate::stored::{FlowToken, Registration};

/// The most implicit registration sets that are checked for one request. A phone seldom has two.
const MAX_CHECKS: usize = 4;

#[derive(Clone, Copy)]
pub enum RequestKind<'a> {
    Initial,
    Emergency,
    Dialog(&'a FlowToken),
}

/// Reads a phone's associations for the other procedures, and restores them first where necessary.
pub struct Restoration {
    pub is_enabled: bool,
    pub access: Arc<AccessSide>,
    pub epochs: Arc<Epochs>,
    pub queries: Queries,
}

impl Restoration {
    /// The sender's associations. After a rollback of the store, its registrations are first checked or restored.
    pub async fn for_sender(
        &self,
        request: &Request,
        phone: &Phone,
        kind: RequestKind<'_>,
    ) -> Result<Matches, Refusal> {
        let (key, preferred) = (phone.association_key(), preferred_identities(request.headers()).into_iter().next());
        let serves = |it: &Registration| {
            (!it.is_emergency || matches!(kind, RequestKind::Emergency))
                && preferred.as_ref().is_none_or(|impu| it.covers(impu))
        };
        let is_own = |it: &Registration| it.came_by(phone.flow) && it.sent_by == phone.sent_by && serves(it);
        let mut found = match kind {
            // An emergency registration comes first, and can be in either association.
            RequestKind::Emergency => self.access.associations.at(key).await?,
            _ => self.access.associations.until_settled(key, phone.is_behind_nat, is_own).await?,
        };
        if !self.is_enabled {
            return Ok(found);
        }
        let unconfirmed = to_check(&found, found.of(phone, request));
        if !unconfirmed.is_empty() {
            found = Box::pin(self.check(unconfirmed, key, Some(phone))).await?;
        }

        // The lost writes may have given the port to another user. Only the identity in this request can show that.
        let from = request.from().uri();
        let is_named = |it: &Registration| {
            matches!(kind, RequestKind::Dialog(token) if token.has_user_of(it))
                || preferred.is_some()
                || is_from(it, &from)
                || !self.epochs.is_from_earlier_epoch(it)
        };
        if found.of(phone, request).any(|it| serves(it) && is_named(it)) {
            return Ok(found);
        }
        let Some(identity) = preferred.clone().or_else(|| claimed(&from)) else { return Ok(found) };
        if !self.epochs.may_have_lost_at(key, phone.is_behind_nat).await? {
            return Ok(found);
        }
        // Within a dialog, the token is enough without an association.
        let has_association = found.of(phone, request).next().is_some()
            || matches!(kind, RequestKind::Dialog(token) if token.association_key() == Some(key));
        let is_optional = has_association || matches!(kind, RequestKind::Emergency);
        let query = Query { identity: &identity, key, sender: Some(phone), is_optional };
        match Box::pin(self.queries.run(query)).await? {
            QueryResult::Answered => Ok(self.access.associations.at(key).await?),
            QueryResult::Unanswered if has_association => Ok(found),
            QueryResult::TooMany if has_association && matches!(kind, RequestKind::Emergency) => Ok(found),
            QueryResult::Unanswered | QueryResult::TooMany => Err(Refusal::Restoring),
        }
    }

    /// The associations for a REGISTER. One over IPsec or TLS is not challenged, so old records are checked first.
    pub async fn for_register(&self, phone: &Phone) -> Result<Matches, StoreError> {
        let found = self.access.associations.at(phone.association_key()).await?;
        let unconfirmed = to_check(&found, found.registrations());
        match unconfirmed.is_empty() || phone.is_plain() || !self.is_enabled {
            true => Ok(found),
            false => Box::pin(self.check(unconfirmed, phone.association_key(), Some(phone))).await,
        }
    }

    /// The associations of the phone that a token names. A request within a dialog never waits for a check.
    pub async fn for_token(
        &self,
        token: &FlowToken,
        key: AssociationKey,
        has_path: impl Fn(&Registration) -> bool,
    ) -> Result<Matches, StoreError> {
        let is_own = |it: &Registration| has_path(it) || token.has_user_of(it);
        let settles = |it: &Registration| is_own(it) && it.port == token.port && !it.is_emergency;
        let found = self.access.associations.until_settled(key, token.listens_at().is_none(), settles).await?;
        let unconfirmed = to_check(&found, found.registrations().filter(|it| is_own(it)));
        match unconfirmed.is_empty() || !token.is_from_path() || !self.is_enabled {
            true => Ok(found),
            false => Box::pin(self.check(unconfirmed, key, None)).await,
        }
    }

    /// Whether the store has lost the association for a token, and nobody else has registered at its ports since.
    pub async fn was_lost(&self, token: &FlowToken, found: &Matches) -> Result<bool, StoreError> {
        Ok(self.is_enabled
            && token.rivals_in(found).all(|rival| self.epochs.is_superseded(rival, token))
            && self.epochs.may_have_lost(token).await?)
    }

    /// For a request along a Path whose association [was lost](Self::was_lost). If the rollback has brought back an
    /// earlier user of the port, this gives the port to the callee again.
    pub async fn restore_callee(
        &self,
        request: &Request,
        token: &FlowToken,
        found: &Matches,
    ) -> Result<(), StoreError> {
        let called = request.headers().get(header::P_CALLED_PARTY_ID).and_then(|it| NameAddr::parse(it).ok());
        if let Some((identity, key)) = called.and_then(|it| claimed(&it.uri())).zip(token.association_key())
            && token.is_from_path()
            && token.rivals_in(found).next().is_some()
        {
            self.queries.run(Query { identity: &identity, key, sender: None, is_optional: true }).await?;
        }
        Ok(())
    }

    /// Queries each identity, and reads the associations again. A registration stays as it is if there is no answer.
    async fn check(
        &self,
        identities: Vec<Impu>,
        key: AssociationKey,
        sender: Option<&Phone>,
    ) -> Result<Matches, StoreError> {
        for identity in &identities {
            if self.queries.run(Query { identity, key, sender, is_optional: true }).await? != QueryResult::Answered {
                break;
            }
        }
        self.access.associations.at(key).await
    }
}

/// One identity of each implicit registration set that has an unconfirmed registration. Emergency registrations are not
/// checked, because the HSS does not locate a user who has no other.
fn to_check<'a>(found: &Matches, registrations: impl Iterator<Item = &'a Registration>) -> Vec<Impu> {
    let unconfirmed = registrations.filter(|it| !it.is_emergency && found.is_unconfirmed(it));
    let mut identities: Vec<_> = unconfirmed.filter_map(|it| Impu::parse(it.default_identity()?).ok()).collect();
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
