//! The outbox in a user's record: notices of changes that reg-event subscribers and application servers must be told
//! of.
//!
//! A notice is stored in the same write as its change, and removed once `delivery` has sent it. The replica that stored
//! it holds a lease on the outbox. If that replica dies, the record's timer gives the notice to another, so a
//! subscriber may be notified twice.

mod background;
mod recipients;

use std::time::Duration;

use ims_identity::Impi;
use ims_runtime::Entropy;

pub use self::background::{Background, Deliver};
use crate::Config;
use crate::record::{Binding, ContactEvent, Notice, Registration, ThirdParty, User, UserRecord};

/// Longer than the delivery of one notice can take.
const LEASE: Duration = Duration::from_secs(20);
/// In a full outbox, a new notice absorbs the last one that waits for the same implicit set.
const MAX_NOTICES: usize = 8;
/// The most ended contacts in a merged notice. Subscribers see from the full state that others have gone.
const MAX_ENDED: usize = 16;

/// What has happened to an implicit set.
#[derive(Default)]
pub struct SetChange<'a> {
    pub ended: Vec<Binding>,
    /// The binding that a REGISTER has refreshed, as it was.
    pub refreshed: Option<Binding>,
    /// The [implied subscription](Binding::implied_subscription) of that REGISTER. Its P-CSCF sees the 200, so it needs
    /// no NOTIFY.
    pub seen_at: Option<&'a str>,
    /// The network has changed the identities or shortened the bindings.
    pub is_altered: bool,
    pub sharers: Vec<Impi>,
    pub third_party: Option<ThirdParty>,
}

impl SetChange<'_> {
    /// `None` if there is nobody to tell, and no contact has gone that may have had calls.
    pub fn into_notice(self, config: &Config, user: &User, set: &Registration) -> Option<Notice> {
        let Self { mut ended, refreshed, seen_at, is_altered, sharers, third_party } = self;
        ended.retain(|binding| !binding.is_emergency);
        // The P-CSCF notices an expiry by its own clock.
        let gone = ended.iter().filter(|it| it.event() != ContactEvent::Expired).cloned();
        let gone = gone.chain(refreshed.map(|it| it.ended_by(ContactEvent::Unregistered)));
        let is_unseen = |it: &Binding| it.implied_subscription().is_some_and(|key| Some(key) != seen_at);
        let ended_unseen: Vec<_> = gone.filter(is_unseen).collect();

        let is_shared = set.is_shared || !sharers.is_empty();
        let has_subscribers = is_shared || user.subscriptions_to(set.key()).is_some();
        let has_ended = !ended.is_empty() || !ended_unseen.is_empty();
        (has_subscribers || is_altered || has_ended || third_party.is_some()).then(|| Notice {
            id: config.cscf.context.entropy.u64(),
            set: set.key().into(),
            identities: set.profile.identities().cloned().collect(),
            sharers: sharers.into_iter().map(String::from).collect(),
            has_subscribers,
            is_shared,
            is_altered,
            ended,
            ended_unseen,
            third_party,
            ..Notice::default()
        })
    }
}

impl UserRecord {
    pub fn post(&mut self, mut notice: Notice) {
        let outbox = &mut self.user.outbox;
        let waiting = outbox.iter().rposition(|it| it.set == notice.set).filter(|at| *at > 0);
        if let Some(merged) = waiting.filter(|_| outbox.len() >= MAX_NOTICES).map(|at| outbox.remove(at)) {
            notice.absorb(merged);
        }
        outbox.push(notice);
        self.effects.has_notice = true;
    }

    /// Queues the removal of the user from the index under these keys.
    pub fn post_unindexed(&mut self, keys: Vec<String>, entropy: &Entropy) {
        match self.user.outbox.last_mut().filter(|_| self.effects.has_notice) {
            _ if keys.is_empty() => {}
            Some(notice) => notice.unindexed.extend(keys),
            None => self.post(Notice { id: entropy.u64(), unindexed: keys, ..Notice::default() }),
        }
    }

    pub fn remove_notice(&mut self, id: u64) {
        if self.user.outbox.first().is_some_and(|notice| notice.id == id) {
            self.user.outbox.remove(0);
            self.user.outbox_leased_until = 0;
        }
    }

    /// The notice to deliver next, unless another replica holds the lease.
    pub fn lease_outbox(&mut self) -> Option<Notice> {
        let notice = self.user.outbox.first().filter(|_| self.user.outbox_leased_until <= self.now.as_millis())?;
        self.user.outbox_leased_until = (self.now + LEASE).as_millis();
        Some(notice.clone())
    }
}

impl Notice {
    /// Takes over the work of an earlier notice for the same set.
    fn absorb(&mut self, earlier: Self) {
        for (own, more) in [(&mut self.ended, earlier.ended), (&mut self.ended_unseen, earlier.ended_unseen)] {
            own.extend(more);
            own.truncate(MAX_ENDED);
        }
        self.third_party = self.third_party.take().or(earlier.third_party);
        self.has_subscribers |= earlier.has_subscribers;
        self.is_shared |= earlier.is_shared;
        self.is_altered |= earlier.is_altered;
        self.is_reminder &= earlier.is_reminder;
        if self.identities.is_empty() {
            self.identities = earlier.identities;
        }
        self.unindexed.extend(earlier.unindexed);
        self.unindexed.sort();
        self.unindexed.dedup();
    }
}
