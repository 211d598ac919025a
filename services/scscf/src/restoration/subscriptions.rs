//! The reg-event subscriptions in the restoration information (TS 23.380 §4.6.3).
//!
//! They are reported after each SUBSCRIBE, and not after each NOTIFY. A subscription that ended without a SUBSCRIBE may
//! therefore be restored. It then ends with the 481 to its next NOTIFY.

use ims_cx::{RegSubscription, SubscriptionInfo};
use ims_identity::Impi;
use ims_runtime::UnixTime;

use crate::record::{Registration, Subscription, SubscriptionList, UserRecord};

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
pub fn restore_subscriptions(record: &mut UserRecord, set: &Registration, info: SubscriptionInfo, sharers: &[Impi]) {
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
