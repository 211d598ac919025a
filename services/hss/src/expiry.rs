//! When the HSS ends a registration or a pending authentication by itself. That is needed if the S-CSCF has lost its
//! record of it, or never managed to store one.

use std::time::Duration;

use ims_provisioning::subscription::{Registration, Subscription};
use ims_runtime::UnixTime;

/// How long after the last binding has expired the HSS waits for the S-CSCF, whose clock may differ from ours.
const GRACE: Duration = Duration::from_secs(300);

/// Far longer than any reg-await-auth. If the flag expires too early, the phone is only challenged again.
const LONGEST_PENDING: Duration = Duration::from_secs(3600);

/// `None` if the S-CSCF has sent no restoration information. Then only the S-CSCF can end the registration.
pub fn of_registration(registration: &Registration) -> Option<UnixTime> {
    let last = registration.restoration_info.as_ref()?.bindings.iter().map(|binding| binding.expires_at).max()?;
    Some(UnixTime::from_millis(last) + GRACE)
}

/// Gives each new pending flag an expiry, in case the S-CSCF never stores the challenge and its timer.
pub fn limit_pending(subscription: &mut Subscription, now: UnixTime) {
    let registrations = subscription.implicit_sets.iter_mut().flat_map(|set| &mut set.registrations);
    for registration in registrations.filter(|it| it.authentication_pending && it.pending_until == 0) {
        registration.pending_until = (now + LONGEST_PENDING).as_millis();
    }
}

/// When the first registration or pending authentication expires.
pub fn next(subscription: &Subscription) -> Option<UnixTime> {
    let registrations = subscription.implicit_sets.iter().flat_map(|set| &set.registrations);
    let pending =
        registrations.clone().filter(|it| it.pending_until > 0).map(|it| UnixTime::from_millis(it.pending_until));
    registrations.filter_map(of_registration).chain(pending).min()
}

pub fn without_expired(subscription: &Subscription, now: UnixTime) -> Subscription {
    let mut next = subscription.clone();
    for set in &mut next.implicit_sets {
        set.registrations.retain(|registration| of_registration(registration).is_none_or(|end| end > now));
        let overdue = set.registrations.iter().filter(|it| (1..=now.as_millis()).contains(&it.pending_until));
        for impi in overdue.map(|it| it.impi.clone()).collect::<Vec<_>>() {
            set.change_registration(&impi, |registration| registration.authentication_pending = false);
        }
    }
    next.release_idle_server();
    next
}
