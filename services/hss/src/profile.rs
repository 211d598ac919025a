//! What an S-CSCF is given of a subscription: the user data of an implicit set, and the hashes of a password.

use ims_cx::{DigestAlgorithm, DigestHash, DigestVector, InitialFilterCriteria, ProfilePart, ServiceProfile, UserData};

use crate::model::{Digest, ImplicitSet, PublicIdentity, Subscription};

/// The name of the profile of an identity that names none.
pub const DEFAULT_PROFILE: &str = "default";

impl PublicIdentity {
    pub fn profile_name(&self) -> &str {
        if self.profile.is_empty() { DEFAULT_PROFILE } else { &self.profile }
    }
}

impl Subscription {
    pub fn criteria(&self, public: &PublicIdentity) -> &[InitialFilterCriteria] {
        let profile = self.profiles.iter().find(|profile| profile.name == public.profile_name());
        profile.map_or(&[], |profile| &profile.criteria)
    }

    /// Whether a server is to get requests for this identity while it is not registered.
    pub fn serves_unregistered(&self, public: &PublicIdentity) -> bool {
        self.criteria(public).iter().any(|it| it.profile_part() != ProfilePart::Registered)
    }

    /// Whether servers stand for all its identities and nobody can register them (TS 23.228 §5.4.12).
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

impl Digest {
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
