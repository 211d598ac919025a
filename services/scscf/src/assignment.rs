//! What an authenticated REGISTER does to the record and at the HSS (TS 24.229 §5.4.1.2.2 from step 5, and §5.4.1.4).

use std::sync::Arc;

use ims_cx::{CxError, RegistrationType, ServerAssignmentType};
use ims_runtime::UnixTime;

use crate::draft::Draft;
use crate::hss::{Report, Sharers};
use crate::record::{Answered, Binding, ContactEvent, Notice, Outcome, Registration, User};
use crate::refusal::Refusal;
use crate::register::{Intent, Register};
use crate::{Scscf, bindings};

/// The most contacts of other private identities that a 200 lists.
const MAX_SHARED_CONTACTS: usize = 16;

pub struct Applied {
    pub answered: Answered,
    pub notice: Option<Notice>,
    /// Whether a SAR has gone out.
    pub is_reported: bool,
}

impl Applied {
    fn unchanged(answered: Answered) -> Self {
        Self { answered, notice: None, is_reported: false }
    }
}

impl Scscf {
    pub(crate) async fn apply(
        self: &Arc<Self>,
        register: &Register<'_>,
        draft: &mut Draft,
    ) -> Result<Applied, Refusal> {
        let (impu, now) = (register.impu(), draft.now);
        if let Intent::Query = register.intent {
            let (own, sharers): (Vec<_>, Vec<_>) =
                self.hss.registrants(impu).await?.into_iter().partition(|(impi, _)| *impi == draft.impi);
            let held = draft.user.registration(impu).map(|set| set.revision);
            self.check_known(draft, impu, own.iter().any(|(_, revision)| held != Some(*revision))).await?;
            let sharers: Vec<_> = sharers.into_iter().map(|(impi, _)| impi).collect();
            let others = self.registrations_of(&sharers, impu, true).await?;
            let answered = Answered { shared: shared(&others, now), ..Answered::with(Outcome::Accepted) };
            return Ok(Applied::unchanged(answered));
        }

        let mut set = draft.user.registration(impu).cloned().unwrap_or_default();
        // A request for the user may have restored what this very REGISTER has told the HSS.
        let is_older = |it: &Binding| it.fingerprint != register.fingerprint || it.event() == ContactEvent::Refreshed;
        let was_registered = set.normal_bindings(now).any(is_older);
        let kind = match set.live_bindings(now).next() {
            Some(_) => ServerAssignmentType::ReRegistration,
            None => ServerAssignmentType::Registration,
        };
        let changes = match bindings::apply(&mut set.bindings, register, &self.binding_rules(&draft.user), now) {
            Ok(changes) => changes,
            // This very request has removed it, at a replica that told the HSS and stored nothing.
            Err(Outcome::NoSuchBinding) if set.revision == register.fingerprint => bindings::Changes::default(),
            Err(outcome) => {
                // One copy of a deregistration may take effect while another is challenged, and this is the answer.
                let is_done = self.check_known(draft, impu, outcome == Outcome::NoSuchBinding).await?;
                let outcome = if is_done { Outcome::Accepted } else { outcome };
                return Ok(Applied::unchanged(Answered::with(outcome)));
            }
        };
        let kind = if set.bindings.is_empty() { self.settings.user_deregistration() } else { kind };
        set.registered_as = impu.into();
        let report = self.report_of(&draft.user, &set, (impu, kind), register.fingerprint);
        let report = Report { receipt: register.receipt_for_hss(), ..report };
        let (profile, sharers) = match self.hss.report(&draft.impi, report).await {
            // The subscriber has been deleted, which is no reason to keep them.
            Err(Refusal::HssRefused(_)) if set.bindings.is_empty() => (None, Vec::new()),
            answer => answer?,
        };
        if !set.bindings.is_empty() {
            let profile = profile.filter(|it| it.identities().any(|public| public.identity == impu));
            let profile = profile.ok_or_else(|| CxError::new("the SAA has no profile for the identity"))?;
            set.replace_profile(profile);
        }
        (set.revision, set.icid, set.orig_ioi) =
            (register.fingerprint, register.charging("icid-value"), register.charging("orig-ioi"));
        let shared = self.share(&mut set, impu, &sharers, now).await?;

        let kind = match (was_registered, set.normal_bindings(now).next()) {
            (_, None) => RegistrationType::DeRegistration,
            (false, Some(_)) => RegistrationType::InitialRegistration,
            (true, Some(_)) => RegistrationType::ReRegistration,
        };
        let notice = match register.is_emergency() {
            true if changes.ended.iter().all(|binding| binding.is_emergency) => None,
            true => self.notice(&set, changes.ended, sharers, None),
            false => {
                self.notice(&set, changes.ended, sharers, self.plan_third_party(&set, Some(register.request), kind))
            }
        };
        // Its phone and its P-CSCF are about to subscribe (§5.1.1.3, §5.2.3), and would each have to write this.
        set.is_watched |= kind == RegistrationType::InitialRegistration;
        let mut answered = Answered { removed: changes.removed, shared, ..Answered::with(Outcome::Accepted) };
        draft.user.registrations.retain(|old| !old.overlaps(&set.profile));
        match set.bindings.is_empty() {
            true => answered.released = Some(set.profile),
            false => draft.user.registrations.push(set),
        }
        Ok(Applied { answered, notice, is_reported: true })
    }

    /// An answer that changes nothing gets no word from the HSS, so it is asked whether the record is current.
    /// Returns whether that lacks the set because the user has just deregistered.
    pub(crate) async fn check_known(&self, draft: &Draft, impu: &str, may_be_lost: bool) -> Result<bool, Refusal> {
        if !may_be_lost || !self.cscf.settings.restoration {
            return Ok(false);
        }
        let backup = self.hss.backup(&draft.impi, impu).await?;
        let held = draft.user.registration(impu).map(|set| set.revision);
        if backup.info.as_ref().is_some_and(|info| held != Some(info.revision)) {
            return Err(Refusal::Behind(Box::new(backup)));
        }
        Ok(held.is_none() && backup.has_just_left)
    }

    /// Joins the watchers of those who share the set, and returns their contacts.
    async fn share(
        self: &Arc<Self>,
        set: &mut Registration,
        impu: &str,
        sharers: &Sharers,
        now: UnixTime,
    ) -> Result<Vec<Binding>, Refusal> {
        let others = self.registrations_of(sharers, impu, true).await?;
        if let Some((_, other)) = others.first().filter(|_| !set.is_watched) {
            set.set_key(other.key().into());
        }
        set.is_watched |= !sharers.is_empty();
        Ok(shared(&others, now))
    }

    fn binding_rules(&self, user: &User) -> bindings::Rules<'_> {
        let (max_contacts, is_sim) = (self.settings.max_contacts.into(), bindings::is_sim(user.scheme()));
        bindings::Rules { cscf: &self.cscf, max_contacts, is_sim }
    }
}

fn shared(others: &[(String, Registration)], now: UnixTime) -> Vec<Binding> {
    let bindings = others.iter().flat_map(|(_, set)| set.normal_bindings(now)).take(MAX_SHARED_CONTACTS);
    // Another device's temporary GRUU is its own secret.
    bindings
        .map(|it| Binding { contact: it.contact.clone(), expires_at: it.expires_at, ..Binding::default() })
        .collect()
}
