//! A subscriber as an operator describes it, and how that is laid over what is stored.
//!
//! The description replaces the stored one, except for what it cannot know: secrets that it leaves out, how far the
//! SQN has moved on, and who is registered.

use ims_auth::{Amf, Keys, Sqn};
use ims_cx::{DigestAlgorithm, ServerCapabilities};
use ims_identity::Impi;

use crate::file::Place;
use crate::model::{Aka, Digest, ImplicitSet, PrivateIdentity, Subscription};
use crate::wire::Problem;

#[derive(Debug, Default)]
pub struct Draft {
    /// At least one.
    pub private_identities: Vec<DraftIdentity>,
    pub implicit_sets: Vec<ImplicitSet>,
    /// Where each public identity of the sets was written, in their order.
    pub public_places: Vec<Place>,
    pub capabilities: Option<ServerCapabilities>,
    pub visited_networks: Vec<String>,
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
    pub giba_address: String,
    pub line_identifiers: Vec<String>,
}

impl Draft {
    /// The first private identity, as in [`Subscription::id`].
    pub fn id(&self) -> &str {
        self.private_identities[0].impi.as_str()
    }

    pub fn identities(&self) -> impl Iterator<Item = (&str, Place)> {
        let private = self.private_identities.iter().map(|private| (private.impi.as_str(), private.place));
        private.chain(self.implicit_sets.iter().flat_map(ImplicitSet::impus).zip(self.public_places.iter().copied()))
    }

    /// A problem at the place where `identity` was written.
    pub fn problem(&self, identity: &str, message: String) -> Problem {
        let written = self.identities().find(|(each, _)| *each == identity);
        written.map_or(self.private_identities[0].place, |(_, place)| place).problem(message)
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
        };
        if let Some(stored) = stored {
            for set in &stored.implicit_sets {
                carry_over(set, &mut next).map_err(|message| self.problem(self.id(), message))?;
            }
            next.server_name.clone_from(&stored.server_name);
            next.release_idle_server();
        }
        Ok(next)
    }
}

/// Moves the state of a stored set to the set in `next` that has the first of its identities to remain.
fn carry_over(old: &ImplicitSet, next: &mut Subscription) -> Result<(), String> {
    let heir = old.impus().find_map(|impu| next.set_of(impu));
    for registration in &old.registrations {
        let impi = &registration.impi;
        match heir.filter(|&set| next.private_identity(impi).is_some() && next.implicit_sets[set].admits(impi)) {
            // When two sets become one, a registration outranks an open challenge.
            Some(set) => next.implicit_sets[set].change_registration(impi, |merged| {
                if !merged.registered {
                    merged.clone_from(registration);
                }
            }),
            None if registration.registered => {
                let impu = old.impus().next().unwrap_or_default();
                return Err(format!(
                    "would drop the registration of {impu} by {impi}; let it end, or delete the subscriber first"
                ));
            }
            None => {}
        }
    }
    if let Some(set) = heir.map(|set| &mut next.implicit_sets[set]) {
        set.unregistered = (set.unregistered || old.unregistered) && set.registered_by().next().is_none();
    }
    Ok(())
}

impl DraftIdentity {
    fn over(&self, stored: Option<&PrivateIdentity>) -> Result<PrivateIdentity, Problem> {
        let private = PrivateIdentity {
            impi: self.impi.to_string(),
            aka: self.aka(stored.and_then(|stored| stored.aka.as_ref()))?,
            digest: self.digest(stored.and_then(|stored| stored.digest.as_ref()))?,
            giba_address: self.giba_address.clone(),
            line_identifiers: self.line_identifiers.clone(),
        };
        if private.schemes().next().is_none() {
            return Err(self.place.problem("has no way to authenticate: give k and opc, a password, ip or line_id"));
        }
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
