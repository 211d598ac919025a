//! What a check can look at, and how it reports a fault.

use ims_auth::Keys;
use ims_sip::{HeaderName, Request};

use crate::Identity;
use crate::conformance::Fault;
use crate::conformance::transcript::{Exchange, RawRequest, SaPath};

pub(super) const SECURITY_CLIENT: HeaderName = HeaderName::new("Security-Client");

#[derive(Clone, Copy)]
pub(super) struct Evidence<'a> {
    pub who: &'a Identity,
    pub keys: &'a Keys,
    pub exchange: &'a Exchange,
    /// The REGISTER that followed the 401.
    pub answer: &'a RawRequest,
}

pub(super) fn describe(path: SaPath) -> &'static str {
    match path {
        SaPath::Unprotected => "unprotected",
        SaPath::NewSet => "over the set of this challenge",
        SaPath::EarlierSet => "over the set of an earlier challenge",
    }
}

/// A fault that quotes the header `name`, with all its values on one line.
pub(super) fn blame(request: &Request, name: HeaderName, reason: String) -> Fault {
    let values: Vec<_> = request.headers().all(name).collect();
    Fault::new(reason, (!values.is_empty()).then(|| format!("{name}: {}", values.join(", "))))
}

/// Judges a header that must be there. An error of `rule` is the reason.
pub(super) fn header(
    request: &Request,
    name: HeaderName,
    rule: impl FnOnce(&str) -> Result<(), String>,
) -> Result<(), Fault> {
    let value = request.headers().get(name).ok_or_else(|| format!("there is no {name} header"));
    value.and_then(rule).map_err(|reason| blame(request, name, reason))
}

pub(super) fn require(holds: bool, otherwise: impl Into<String>) -> Result<(), String> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}
