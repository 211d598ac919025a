//! A private identity's credentials as a file gives them, and how they are laid over the stored ones.

use ims_auth::{Amf, Keys, Sqn};
use ims_cx::DigestAlgorithm;
use ims_identity::{Domain, Impi};

use crate::file::Place;
use crate::model::{Aka, Digest, PrivateIdentity};
use crate::wire::Problem;

pub struct DraftIdentity {
    pub impi: Impi,
    pub place: Place,
    pub keys: Option<Keys>,
    pub amf: Option<(Amf, Place)>,
    pub sqn: Option<(Sqn, Place)>,
    pub password: Option<Password>,
    pub only: Option<(DigestAlgorithm, Place)>,
    pub giba: Option<GibaAddress>,
    pub line_identifiers: Vec<String>,
    /// The columns that the file has, with a value or without.
    pub columns: Vec<Place>,
}

pub enum Password {
    /// It is hashed once the subscriber is found, whose name is part of H(A1).
    Clear(String),
    /// From a backup.
    Hashed { digest: Box<Digest>, lower_case: Option<Box<Digest>> },
}

pub enum GibaAddress {
    Fixed(String),
    /// The packet core sets it.
    Dynamic,
}

impl Password {
    /// The realm that it was hashed for.
    pub fn realm(&self) -> Option<&str> {
        match self {
            Self::Clear(_) => None,
            Self::Hashed { digest, .. } => Some(&digest.realm),
        }
    }
}

impl DraftIdentity {
    /// `impi` is the subscriber's own, which a row need not give.
    pub(super) fn over(
        &self,
        impi: &Impi,
        stored: Option<&PrivateIdentity>,
        realm: &Domain,
        replaces: bool,
    ) -> Result<PrivateIdentity, Problem> {
        let kept = |column| stored.filter(|_| !replaces && self.column(column).is_none());
        let address = stored.map(|stored| stored.giba_address.clone()).unwrap_or_default();
        let (giba_address, giba_dynamic) = match (&self.giba, kept("ip")) {
            (Some(GibaAddress::Fixed(address)), _) => (address.clone(), false),
            (Some(GibaAddress::Dynamic), _) => (address, true),
            (None, Some(stored)) => (address, stored.giba_dynamic),
            (None, None) => (String::new(), false),
        };
        let only = kept("digest").and_then(|stored| Some(stored.digest.as_ref()?.only()));
        let private = PrivateIdentity {
            impi: impi.to_string(),
            aka: self.aka(stored.and_then(|stored| stored.aka.as_ref()), replaces)?,
            digest: self.digest(impi, realm, stored.and_then(|stored| stored.digest.as_ref()), only)?,
            giba_address,
            giba_dynamic,
            line_identifiers: kept("line_id").map_or(&self.line_identifiers, |it| &it.line_identifiers).clone(),
        };
        if replaces {
            return Ok(private);
        }
        // People blank the secrets of a list that they keep, so an empty one is not cleared if nothing would be left.
        let mut cleared = private.clone();
        cleared.aka.take_if(|_| self.empty_keys().is_some());
        cleared.digest.take_if(|_| self.empty_password().is_some());
        Ok(if cleared.schemes().next().is_some() { cleared } else { private })
    }

    /// The empty cell of a secret that `next` still has.
    pub(super) fn kept_secret(&self, next: &PrivateIdentity) -> Option<Place> {
        let keys = self.empty_keys().filter(|_| next.aka.is_some());
        keys.or(self.empty_password().filter(|_| next.digest.is_some()))
    }

    fn column(&self, name: &str) -> Option<Place> {
        self.columns.iter().find(|place| place.field == name).copied()
    }

    /// A row that gives an AMF or an SQN still means the card to be used.
    fn empty_keys(&self) -> Option<Place> {
        self.column("k").filter(|_| self.keys.is_none() && self.amf.is_none() && self.sqn.is_none())
    }

    fn empty_password(&self) -> Option<Place> {
        self.column("password").or(self.column("ha1")).filter(|_| self.password.is_none() && self.only.is_none())
    }

    fn aka(&self, stored: Option<&Aka>, replaces: bool) -> Result<Option<Aka>, Problem> {
        let default_amf = Amf::default().as_bytes().to_vec();
        let mut aka = match (&self.keys, stored) {
            (Some(Keys { k, opc }), _) => Aka {
                k: k.as_bytes().to_vec(),
                opc: opc.as_bytes().to_vec(),
                amf: stored.filter(|_| !replaces).map_or(&default_amf, |stored| &stored.amf).clone(),
                sqn: stored.map_or(0, |stored| stored.sqn),
            },
            (None, Some(stored)) => stored.clone(),
            (None, None) => {
                let stray = self.amf.map(|(_, place)| place).or(self.sqn.map(|(_, place)| place));
                return stray.map_or(Ok(None), |place| Err(place.problem("needs k and opc, and none are stored")));
            }
        };
        match self.amf {
            Some((amf, _)) => aka.amf = amf.as_bytes().to_vec(),
            None if !replaces && self.column("amf").is_some() => aka.amf = default_amf,
            None => {}
        }
        if let Some((sqn, _)) = self.sqn {
            aka.sqn = aka.sqn.max(sqn.get());
        }
        Ok(Some(aka))
    }

    fn digest(
        &self,
        impi: &Impi,
        realm: &Domain,
        stored: Option<&Digest>,
        kept_only: Option<DigestAlgorithm>,
    ) -> Result<Option<Digest>, Problem> {
        let digest = match &self.password {
            Some(Password::Clear(password)) => Some(Digest::new(impi, realm, password)),
            Some(Password::Hashed { digest, .. }) => Some(Digest::clone(digest)),
            None => stored.cloned(),
        };
        let only = self.only.map(|(only, _)| only).or(kept_only).unwrap_or(DigestAlgorithm::Unspecified).into();
        match (digest, self.only) {
            (Some(digest), _) => Ok(Some(Digest { only, ..digest })),
            (None, Some((_, place))) => Err(place.problem("needs a password, and none is stored")),
            (None, None) => Ok(None),
        }
    }
}
