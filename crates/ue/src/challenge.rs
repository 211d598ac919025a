//! Choosing among the challenges of a 401.

use ims_auth::Algorithm;
use ims_sip::{AuthParams, HeaderName, Response};

use crate::PhoneError;

/// One WWW-Authenticate or Proxy-Authenticate header that the phone can answer.
#[derive(Clone, Debug)]
pub(crate) struct Challenge {
    pub algorithm: Algorithm,
    pub realm: String,
    pub nonce: String,
    pub opaque: Option<String>,
    /// `qop="auth"` is on offer. Without it the answer has the form of RFC 2069.
    pub qop: bool,
    pub stale: bool,
}

impl Challenge {
    /// The topmost challenge with one of `algorithms`, since the server lists them by preference (RFC 8760 §2.4).
    pub fn first_supported(
        response: &Response,
        name: HeaderName,
        algorithms: &[Algorithm],
    ) -> Result<Self, PhoneError> {
        let malformed = PhoneError::MalformedChallenge;
        let mut offered = Vec::new();
        for header in response.headers().all(name) {
            let params = AuthParams::parse(header).map_err(|error| malformed(error.to_string()))?;
            if !params.is_digest() {
                offered.push(params.scheme().to_owned());
                continue;
            }
            let name = params.get("algorithm").unwrap_or(Algorithm::Md5.name().into());
            let Some(algorithm) = name.parse().ok().filter(|algorithm| algorithms.contains(algorithm)) else {
                offered.push(name.into_owned());
                continue;
            };
            let qop = params.get("qop");
            if qop.as_ref().is_some_and(|list| !list.split(',').any(|qop| qop.trim().eq_ignore_ascii_case("auth"))) {
                offered.push(format!("{name} without qop=auth"));
                continue;
            }
            let required = |name| params.get(name).ok_or_else(|| malformed(format!("it has no {name}")));
            return Ok(Self {
                algorithm,
                realm: required("realm")?.into_owned(),
                nonce: required("nonce")?.into_owned(),
                opaque: params.get("opaque").map(String::from),
                qop: qop.is_some(),
                stale: params.get("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true")),
            });
        }
        if offered.is_empty() {
            return Err(malformed(format!("it has no {name}")));
        }
        let supported: Vec<_> = algorithms.iter().map(|algorithm| algorithm.name()).collect();
        Err(PhoneError::UnsupportedChallenge { offered: offered.join(" or "), supported: supported.join(" or ") })
    }
}
