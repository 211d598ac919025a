//! S-CSCF restoration (TS 23.380 §4): the restoration information that a SAR carries, and making a record from it.
//!
//! Every change reaches the HSS before the store, so where the two differ the HSS is right. There is no I/O here.

use ims_cx::{RestorationInfo, ServerAssignmentRequest, ServerAssignmentType, UserData};
use ims_sip::NameAddr;
use prost::Message;

use crate::draft::Draft;
use crate::hss::{self, Backup, Held};
use crate::outbox::News;
use crate::procedure::Rules;
use crate::record::{Binding, ContactEvent, Registration, User};
use crate::register::{Asked, has_edge};
use crate::{bindings, digest_of, gruu, reg_event};

impl Backup {
    /// Whether it has bindings that the record is known to lack.
    pub fn is_ahead_of(&self, user: &User) -> bool {
        let held = user.registrations.iter().find(|set| self.is_of(set));
        self.info.as_ref().is_some_and(|info| held.is_none_or(|set| ![0, set.revision].contains(&info.revision)))
    }

    fn is_of(&self, set: &Registration) -> bool {
        set.covers(&self.impu) || set.overlaps(&self.profile)
    }
}

impl Registration {
    /// For a change that the network makes. The same change has the same revision at every replica.
    pub fn next_revision(&self) -> u64 {
        let bindings = self.bindings.iter().map(Message::encode_to_vec);
        digest_of(bindings.chain([self.revision.to_be_bytes().to_vec()]))
    }

    /// Takes the profile of a SAA, if it has one. Returns whether the identities have changed.
    fn take_profile(&mut self, profile: UserData) -> bool {
        profile.identities().next().is_some()
            && !self.replace_profile(profile).identities().eq(self.profile.identities())
    }

    fn copies(&self) -> Vec<ims_cx::Binding> {
        let copy = |Binding { contact, path, call_id, cseq, expires_at, fingerprint, tls_protected, .. }| {
            ims_cx::Binding { contact, path, call_id, cseq, expires_at, fingerprint, tls_protected }
        };
        self.bindings.iter().cloned().map(copy).collect()
    }

    /// Whether the restoration information has these bindings, by the fields that any HSS keeps.
    fn matches(&self, info: &RestorationInfo) -> bool {
        let is_same = |(own, copy): (&Binding, &ims_cx::Binding)| {
            (&own.contact, &own.path, &own.call_id, own.cseq, own.expires_at)
                == (&copy.contact, &copy.path, &copy.call_id, copy.cseq, copy.expires_at)
        };
        self.bindings.len() == info.bindings.len() && self.bindings.iter().zip(&info.bindings).all(is_same)
    }
}

impl Rules<'_> {
    /// The SAR that makes the HSS's restoration information equal to `set`, under the name `revision`.
    pub(crate) fn report(
        &self,
        Draft { impi, user, .. }: &Draft,
        set: &Registration,
        kind: ServerAssignmentType,
        revision: u64,
    ) -> ServerAssignmentRequest {
        let restorable = self.cscf.settings.restoration;
        let restoration_info = (!set.bindings.is_empty()).then(|| RestorationInfo {
            bindings: set.copies(),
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
        let sar = hss::sar(&set.server_name, Some(impi), set.default_identity(), kind);
        ServerAssignmentRequest { restoration_info, if_revision, ..sar }
    }

    /// Takes in what the HSS has told the S-CSCF `server_name` of the set of `impu`.
    pub(crate) fn reconcile(&self, draft: &mut Draft, impu: &str, server_name: &str, held: Held) {
        let at = draft.user.registrations.iter().position(|set| set.covers(impu));
        match (held, at) {
            (Held::Backup(backup), _) if at.is_some() || backup.info.is_some() => self.adopt(draft, *backup),
            (Held::Profile(profile), Some(at)) => {
                let mut set = draft.user.registrations.remove(at);
                (set.server_name, set.is_in_doubt) = (server_name.into(), false);
                let is_altered = set.take_profile(profile);
                self.post_restored(draft, &set, Vec::new(), ContactEvent::Deactivated, is_altered);
                draft.user.registrations.insert(at, set);
            }
            (Held::Unassigned { .. }, Some(at)) => {
                let mut set = draft.user.registrations.remove(at);
                let ended = std::mem::take(&mut set.bindings);
                self.post_restored(draft, &set, ended, ContactEvent::Deactivated, false);
            }
            (Held::Elsewhere(_), Some(_)) => draft.user.forget(|set| set.covers(impu)),
            (Held::Backup(_), _) | (Held::Profile(_) | Held::Unassigned { .. } | Held::Elsewhere(_), None) => {}
        }
    }

    /// Puts the backup in place of what `draft` has of its set.
    pub(crate) fn adopt(&self, draft: &mut Draft, backup: Backup) {
        let user = &mut draft.user;
        let at = user.registrations.iter().position(|set| backup.is_of(set)).unwrap_or(user.registrations.len());
        let mut set = user.registrations.extract_if(.., |set| backup.is_of(set)).last().unwrap_or_default();
        let Backup { impu, server_name, profile, info, subscriptions, sharers, vacant_revision, .. } = backup;
        set.is_shared |= !sharers.is_empty();
        let Some(info) = info else {
            user.vacant_revision = vacant_revision;
            let ended = std::mem::take(&mut set.bindings);
            // An RTR that is still on its way would have said why.
            return self.post_restored(draft, &set, ended, ContactEvent::Deactivated, false);
        };

        let is_same = set.matches(&info);
        draft.effects.restored += u64::from(!is_same || !set.is_assigned_to(&server_name));
        let is_altered = set.take_profile(profile) && !set.bindings.is_empty();
        (set.revision, set.server_name, set.is_in_doubt) = (info.revision, server_name, false);
        let mut ended = Vec::new();
        if !is_same {
            if user.registrations.is_empty() {
                (user.scheme, user.tls_protected) = (info.scheme, info.tls_protected);
                user.authenticated_at = info.authenticated_at;
            }
            set.registered_as = Some(info.registered_as.clone()).filter(|it| !it.is_empty()).unwrap_or(impu);
            ended = self.replace_bindings(&mut set, info);
        }
        reg_event::restore_subscriptions(draft, &set, subscriptions, &sharers);
        self.post_restored(draft, &set, ended, ContactEvent::Unregistered, is_altered);
        draft.effects.sharers.extend(sharers);
        if !set.bindings.is_empty() {
            draft.user.registrations.insert(at, set);
        }
    }

    /// Returns those that the restoration information does not have.
    fn replace_bindings(&self, set: &mut Registration, info: RestorationInfo) -> Vec<Binding> {
        // It has only the scheme of the last authentication, which stands for every contact.
        let without_sim = !bindings::is_sim(info.scheme());
        let restored = |it| Binding { without_sim, ..self.restored(it, &set.registered_as) };
        let restored = info.bindings.into_iter().map(restored).collect();
        let mut old = std::mem::replace(&mut set.bindings, restored);
        for binding in set.bindings.iter_mut().filter(|new| old.iter().any(|old| old.contact == new.contact)) {
            binding.set_event(ContactEvent::Refreshed);
        }
        old.retain(|old| !set.bindings.iter().any(|new| new.contact == old.contact));
        old
    }

    /// Has the watchers and servers told of what the record had wrong.
    fn post_restored(
        &self,
        draft: &mut Draft,
        set: &Registration,
        ended: Vec<Binding>,
        event: ContactEvent,
        is_altered: bool,
    ) {
        if ended.is_empty() && !is_altered {
            return;
        }
        let now = draft.now;
        if set.bindings.is_empty() {
            draft.user.note_end(now);
        }
        let end =
            |it: Binding| if it.expiry() <= now { it.ended_by(ContactEvent::Expired) } else { it.ended_by(event) };
        let (ended, third_party) = (ended.into_iter().map(end).collect(), self.plan_departure(set, now));
        let notice = self.notice(&draft.user, set, News { ended, third_party, is_altered, ..News::default() });
        notice.into_iter().for_each(|notice| draft.post(notice));
    }

    fn restored(&self, copy: ims_cx::Binding, registered_as: &str) -> Binding {
        let ims_cx::Binding { contact, path, call_id, cseq, expires_at, fingerprint, tls_protected } = copy;
        let has_edge = has_edge(path.iter().map(String::as_str));
        let asked = NameAddr::parse(&contact).ok().map(|address| Asked::new(address, has_edge));
        let (is_flow, is_emergency) = asked.map(|it| (it.is_flow, it.is_emergency)).unwrap_or_default();
        let instance = asked.as_ref().and_then(Asked::instance);
        let temporary_gruu = instance
            .filter(|_| !is_emergency)
            .map(|instance| gruu::temporary(self.cscf, registered_as, instance, &call_id))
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
