//! The outbox of RTRs and PPRs: which notices a change to a subscription adds to it, and how long they are kept.
//!
//! A change and its notices are stored in one swap of the subscriber record, so a crash cannot separate them. The work
//! [`queue`] of a pool lists the subscribers with notices for it, and `cx::push` delivers them.

pub mod queue;

use std::collections::BTreeSet;
use std::time::Duration;

use ims_cx::DeregistrationReason as Reason;
use ims_provisioning::subscription::{ImplicitSet, Subscription};
use ims_runtime::UnixTime;

use self::queue::LONGEST_KEPT;
use crate::expiry;
use crate::record::notice::Kind;
use crate::record::{Notice, Outbox, ProfileUpdate, Termination, TerminationCause};

const SHORTEST_KEPT: Duration = Duration::from_secs(300);
const MAX_NOTICES: usize = 256;

impl Outbox {
    pub fn first_for(&self, pool: &str) -> Option<&Notice> {
        self.notices.iter().find(|notice| notice.server_name == pool)
    }

    pub fn has_notices_since(&self, earlier: &Self) -> bool {
        self.last_serial > earlier.last_serial
    }

    pub fn pools(&self) -> BTreeSet<&str> {
        self.notices.iter().map(|notice| notice.server_name.as_str()).collect()
    }

    pub fn next_timer(&self) -> Option<UnixTime> {
        let enqueue_at = Some(self.enqueue_at).filter(|at| *at != 0 && !self.notices.is_empty());
        self.notices.iter().map(|notice| notice.expires_at).chain(enqueue_at).min().map(UnixTime::from_millis)
    }

    /// Drops a PPR once its pool no longer serves the private identity. A new pool downloads the profile anyway.
    pub fn drop_needless_updates(&mut self, subscription: Option<&Subscription>) {
        self.notices.retain(|notice| {
            let is_served = |it: &Subscription| it.server_name == notice.server_name && it.is_serving(&notice.impi);
            !matches!(notice.kind, Some(Kind::Update(_))) || subscription.is_some_and(is_served)
        });
    }

    /// `impi` has registered `set` at `pool`. A waiting RTR to another pool now gets the reason NEW_SERVER_ASSIGNED,
    /// which does not notify the phone. The P-CSCF would mistake a NOTIFY for the end of the new registration.
    pub fn registered(&mut self, impi: &str, set: &ImplicitSet, pool: &str) {
        for notice in self.notices.iter_mut().filter(|notice| notice.impi == impi && notice.server_name != pool) {
            if let Some(Kind::Termination(termination)) = &mut notice.kind
                && termination.impus.iter().any(|impu| set.lists(impu))
            {
                termination.set_reason(Reason::NewServerAssigned);
            }
        }
    }
}

/// Adds to an outbox the notices for the pool that served `before`.
pub struct Notifier<'a> {
    pub outbox: &'a mut Outbox,
    pub before: &'a Subscription,
    pub now: UnixTime,
}

impl Notifier<'_> {
    /// The subscription moves to `pool` (TS 29.228 §8.1.1). `registering` is the private identity and the set that are
    /// being registered there, if any. The old pool gets an RTR for each registration, and `pool` gets a PPR that makes
    /// it restore the others. A phone whose registration cannot be restored is told to register again.
    pub fn moved(&mut self, pool: &str, registering: Option<(&str, usize)>) {
        let before = self.before;
        if before.server_name == pool {
            return;
        }
        self.outbox.notices.retain(|notice| {
            notice.server_name != pool
                || !matches!(&notice.kind, Some(Kind::Termination(it)) if it.cause() == TerminationCause::Move)
        });
        let mut restored = BTreeSet::new();
        for (index, set) in before.implicit_sets.iter().enumerate() {
            for registration in set.registrations.iter().filter(|it| it.registered) {
                let is_registering = registering == Some((&registration.impi, index));
                let reason = if is_registering || registration.is_restorable() {
                    Reason::NewServerAssigned
                } else {
                    Reason::ServerChange
                };
                self.terminate(&registration.impi, set, reason, TerminationCause::Move);
                restored.extend((registration.is_restorable() && !is_registering).then_some(&registration.impi));
            }
            self.release(set, TerminationCause::Move);
        }
        for impi in restored {
            // A PPR that the old pool has not taken, such as a reauthentication, goes to the new one.
            let waiting = self.withdraw(impi, |kind| matches!(kind, Kind::Update(_)));
            self.add(pool, impi, waiting.unwrap_or(Kind::Update(ProfileUpdate::default())), None);
        }
    }

    /// An operator has changed the subscription to `after`, or deleted it.
    pub fn provisioned(&mut self, after: Option<&Subscription>) {
        let (before, mut changed) = (self.before, BTreeSet::new());
        for set in &before.implicit_sets {
            let successor = after.and_then(|after| Some((after, &after.implicit_sets[after.successor_of(set)?])));
            for impi in set.registered_by() {
                match successor.filter(|(_, successor)| successor.is_registered_by(impi)) {
                    None => self.terminate(impi, set, Reason::PermanentTermination, TerminationCause::Provisioning),
                    Some((after, successor)) => {
                        changed.extend((after.user_data(successor) != before.user_data(set)).then_some(impi))
                    }
                }
            }
            if successor.is_none() {
                self.release(set, TerminationCause::Provisioning);
            }
        }
        for private in after.iter().flat_map(|after| &after.private_identities) {
            let password = before.private_identity(&private.impi).is_some_and(|old| old.digest != private.digest);
            if before.is_serving(&private.impi) && (password || changed.contains(private.impi.as_str())) {
                self.update(&private.impi, ProfileUpdate { password, reauthenticate: false });
            }
        }
    }

    pub fn terminate(&mut self, impi: &str, set: &ImplicitSet, reason: Reason, cause: TerminationCause) {
        let impus: Vec<String> = set.distinct_impus().map(str::to_owned).collect();
        self.withdraw(impi, |kind| matches!(kind, Kind::Termination(it) if it.impus == impus && it.cause() == cause));
        let until = set.registration(impi).and_then(expiry::of_registration);
        let termination = Termination { impus, reason: reason.into(), cause: cause.into() };
        self.add(&self.before.server_name, impi, Kind::Termination(termination), until);
    }

    /// Adds an RTR with REMOVE_S-CSCF, if the pool keeps the profile of `set` for an unregistered user.
    pub fn release(&mut self, set: &ImplicitSet, cause: TerminationCause) {
        let mut admitted = self.before.private_identities.iter().filter(|private| set.admits(&private.impi));
        if let Some(private) = admitted.next().filter(|_| set.unregistered) {
            self.terminate(&private.impi, set, Reason::RemoveScscf, cause);
        }
    }

    /// Adds a PPR, merged with any that is already waiting.
    pub fn update(&mut self, impi: &str, mut update: ProfileUpdate) {
        if let Some(Kind::Update(earlier)) = self.withdraw(impi, |kind| matches!(kind, Kind::Update(_))) {
            update.password |= earlier.password;
            update.reauthenticate |= earlier.reauthenticate;
        }
        self.add(&self.before.server_name, impi, Kind::Update(update), None);
    }

    fn withdraw(&mut self, impi: &str, is_meant: impl Fn(&Kind) -> bool) -> Option<Kind> {
        let index = self.outbox.notices.iter().position(|notice| {
            notice.server_name == self.before.server_name
                && notice.impi == impi
                && notice.kind.as_ref().is_some_and(&is_meant)
        })?;
        self.outbox.notices.remove(index).kind
    }

    fn add(&mut self, pool: &str, impi: &str, kind: Kind, until: Option<UnixTime>) {
        if self.outbox.notices.len() >= MAX_NOTICES {
            let Notice { impi, server_name: pool, .. } = self.outbox.notices.remove(0);
            tracing::warn!(impi, pool, "dropped the oldest of {MAX_NOTICES} requests that no S-CSCF has taken");
        }
        let (earliest, latest) = (self.now + SHORTEST_KEPT, self.now + LONGEST_KEPT);
        self.outbox.last_serial += 1;
        self.outbox.notices.push(Notice {
            serial: self.outbox.last_serial,
            server_name: pool.to_owned(),
            impi: impi.to_owned(),
            expires_at: until.unwrap_or(latest).clamp(earliest, latest).as_millis(),
            kind: Some(kind),
        });
    }
}
