//! Asking a user's S-CSCF what is registered, and bringing the entries at one place in line with its answer.

use std::time::Duration;

use ims_cscf::header::IMPLIED_SUBSCRIPTION;
use ims_cscf::recall::{self, Binding};
use ims_identity::{Impi, Impu};
use ims_sip::{HeaderName, NameAddr, Response, Status, Uri};
use ims_store::StoreError;
use tokio::time::timeout;

use super::correction::{Correction, Restored};
use crate::association::Place;
use crate::entries::Entries;
use crate::flow::FlowToken;
use crate::phone::Phone;
use crate::record::{Association, Registration, Watch};
use crate::{PATIENCE, Pcscf, implied, watch};

/// Questions under way. After a loss, a stranger's request causes one too.
pub const MAX_QUESTIONS: usize = 64;
/// How long a request waits that can do without the answer. The I-CSCF gives up a dead pool well within this.
const CHECK_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub identity: &'a Impu,
    pub place: Place,
    /// The phone at that place, if its own request is the occasion.
    pub sender: Option<&'a Phone>,
    /// The request can go on without the answer: there is an entry to go by, or it is an emergency.
    pub is_optional: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Recall {
    Answered,
    Unanswered,
    /// It was not asked, as too many are under way.
    TooMany,
}

impl Pcscf {
    pub(super) async fn recall(&self, question: Question<'_>) -> Result<Recall, StoreError> {
        let Ok(_permit) = self.questions.try_acquire() else { return Ok(Recall::TooMany) };
        // Read first, so that a registration that is made meanwhile is not judged by an answer that predates it.
        let found = self.associations.at(question.place).await?;
        let Some(answer) = self.ask(question).await else { return Ok(Recall::Unanswered) };
        let (correction, now) = (self.correction(question, &answer, &found).await?, self.cscf.context.clock.now());
        if correction.ended.is_empty() && correction.restored.is_empty() {
            return Ok(Recall::Answered);
        }
        for key in question.place.keys_in_order(true) {
            let correct = |entry: Option<Association>| {
                Ok::<_, StoreError>(correction.applied_to(&key, entry.unwrap_or_default().live(now), now))
            };
            self.associations.table.update(&key, correct).await?;
        }
        for restored in &correction.restored {
            self.restore_flow(&restored.token, restored.registration.expiry()).await?;
        }
        Ok(Recall::Answered)
    }

    /// `None` if the core cannot say just now.
    async fn ask(&self, question: Question<'_>) -> Option<Response> {
        let request = recall::question(&self.cscf, &self.core_name, Uri::parse(question.identity.as_str()).ok()?);
        let time = if question.is_optional { CHECK_TIME } else { PATIENCE.in_all };
        let answer = timeout(time, self.send_to_icscf(request)).await.ok()?.ok()?;
        let has_failed = answer.status().code() / 100 == 5 || answer.status() == Status::REQUEST_TIMEOUT;
        (!has_failed && !answer.headers().contains(HeaderName::RETRY_AFTER)).then_some(answer)
    }

    async fn correction(
        &self,
        question: Question<'_>,
        answer: &Response,
        found: &Entries,
    ) -> Result<Correction, StoreError> {
        let (port_key, address_key) = question.place.keys();
        let entries = [(Some(&port_key), found.by_port()), (address_key.as_ref(), found.by_address())];
        let entries = entries.into_iter().filter_map(|(key, entry)| key.zip(entry));
        let stored: Vec<_> =
            entries.flat_map(|(key, entry)| entry.registrations.iter().map(move |it| (key, it))).collect();
        let mut correction = Correction::default();

        for binding in recall::read(answer) {
            let Some(mut restored) = self.restored(binding, implied::is_granted(answer), question, found) else {
                continue;
            };
            let is_same = |(key, it): &&(&String, &Registration)| {
                restored.token.is_at(key) && it.has_binding_of(&restored.registration)
            };
            match stored.iter().find(is_same) {
                Some(&(key, old)) if found.is_unconfirmed(old) || restored.completes(old) => restored.replace(key, old),
                None if !restored.key.is_empty() && self.epochs.may_have_lost(&restored.token).await? => {}
                _ => continue,
            }
            let rivals = found.rivals_of(&restored.token).filter(|it| !it.has_user_of(&restored.registration));
            let rivals: Vec<_> = rivals.cloned().collect();
            if rivals.iter().all(|rival| self.is_superseded(rival, &restored.token)) {
                restored.registration.epoch = self.associations.table.epoch(&restored.key).id();
                correction.ended.extend(rivals);
                correction.restored.push(restored);
            } else {
                correction.ended.extend(restored.replaces);
            }
        }

        let is_complete = recall::is_complete(answer) || watch::says_not_registered(answer);
        for (key, old) in stored {
            let is_replaced = correction.restored.iter().any(|it| it.replaces.as_ref() == Some(old));
            if is_replaced || old.is_emergency || !found.is_unconfirmed(old) || !old.covers(question.identity) {
                continue;
            }
            match FlowToken::in_path_of(&self.cscf, old).filter(|_| !is_complete) {
                // Another maker's S-CSCF, or too many bindings: asking again would tell no more.
                Some(token) => {
                    let registration = Registration { epoch: self.associations.table.epoch(key).id(), ..old.clone() };
                    let (key, replaces) = (key.clone(), Some(old.clone()));
                    correction.restored.push(Restored { key, registration, token, replaces, keep_alive: None });
                }
                None => correction.ended.push(old.clone()),
            }
        }
        Ok(correction)
    }

    /// The registration for a binding with a Path of ours. Its key is empty unless it is of the phone in question.
    fn restored(
        &self,
        binding: Binding,
        is_granted: bool,
        question: Question<'_>,
        found: &Entries,
    ) -> Option<Restored> {
        let path = NameAddr::parse(&binding.path).ok()?.uri();
        let (token, impi) = (FlowToken::in_uri(&self.cscf, &path)?, Impi::parse(&binding.impi).ok()?);
        let key = key_for(&token, question, found.has_room_for(&impi));
        let sender = question.sender.filter(|_| key.is_some());
        let watch_id = self.watch_id(is_granted && path.param(IMPLIED_SUBSCRIPTION).is_some());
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
            watch: watch_id.filter(|_| !token.is_emergency).map(|id| Watch::new(id, self.cscf.context.clock.now())),
            // So its next REGISTER is challenged.
            answered_challenge: false,
            ..Registration::default()
        };
        let sender = sender.filter(|phone| token.listens_at().is_none() && token.transport() == phone.flow.transport);
        let keep_alive = sender.and_then(|phone| self.first_keep_alive(phone, path.param("ob").is_some()));
        Some(Restored { key: key.unwrap_or_default(), registration, token, replaces: None, keep_alive })
    }
}

impl Restored {
    /// Whether this has the Via that was unknown when the other was restored.
    fn completes(&self, old: &Registration) -> bool {
        old.sent_by.is_empty() && !self.registration.sent_by.is_empty()
    }

    /// Keeps what only a 200 can say, so far as it still holds.
    fn replace(&mut self, key: &str, old: &Registration) {
        let new = &mut self.registration;
        new.answered_challenge = old.answered_challenge && old.call_id == new.call_id;
        if old.path == new.path {
            (new.service_route, new.watch) = (old.service_route.clone(), old.watch.clone());
            if !old.sent_by.is_empty() {
                new.sent_by.clone_from(&old.sent_by);
            }
        }
        (self.key, self.replaces) = (key.into(), Some(old.clone()));
    }
}

/// Where the entry of a Path belongs, if the phone in question is who registered it.
fn key_for(token: &FlowToken, question: Question<'_>, has_room: bool) -> Option<String> {
    let (is_here, (by_port, by_address)) = (token.place()? == question.place, question.place.keys());
    match (token.listens_at(), question.place) {
        (Some(there), Place::Address(_)) if has_room => {
            by_address.filter(|_| is_here || question.sender.is_some_and(|phone| phone.listens_at == there))
        }
        _ => is_here.then_some(by_port),
    }
}
