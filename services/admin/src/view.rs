//! The registration state of a subscription, as the admin API shows it.

use std::time::{Duration, UNIX_EPOCH};

use ims_cx::Binding;
use ims_provisioning::lower_case;
use ims_provisioning::subscription::{PrivateIdentity, Subscription};
use ims_provisioning::view::scheme;
use ims_runtime::UnixTime;

use crate::wire::{self, RegistrationState};

/// The last second that RFC 3339 can write.
const END_OF_9999: u64 = 253_402_300_799;

/// One entry for each implicit set and each private identity that may register it. A name and its spelling in lower
/// case have one between them, unless both are in use.
pub fn registrations(subscription: &Subscription, now: UnixTime) -> impl Iterator<Item = wire::Registration> {
    subscription.implicit_sets.iter().flat_map(move |set| {
        let is_one_user = lower_case::has_login(subscription);
        let is_shown = move |private: &&PrivateIdentity| match is_one_user {
            true if set.registrations.is_empty() => private.impi == subscription.id(),
            true => set.registration(&private.impi).is_some(),
            false => set.admits(&private.impi),
        };
        subscription.private_identities.iter().filter(is_shown).map(move |private| {
            let registration = set.registration(&private.impi);
            let info = registration.and_then(|registration| registration.restoration_info.as_ref());
            wire::Registration {
                impi: private.impi.clone(),
                impus: set.impus().map(str::to_owned).collect(),
                state: match set.state() {
                    RegistrationState::Registered if set.registered_by().all(|impi| impi != private.impi) => {
                        RegistrationState::NotRegistered
                    }
                    state => state,
                },
                scscf: Some(subscription.server_name.clone()).filter(|name| !name.is_empty()),
                authentication_pending: registration.is_some_and(|registration| registration.authentication_pending),
                scheme: info.and_then(|info| scheme(info.scheme())),
                contacts: info.iter().flat_map(|info| &info.bindings).map(|binding| contact(binding, now)).collect(),
            }
        })
    })
}

fn contact(binding: &Binding, now: UnixTime) -> wire::Contact {
    let expires_at = UNIX_EPOCH + Duration::from_secs((binding.expires_at / 1000).min(END_OF_9999));
    wire::Contact {
        contact: binding.contact.clone(),
        path: binding.path.clone(),
        expires_at: humantime::format_rfc3339_seconds(expires_at).to_string(),
        expires_in: UnixTime::from_millis(binding.expires_at).since(now).as_secs(),
    }
}
