//! What an authenticated REGISTER does to the record and at the HSS (TS 24.229 §5.4.1.2.2 from step 5, and §5.4.1.4).

use ims_cx::{AuthenticationScheme, RegistrationType, ServerAssignmentType, UserData};
use ims_runtime::UnixTime;

use crate::draft::Draft;
use crate::hss::Sharers;
use crate::record::{Answered, Binding, Notice, Outcome, Registration};
use crate::refusal::Refusal;
use crate::register::{Intent, Register};
use crate::{Scscf, bindings};

/// The most contacts of other private identities that a 200 lists.
const MAX_SHARED_CONTACTS: usize = 16;

pub struct Applied {
    pub answered: Answered,
    pub notice: Option<Notice>,
}

impl Scscf {
    pub(crate) async fn apply(
        &self,
        register: &Register<'_>,
        draft: &mut Draft,
        scheme: AuthenticationScheme,
    ) -> Result<Applied, Refusal> {
        let (impu, now) = (register.impu(), draft.now);
        if let Intent::Query = register.intent {
            let mut sharers = self.hss.registrants(impu).await?;
            sharers.retain(|impi| *impi != draft.impi);
            let others = self.registrations_of(&sharers, |set| set.covers(impu)).await?;
            let answered = Answered { shared: shared(&others, now), ..Answered::with(Outcome::Accepted) };
            return Ok(Applied { answered, notice: None });
        }

        let mut set = draft.user.registration(impu).cloned().unwrap_or_default();
        let mut was_registered = set.normal_bindings(now).next().is_some();
        let kind = match set.live_bindings(now).next() {
            Some(_) => ServerAssignmentType::ReRegistration,
            None => ServerAssignmentType::Registration,
        };
        let mut changes = match bindings::apply(&mut set.bindings, register, &self.binding_rules(), now) {
            Ok(changes) => changes,
            Err(outcome) => return Ok(Applied { answered: Answered::with(outcome), notice: None }),
        };

        let sharers = if set.bindings.is_empty() {
            self.hss.release(&draft.impi, impu, self.settings.user_deregistration()).await?
        } else {
            let bindings = Binding::back_up(&set.bindings, scheme);
            let (profile, sharers) = self.hss.register(&draft.impi, impu, kind, bindings).await?;
            // An identity may have joined a set that is already registered under its old members.
            if let Some(mut joined) = joined_set(draft, impu, &profile)
                && let Ok(merged) = bindings::apply(&mut joined.bindings, register, &self.binding_rules(), now)
            {
                (set, changes, was_registered) = (joined, merged, true);
                self.hss.refresh(&draft.impi, &set, scheme).await?;
            }
            set.replace_profile(profile);
            sharers
        };
        draft.hss_is_ahead = true;
        (set.registered_as, set.icid, set.orig_ioi) =
            (impu.into(), register.charging("icid-value"), register.charging("orig-ioi"));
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
        let mut answered = Answered { removed: changes.removed, shared, ..Answered::with(Outcome::Accepted) };
        draft.user.registrations.retain(|old| !old.overlaps(&set.profile));
        match set.bindings.is_empty() {
            true => answered.released = Some(set.profile),
            false => draft.user.registrations.push(set),
        }
        Ok(Applied { answered, notice })
    }

    /// Joins the watchers of those who share the set, and returns their contacts.
    async fn share(
        &self,
        set: &mut Registration,
        impu: &str,
        sharers: &Sharers,
        now: UnixTime,
    ) -> Result<Vec<Binding>, Refusal> {
        let others = self.registrations_of(sharers, |other| other.covers(impu)).await?;
        if let Some((_, other)) = others.first().filter(|_| !set.is_watched) {
            set.set_key(other.key().into());
        }
        set.is_watched |= !sharers.is_empty();
        Ok(shared(&others, now))
    }

    fn binding_rules(&self) -> bindings::Rules<'_> {
        bindings::Rules { cscf: &self.cscf, max_contacts: self.settings.max_contacts.into() }
    }
}

fn joined_set(draft: &Draft, impu: &str, profile: &UserData) -> Option<Registration> {
    let is_new = draft.user.registration(impu).is_none();
    draft.user.registrations.iter().find(|old| is_new && old.overlaps(profile)).cloned()
}

fn shared(others: &[(String, Registration)], now: UnixTime) -> Vec<Binding> {
    let bindings = others.iter().flat_map(|(_, set)| set.normal_bindings(now)).take(MAX_SHARED_CONTACTS);
    // Another device's temporary GRUU is its own secret.
    bindings
        .map(|it| Binding { contact: it.contact.clone(), expires_at: it.expires_at, ..Binding::default() })
        .collect()
}
