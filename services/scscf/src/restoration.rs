//! S-CSCF restoration (TS 23.380 §4): keeping the HSS's copy of each registration, and going by it.
//!
//! The copy decides. Every change reaches it first, on the condition that it is still what our record was made from,
//! so a replica that was held up changes nothing. A record that is missing or differs is made again from the copy.

use std::sync::Arc;

use ims_cx::{RestorationInfo, ServerAssignmentType, SubscriptionInfo, UserData};
use ims_identity::Impu;
use ims_sip::NameAddr;
use ims_store::Revision;
use prost::Message;

use crate::draft::{ATTEMPTS, Draft, MAX_SHARERS};
use crate::hss::{Report, Sharers};
use crate::record::{Binding, ContactEvent, Registration, User};
use crate::refusal::Refusal;
use crate::register::{Asked, has_edge};
use crate::{Scscf, bindings, digest_of, gruu};

/// What the HSS has of one private identity and one implicit set.
#[derive(Debug)]
pub struct Backup {
    pub profile: UserData,
    /// Absent if the set is not registered.
    pub info: Option<RestorationInfo>,
    pub subscriptions: SubscriptionInfo,
    pub sharers: Sharers,
    pub vacant_revision: u64,
    pub has_just_left: bool,
}

impl Scscf {
    /// What makes the HSS's copy equal to `set`, under the name `revision`.
    pub(crate) fn report_of<'a>(
        &self,
        user: &User,
        set: &Registration,
        (impu, kind): (&'a str, ServerAssignmentType),
        revision: u64,
    ) -> Report<'a> {
        let restorable = self.cscf.settings.restoration;
        let copy = |Binding { contact, path, call_id, cseq, expires_at, fingerprint, tls_protected, .. }| {
            ims_cx::Binding { contact, path, call_id, cseq, expires_at, fingerprint, tls_protected }
        };
        let info = (!set.bindings.is_empty()).then(|| RestorationInfo {
            bindings: set.bindings.iter().cloned().map(copy).collect(),
            scheme: user.scheme,
            revision,
            restorable,
            authenticated_at: user.authenticated_at,
            tls_protected: user.tls_protected,
            registered_as: set.registered_as.clone(),
        });
        let if_revision = match set.revision {
            // Without restoration, a new registration replaces one that was lost.
            0 => (restorable || !user.registrations.is_empty()).then_some(user.vacant_revision),
            known => Some(known),
        };
        Report { impu, kind, info, if_revision, receipt: None }
    }

    /// For a change that the network makes. The same change has the same name at every replica.
    pub(crate) fn next_revision(set: &Registration) -> u64 {
        let bindings = set.bindings.iter().map(Message::encode_to_vec);
        digest_of(bindings.chain([set.revision.to_be_bytes().to_vec()]))
    }

    /// What is registered of the set of `impu`, by private identity.
    pub(crate) async fn sets_of(self: &Arc<Self>, impu: &Impu) -> Result<Vec<(String, Registration)>, Refusal> {
        let mut found = Vec::new();
        for (impi, revision) in self.hss.registrants(impu.as_str()).await?.into_iter().take(MAX_SHARERS) {
            let draft = self.brought_to(self.load(&impi).await?, impu, revision).await?;
            found.extend(draft.user.serving(impu).map(|set| (impi, set.clone())));
        }
        Ok(found)
    }

    /// What each of these private identities has registered of the set of `impu`. If they are several, one can have been
    /// restored without the others, which would then be taken for gone.
    pub(crate) async fn registrations_of(
        self: &Arc<Self>,
        impis: &[String],
        impu: &str,
        is_shared: bool,
    ) -> Result<Vec<(String, Registration)>, Refusal> {
        let set_in =
            |draft: Draft| draft.user.registrations.into_iter().find(|set| set.key() == impu || set.covers(impu));
        let mut found = Vec::new();
        for impi in impis.iter().take(MAX_SHARERS) {
            let mut set = set_in(self.load(impi).await?);
            if set.is_none() && is_shared && self.cscf.settings.restoration {
                set = match Box::pin(self.restore(impi, impu)).await {
                    Err(Refusal::Elsewhere) => None,
                    restored => set_in(restored?),
                };
            }
            found.extend(set.map(|set| (impi.clone(), set)));
        }
        Ok(found)
    }

    /// The record, with the set of `impu` at the `revision` that the HSS has named or at a later one.
    pub(crate) async fn brought_to(
        self: &Arc<Self>,
        draft: Draft,
        impu: &Impu,
        revision: u64,
    ) -> Result<Draft, Refusal> {
        match draft.user.serving(impu) {
            Some(set) if revision == 0 || set.revision == revision => Ok(draft),
            None if !self.cscf.settings.restoration => Ok(draft),
            _ => Box::pin(self.restore(&draft.impi, impu.as_str())).await,
        }
    }

    /// Brings the record in line with the HSS's copy, if there is one, and reads it again.
    pub(crate) async fn restore(self: &Arc<Self>, impi: &str, impu: &str) -> Result<Draft, Refusal> {
        for _ in 0..ATTEMPTS {
            let draft = self.load(impi).await?;
            let backup = self.hss.backup(impi, impu).await?;
            let held = draft.user.registrations.iter().find(|set| set.overlaps(&backup.profile));
            if backup.info.as_ref().is_none_or(|info| held.is_some_and(|set| set.revision == info.revision)) {
                return Ok(draft);
            }
            if self.adopt(draft, backup).await? {
                return self.load(impi).await;
            }
        }
        Err(Refusal::Contended)
    }

    /// The HSS has refused a change to the record that was `read`. Unless that has been written since, it is behind.
    pub(crate) async fn catch_up(self: &Arc<Self>, impi: &str, read: Revision, backup: Backup) -> Result<(), Refusal> {
        let draft = self.load(impi).await?;
        if draft.revision == read { self.adopt(draft, backup).await.map(drop) } else { Ok(()) }
    }

    /// Stores the copy in place of what `draft` has of its set. Returns whether nobody else wrote first.
    async fn adopt(self: &Arc<Self>, mut draft: Draft, backup: Backup) -> Result<bool, Refusal> {
        let Backup { profile, info, subscriptions, sharers, vacant_revision, .. } = backup;
        let (user, now) = (&mut draft.user, draft.now);
        let mut set = user.registrations.extract_if(.., |set| set.overlaps(&profile)).last().unwrap_or_default();
        let mut ended = std::mem::take(&mut set.bindings);
        user.vacant_revision = vacant_revision;
        // An RTR that is still on its way would have said why.
        let event = if info.is_some() { ContactEvent::Unregistered } else { ContactEvent::Deactivated };
        if let Some(info) = info {
            if user.registrations.is_empty() {
                (user.scheme, user.tls_protected) = (info.scheme, info.tls_protected);
                user.authenticated_at = info.authenticated_at;
            }
            set.replace_profile(profile);
            // The copy has only the scheme of the last authentication, which stands for every contact.
            let without_sim = !bindings::is_sim(info.scheme());
            let restored = |it| Binding { without_sim, ..self.restored(it, &info.registered_as) };
            set.bindings = info.bindings.into_iter().map(restored).collect();
            (set.revision, set.registered_as) = (info.revision, info.registered_as);
            for binding in set.bindings.iter_mut().filter(|new| ended.iter().any(|old| old.contact == new.contact)) {
                binding.set_event(ContactEvent::Refreshed);
            }
            ended.retain(|old| !set.bindings.iter().any(|new| new.contact == old.contact));
            let impis = [std::slice::from_ref(&draft.impi), &sharers].concat();
            set.is_watched |= self.restore_watch(set.key(), subscriptions, &impis).await? || !sharers.is_empty();
        }
        let cause = |it: &Binding| if it.expires_at <= now.as_millis() { ContactEvent::Expired } else { event };
        let ended: Vec<_> = ended.into_iter().map(|it| it.clone().ended_by(cause(&it))).collect();
        if !ended.is_empty() {
            let third_party = self.plan_departure(&set, now);
            self.notice(&set, ended, sharers, third_party).into_iter().for_each(|notice| draft.post(notice));
        }
        let is_restored = !set.bindings.is_empty();
        draft.user.registrations.extend(is_restored.then_some(set));
        let is_stored = self.save(draft).await?;
        self.counters.restored.inc_by((is_stored && is_restored).into());
        Ok(is_stored)
    }

    fn restored(&self, copy: ims_cx::Binding, registered_as: &str) -> Binding {
        let ims_cx::Binding { contact, path, call_id, cseq, expires_at, fingerprint, tls_protected } = copy;
        let has_edge = has_edge(path.iter().map(String::as_str));
        let asked = NameAddr::parse(&contact).ok().map(|address| Asked::new(address, has_edge));
        let (is_flow, is_emergency) = asked.map(|it| (it.is_flow, it.is_emergency)).unwrap_or_default();
        let instance = asked.as_ref().and_then(Asked::instance);
        let temporary_gruu = instance
            .filter(|_| !is_emergency)
            .map(|instance| gruu::temporary(&self.cscf, registered_as, instance, &call_id))
            .unwrap_or_default();
        let event = ContactEvent::Registered.into();
        Binding {
            contact,
            path,
            call_id,
            cseq,
            expires_at,
            event,
            is_flow,
            is_emergency,
            temporary_gruu,
            fingerprint,
            tls_protected,
            ..Binding::default()
        }
    }
}
