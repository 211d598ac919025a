//! The restoration query: asks a user's S-CSCF what is registered, and corrects a phone's associations by the answer.

use std::sync::Arc;
use std::time::Duration;

use ims_cscf::header::IMPLIED_SUBSCRIPTION;
use ims_cscf::restoration_query::Binding;
use ims_cscf::{Cscf, restoration_query};
use ims_identity::{Impi, Impu};
use ims_sip::{HeaderName, NameAddr, Response, Status, Uri};
use ims_store::StoreError;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::correction::{Correction, Restored};
use super::epochs::Epochs;
use crate::access::{AccessSide, KeepAlives};
use crate::association::Matches;
use crate::core_side::{CoreSide, TIMEOUTS};
use crate::phone::{AssociationKey, Phone};
use crate::reg_event::{Subscriptions, implied, says_not_registered};
use crate::stored::{FlowToken, Registration, Subscription};

/// The most queries under way. They are bounded because after a loss a stranger's request causes one too.
pub const MAX_QUERIES: usize = 64;
/// How long a request waits if it can do without the answer. The I-CSCF gives up a dead pool well within this.
const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub struct Query<'a> {
    pub identity: &'a Impu,
    pub key: AssociationKey,
    /// The phone with that key, if its own request caused the query.
    pub sender: Option<&'a Phone>,
    /// The request can go on without the answer: there is an association to go by, or it is an emergency.
    pub is_optional: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum QueryResult {
    Answered,
    Unanswered,
    /// The query was not sent, because too many are under way.
    TooMany,
}

pub struct Queries {
    pub cscf: Cscf,
    pub access: Arc<AccessSide>,
    pub core: Arc<CoreSide>,
    pub epochs: Arc<Epochs>,
    pub subscriptions: Arc<Subscriptions>,
    pub keep_alives: Arc<KeepAlives>,
    /// One for each query under way.
    pub permits: Semaphore,
}

impl Queries {
    pub async fn run(&self, query: Query<'_>) -> Result<QueryResult, StoreError> {
        let Ok(_permit) = self.permits.try_acquire() else { return Ok(QueryResult::TooMany) };
        // Read first, so that a registration that is made meanwhile is not judged by an answer that predates it.
        let found = self.access.associations.at(query.key).await?;
        let Some(answer) = self.ask(query).await else { return Ok(QueryResult::Unanswered) };
        let (correction, now) = (self.correction(query, &answer, &found).await?, self.cscf.context.clock.now());
        if correction.ended.is_empty() && correction.restored.is_empty() {
            return Ok(QueryResult::Answered);
        }
        for id in query.key.record_ids_in_order(true) {
            self.access.associations.update(&id, now, |it| correction.applied_to(&id, it, now)).await?;
        }
        for restored in &correction.restored {
            self.access.flows.restore(&restored.token, restored.registration.expiry()).await?;
        }
        Ok(QueryResult::Answered)
    }

    /// `None` if the core is unreachable or has failed.
    async fn ask(&self, query: Query<'_>) -> Option<Response> {
        let request =
            restoration_query::question(&self.cscf, &self.core.name, Uri::parse(query.identity.as_str()).ok()?);
        let time = if query.is_optional { CHECK_TIMEOUT } else { TIMEOUTS.in_all };
        let answer = timeout(time, self.core.send_to_icscf(request)).await.ok()?.ok()?;
        let has_failed = answer.status().code() / 100 == 5 || answer.status() == Status::REQUEST_TIMEOUT;
        (!has_failed && !answer.headers().contains(HeaderName::RETRY_AFTER)).then_some(answer)
    }

    async fn correction(&self, query: Query<'_>, answer: &Response, found: &Matches) -> Result<Correction, StoreError> {
        let (port_id, address_id) = query.key.record_ids();
        let associations = [(Some(&port_id), found.by_port.as_ref()), (address_id.as_ref(), found.by_address.as_ref())];
        let associations = associations.into_iter().filter_map(|(id, association)| id.zip(association));
        let stored: Vec<_> =
            associations.flat_map(|(id, at)| at.registrations.iter().map(move |it| (id, it))).collect();
        let mut correction = Correction::default();

        for binding in restoration_query::read(answer) {
            let Some(mut restored) = self.restored(binding, implied::is_granted(answer), query, found) else {
                continue;
            };
            let is_same = |(id, it): &&(&String, &Registration)| {
                restored.token.is_at(id) && it.has_binding_of(&restored.registration)
            };
            match stored.iter().find(is_same) {
                Some(&(id, old)) if found.is_unconfirmed(old) || restored.completes(old) => restored.replace(id, old),
                None if !restored.id.is_empty() && self.epochs.may_have_lost(&restored.token).await? => {}
                _ => continue,
            }
            let rivals = restored.token.rivals_in(found).filter(|it| !it.has_user_of(&restored.registration));
            let rivals: Vec<_> = rivals.cloned().collect();
            if rivals.iter().all(|rival| self.epochs.is_superseded(rival, &restored.token)) {
                restored.registration.epoch = self.access.associations.table.epoch(&restored.id).id();
                correction.ended.extend(rivals);
                correction.restored.push(restored);
            } else {
                correction.ended.extend(restored.replaces);
            }
        }

        let is_complete = restoration_query::is_complete(answer) || says_not_registered(answer);
        for (id, old) in stored {
            let is_replaced = correction.restored.iter().any(|it| it.replaces.as_ref() == Some(old));
            if is_replaced || old.is_emergency || !found.is_unconfirmed(old) || !old.covers(query.identity) {
                continue;
            }
            match FlowToken::in_path_of(&self.cscf, old).filter(|_| !is_complete) {
                // The answer is partial or from a third-party S-CSCF. Asking again would not help, so it is confirmed.
                Some(token) => {
                    let registration =
                        Registration { epoch: self.access.associations.table.epoch(id).id(), ..old.clone() };
                    let (id, replaces) = (id.clone(), Some(old.clone()));
                    correction.restored.push(Restored { id, registration, token, replaces, keep_alive: None });
                }
                None => correction.ended.push(old.clone()),
            }
        }
        Ok(correction)
    }

    /// The registration for a binding with a Path of ours. Its record id is empty if it belongs to another phone.
    fn restored(&self, binding: Binding, is_granted: bool, query: Query<'_>, found: &Matches) -> Option<Restored> {
        let path = NameAddr::parse(&binding.path).ok()?.uri();
        let (token, impi) = (FlowToken::in_uri(&self.cscf, &path)?, Impi::parse(&binding.impi).ok()?);
        let id = record_id_for(&token, query, found.has_room_for(&impi));
        let sender = query.sender.filter(|_| id.is_some());
        let subscription_id =
            self.subscriptions.subscription_id(is_granted && path.param(IMPLIED_SUBSCRIPTION).is_some());
        let registration = Registration {
            impi: impi.into(),
            listening_port: token.listens_at().or(token.remote()).map(|there| there.port().into()),
            is_reliable: Some(token.transport().is_reliable()),
            pcscf: ims_cscf::host_and_port(&path).unwrap_or_default(),
            path: implied::without_parameter(&path),
            registered_as: binding.registered_as,
            public_identities: binding.public_identities,
            service_route: vec![binding.service_route],
            contact: binding.contact,
            expires_at: binding.expires_at,
            sent_by: sender.map(|phone| phone.sent_by.clone()).unwrap_or_default(),
            port: token.port,
            is_emergency: token.is_emergency,
            call_id: binding.call_id,
            cseq: binding.cseq,
            device: token.device,
            subscription: subscription_id
                .filter(|_| !token.is_emergency)
                .map(|id| Subscription::new(id, self.cscf.context.clock.now())),
            // So its next REGISTER is challenged.
            answered_challenge: false,
            ..Registration::default()
        };
        let sender = sender.filter(|phone| token.listens_at().is_none() && token.transport() == phone.flow.transport);
        let keep_alive = sender.and_then(|phone| self.keep_alives.first(phone, path.param("ob").is_some()));
        Some(Restored { id: id.unwrap_or_default(), registration, token, replaces: None, keep_alive })
    }
}

impl Restored {
    /// Whether this has the Via that was unknown when the other was restored.
    fn completes(&self, old: &Registration) -> bool {
        old.sent_by.is_empty() && !self.registration.sent_by.is_empty()
    }

    /// Keeps the fields of the old registration that only a 200 can supply, where they still apply.
    fn replace(&mut self, id: &str, old: &Registration) {
        let new = &mut self.registration;
        new.answered_challenge = old.answered_challenge && old.call_id == new.call_id;
        if old.path == new.path {
            (new.service_route, new.subscription) = (old.service_route.clone(), old.subscription.clone());
            if !old.sent_by.is_empty() {
                new.sent_by.clone_from(&old.sent_by);
            }
        }
        (self.id, self.replaces) = (id.into(), Some(old.clone()));
    }
}

/// The record id for a Path's registration, if it was made by the phone that the query is about.
fn record_id_for(token: &FlowToken, query: Query<'_>, has_room: bool) -> Option<String> {
    let (is_here, (by_port, by_address)) = (token.association_key()? == query.key, query.key.record_ids());
    match (token.listens_at(), query.key) {
        (Some(there), AssociationKey::Address(_)) if has_room => {
            by_address.filter(|_| is_here || query.sender.is_some_and(|phone| phone.listens_at == there))
        }
        _ => is_here.then_some(by_port),
    }
}
