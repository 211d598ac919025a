//! What an authenticated REGISTER does to the record and at the HSS (TS 24.229 §5.4.1.2.2 from step 5, and §5.4.1.4).

use ims_cx::{CxError, RegistrationType, ServerAssignmentRequest, ServerAssignmentType};
use ims_identity::Impi;
use ims_runtime::UnixTime;

use super::bindings::{self, Changes};
use super::procedure::{Action, Input, Next};
use super::response::respond;
use crate::authentication::Basis;
use crate::hss::{HssState, Saa};
use crate::location::Sharers;
use crate::outbox::SetChange;
use crate::record::{
    Binding, ContactEvent, RegisterResult, Registration, StoredAnswer, ThirdParty, UserRecord, is_sim,
};
use crate::register_request::{Intent, Register};
use crate::restoration::sar_for_change;
use crate::{Config, Refusal, Result};

/// The most contacts of other private identities that a 200 lists.
const MAX_SHARED_CONTACTS: usize = 16;

pub struct Assignment<'a> {
    config: &'a Config,
    register: &'a Register<'a>,
    basis: Basis,
    answer: StoredAnswer,
    /// `None` if the request changes no binding.
    update: Option<BindingUpdate>,
}

/// A change to the bindings, which the SAR reports.
struct BindingUpdate {
    /// The registration after the change.
    set: Registration,
    changes: Changes,
    was_registered: bool,
}

impl<'a> Assignment<'a> {
    pub fn new(config: &'a Config, register: &'a Register<'a>, basis: Basis, rspauth: String) -> Self {
        let answer = StoredAnswer { rspauth, ..StoredAnswer::with(RegisterResult::Accepted) };
        Self { config, register, basis, answer, update: None }
    }

    pub fn step(&mut self, record: &mut UserRecord, input: Input) -> Result<Next> {
        match (input, self.update.take()) {
            (Input::Start, _) => Ok(self.start(record)),
            (Input::Saa(saa), Some(update)) => self.take_saa(record, update, saa),
            (Input::Sharers(sharers), Some(update)) => Ok(self.complete(record, update, sharers)),
            (Input::HssState(known), None) => self.confirm(record, known),
            (Input::Sharers(sharers), None) => {
                self.answer.shared = shared_contacts(&sharers, record.now);
                Ok(self.answer_unchanged())
            }
            _ => unreachable!("the registrar answers the action that it was given"),
        }
    }

    fn start(&mut self, record: &UserRecord) -> Next {
        let (register, now) = (self.register, record.now);
        let stored = record.user.registration(register.impu());
        if let Intent::Query = register.intent {
            return self.change_nothing(stored.is_none());
        }

        let mut set = stored.cloned().unwrap_or_default();
        // Another request may already have restored the binding from the SAR of this same REGISTER.
        let is_older = |it: &Binding| !register.has_made(it) || it.event() == ContactEvent::Refreshed;
        let was_registered = set.normal_bindings(now).any(is_older);
        let kind = match set.live_bindings(now).next() {
            Some(_) => ServerAssignmentType::ReRegistration,
            None => ServerAssignmentType::Registration,
        };
        let changes = match bindings::apply(self.config, &mut set.bindings, register, is_sim(record.user.scheme()), now)
        {
            Ok(changes) => changes,
            // Another replica has already processed this same request: it sent the SAR, but stored nothing.
            Err(RegisterResult::NoSuchBinding) if set.revision == register.fingerprint => Changes::default(),
            Err(result) => {
                self.answer.set_result(result);
                return self.change_nothing(result == RegisterResult::NoSuchBinding);
            }
        };
        let kind = if set.bindings.is_empty() { self.config.settings.user_deregistration() } else { kind };
        (set.registered_as, set.server_name) = (register.impu().into(), self.config.name.as_str().into());
        let sar = ServerAssignmentRequest {
            public_identity: register.impu().into(),
            receipt: register.receipt_for_hss(),
            // The HSS may know of contacts that the record has lost (TS 29.228 §6.1.2.1).
            multiple_registration: stored.is_none() && self.config.cscf.settings.restoration,
            ..sar_for_change(self.config, record, &set, kind, register.fingerprint)
        };
        self.update = Some(BindingUpdate { set, changes, was_registered });
        Next::Perform(Action::Sar(sar))
    }

    /// `may_be_lost` says that the answer depends on something missing from the record. No SAR follows that would show
    /// the record to be behind, so the restoration information is read.
    fn change_nothing(&mut self, may_be_lost: bool) -> Next {
        if may_be_lost && self.config.cscf.settings.restoration {
            return Next::Perform(Action::ReadRestorationData(self.register.registrant.impu.clone()));
        }
        self.list_or_answer(Vec::new())
    }

    fn confirm(&mut self, record: &UserRecord, known: HssState) -> Result<Next> {
        let (has_just_left, sharers) = match known {
            HssState::Restorable(data) if data.is_ahead_of(&record.user) => {
                return Ok(Next::Perform(Action::Restore(data)));
            }
            HssState::Restorable(data) => (data.has_just_left, data.sharers),
            HssState::Unassigned { has_just_left } => (has_just_left, Vec::new()),
            HssState::Profile(_) => (false, Vec::new()),
            HssState::Elsewhere(_) => return self.move_here(),
        };
        // Another copy of this deregistration may have taken effect while this one was challenged or checked.
        let user = &record.user;
        if (has_just_left || user.has_just_ended(record.now)) && user.registration(self.register.impu()).is_none() {
            self.answer.set_result(RegisterResult::Accepted);
        }
        Ok(self.list_or_answer(sharers))
    }

    /// The answer to a query also lists the contacts of the other private identities that share the set.
    fn list_or_answer(&mut self, named: Vec<Impi>) -> Next {
        let Intent::Query = self.register.intent else { return self.answer_unchanged() };
        Next::Perform(Action::ReadSharers { impu: self.register.registrant.impu.clone(), named, uses_index: true })
    }

    fn answer_unchanged(&mut self) -> Next {
        let answer = std::mem::take(&mut self.answer);
        // After a MAR, the HSS still waits for a SAR.
        if self.basis == Basis::Earlier { Next::Answer(answer) } else { Next::EndAuthentication(answer) }
    }

    /// The HSS has the user at another S-CSCF, and only an authentication moves them here.
    fn move_here(&self) -> Result<Next> {
        if self.basis == Basis::Location { Err(Refusal::Elsewhere) } else { Ok(Next::Challenge) }
    }

    fn take_saa(&mut self, record: &mut UserRecord, mut update: BindingUpdate, saa: Saa) -> Result<Next> {
        let (set, impu) = (&mut update.set, &self.register.registrant.impu);
        let (profile, sharers) = match saa {
            Saa::Done { profile, sharers } => (profile, sharers),
            Saa::Conflict(data) => return Ok(Next::Perform(Action::Restore(data))),
            Saa::Refused(result) => match Refusal::from_hss(result) {
                Refusal::Elsewhere => return self.move_here(),
                // The subscriber has been deleted, and the deregistration still succeeds.
                Refusal::HssRefused(_) if set.bindings.is_empty() => (None, None),
                refusal => return Err(refusal),
            },
        };
        let is_new = set.profile.service_profiles.is_empty();
        if !set.bindings.is_empty() {
            let profile = profile.filter(|it| it.identities().any(|public| public.identity == impu.as_str()));
            set.replace_profile(profile.ok_or_else(|| CxError::new("the SAA has no profile for the identity"))?);
        }
        let uses_index = set.is_shared || (is_new && sharers.is_none());
        let named = sharers.unwrap_or_default();
        if named.is_empty() && !uses_index {
            return Ok(self.complete(record, update, Sharers { registrations: Vec::new(), is_shared: false }));
        }
        self.update = Some(update);
        Ok(Next::Perform(Action::ReadSharers { impu: impu.clone(), named, uses_index }))
    }

    fn complete(&mut self, record: &mut UserRecord, update: BindingUpdate, sharers: Sharers) -> Next {
        let BindingUpdate { mut set, changes, was_registered } = update;
        let (register, now) = (self.register, record.now);
        (set.revision, set.is_in_doubt) = (register.fingerprint, false);
        (set.icid, set.orig_ioi) = (register.charging("icid-value"), register.charging("orig-ioi"));
        // All who share a set must know its subscriptions by one key.
        if let Some((_, other)) = sharers.registrations.first().filter(|_| !was_registered) {
            set.set_key(other.key().into());
        }
        set.is_shared |= sharers.is_shared;
        record.effects.sharers = sharers.registrations.iter().map(|(impi, _)| impi.clone()).collect();
        if self.basis != Basis::Earlier {
            (record.user.challenge, record.effects.checks_index) = (None, true);
        }

        let kind = match (was_registered, set.normal_bindings(now).next()) {
            (_, None) => RegistrationType::DeRegistration,
            (false, Some(_)) => RegistrationType::InitialRegistration,
            (true, Some(_)) => RegistrationType::ReRegistration,
        };
        let Changes { removed, ended, refreshed } = changes;
        let mut answer =
            StoredAnswer { removed, shared: shared_contacts(&sharers, now), ..std::mem::take(&mut self.answer) };
        // §5.4.8.2: reg-event subscribers and application servers are not told of an emergency registration.
        let is_reported = !register.is_emergency() || ended.iter().any(|binding| !binding.is_emergency);
        let plan = ThirdParty::plan(&self.config.cscf.domain, &set, Some(register.request), kind);
        let change = SetChange {
            third_party: plan.filter(|_| !register.is_emergency()),
            sharers: record.effects.sharers.clone(),
            seen_at: register.implied_subscription(),
            ended,
            refreshed,
            is_altered: false,
        };
        let notice = change.into_notice(self.config, &record.user, &set).filter(|_| is_reported);
        record.user.registrations.retain(|old| !old.overlaps(&set.profile));
        match set.bindings.is_empty() {
            true => {
                answer.released = Some(set.profile);
                record.user.note_end(now);
            }
            false => record.user.registrations.push(set),
        }
        if let Some(mut notice) = notice {
            notice.enclose(register, &record.impi, || respond(self.config, register, record, &answer));
            record.post(notice);
        }
        Next::Answer(answer)
    }
}

fn shared_contacts(sharers: &Sharers, now: UnixTime) -> Vec<Binding> {
    let bindings = sharers.registrations.iter().flat_map(|(_, set)| set.normal_bindings(now));
    // Another device's temporary GRUU must not be revealed.
    let listed =
        |it: &Binding| Binding { contact: it.contact.clone(), expires_at: it.expires_at, ..Binding::default() };
    bindings.take(MAX_SHARED_CONTACTS).map(listed).collect()
}
