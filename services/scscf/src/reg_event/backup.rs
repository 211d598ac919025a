//! The HSS's copy of the subscriptions (TS 23.380 §4.6.3).
//!
//! It is sent after each SUBSCRIBE, and not after each NOTIFY. One that has ended otherwise may therefore be restored,
//! and then ends by the 481 to its next NOTIFY.

use std::sync::Arc;

use ims_cx::{RegSubscription, SubscriptionInfo};
use ims_identity::Impi;
use ims_runtime::UnixTime;

use crate::Scscf;
use crate::draft::Draft;
use crate::record::{Notice, Registration, Subscription, Watch};
use crate::refusal::Refusal;

impl Watch {
    /// For a SUBSCRIBE that is about to be stored.
    pub(super) fn note_backup(&mut self, now: UnixTime) {
        self.backed_up_at = now.as_millis().max(self.backed_up_at + 1);
    }
}

impl Scscf {
    /// `place` names the set, and says whether others may hold subscriptions to it.
    pub(super) fn report_subscriptions(self: &Arc<Self>, holder: &Impi, place: &Notice) {
        if self.cscf.settings.restoration {
            let (scscf, holder, place) = (self.clone(), holder.clone(), place.clone());
            self.in_background("backup", async move { scscf.send_subscriptions(&holder, &place).await });
        }
    }

    async fn send_subscriptions(self: &Arc<Self>, holder: &Impi, place: &Notice) -> Result<(), Refusal> {
        let (holders, now) = (self.holders_of(holder, place).await?, self.cscf.context.clock.now());
        let mut info = SubscriptionInfo { subscriptions: Vec::new(), as_of: now.as_millis() };
        for (impi, watch) in holders.iter().filter_map(|it| Some((&it.impi, it.user.watch(&place.set)?))) {
            info.as_of = info.as_of.max(watch.backed_up_at);
            let live = watch.subscriptions.iter().filter(|it| it.expiry() > now);
            info.subscriptions.extend(live.map(|it| copy(it.clone(), impi)));
        }
        match holders.iter().find_map(|it| it.user.set_named(&place.set)) {
            Some(set) => self.hss.report_subscriptions(set, info).await,
            None => Ok(()),
        }
    }
}

/// Gives a restored set the subscriptions of the copy that its record lacks. `sharers` restore their own.
pub fn restore_subscriptions(draft: &mut Draft, set: &Registration, info: SubscriptionInfo, sharers: &[Impi]) {
    let held = draft.user.watch(set.key());
    let is_newer =
        |copy: &Subscription| match held.and_then(|it| it.subscriptions.iter().find(|own| own.tag == copy.tag)) {
            Some(own) => copy.remote_cseq > own.remote_cseq,
            // One that the record has ended since the copy was made stays ended.
            None => held.is_none_or(|watch| watch.backed_up_at < info.as_of),
        };
    let mut restored = Watch { backed_up_at: info.as_of, ..Watch::default() };
    for copy in &info.subscriptions {
        let (holder, subscription) = (&copy.private_identity, restore(copy.clone()));
        let is_orphan = !sharers.iter().any(|other| other.as_str() == holder);
        let is_own = *holder == draft.impi.as_str() || is_orphan;
        let is_live = subscription.expiry() > draft.now && set.bindings.iter().any(|it| subscription.lives_by(it));
        restored.subscriptions.extend((is_own && is_live && is_newer(&subscription)).then_some(subscription));
    }
    if !restored.subscriptions.is_empty() {
        restored.skip_numbers(draft.now);
        draft.user.change_watch(set.key(), |watch| watch.merge(restored));
    }
}

fn copy(it: Subscription, holder: &Impi) -> RegSubscription {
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
        watcher: it.watcher,
        tied_to: it.tied_to,
        private_identity: holder.to_string(),
    }
}

fn restore(it: RegSubscription) -> Subscription {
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
        watcher: it.watcher,
        tied_to: it.tied_to,
    }
}
