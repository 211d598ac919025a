//! Which notices a change to a subscription owes to an S-CSCF, and how long they are kept.

use std::collections::BTreeSet;
use std::time::Duration;

use ims_cx::{AuthenticationScheme, DeregistrationReason as Reason};
use ims_runtime::UnixTime;

use crate::model::notice::Kind;
use crate::model::{
    Cause, ImplicitSet, Notice, Outbox, PrivateIdentity, Registration, Subscription, Termination, Update,
};

/// A notice is of use for as long as the bindings last, which by default is less than this.
pub const LONGEST_KEPT: Duration = Duration::from_secs(7 * 24 * 3600);
const SHORTEST_KEPT: Duration = Duration::from_secs(300);
const MAX_NOTICES: usize = 256;

impl Outbox {
    pub fn first_for(&self, pool: &str) -> Option<&Notice> {
        self.notices.iter().find(|notice| notice.server_name == pool)
    }

    pub fn pools(&self) -> BTreeSet<&str> {
        self.notices.iter().map(|notice| notice.server_name.as_str()).collect()
    }

    pub fn next_timer(&self) -> Option<UnixTime> {
        let ring_at = Some(self.ring_at).filter(|at| *at != 0 && !self.notices.is_empty());
        self.notices.iter().map(|notice| notice.expires_at).chain(ring_at).min().map(UnixTime::from_millis)
    }

    /// An update is for the pool that serves the private identity. Another fetches all it needs.
    pub fn drop_needless_updates(&mut self, subscription: Option<&Subscription>) {
        self.notices.retain(|notice| {
            let is_served = |it: &Subscription| it.server_name == notice.server_name && it.is_serving(&notice.impi);
            !matches!(notice.kind, Some(Kind::Update(_))) || subscription.is_some_and(is_served)
        });
    }

    /// `impi` has registered `set` at `pool`. Other pools must now let go without a word to the phone, or the P-CSCF
    /// would take it for the end of the new registration.
    pub fn registered(&mut self, impi: &str, set: &ImplicitSet, pool: &str) {
        for notice in self.notices.iter_mut().filter(|notice| notice.impi == impi && notice.server_name != pool) {
            if let Some(Kind::Termination(termination)) = &mut notice.kind
                && set.impus().any(|impu| termination.impus.iter().any(|named| named == impu))
            {
                termination.set_reason(Reason::NewServerAssigned);
            }
        }
    }
}

/// Adds to an outbox what is owed to the pool that served `before`.
pub struct Notifier<'a> {
    pub outbox: &'a mut Outbox,
    pub before: &'a Subscription,
    pub now: UnixTime,
}

impl Notifier<'_> {
    /// The subscription goes to `pool` (TS 29.228 §8.1.1), which is dealing with the private identity and the set that
    /// are `in_hand`. It is told to restore the other registrations. Phones whose own cannot be are told to register.
    pub fn moved(&mut self, pool: &str, in_hand: Option<(&str, usize)>) {
        let before = self.before;
        if before.server_name == pool {
            return;
        }
        self.outbox.notices.retain(|notice| {
            notice.server_name != pool
                || !matches!(&notice.kind, Some(Kind::Termination(it)) if it.cause() == Cause::Move)
        });
        let mut restored = BTreeSet::new();
        for (index, set) in before.implicit_sets.iter().enumerate() {
            for held in set.registrations.iter().filter(|it| it.registered) {
                let is_in_hand = in_hand == Some((&held.impi, index));
                let reason =
                    if is_in_hand || held.is_restorable() { Reason::NewServerAssigned } else { Reason::ServerChange };
                self.terminate(&held.impi, set, reason, Cause::Move);
                restored.extend((held.is_restorable() && !is_in_hand).then_some(&held.impi));
            }
            self.release(set, Cause::Move);
        }
        for impi in restored {
            // An order that the old pool never took still stands.
            let owed = self.withdraw(impi, |kind| matches!(kind, Kind::Update(_)));
            self.add(pool, impi, owed.unwrap_or(Kind::Update(Update::default())), None);
        }
    }

    /// An operator has changed the subscription to `after`, or deleted it.
    pub fn provisioned(&mut self, after: Option<&Subscription>) {
        let (before, mut changed) = (self.before, BTreeSet::new());
        for set in &before.implicit_sets {
            let heir = after.and_then(|after| Some((after, &after.implicit_sets[after.heir_of(set)?])));
            for impi in set.registered_by() {
                match heir.filter(|(_, heir)| heir.is_registered_by(impi)) {
                    None => self.terminate(impi, set, Reason::PermanentTermination, Cause::Provisioning),
                    Some((after, heir)) => {
                        changed.extend((after.user_data(heir) != before.user_data(set)).then_some(impi))
                    }
                }
            }
            if heir.is_none() {
                self.release(set, Cause::Provisioning);
            }
        }
        for private in after.iter().flat_map(|after| &after.private_identities) {
            let password = before.private_identity(&private.impi).is_some_and(|old| old.digest != private.digest);
            if before.is_serving(&private.impi) && (password || changed.contains(private.impi.as_str())) {
                self.update(&private.impi, Update { password, reauthenticate: false });
            }
        }
    }

    pub fn terminate(&mut self, impi: &str, set: &ImplicitSet, reason: Reason, cause: Cause) {
        let impus: Vec<String> = set.distinct_impus().map(str::to_owned).collect();
        self.withdraw(impi, |kind| matches!(kind, Kind::Termination(it) if it.impus == impus && it.cause() == cause));
        let until = set.registration(impi).and_then(Registration::lapses_at);
        let termination = Termination { impus, reason: reason.into(), cause: cause.into() };
        self.add(&self.before.server_name, impi, Kind::Termination(termination), until);
    }

    /// Tells the pool to let go of `set`, if it keeps that for a user who is not registered.
    pub fn release(&mut self, set: &ImplicitSet, cause: Cause) {
        let mut admitted = self.before.private_identities.iter().filter(|private| set.admits(&private.impi));
        if let Some(private) = admitted.next().filter(|_| set.unregistered) {
            self.terminate(&private.impi, set, Reason::RemoveScscf, cause);
        }
    }

    /// Any number of changes make one PPR.
    pub fn update(&mut self, impi: &str, mut update: Update) {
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

impl Registration {
    /// Whether it rests on an address or a line that the private identity had `before` and no longer has `after`.
    pub fn is_revoked(&self, before: &PrivateIdentity, after: &PrivateIdentity) -> bool {
        let reported = self.restoration_info.as_ref().map(|info| info.scheme());
        match reported.filter(|scheme| *scheme != AuthenticationScheme::Unknown).or_else(|| before.schemes().next()) {
            Some(AuthenticationScheme::Giba) => before.giba_address != after.giba_address,
            Some(AuthenticationScheme::NassBundled) => {
                before.line_identifiers.iter().any(|line| !after.line_identifiers.contains(line))
            }
            _ => false,
        }
    }
}
