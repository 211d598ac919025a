//! The subscriptions to the reg event that a user's record holds.

use std::time::Duration;

use ims_runtime::UnixTime;

use super::{Subscription, User, Watch};

/// How long the replica that stores a SUBSCRIBE has to number its NOTIFY, before the record's timer does.
const NOTIFY_LEASE: Duration = Duration::from_secs(16);
/// A dialog that may have lost writes skips more NOTIFYs than it can have had: these, and one for each such time.
const SKIPPED: u128 = 100;
const TIME_PER_NOTIFY: Duration = Duration::from_millis(100);
const HIGHEST_SKIPPED_TO: u128 = 1 << 30;

impl User {
    pub fn watch(&self, set: &str) -> Option<&Watch> {
        self.watches.iter().find(|watch| watch.set == set)
    }

    /// Changes the subscriptions to the set with this key. A set that is left with none has no entry.
    pub fn change_watch<T>(&mut self, set: &str, change: impl FnOnce(&mut Watch) -> T) -> T {
        let at = self.watches.iter().position(|watch| watch.set == set).unwrap_or_else(|| {
            self.watches.push(Watch { set: set.into(), ..Watch::default() });
            self.watches.len() - 1
        });
        let outcome = change(&mut self.watches[at]);
        self.watches.retain(|watch| !watch.subscriptions.is_empty());
        outcome
    }
}

impl Watch {
    /// Takes the next number of each of these subscriptions, and returns them.
    pub fn number(&mut self, is_told: impl Fn(&Subscription) -> bool) -> Vec<Subscription> {
        let number = |subscription: &mut Subscription| {
            subscription.notified += 1;
            subscription.clone()
        };
        self.subscriptions.iter_mut().filter(|it| is_told(it)).map(number).collect()
    }

    /// Goes past every CSeq that a lost write may have given out since the last SUBSCRIBE.
    pub fn skip_numbers(&mut self, now: UnixTime) {
        let elapsed = now.since(UnixTime::from_millis(self.backed_up_at));
        let skipped = SKIPPED + elapsed.as_millis() / TIME_PER_NOTIFY.as_millis();
        for subscription in &mut self.subscriptions {
            let next = (u128::from(subscription.notified) + skipped).min(HIGHEST_SKIPPED_TO);
            subscription.notified = subscription.notified.max(next as u32);
        }
    }

    /// Takes in the subscriptions of another copy. Of two for one dialog, the one with the later SUBSCRIBE counts.
    pub fn merge(&mut self, other: Self) {
        self.backed_up_at = self.backed_up_at.max(other.backed_up_at);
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
    pub fn is_owed(&self, now: UnixTime) -> bool {
        self.notified == 0 || self.expiry() <= now
    }

    pub(super) fn next_timer(&self, now: UnixTime) -> UnixTime {
        if self.is_owed(now) { now + NOTIFY_LEASE } else { self.expiry() }
    }
}
