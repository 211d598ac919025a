//! The reg-event subscriptions that a user's record holds.

use std::time::Duration;

use ims_runtime::UnixTime;
use ims_sip::Uri;

use super::{Binding, SubscriberKind, Subscription, SubscriptionList, User};

/// How long the replica that stores a SUBSCRIBE has to store its NOTIFY's CSeq, before the record's timer takes over.
const NOTIFY_LEASE: Duration = Duration::from_secs(16);
/// After lost writes, the CSeq skips more NOTIFYs than can have been sent: this many, and one per `TIME_PER_NOTIFY`.
const SKIPPED: u128 = 100;
const TIME_PER_NOTIFY: Duration = Duration::from_millis(100);
const HIGHEST_SKIPPED_TO: u128 = 1 << 30;

impl User {
    pub fn subscriptions_to(&self, set: &str) -> Option<&SubscriptionList> {
        self.subscriptions.iter().find(|list| list.set == set)
    }

    /// Changes the subscriptions to the set with this key. A set that is left with none has no entry.
    pub fn change_subscriptions<T>(&mut self, set: &str, change: impl FnOnce(&mut SubscriptionList) -> T) -> T {
        let at = self.subscriptions.iter().position(|list| list.set == set).unwrap_or_else(|| {
            self.subscriptions.push(SubscriptionList { set: set.into(), ..SubscriptionList::default() });
            self.subscriptions.len() - 1
        });
        let output = change(&mut self.subscriptions[at]);
        self.subscriptions.retain(|list| !list.subscriptions.is_empty());
        output
    }
}

impl SubscriptionList {
    /// Advances the NOTIFY CSeq of the chosen subscriptions, and returns them.
    pub fn next_cseqs(&mut self, is_notified: impl Fn(&Subscription) -> bool) -> Vec<Subscription> {
        let advance = |subscription: &mut Subscription| {
            subscription.notified += 1;
            subscription.clone()
        };
        self.subscriptions.iter_mut().filter(|it| is_notified(it)).map(advance).collect()
    }

    /// Call this for each SUBSCRIBE, so that the HSS can order the reports of this list.
    pub fn note_report(&mut self, now: UnixTime) {
        self.reported_at = now.as_millis().max(self.reported_at + 1);
    }

    /// Skips every CSeq that a lost write may have used since the last SUBSCRIBE.
    pub fn skip_cseqs(&mut self, now: UnixTime) {
        let elapsed = now.since(UnixTime::from_millis(self.reported_at));
        let skipped = SKIPPED + elapsed.as_millis() / TIME_PER_NOTIFY.as_millis();
        for subscription in &mut self.subscriptions {
            let next = (u128::from(subscription.notified) + skipped).min(HIGHEST_SKIPPED_TO);
            subscription.notified = subscription.notified.max(next as u32);
        }
    }

    /// Merges another version of the list. If both have a dialog, the one with the later SUBSCRIBE wins.
    pub fn merge(&mut self, other: Self) {
        self.reported_at = self.reported_at.max(other.reported_at);
        for new in other.subscriptions {
            match self.subscriptions.iter_mut().find(|own| own.tag == new.tag) {
                Some(own) => {
                    let notified = own.notified.max(new.notified);
                    if new.remote_cseq > own.remote_cseq {
                        *own = new;
                    }
                    own.notified = notified;
                }
                None => self.subscriptions.push(new),
            }
        }
    }
}

impl Subscription {
    pub fn expiry(&self) -> UnixTime {
        UnixTime::from_millis(self.expires_at)
    }

    /// Whether its first or its last NOTIFY is still to be made. A NOTIFY counts as sent once its CSeq is stored.
    pub fn is_notify_due(&self, now: UnixTime) -> bool {
        self.notified == 0 || self.expiry() <= now
    }

    /// Whether this binding keeps the subscription alive.
    pub fn is_kept_by(&self, binding: &Binding) -> bool {
        let Ok(tied_to) = Uri::parse(&self.tied_to) else { return true };
        match self.subscriber_kind() {
            SubscriberKind::Pcscf => binding.passes_through(&tied_to),
            SubscriberKind::User | SubscriberKind::ApplicationServer => {
                binding.address().is_some_and(|it| it.uri().equivalent(&tied_to))
            }
        }
    }

    pub(super) fn next_timer(&self, now: UnixTime) -> UnixTime {
        if self.is_notify_due(now) { now + NOTIFY_LEASE } else { self.expiry() }
    }
}
