//! An operator's changes to one subscription: network-initiated deregistration and reauthentication, new credentials,
//! a move to another S-CSCF pool, and deletion.

use ims_cx::DeregistrationReason;
use ims_identity::{Domain, Impi};
use ims_provisioning::hss::{Operation, OperationError};
use ims_provisioning::lower_case;
use ims_provisioning::subscription::{ImplicitSet, Subscription};
use ims_runtime::directory::selection;

use super::provision::write_and_release;
use crate::outbox::Notifier;
use crate::record::{ProfileUpdate, TerminationCause};
use crate::restoration;
use crate::subscribers::Subscribers;

pub async fn apply(
    subscribers: &Subscribers,
    realm: &Domain,
    identity: &str,
    operation: Operation<'_>,
) -> Result<(), OperationError> {
    let unknown = || OperationError::UnknownIdentity(identity.to_owned());
    let not_registered = || OperationError::NotRegistered(identity.to_owned());
    let attempt = || async {
        let stored = subscribers.find(identity).await?.ok_or_else(unknown)?;
        let before = &stored.subscription;
        let (mut next, mut outbox) = (before.clone(), stored.version.outbox.clone());
        let mut notifier = Notifier { outbox: &mut outbox, before, now: subscribers.clock.now() };
        match operation {
            Operation::Delete => {
                let deletion = write_and_release(subscribers, before.id(), &stored.version, Some(before), None);
                return Ok(deletion.await?.then_some(()));
            }
            Operation::Deregister(reason) => deregister(identity, reason, &mut next, &mut notifier),
            Operation::Reauthenticate => {
                for impi in before.implicit_sets.iter().flat_map(|set| named(set, identity)) {
                    notifier.update(impi, ProfileUpdate { password: false, reauthenticate: true });
                }
            }
            Operation::SetPassword(password) => {
                let index = before.private_index(identity).ok_or_else(unknown)?;
                lower_case::set_password(&mut next, index, &Impi::parse(identity)?, realm, password);
                credentials_changed(index, &mut next, &mut notifier);
            }
            Operation::SetAddress(address) => {
                let index = before.private_index(identity).ok_or_else(unknown)?;
                let private = &mut next.private_identities[index];
                // A packet core reports the bearers of all its phones. That must not enable GIBA, a weaker scheme, for
                // those that have a key.
                if !private.has_giba() {
                    return Err(OperationError::NoGiba(identity.to_owned()));
                }
                (private.giba_address, private.giba_dynamic) = (address.to_owned(), true);
                credentials_changed(index, &mut next, &mut notifier);
            }
            Operation::Move { from, .. } if !before.server_name.eq_ignore_ascii_case(from) => {
                return Err(not_registered());
            }
            Operation::Move { to, .. } => {
                let wanted = before.capabilities.clone().unwrap_or_default();
                let (capabilities, hash) =
                    ((&wanted.mandatory[..], &wanted.optional[..]), selection::hash_of(before.id()));
                let chosen = selection::choose(to.iter(), capabilities, hash);
                let pool = chosen.ok_or(OperationError::NoSuitablePool)?;
                restoration::assign(&mut next, &pool.name);
                notifier.moved(&pool.name, None);
            }
        }
        if matches!(operation, Operation::Deregister(_) | Operation::Reauthenticate) && outbox == stored.version.outbox
        {
            return Err(not_registered());
        }
        Ok(subscribers.replace(&stored, next, outbox).await?.then_some(()))
    };
    subscribers.until_stored(attempt).await
}

fn deregister(identity: &str, reason: DeregistrationReason, next: &mut Subscription, notifier: &mut Notifier) {
    let is_private = notifier.before.private_identity(identity).is_some();
    for (set, next) in notifier.before.implicit_sets.iter().zip(&mut next.implicit_sets) {
        for impi in named(set, identity) {
            notifier.terminate(impi, set, reason, TerminationCause::Operator);
            next.registrations.retain(|each| each.impi != impi);
        }
        if set.lists(identity) || is_private && set.admits(identity) {
            notifier.release(set, TerminationCause::Operator);
            next.unregistered = false;
        }
    }
    next.release_idle_server();
}

/// Ends the registrations that the private identity at `index` can no longer authenticate, and notifies the S-CSCF.
fn credentials_changed(index: usize, next: &mut Subscription, notifier: &mut Notifier) {
    let (before, after) = (&notifier.before.private_identities[index], &next.private_identities[index]);
    for set in &mut next.implicit_sets {
        set.registrations.retain(|each| each.impi != before.impi || !each.is_revoked(before, after));
    }
    next.release_idle_server();
    notifier.provisioned(Some(next));
}

/// The private identities whose registrations of `set` are meant by `identity`.
fn named<'a>(set: &'a ImplicitSet, identity: &'a str) -> impl Iterator<Item = &'a str> {
    set.registered_by().filter(move |impi| *impi == identity || set.lists(identity))
}
