//! The result of authenticating a REGISTER.

use ims_cx::{AuthenticationScheme, Resynchronisation};
use ims_history::Cause;

use super::credentials::WRONG_RESPONSE;
use crate::record::DigestSession;

pub enum Verdict {
    /// Ask the HSS for a vector.
    Challenge,
    /// The same, after the phone has refused a sequence number.
    Resynchronise(Resynchronisation),
    /// The open challenge was answered wrongly. The cause and its text are for the operator, not for the phone.
    Failed(Cause, &'static str),
    Authenticated(Proof),
}

/// For credentials that did not verify. `wrong_secret` is the cause if the response was all that was wrong.
pub fn cause_of(fault: &str, wrong_secret: Cause) -> Cause {
    if fault == WRONG_RESPONSE { wrong_secret } else { Cause::BadCredentials }
}

pub struct Proof {
    pub scheme: AuthenticationScheme,
    pub basis: Basis,
    /// Empty without a digest.
    pub rspauth: String,
    pub session: Option<DigestSession>,
}

/// Why the request counts as authenticated.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Basis {
    /// The request answers the open challenge.
    Challenge,
    /// It comes from the address or line that the HSS has just given for the user.
    Location,
    /// An earlier authentication still holds for it.
    Earlier,
}

impl Proof {
    pub fn new(scheme: AuthenticationScheme, basis: Basis) -> Self {
        Self { scheme, basis, rspauth: String::new(), session: None }
    }
}
