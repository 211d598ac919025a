//! What an authenticated REGISTER does to the record and at the HSS (TS 24.229 §5.4.1.2.2 from step 5, and §5.4.1.4).

use ims_cx::ServerAssignmentType::{self, AuthenticationTimeout};
use ims_cx::{CxError, RegistrationType, ServerAssignmentRequest};
use ims_identity::Impi;
use ims_runtime::UnixTime;

use super::{Registrar, Stage, Step};
use crate::authentication::{Basis, Proof};
use crate::bindings::{self, Changes, Limits};
use crate::draft::Draft;
use crate::hss::{Held, Saa};
use crate::outbox::News;
use crate::procedure::{Action, Sharers};
use crate::record::{Answered, Binding, ContactEvent, Outcome, Registration};
use crate::refusal::Refusal;
use crate::register::Intent;

/// The most contacts of other private identities that a 200 lists.
const MAX_SHARED_CONTACTS: usize = 16;

/// An authenticated request that changes no binding.
pub struct Unchanged {
    basis: Basis,
    answered: Answered,
}

/// A change to the bindings, of which the HSS is being told.
pub struct Assigning {
    basis: Basis,
    rspauth: String,
    /// As it will be.
    set: Registration,
    changes: Changes,
    was_registered: bool,
}

impl Registrar<'_> {
    pub(super) fn accept(&mut self, draft: &mut Draft, mut proof: Proof) -> Step {
        let (register, now) = (self.register, draft.now);
        let (basis, rspauth) = (proof.basis, std::mem::take(&mut proof.rspauth));
        self.attempt(now).remember(&mut draft.user, proof, self.rules.cscf.context.entropy.bytes());
        let unchanged =
            |outcome, rspauth| Unchanged { basis, answered: Answered { rspauth, ..Answered::with(outcome) } };
        let held = draft.user.registration(register.impu());
        if let Intent::Query = register.intent {
            let is_known = held.is_some();
            return self.change_nothing(draft, unchanged(Outcome::Accepted, rspauth), !is_known);
        }

        let mut set = held.cloned().unwrap_or_default();
        // A request for the user may have restored what this very REGISTER has told the HSS.
        let is_older = |it: &Binding| !register.has_made(it) || it.event() == ContactEvent::Refreshed;
        let was_registered = set.normal_bindings(now).any(is_older);
        let kind = match set.live_bindings(now).next() {
            Some(_) => ServerAssignmentType::ReRegistration,
            None => ServerAssignmentType::Registration,
        };
        let (max_contacts, is_sim) = (self.rules.settings.max_contacts.into(), bindings::is_sim(draft.user.scheme()));
        let limits = Limits { cscf: self.rules.cscf, max_contacts, is_sim };
        let changes = match bindings::apply(&mut set.bindings, register, &limits, now) {
            Ok(changes) => changes,
            // This very request has removed it, at a replica that told the HSS and stored nothing.
            Err(Outcome::NoSuchBinding) if set.revision == register.fingerprint => Changes::default(),
            Err(outcome) => {
                return self.change_nothing(draft, unchanged(outcome, rspauth), outcome == Outcome::NoSuchBinding);
            }
        };
        let kind = if set.bindings.is_empty() { self.rules.settings.user_deregistration() } else { kind };
        (set.registered_as, set.server_name) = (register.impu().into(), self.rules.name.as_str().into());
        let sar = ServerAssignmentRequest {
            public_identity: register.impu().into(),
            receipt: register.receipt_for_hss(),
            // The HSS may know of contacts that the record has lost (TS 29.228 §6.1.2.1).
            multiple_registration: held.is_none() && self.rules.cscf.settings.restoration,
            ..self.rules.report(draft, &set, kind, register.fingerprint)
        };
        let assigning = Assigning { basis, rspauth, set, changes, was_registered };
        self.wait(Stage::Assigning(Box::new(assigning)), Action::Sar(sar))
    }

    /// `may_be_lost` says that the answer rests on the record's lacking something.
    fn change_nothing(&mut self, draft: &mut Draft, unchanged: Unchanged, may_be_lost: bool) -> Step {
        if may_be_lost && self.rules.cscf.settings.restoration {
            return self.wait(Stage::Confirming(unchanged), Action::ReadBackup(self.register.registrant.impu.clone()));
        }
        self.conclude(draft, unchanged, Vec::new())
    }

    pub(super) fn confirm(&mut self, draft: &mut Draft, mut unchanged: Unchanged, held: Held) -> Step {
        let (has_just_left, sharers) = match held {
            Held::Backup(backup) if backup.is_ahead_of(&draft.user) => return Ok(Action::Restore(backup)),
            Held::Backup(backup) => (backup.has_just_left, backup.sharers),
            Held::Unassigned { has_just_left } => (has_just_left, Vec::new()),
            Held::Profile(_) => (false, Vec::new()),
            Held::Elsewhere(_) => return self.move_here(draft, unchanged.basis),
        };
        // One copy of a deregistration may take effect while another is challenged, or has the record checked.
        let user = &draft.user;
        if (has_just_left || user.has_just_ended(draft.now)) && user.registration(self.register.impu()).is_none() {
            unchanged.answered.set_outcome(Outcome::Accepted);
        }
        self.conclude(draft, unchanged, sharers)
    }

    fn conclude(&mut self, draft: &mut Draft, unchanged: Unchanged, named: Vec<Impi>) -> Step {
        let Intent::Query = self.register.intent else { return self.answer_unchanged(draft, unchanged) };
        let impu = self.register.registrant.impu.clone();
        self.wait(Stage::Listing(unchanged), Action::ReadSharers { impu, named, uses_index: true })
    }

    pub(super) fn list(&mut self, draft: &mut Draft, mut unchanged: Unchanged, sharers: Sharers) -> Step {
        unchanged.answered.shared = shared_contacts(&sharers, draft.now);
        self.answer_unchanged(draft, unchanged)
    }

    fn answer_unchanged(&mut self, draft: &mut Draft, Unchanged { basis, answered }: Unchanged) -> Step {
        match basis {
            Basis::Standing => self.answer(draft, answered),
            // The HSS still waits for a SAR.
            Basis::Answer | Basis::Lookup => self.end_authentication(draft, AuthenticationTimeout, answered),
        }
    }

    /// The HSS has the user at another S-CSCF, and only an authentication moves them here.
    fn move_here(&mut self, draft: &Draft, basis: Basis) -> Step {
        match basis {
            Basis::Standing | Basis::Answer => self.fetch_vector(draft, self.vector_request(draft)),
            Basis::Lookup => Err(Refusal::Elsewhere),
        }
    }

    pub(super) fn take_assignment(&mut self, draft: &mut Draft, mut assigning: Assigning, saa: Saa) -> Step {
        let (set, impu) = (&mut assigning.set, &self.register.registrant.impu);
        let (profile, sharers) = match saa {
            Saa::Done { profile, sharers } => (profile, sharers),
            Saa::Conflict(backup) => return Ok(Action::Restore(backup)),
            Saa::Refused(result) => match Refusal::from_hss(result) {
                Refusal::Elsewhere => return self.move_here(draft, assigning.basis),
                // The subscriber has been deleted, which is no reason to keep them.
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
            return self.complete(draft, assigning, Sharers { registrations: Vec::new(), is_shared: false });
        }
        let action = Action::ReadSharers { impu: impu.clone(), named, uses_index };
        self.wait(Stage::Sharing(Box::new(assigning)), action)
    }

    pub(super) fn complete(&self, draft: &mut Draft, assigned: Assigning, sharers: Sharers) -> Step {
        let Assigning { basis, rspauth, mut set, changes, was_registered } = assigned;
        let (register, now) = (self.register, draft.now);
        (set.revision, set.is_in_doubt) = (register.fingerprint, false);
        (set.icid, set.orig_ioi) = (register.charging("icid-value"), register.charging("orig-ioi"));
        // All who share a set must know its subscriptions by one key.
        if let Some((_, other)) = sharers.registrations.first().filter(|_| !was_registered) {
            set.set_key(other.key().into());
        }
        set.is_shared |= sharers.is_shared;
        draft.effects.sharers = sharers.registrations.iter().map(|(impi, _)| impi.clone()).collect();
        if basis != Basis::Standing {
            (draft.user.challenge, draft.effects.checks_index) = (None, true);
        }

        let kind = match (was_registered, set.normal_bindings(now).next()) {
            (_, None) => RegistrationType::DeRegistration,
            (false, Some(_)) => RegistrationType::InitialRegistration,
            (true, Some(_)) => RegistrationType::ReRegistration,
        };
        let Changes { removed, ended, refreshed } = changes;
        let mut answered =
            Answered { rspauth, removed, shared: shared_contacts(&sharers, now), ..Answered::with(Outcome::Accepted) };
        // §5.4.8.2: an emergency registration is kept from watchers and servers.
        let is_news = !register.is_emergency() || ended.iter().any(|binding| !binding.is_emergency);
        let news = News {
            third_party: self
                .rules
                .plan_third_party(&set, Some(register.request), kind)
                .filter(|_| !register.is_emergency()),
            sharers: draft.effects.sharers.clone(),
            seen_at: register.implied_subscription(),
            ended,
            refreshed,
            is_altered: false,
        };
        let notice = self.rules.notice(&draft.user, &set, news).filter(|_| is_news);
        draft.user.registrations.retain(|old| !old.overlaps(&set.profile));
        match set.bindings.is_empty() {
            true => {
                answered.released = Some(set.profile);
                draft.user.note_end(now);
            }
            false => draft.user.registrations.push(set),
        }
        if let Some(mut notice) = notice {
            notice.enclose(register, &draft.impi, || self.rules.respond(register, draft, &answered));
            draft.post(notice);
        }
        self.answer(draft, answered)
    }
}

fn shared_contacts(sharers: &Sharers, now: UnixTime) -> Vec<Binding> {
    let bindings = sharers.registrations.iter().flat_map(|(_, set)| set.normal_bindings(now));
    // Another device's temporary GRUU is its own secret.
    let listed =
        |it: &Binding| Binding { contact: it.contact.clone(), expires_at: it.expires_at, ..Binding::default() };
    bindings.take(MAX_SHARED_CONTACTS).map(listed).collect()
}
