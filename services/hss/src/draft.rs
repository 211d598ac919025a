//! A subscriber as an operator describes it, and how that is laid over what is stored.
//!
//! The description replaces the stored one, except for what it cannot know: secrets that it leaves out, how far the
//! SQN has moved on, the address that the packet core has set, and who is registered.

use ims_auth::{Amf, Keys, Sqn};
use ims_cx::{DigestAlgorithm, ServerCapabilities};
use ims_identity::{Domain, Impi};
use prost::Message;

use crate::file::Place;
use crate::model::{Aka, Digest, ImplicitSet, PrivateIdentity, Profile, Subscription};
use crate::wire::Problem;

/// The user data of all sets together, which one PPR may have to carry.
const MAX_USER_DATA: usize = 256 << 10;

#[derive(Debug, Default)]
pub struct Draft {
    /// At least one.
    pub private_identities: Vec<DraftIdentity>,
    pub implicit_sets: Vec<ImplicitSet>,
    /// Where each public identity of the sets was written, in their order.
    pub public_places: Vec<Place>,
    pub capabilities: Option<ServerCapabilities>,
    pub visited_networks: Vec<String>,
    pub profiles: Vec<Profile>,
    /// Some of it could not be read, so only its identities are worth checking.
    pub faulty: bool,
}

#[derive(Debug)]
pub struct DraftIdentity {
    pub impi: Impi,
    pub place: Place,
    pub keys: Option<Keys>,
    pub amf: Option<(Amf, Place)>,
    pub sqn: Option<(Sqn, Place)>,
    pub digest: Option<Box<Digest>>,
    pub only: Option<(DigestAlgorithm, Place)>,
    pub giba: Option<GibaAddress>,
    pub line_identifiers: Vec<String>,
}

#[derive(Debug)]
pub enum GibaAddress {
    Fixed(String),
    /// The packet core sets it.
    Dynamic,
}

impl Draft {
    /// The first private identity, as in [`Subscription::id`].
    pub fn id(&self) -> &str {
        self.private_identities[0].impi.as_str()
    }

    pub fn identities(&self) -> impl Iterator<Item = (&str, Place)> {
        let private = self.private_identities.iter().map(|private| (private.impi.as_str(), private.place));
        private.chain(self.implicit_sets.iter().flat_map(ImplicitSet::keys).zip(self.public_places.iter().copied()))
    }

    /// A problem at the place where `identity` was written.
    pub fn problem(&self, identity: &str, message: String) -> Problem {
        let written = self.identities().find(|(each, _)| *each == identity);
        written.map_or(self.private_identities[0].place, |(_, place)| place).problem(message)
    }

    /// A warning if this was made for another home domain: its password is hashed for another realm, or none of its
    /// identities is in `home`. An IMPI of another domain says nothing alone, since a card's is fixed.
    pub fn foreign_to(&self, home: &Domain) -> Option<Problem> {
        let home = home.as_str();
        let mut realms = self.private_identities.iter().filter_map(|private| Some(&*private.digest.as_ref()?.realm));
        let is_at_home = self.identities().any(|(identity, _)| identity.rsplit('@').next() == Some(home));
        let of_impi = self.id().rsplit_once('@').map(|(_, domain)| domain).filter(|_| !is_at_home);
        let other = realms.find(|realm| *realm != home).or(of_impi)?;
        let message = format!(
            "is the first subscriber made for the domain {other}, and this HSS serves {home}; \
             to restore a backup of that core, start the HSS with --domain {other}"
        );
        Some(self.problem(self.id(), message))
    }

    /// The subscription to store in place of `stored`.
    pub fn over(&self, stored: Option<&Subscription>) -> Result<Subscription, Problem> {
        let private_identities = self
            .private_identities
            .iter()
            .map(|draft| draft.over(stored.and_then(|stored| stored.private_identity(draft.impi.as_str()))));
        let mut next = Subscription {
            private_identities: private_identities.collect::<Result<_, _>>()?,
            implicit_sets: self.implicit_sets.clone(),
            capabilities: self.capabilities.clone(),
            visited_networks: self.visited_networks.clone(),
            server_name: String::new(),
            profiles: self.profiles.clone(),
            history: stored.and_then(|stored| stored.history.clone()),
        };
        if let Some(at) = next.private_identities.iter().position(|private| private.schemes().next().is_none())
            && !next.is_public_service()
        {
            let message = "has no way to authenticate: give k and opc, a password, ip or line_id";
            return Err(self.private_identities[at].place.problem(message));
        }
        let size = |set| next.user_data(set).encoded_len();
        if !next.profiles.is_empty() && next.implicit_sets.iter().map(size).sum::<usize>() > MAX_USER_DATA {
            let message = format!("has over {} KiB of profiles in all its sets together", MAX_USER_DATA >> 10);
            return Err(self.problem(self.id(), message));
        }
        if let Some(stored) = stored {
            for set in &stored.implicit_sets {
                carry_over(stored, set, &mut next);
            }
            next.server_name.clone_from(&stored.server_name);
            next.release_idle_server();
        }
        Ok(next)
    }
}

/// Moves the state of a stored set to its heir in `next`, except for the registrations that `next` would not allow.
fn carry_over(stored: &Subscription, old: &ImplicitSet, next: &mut Subscription) {
    let Some(heir) = next.heir_of(old) else { return };
    for registration in &old.registrations {
        let impi = &registration.impi;
        let credentials = stored.private_identity(impi).zip(next.private_identity(impi));
        let is_valid = credentials.is_some_and(|(before, after)| !registration.is_revoked(before, after));
        let set = &mut next.implicit_sets[heir];
        // An emergency registration of a set that was barred all along stays.
        if is_valid && set.admits(impi) && (old.is_barred() || !set.is_barred()) {
            // When two sets become one, a registration outranks an open challenge.
            set.change_registration(impi, |merged| {
                if !merged.registered {
                    merged.clone_from(registration);
                }
            });
        }
    }
    let set = &mut next.implicit_sets[heir];
    set.unregistered = (set.unregistered || old.unregistered) && set.registered_by().next().is_none();
    set.subscription_info = set.subscription_info.take().or_else(|| old.subscription_info.clone());
}

impl DraftIdentity {
    fn over(&self, stored: Option<&PrivateIdentity>) -> Result<PrivateIdentity, Problem> {
        let private = PrivateIdentity {
            impi: self.impi.to_string(),
            aka: self.aka(stored.and_then(|stored| stored.aka.as_ref()))?,
            digest: self.digest(stored.and_then(|stored| stored.digest.as_ref()))?,
            giba_address: match &self.giba {
                Some(GibaAddress::Fixed(address)) => address.clone(),
                Some(GibaAddress::Dynamic) => stored.map(|stored| stored.giba_address.clone()).unwrap_or_default(),
                None => String::new(),
            },
            giba_dynamic: matches!(self.giba, Some(GibaAddress::Dynamic)),
            line_identifiers: self.line_identifiers.clone(),
        };
        Ok(private)
    }

    fn aka(&self, stored: Option<&Aka>) -> Result<Option<Aka>, Problem> {
        let mut aka = match (&self.keys, stored) {
            (Some(Keys { k, opc }), _) => Aka {
                k: k.as_bytes().to_vec(),
                opc: opc.as_bytes().to_vec(),
                amf: Amf::default().as_bytes().to_vec(),
                sqn: stored.map_or(0, |stored| stored.sqn),
            },
            (None, Some(stored)) => stored.clone(),
            (None, None) => {
                let stray = self.amf.map(|(_, place)| place).or(self.sqn.map(|(_, place)| place));
                return stray.map_or(Ok(None), |place| Err(place.problem("needs k and opc, and none are stored")));
            }
        };
        if let Some((amf, _)) = self.amf {
            aka.amf = amf.as_bytes().to_vec();
        }
        if let Some((sqn, _)) = self.sqn {
            aka.sqn = aka.sqn.max(sqn.get());
        }
        Ok(Some(aka))
    }

    fn digest(&self, stored: Option<&Digest>) -> Result<Option<Digest>, Problem> {
        let only = self.only.map_or(DigestAlgorithm::Unspecified, |(only, _)| only).into();
        match (self.digest.as_deref().or(stored), self.only) {
            (Some(digest), _) => Ok(Some(Digest { only, ..digest.clone() })),
            (None, Some((_, place))) => Err(place.problem("needs a password, and none is stored")),
            (None, None) => Ok(None),
        }
    }
}
