//! A subscription as it is stored (`proto/state/hss.proto`), and the questions that the rest of the HSS asks of one.

use std::fmt;

use ims_auth::{Algorithm, Amf, Ha1, K, Keys, Opc, Sqn, ValueError};
use ims_cx::{AuthenticationScheme, DigestAlgorithm};
use ims_identity::{Domain, Impi};

use crate::wire::RegistrationState;

include!(concat!(env!("OUT_DIR"), "/kube_ims.state.hss.v1.rs"));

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

    /// The index of the private identity that may register the set with this index, if there is just one. Its
    /// spelling in lower case is not a second.
    pub fn only_private_identity(&self, set: usize) -> Option<usize> {
        let admits = |&index: &usize| self.implicit_sets[set].admits(&self.private_identities[index].impi);
        let mut admitted = (0..self.private_identities.len()).filter(admits);
        admitted.next().filter(|_| admitted.next().is_none() || self.has_lower_case_login())
    }

    /// The index of the implicit set that lists `impu`, other than as a wildcard.
    pub fn set_of(&self, impu: &str) -> Option<usize> {
        self.implicit_sets.iter().position(|set| set.distinct_impus().any(|held| held == impu))
    }

    /// The index of the set that takes the place of `old`: the one with the first of its identities to remain.
    pub fn heir_of(&self, old: &ImplicitSet) -> Option<usize> {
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

    /// Forgets the S-CSCF name, unless a set is registered or unregistered there, or a challenge is open.
    pub fn release_idle_server(&mut self) {
        if self.implicit_sets.iter().all(|set| set.registrations.is_empty() && !set.unregistered) {
            self.server_name.clear();
        }
    }
}

impl PublicIdentity {
    /// What it is found by in the store, and what no other identity may share.
    pub fn key(&self) -> &str {
        self.wildcard.as_ref().map_or(&self.impu, |wildcard| &wildcard.stem)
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

    /// Changes how `impi` stands with the set, and keeps no trace of one that is neither registered nor pending.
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
    /// Hashes `password` for both algorithms, so that `only` can change without it.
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
