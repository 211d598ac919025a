//! IMPI, the private user identity (TS 23.003 §13.3).

use serde::{Deserialize, Serialize};

use crate::domain::push_host;
use crate::error::{IdentityError, bounded};
use crate::text::text_type;
use crate::{Domain, Impu};

/// `user@realm`, the identity that is authenticated. The realm is in lower case, and the user part is kept as written.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Impi(String);
text_type!(Impi);

impl Impi {
    pub fn parse(text: &str) -> Result<Self, IdentityError> {
        let (user, realm) = text.split_once('@').ok_or(IdentityError::NoRealm)?;
        Self::join(user, realm)
    }

    /// Reads a name that may lack its realm, as softphones send it.
    pub fn in_domain(name: &str, domain: &Domain) -> Result<Self, IdentityError> {
        let (user, realm) = name.split_once('@').unwrap_or((name, domain.as_str()));
        Self::join(user, realm)
    }

    /// The identity of a phone that sent no Authorization: its public one without the scheme (TS 24.229 §5.3.1.2).
    pub fn derived_from(impu: &Impu, domain: &Domain) -> Result<Self, IdentityError> {
        Self::in_domain(impu.without_scheme(), domain)
    }

    /// The part before the `@`.
    pub fn user(&self) -> &str {
        self.0.split_once('@').map_or(&self.0, |(user, _)| user)
    }

    fn join(user: &str, realm: &str) -> Result<Self, IdentityError> {
        if user.is_empty() {
            return Err(IdentityError::NoUser);
        }
        // Without a colon, no private identity can be spelled like a public one.
        if user.chars().any(|c| c.is_control() || c.is_whitespace() || matches!(c, '"' | '\\' | '<' | '>' | ':')) {
            return Err(IdentityError::User);
        }
        let mut impi = String::with_capacity(user.len() + 1 + realm.len());
        impi.push_str(user);
        impi.push('@');
        push_host(&mut impi, realm)?;
        bounded(impi).map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn home() -> Domain {
        Domain::parse("ims.example").unwrap()
    }

    #[test]
    fn is_the_same_with_and_without_the_domain() {
        assert_eq!(Impi::in_domain("Alice", &home()), Impi::parse("Alice@IMS.example"));
        assert_eq!(Impi::in_domain("alice@other.example", &home()).unwrap().as_str(), "alice@other.example");
    }

    #[test]
    fn is_derived_without_scheme_port_or_parameters() {
        let derived = |uri| Impi::derived_from(&Impu::parse(uri).unwrap(), &home()).unwrap();
        assert_eq!(derived("sip:alice@ims.example:5060;transport=tcp").as_str(), "alice@ims.example");
        assert_eq!(derived("tel:+15555550101").as_str(), "+15555550101@ims.example");
    }

    #[test]
    fn names_what_is_wrong() {
        assert_eq!(Impi::parse("alice"), Err(IdentityError::NoRealm));
        assert_eq!(Impi::parse("@ims.example"), Err(IdentityError::NoUser));
        assert_eq!(Impi::parse("sip:alice@ims.example"), Err(IdentityError::User));
        assert_eq!(Impi::parse("a@b@c"), Err(IdentityError::Domain));
        assert_eq!(Impi::in_domain(&"a".repeat(250), &home()), Err(IdentityError::TooLong));
    }
}
