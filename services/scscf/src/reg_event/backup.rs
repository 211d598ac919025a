//! The HSS's copy of the subscriptions (TS 23.380 §4.6.3).
//!
//! It is sent after each SUBSCRIBE, and not after each NOTIFY. One that has ended otherwise may therefore be restored,
//! and then ends by the 481 to its next NOTIFY.

use std::sync::Arc;

use ims_cx::{RegSubscription, SubscriptionInfo};
use ims_runtime::UnixTime;
use ims_store::Update;

use super::{Subscription, Watch};
use crate::Scscf;
use crate::refusal::Refusal;

/// A restored dialog skips more NOTIFYs than it can have had since its copy: these, and one for each such time.
const SKIPPED: u64 = 100;
const MILLISECONDS_PER_NOTIFY: u64 = 100;

impl Watch {
    /// For a change that is about to be stored.
    pub(super) fn back_up(&mut self, now: UnixTime) -> SubscriptionInfo {
        self.backed_up_at = now.as_millis().max(self.backed_up_at + 1);
        let copy = |it: Subscription| RegSubscription {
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
        };
        let live = self.subscriptions.iter().filter(|it| it.expires_at > now.as_millis());
        SubscriptionInfo { subscriptions: live.cloned().map(copy).collect(), as_of: self.backed_up_at }
    }
}

impl Scscf {
    pub(super) fn report_subscriptions(self: &Arc<Self>, key: &str, info: SubscriptionInfo) {
        if self.cscf.settings.restoration {
            let (scscf, key) = (self.clone(), key.to_owned());
            self.in_background("backup", async move { Ok(scscf.hss.report_subscriptions(&key, info).await?) });
        }
    }

    /// Takes the copy, unless the stored subscriptions are as new. Returns whether it has any.
    pub(crate) async fn restore_watch(
        &self,
        key: &str,
        info: SubscriptionInfo,
        impis: &[String],
    ) -> Result<bool, Refusal> {
        let now = self.cscf.context.clock.now();
        let skipped = SKIPPED + now.as_millis().saturating_sub(info.as_of) / MILLISECONDS_PER_NOTIFY;
        let restore = |it: RegSubscription| Subscription {
            tag: it.to_tag,
            call_id: it.call_id,
            local: it.to,
            remote: it.from,
            target: it.contact,
            route: it.record_route,
            event: it.event,
            remote_cseq: it.subscribe_cseq,
            notified: (u64::from(it.notify_cseq) + skipped).min(1 << 30) as u32,
            expires_at: it.expires_at,
            watcher: it.watcher,
            tied_to: it.tied_to,
        };
        let live = info.subscriptions.into_iter().filter(|it| it.expires_at > now.as_millis());
        let restored =
            Watch { subscriptions: live.map(restore).collect(), impis: impis.into(), backed_up_at: info.as_of };
        if restored.subscriptions.is_empty() {
            return Ok(false);
        }
        let decide = |stored: Option<Watch>| match stored {
            Some(stored) if stored.backed_up_at >= restored.backed_up_at => Ok(Update::Keep(true)),
            _ => Ok(Update::Write(restored.clone().into_change(now), true)),
        };
        self.watches.update(key, decide).await
    }
}
