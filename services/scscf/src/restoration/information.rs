//! The restoration information that a SAR carries, and how a record is rebuilt from it. There is no I/O here.
//!
//! Every change reaches the HSS before the store, so where the two differ the HSS is right.

use ims_cx::{
    RegSubscription, RestorationInfo, ServerAssignmentRequest, ServerAssignmentType, SubscriptionInfo, UserData,
};
use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_sip::NameAddr;
use prost::Message;

use crate::hss::{self, HssState, RestorationData};
use crate::outbox::SetChange;
use crate::record::{
    Binding, ContactEvent, Registration, Subscription, SubscriptionList, ThirdParty, User, UserRecord, is_sim,
};
use crate::register_request::{RequestedContact, has_edge};
use crate::{Config, gruu, stable_hash};

impl RestorationData {
    /// Whether the HSS has bindings that the record is known to lack.
    pub fn is_ahead_of(&self, user: &User) -> bool {
        let known = user.registrations.iter().find(|set| self.is_of(set));
        self.info.as_ref().is_some_and(|info| known.is_none_or(|set| ![0, set.revision].contains(&info.revision)))
    }

    fn is_of(&self, set: &Registration) -> bool {
        set.covers(&self.impu) || set.overlaps(&self.profile)
    }
}

impl Registration {
    /// The revision after a network-initiated change. The same change gives the same revision at every replica.
    pub fn next_revision(&self) -> u64 {
        let bindings = self.bindings.iter().map(Message::encode_to_vec);
        stable_hash(bindings.chain([self.revision.to_be_bytes().to_vec()]))
    }

    /// Takes the profile of a SAA, if it has one. Returns whether the identities have changed.
    fn take_profile(&mut self, profile: UserData) -> bool {
        profile.identities().next().is_some()
            && !self.replace_profile(profile).identities().eq(self.profile.identities())
    }

    fn cx_bindings(&self) -> Vec<ims_cx::Binding> {
        let cx = |Binding { contact, path, call_id, cseq, expires_at, fingerprint, tls_protected, .. }| {
            ims_cx::Binding { contact, path, call_id, cseq, expires_at, fingerprint, tls_protected }
        };
        self.bindings.iter().cloned().map(cx).collect()
    }

    /// Whether the restoration information has these bindings, by the fields that any HSS keeps.
    fn matches(&self, info: &RestorationInfo) -> bool {
        let is_same = |(own, cx): (&Binding, &ims_cx::Binding)| {
            (&own.contact, &own.path, &own.call_id, own.cseq, own.expires_at)
                == (&cx.contact, &cx.path, &cx.call_id, cx.cseq, cx.expires_at)
        };
        self.bindings.len() == info.bindings.len() && self.bindings.iter().zip(&info.bindings).all(is_same)
    }
}

/// The SAR that makes the HSS's restoration information equal to `set`, under the name `revision`.
pub fn sar_for_change(
    config: &Config,
    UserRecord { impi, user, .. }: &UserRecord,
    set: &Registration,
    kind: ServerAssignmentType,
    revision: u64,
) -> ServerAssignmentRequest {
    let restorable = config.cscf.settings.restoration;
    let restoration_info = (!set.bindings.is_empty()).then(|| RestorationInfo {
        bindings: set.cx_bindings(),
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

/// Applies what the HSS answered to the S-CSCF `server_name` about the implicit set of `impu`.
pub fn reconcile(config: &Config, record: &mut UserRecord, impu: &str, server_name: &str, known: HssState) {
    let at = record.user.registrations.iter().position(|set| set.covers(impu));
    match (known, at) {
        (HssState::Restorable(data), _) if at.is_some() || data.info.is_some() => adopt(config, record, *data),
        (HssState::Profile(profile), Some(at)) => {
            let mut set = record.user.registrations.remove(at);
            (set.server_name, set.is_in_doubt) = (server_name.into(), false);
            let is_altered = set.take_profile(profile);
            post_restored(config, record, &set, Vec::new(), ContactEvent::Deactivated, is_altered);
            record.user.registrations.insert(at, set);
        }
        (HssState::Unassigned { .. }, Some(at)) => {
            let mut set = record.user.registrations.remove(at);
            let ended = std::mem::take(&mut set.bindings);
            post_restored(config, record, &set, ended, ContactEvent::Deactivated, false);
        }
        (HssState::Elsewhere(_), Some(_)) => record.user.forget(|set| set.covers(impu)),
        (HssState::Restorable(_), _) | (_, None) => {}
    }
}

/// Replaces the record's registration of the implicit set by the restoration information.
pub fn adopt(config: &Config, record: &mut UserRecord, data: RestorationData) {
    let user = &mut record.user;
    let at = user.registrations.iter().position(|set| data.is_of(set)).unwrap_or(user.registrations.len());
    let mut set = user.registrations.extract_if(.., |set| data.is_of(set)).last().unwrap_or_default();
    let RestorationData { impu, server_name, profile, info, subscriptions, sharers, vacant_revision, .. } = data;
    set.is_shared |= !sharers.is_empty();
    let Some(info) = info else {
        user.vacant_revision = vacant_revision;
        let ended = std::mem::take(&mut set.bindings);
        // The reason is unknown: it is in an RTR that has not arrived yet.
        return post_restored(config, record, &set, ended, ContactEvent::Deactivated, false);
    };

    let is_same = set.matches(&info);
    record.effects.restored += u64::from(!is_same || !set.is_assigned_to(&server_name));
    let is_altered = set.take_profile(profile) && !set.bindings.is_empty();
    (set.revision, set.server_name, set.is_in_doubt) = (info.revision, server_name, false);
    let mut ended = Vec::new();
    if !is_same {
        if user.registrations.is_empty() {
            (user.scheme, user.tls_protected) = (info.scheme, info.tls_protected);
            user.authenticated_at = info.authenticated_at;
        }
        set.registered_as = Some(info.registered_as.clone()).filter(|it| !it.is_empty()).unwrap_or(impu);
        ended = replace_bindings(config, &mut set, info);
    }
    restore_subscriptions(record, &set, subscriptions, &sharers);
    post_restored(config, record, &set, ended, ContactEvent::Unregistered, is_altered);
    record.effects.sharers.extend(sharers);
    if !set.bindings.is_empty() {
        record.user.registrations.insert(at, set);
    }
}

/// Returns the old bindings that the restoration information does not have.
fn replace_bindings(config: &Config, set: &mut Registration, info: RestorationInfo) -> Vec<Binding> {
    // The HSS keeps only the scheme of the last authentication, so that counts for every contact.
    let without_sim = !is_sim(info.scheme());
    let restored = |it| Binding { without_sim, ..restored_binding(config, it, &set.registered_as) };
    let restored = info.bindings.into_iter().map(restored).collect();
    let mut old = std::mem::replace(&mut set.bindings, restored);
    for binding in set.bindings.iter_mut().filter(|new| old.iter().any(|old| old.contact == new.contact)) {
        binding.set_event(ContactEvent::Refreshed);
    }
    old.retain(|old| !set.bindings.iter().any(|new| new.contact == old.contact));
    old
}

/// Queues a notice of what restoration has changed, for subscribers and application servers.
fn post_restored(
    config: &Config,
    record: &mut UserRecord,
    set: &Registration,
    ended: Vec<Binding>,
    event: ContactEvent,
    is_altered: bool,
) {
    if ended.is_empty() && !is_altered {
        return;
    }
    let now = record.now;
    if set.bindings.is_empty() {
        record.user.note_end(now);
    }
    let end = |it: Binding| if it.expiry() <= now { it.ended_by(ContactEvent::Expired) } else { it.ended_by(event) };
    let third_party = ThirdParty::plan_deregistration(&config.cscf.domain, set, now);
    let change =
        SetChange { ended: ended.into_iter().map(end).collect(), third_party, is_altered, ..SetChange::default() };
    change.into_notice(config, &record.user, set).into_iter().for_each(|notice| record.post(notice));
}

fn restored_binding(config: &Config, cx: ims_cx::Binding, registered_as: &str) -> Binding {
    let ims_cx::Binding { contact, path, call_id, cseq, expires_at, fingerprint, tls_protected } = cx;
    let has_edge = has_edge(path.iter().map(String::as_str));
    let requested = NameAddr::parse(&contact).ok().map(|address| RequestedContact::new(address, has_edge));
    let (is_flow, is_emergency) = requested.map(|it| (it.is_flow, it.is_emergency)).unwrap_or_default();
    let instance = requested.as_ref().and_then(RequestedContact::instance);
    let temporary_gruu = instance
        .filter(|_| !is_emergency)
        .map(|instance| gruu::temporary(&config.cscf, registered_as, instance, &call_id))
        .unwrap_or_default();
    let derived = Binding { is_flow, is_emergency, temporary_gruu, ..Binding::default() };
    Binding { contact, path, call_id, cseq, expires_at, fingerprint, tls_protected, ..derived }
}

/// The reg-event subscriptions in the restoration information (TS 23.380 §4.6.3).
///
/// They are reported after each SUBSCRIBE, and not after each NOTIFY. A subscription that ended without a SUBSCRIBE may
/// therefore be restored. It then ends with the 481 to its next NOTIFY.
pub fn subscription_info(holders: &[UserRecord], key: &str, now: UnixTime) -> SubscriptionInfo {
    let mut info = SubscriptionInfo { subscriptions: Vec::new(), as_of: now.as_millis() };
    for (impi, list) in holders.iter().filter_map(|it| Some((&it.impi, it.user.subscriptions_to(key)?))) {
        info.as_of = info.as_of.max(list.reported_at);
        let live = list.subscriptions.iter().filter(|it| it.expiry() > now);
        info.subscriptions.extend(live.map(|it| to_cx(it.clone(), impi)));
    }
    info
}

/// Adds the reported subscriptions that the record lacks. Those that `sharers` hold are restored with their records.
fn restore_subscriptions(record: &mut UserRecord, set: &Registration, info: SubscriptionInfo, sharers: &[Impi]) {
    let known = record.user.subscriptions_to(set.key());
    let is_newer =
        |new: &Subscription| match known.and_then(|it| it.subscriptions.iter().find(|own| own.tag == new.tag)) {
            Some(own) => new.remote_cseq > own.remote_cseq,
            // A subscription that has ended since the report stays ended.
            None => known.is_none_or(|list| list.reported_at < info.as_of),
        };
    let mut restored = SubscriptionList { reported_at: info.as_of, ..SubscriptionList::default() };
    for reported in &info.subscriptions {
        let (holder, subscription) = (&reported.private_identity, from_cx(reported.clone()));
        let is_orphan = !sharers.iter().any(|other| other.as_str() == holder);
        let is_own = *holder == record.impi.as_str() || is_orphan;
        let is_live = subscription.expiry() > record.now && set.bindings.iter().any(|it| subscription.is_kept_by(it));
        restored.subscriptions.extend((is_own && is_live && is_newer(&subscription)).then_some(subscription));
    }
    if !restored.subscriptions.is_empty() {
        restored.skip_cseqs(record.now);
        record.user.change_subscriptions(set.key(), |list| list.merge(restored));
    }
}

fn to_cx(it: Subscription, holder: &Impi) -> RegSubscription {
    RegSubscription {
        call_id: it.call_id,
        from: it.remote,
        to: it.local,
        to_tag: it.tag,
        record_route: it.route,
        contact: it.target,
        event: it.event,
        subscribe_cseq: it.remote_cseq,
        notify_cseq: it.notified,
        expires_at: it.expires_at,
        watcher: it.subscriber_kind,
        tied_to: it.tied_to,
        private_identity: holder.to_string(),
    }
}

fn from_cx(it: RegSubscription) -> Subscription {
    Subscription {
        tag: it.to_tag,
        call_id: it.call_id,
        local: it.to,
        remote: it.from,
        target: it.contact,
        route: it.record_route,
        event: it.event,
        remote_cseq: it.subscribe_cseq,
        notified: it.notify_cseq,
        expires_at: it.expires_at,
        subscriber_kind: it.watcher,
        tied_to: it.tied_to,
    }
}
