//! An IMS subscription (`proto/state/subscription.proto`): its identities, credentials, service profiles and
//! registration state.

use std::fmt;

use ims_auth::{Algorithm, Amf, Ha1, K, Keys, Opc, Sqn, ValueError};
use ims_cx::{
    AuthenticationScheme, DigestAlgorithm, DigestHash, DigestVector, InitialFilterCriteria, ProfilePart,
    RestorationInfo, ServiceProfile, UserData,
};
use ims_identity::{Domain, Impi};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

include!(concat!(env!("OUT_DIR"), "/kube_ims.state.subscription.v1.rs"));

/// The name of the profile of an identity that names none.
pub const DEFAULT_PROFILE: &str = "default";
/// The most items in a list within one subscriber.
pub const MAX_ITEMS: usize = 32;

/// The registration states of TS 29.228. `unregistered` means that an S-CSCF keeps the profile of a user who is not
/// registered.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RegistrationState {
    Registered,
    Unregistered,
    NotRegistered,
}

impl fmt::Display for RegistrationState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Registered => "registered",
            Self::Unregistered => "unregistered",
            Self::NotRegistered => "not registered",
        })
    }
}

impl Subscription {
    /// The first private identity, which names the subscription and keys its record.
    pub fn id(&self) -> &str {
        self.private_identities.first().map_or("", |private| &private.impi)
    }

    /// Every private identity, then the key of every public one.
    pub fn identities(&self) -> impl Iterator<Item = &str> {
        let private = self.private_identities.iter().map(|private| private.impi.as_str());
        private.chain(self.implicit_sets.iter().flat_map(ImplicitSet::keys))
    }

    pub fn holds(&self, identity: &str) -> bool {
        self.identities().any(|held| held == identity)
    }

    pub fn private_identity(&self, impi: &str) -> Option<&PrivateIdentity> {
        self.private_index(impi).map(|index| &self.private_identities[index])
    }

    pub fn private_index(&self, impi: &str) -> Option<usize> {
        self.private_identities.iter().position(|private| private.impi == impi)
    }

    /// The index of the implicit set that lists `impu`, other than as a wildcard.
    pub fn set_of(&self, impu: &str) -> Option<usize> {
        self.implicit_sets.iter().position(|set| set.distinct_impus().any(|held| held == impu))
    }

    /// The index of the set that succeeds `old` after a change: the one with the first of its identities that still
    /// exists.
    pub fn successor_of(&self, old: &ImplicitSet) -> Option<usize> {
        old.distinct_impus().find_map(|impu| self.set_of(impu))
    }

    /// The public identity with this key, and the index of its set.
    pub fn public_identity(&self, key: &str) -> Option<(usize, &PublicIdentity)> {
        let mut sets = self.implicit_sets.iter().enumerate();
        sets.find_map(|(index, set)| Some((index, set.public_identities.iter().find(|public| public.key() == key)?)))
    }

    /// Whether the S-CSCF has `impi` registered, or is authenticating it.
    pub fn is_serving(&self, impi: &str) -> bool {
        self.implicit_sets.iter().any(|set| set.registration(impi).is_some())
    }

    pub fn is_registered(&self) -> bool {
        self.implicit_sets.iter().any(|set| set.state() == RegistrationState::Registered)
    }

    /// Clears the S-CSCF name, unless a set is in the registered or unregistered state there, or an authentication is
    /// pending.
    pub fn release_idle_server(&mut self) {
        if self.implicit_sets.iter().all(|set| set.registrations.is_empty() && !set.unregistered) {
            self.server_name.clear();
        }
    }

    pub fn criteria(&self, public: &PublicIdentity) -> &[InitialFilterCriteria] {
        let profile = self.profiles.iter().find(|profile| profile.name == public.profile_name());
        profile.map_or(&[], |profile| &profile.criteria)
    }

    /// Whether the identity has an iFC that applies while it is not registered.
    pub fn serves_unregistered(&self, public: &PublicIdentity) -> bool {
        self.criteria(public).iter().any(|it| it.profile_part() != ProfilePart::Registered)
    }

    /// Whether it has only public service identities, which application servers host and nobody can register (TS 23.228
    /// §5.4.12).
    pub fn is_public_service(&self) -> bool {
        let mut identities = self.implicit_sets.iter().flat_map(|set| &set.public_identities);
        self.private_identities.iter().all(|private| private.schemes().next().is_none())
            && identities.all(|public| self.serves_unregistered(public))
    }

    /// The set's identities by service profile, in an order that keeps the default identity first (TS 29.228
    /// §6.5.1.1).
    pub fn user_data(&self, set: &ImplicitSet) -> UserData {
        let mut profiles: Vec<(&str, ServiceProfile)> = Vec::new();
        for public in &set.public_identities {
            let index = profiles.iter().position(|(name, _)| *name == public.profile_name()).unwrap_or_else(|| {
                let initial_filter_criteria = self.criteria(public).to_vec();
                profiles
                    .push((public.profile_name(), ServiceProfile { initial_filter_criteria, ..Default::default() }));
                profiles.len() - 1
            });
            profiles[index].1.public_identities.push(ims_cx::PublicIdentity {
                identity: public.wildcard.as_ref().map_or(&public.impu, |wildcard| &wildcard.uri).clone(),
                barred: public.barred,
                wildcarded: public.wildcard.is_some(),
            });
        }
        UserData { service_profiles: profiles.into_iter().map(|(_, profile)| profile).collect() }
    }
}

impl PublicIdentity {
    /// Its key in the store, which no other identity may share.
    pub fn key(&self) -> &str {
        self.wildcard.as_ref().map_or(&self.impu, |wildcard| &wildcard.stem)
    }

    pub fn profile_name(&self) -> &str {
        if self.profile.is_empty() { DEFAULT_PROFILE } else { &self.profile }
    }
}

impl ImplicitSet {
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.public_identities.iter().map(PublicIdentity::key)
    }

    /// The identities that are not wildcards.
    pub fn distinct_impus(&self) -> impl Iterator<Item = &str> {
        self.public_identities.iter().filter(|public| public.wildcard.is_none()).map(|public| public.impu.as_str())
    }

    pub fn is_barred(&self) -> bool {
        self.public_identities.iter().all(|public| public.barred)
    }

    pub fn is_registered_by(&self, impi: &str) -> bool {
        self.registration(impi).is_some_and(|registration| registration.registered)
    }

    pub fn impus(&self) -> impl Iterator<Item = &str> {
        self.public_identities.iter().map(|public| public.impu.as_str())
    }

    pub fn lists(&self, impu: &str) -> bool {
        self.impus().any(|listed| listed == impu)
    }

    /// Whether this private identity of the subscription may register the set.
    pub fn admits(&self, impi: &str) -> bool {
        self.private_identities.is_empty() || self.private_identities.iter().any(|admitted| admitted == impi)
    }

    pub fn state(&self) -> RegistrationState {
        if self.registered_by().next().is_some() {
            RegistrationState::Registered
        } else if self.unregistered {
            RegistrationState::Unregistered
        } else {
            RegistrationState::NotRegistered
        }
    }

    /// The private identities that have the set registered.
    pub fn registered_by(&self) -> impl Iterator<Item = &str> {
        self.registrations.iter().filter(|each| each.registered).map(|each| each.impi.as_str())
    }

    pub fn registration(&self, impi: &str) -> Option<&Registration> {
        self.registrations.iter().find(|each| each.impi == impi)
    }

    /// Changes the registration of `impi`, and removes it if it is then neither registered nor pending.
    pub fn change_registration(&mut self, impi: &str, change: impl FnOnce(&mut Registration)) {
        let index = self.registrations.iter().position(|each| each.impi == impi).unwrap_or_else(|| {
            self.registrations.push(Registration { impi: impi.to_owned(), ..Registration::default() });
            self.registrations.len() - 1
        });
        let changed = &mut self.registrations[index];
        change(changed);
        if !changed.authentication_pending {
            changed.pending_until = 0;
        }
        self.registrations.retain(|each| each.registered || each.authentication_pending);
    }

    pub fn restoration_info(&self, impi: &str) -> Option<&RestorationInfo> {
        self.registration(impi)?.restoration_info.as_ref()
    }
}

impl Registration {
    pub fn is_restorable(&self) -> bool {
        self.restoration_info.as_ref().is_some_and(|info| info.restorable)
    }

    /// Whether it was authenticated by a GIBA address or a NASS line that the private identity had `before` and no
    /// longer has `after`.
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

impl PrivateIdentity {
    pub fn has_giba(&self) -> bool {
        self.giba_dynamic || !self.giba_address.is_empty()
    }

    /// The schemes that it has credentials for, the strongest first.
    pub fn schemes(&self) -> impl Iterator<Item = AuthenticationScheme> + use<> {
        [
            self.aka.is_some().then_some(AuthenticationScheme::Aka),
            self.digest.is_some().then_some(AuthenticationScheme::Digest),
            (!self.line_identifiers.is_empty()).then_some(AuthenticationScheme::NassBundled),
            self.has_giba().then_some(AuthenticationScheme::Giba),
        ]
        .into_iter()
        .flatten()
    }
}

impl Aka {
    pub fn keys(&self) -> Result<Keys, ValueError> {
        Ok(Keys { k: K::from_slice(&self.k)?, opc: Opc::from_slice(&self.opc)? })
    }

    pub fn amf(&self) -> Result<Amf, ValueError> {
        Amf::from_slice(&self.amf)
    }

    pub fn sqn(&self) -> Result<Sqn, ValueError> {
        Sqn::new(self.sqn)
    }
}

impl Digest {
    /// Hashes `password` for both algorithms, so that `only` can be changed later without the password.
    pub fn new(impi: &Impi, realm: &Domain, password: &str) -> Self {
        let hashes = |algorithm| {
            let ha1 = |username| Ha1::new(algorithm, username, realm.as_str(), password.as_bytes()).as_bytes().to_vec();
            Some(Hashes { with_domain: ha1(impi.as_str()), without_domain: ha1(impi.user()) })
        };
        Self {
            realm: realm.to_string(),
            sha256: hashes(Algorithm::Sha256),
            md5: hashes(Algorithm::Md5),
            only: DigestAlgorithm::Unspecified.into(),
        }
    }

    pub fn vector(&self) -> DigestVector {
        let hashes = [(DigestAlgorithm::Sha256, &self.sha256), (DigestAlgorithm::Md5, &self.md5)]
            .into_iter()
            .filter(|(algorithm, _)| [DigestAlgorithm::Unspecified, *algorithm].contains(&self.only()))
            .filter_map(|(algorithm, hashes)| {
                hashes.as_ref().map(|hashes| DigestHash {
                    algorithm: algorithm.into(),
                    ha1: hashes.with_domain.clone(),
                    ha1_without_domain: hashes.without_domain.clone(),
                })
            });
        DigestVector { realm: self.realm.clone(), hashes: hashes.collect() }
    }
}

impl fmt::Debug for Aka {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Aka").field("amf", &self.amf).field("sqn", &self.sqn).finish_non_exhaustive()
    }
}

impl fmt::Debug for Hashes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Hashes(redacted)")
    }
}
