//! The identities of TS 23.003 §13, each in one canonical spelling so that equal identities are equal keys.

mod domain;
mod impi;
mod impu;
pub mod numbering;
mod wildcard;

pub use domain::Domain;
pub use impi::Impi;
pub use impu::Impu;
use wildcard::MAX_WILDCARD_PREFIX;
pub use wildcard::Wildcard;

/// The longest identity, in bytes. It is the limit of a NAI (RFC 7542 §2.3), and bounds every key made from one.
pub const MAX_LENGTH: usize = 253;

/// Why a text is not an identity. It never repeats the text, which may be a key in the wrong column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IdentityError {
    #[error("it is longer than {MAX_LENGTH} bytes")]
    TooLong,
    #[error("the domain must be labels of letters, digits and hyphens, separated by dots")]
    Domain,
    #[error("a private identity has the form user@realm")]
    NoRealm,
    #[error("the user part is missing")]
    NoUser,
    #[error("the user part holds a space, a quote, a control character or a broken escape")]
    User,
    #[error("a public identity starts with sip:, sips: or tel:")]
    Scheme,
    #[error("a tel: identity is a plus sign and up to 15 digits")]
    Number,
    #[error("a wildcard's two `!` are in the user part, after at most {MAX_WILDCARD_PREFIX} bytes of it")]
    Prefix,
    #[error("a wildcard has a regular expression between its two `!`, in ASCII and without spaces, `@` or `%`")]
    Expression,
    #[error("the wildcard's regular expression repeats too much")]
    CostlyExpression,
}

/// Gives a validated string type its conversions to and from text.
macro_rules! text_type {
    ($name:ident) => {
        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl std::str::FromStr for $name {
            type Err = crate::IdentityError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                Self::parse(text)
            }
        }

        impl TryFrom<String> for $name {
            type Error = crate::IdentityError;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                Self::parse(&text)
            }
        }

        impl From<$name> for String {
            fn from(identity: $name) -> String {
                identity.0
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}
use text_type;

fn bounded(identity: String) -> Result<String, IdentityError> {
    if identity.len() > MAX_LENGTH { Err(IdentityError::TooLong) } else { Ok(identity) }
}
