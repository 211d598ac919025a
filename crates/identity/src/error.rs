//! The length limits of identities, and why a text is not one.

/// The longest identity, in bytes. It is the limit of a NAI (RFC 7542 §2.3), and bounds every key made from one.
pub const MAX_LENGTH: usize = 253;

/// The most bytes of the user part that may come before the expression. It bounds `Wildcard::stems_of`.
pub(crate) const MAX_WILDCARD_PREFIX: usize = 32;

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

pub(crate) fn bounded(identity: String) -> Result<String, IdentityError> {
    if identity.len() > MAX_LENGTH { Err(IdentityError::TooLong) } else { Ok(identity) }
}
