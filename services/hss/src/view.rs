//! What the outside sees of a stored subscription. No secret passes through here.

use std::time::{Duration, UNIX_EPOCH};

use ims_cx::{AuthenticationScheme, Binding, DigestAlgorithm};
use ims_runtime::UnixTime;

use crate::model::{ImplicitSet, PrivateIdentity, Profile, Subscription};
use crate::wire::{self, RegistrationState, Scheme};

/// The last second that RFC 3339 can write.
const END_OF_9999: u64 = 253_402_300_799;

pub fn subscriber(subscription: &Subscription) -> wire::Subscriber {
    wire::Subscriber {
        name: non_empty(&subscription.name),
        extension: non_empty(&subscription.extension),
        private_identities: subscription.private_identities.iter().map(private_identity).collect(),
        implicit_sets: subscription.implicit_sets.iter().map(implicit_set).collect(),
        capabilities: subscription.capabilities.as_ref().map(|capabilities| wire::Capabilities {
            mandatory: capabilities.mandatory.clone(),
            optional: capabilities.optional.clone(),
        }),
        visited_networks: subscription.visited_networks.clone(),
        profiles: subscription.profiles.iter().map(profile).collect(),
    }
}

fn profile(profile: &Profile) -> (String, wire::Profile) {
    (profile.name.clone(), wire::Profile { criteria: profile.criteria.iter().map(Into::into).collect() })
}

fn private_identity(private: &PrivateIdentity) -> wire::PrivateIdentity {
    let aka = private.aka.as_ref();
    wire::PrivateIdentity {
        impi: private.impi.clone(),
        schemes: private.schemes().filter_map(scheme).collect(),
        amf: aka.and_then(|aka| aka.amf().ok()).map(|amf| amf.to_string()),
        sqn: aka.and_then(|aka| aka.sqn().ok()).map(|sqn| sqn.to_string()),
        digest: private.digest.as_ref().and_then(|digest| match digest.only() {
            DigestAlgorithm::Unspecified => None,
            DigestAlgorithm::Md5 => Some("md5".to_owned()),
            DigestAlgorithm::Sha256 => Some("sha-256".to_owned()),
        }),
        ip: non_empty(&private.giba_address),
        ip_dynamic: private.giba_dynamic,
        line_id: private.line_identifiers.clone(),
    }
}

fn implicit_set(set: &ImplicitSet) -> wire::ImplicitSet {
    let public_identities = set.public_identities.iter().map(|public| wire::PublicIdentity {
        impu: public.impu.clone(),
        barred: public.barred,
        profile: non_empty(&public.profile),
    });
    wire::ImplicitSet {
        public_identities: public_identities.collect(),
        private_identities: set.private_identities.clone(),
    }
}

/// One entry for each implicit set and each private identity that may register it. A name and its spelling in lower
/// case have one between them, unless both are in use.
pub fn registrations(subscription: &Subscription, now: UnixTime) -> impl Iterator<Item = wire::Registration> {
    subscription.implicit_sets.iter().flat_map(move |set| {
        let is_one_user = subscription.has_lower_case_login();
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
                scscf: non_empty(&subscription.server_name),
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

fn scheme(scheme: AuthenticationScheme) -> Option<Scheme> {
    match scheme {
        AuthenticationScheme::Unknown => None,
        AuthenticationScheme::Aka => Some(Scheme::Aka),
        AuthenticationScheme::Digest => Some(Scheme::Digest),
        AuthenticationScheme::Giba => Some(Scheme::Giba),
        AuthenticationScheme::NassBundled => Some(Scheme::Nass),
    }
}

fn non_empty(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.to_owned())
}
