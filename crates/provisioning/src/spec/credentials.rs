//! A private identity's credentials as a file gives them, and how they are applied to the stored ones.

use ims_auth::{Amf, Keys, Sqn};
use ims_cx::DigestAlgorithm;
use ims_identity::{Domain, Impi};

use crate::problem::{Columns, FieldPosition, Problem};
use crate::subscription::{Aka, Digest, PrivateIdentity};

pub struct PrivateIdentitySpec {
    pub impi: Impi,
    pub position: FieldPosition,
    pub keys: Option<Keys>,
    pub amf: Option<(Amf, FieldPosition)>,
    pub sqn: Option<(Sqn, FieldPosition)>,
    pub password: Option<Password>,
    pub only: Option<(DigestAlgorithm, FieldPosition)>,
    pub giba: Option<GibaAddress>,
    pub line_identifiers: Vec<String>,
    pub columns: Columns,
}

pub enum Password {
    /// It is hashed once the stored subscriber is found, because the IMPI is part of H(A1).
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

impl PrivateIdentitySpec {
    /// `impi` is that of the stored subscriber, since a row need not give one.
    pub(super) fn apply_to(
        &self,
        impi: &Impi,
        stored: Option<&PrivateIdentity>,
        realm: &Domain,
        replaces: bool,
    ) -> Result<PrivateIdentity, Problem> {
        let kept = |column| stored.filter(|_| !replaces && self.columns.get(column).is_none());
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
        // Operators blank the secrets in a list that they keep. So an empty cell does not clear the subscriber's only
        // means of authentication.
        let mut cleared = private.clone();
        cleared.aka.take_if(|_| self.empty_keys().is_some());
        cleared.digest.take_if(|_| self.empty_password().is_some());
        Ok(if cleared.schemes().next().is_some() { cleared } else { private })
    }

    /// The empty cell of a secret that `next` still has.
    pub(super) fn kept_secret(&self, next: &PrivateIdentity) -> Option<FieldPosition> {
        let keys = self.empty_keys().filter(|_| next.aka.is_some());
        keys.or(self.empty_password().filter(|_| next.digest.is_some()))
    }

    /// A row that gives an AMF or an SQN still means the card to be used.
    fn empty_keys(&self) -> Option<FieldPosition> {
        self.columns.get("k").filter(|_| self.keys.is_none() && self.amf.is_none() && self.sqn.is_none())
    }

    fn empty_password(&self) -> Option<FieldPosition> {
        self.columns
            .get("password")
            .or(self.columns.get("ha1"))
            .filter(|_| self.password.is_none() && self.only.is_none())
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
                let stray = self.amf.map(|(_, position)| position).or(self.sqn.map(|(_, position)| position));
                return stray
                    .map_or(Ok(None), |position| Err(position.problem("needs k and opc, and none are stored")));
            }
        };
        match self.amf {
            Some((amf, _)) => aka.amf = amf.as_bytes().to_vec(),
            None if !replaces && self.columns.get("amf").is_some() => aka.amf = default_amf,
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
            (None, Some((_, position))) => Err(position.problem("needs a password, and none is stored")),
            (None, None) => Ok(None),
        }
    }
}
