//! The checks of Authorization (RFC 3310, TS 24.229 §5.1.1.5.1 and §5.1.1.5.3).
//!
//! The digest is worked out here from RFC 2617 §3.2.2, not by the code that the phone uses.

use std::borrow::Cow;

use ims_auth::{Auts, Keys, Sqn};
use ims_sip::{AuthParams, HeaderName, Request, Uri};
use md5::{Digest, Md5};

use super::evidence::{Evidence, blame, header, require};
use crate::conformance::Fault;
use crate::conformance::transcript::Challenge;

const NAME: HeaderName = HeaderName::AUTHORIZATION;

pub(super) fn answers(Evidence { who, exchange, answer, .. }: Evidence<'_>) -> Result<(), Fault> {
    let Challenge { vector, opaque, .. } = &exchange.challenge;
    header(&answer.request, NAME, |value| {
        let params = parse(value)?;
        let exactly =
            |name, expected: &str| require(given(&params, name)? == expected, format!("{name} must be \"{expected}\""));
        let any_case = |name, expected: &str| {
            require(given(&params, name)?.eq_ignore_ascii_case(expected), format!("{name} must be {expected}"))
        };
        exactly("username", who.impi.as_str())?;
        require(!params.contains("auts"), "it has an auts, though the challenge was valid")?;
        let response = given(&params, "response")
            .map_err(|_| "it has no response, as if the MAC were wrong: are K and OPc those of the card?")?;
        exactly("realm", who.domain.as_str())?;
        exactly("nonce", &vector.nonce().encode())?;
        exactly("opaque", opaque)?;
        any_case("algorithm", "AKAv1-MD5")?;
        let uri = given(&params, "uri")?;
        // Either will do: a wrong Request-URI has a check of its own.
        let home = format!("sip:{}", who.domain);
        let names_target = Uri::parse(&uri).is_ok_and(|uri| uri.equivalent(&answer.request.uri()));
        require(names_target || uri.eq_ignore_ascii_case(&home), "uri must be the Request-URI")?;
        // RFC 3261 §22.4: a client that is offered qop must use it.
        any_case("qop", "auth")?;
        exactly("nc", "00000001")?;
        require(response == digest(&params, vector.xres.as_bytes())?, "response is not the digest made with RES")
    })
}

pub(super) fn no_response(evidence: Evidence<'_>) -> Result<(), Fault> {
    if_present(evidence, |params| require(given(params, "response").is_err(), "it answers the challenge"))
}

pub(super) fn no_auts(evidence: Evidence<'_>) -> Result<(), Fault> {
    if_present(evidence, |params| require(!params.contains("auts"), "it has an auts, though the MAC was wrong"))
}

pub(super) fn auts(Evidence { keys, exchange, answer, .. }: Evidence<'_>) -> Result<(), Fault> {
    header(&answer.request, NAME, |_| card_sqn(&answer.request, &exchange.challenge, keys).map(drop))
}

/// Release 5 wants no response beside AUTS, and RFC 3310 §3.4 one with an empty password. Phones do both.
pub(super) fn no_res(evidence: Evidence<'_>) -> Result<(), Fault> {
    if_present(evidence, |params| match given(params, "response") {
        Ok(response) => require(response == digest(params, b"")?, "response is not made with the empty password"),
        Err(_) => Ok(()),
    })
}

/// The sequence number that the card reports in a genuine AUTS (TS 33.102 §6.3.5).
pub(in crate::conformance) fn card_sqn(request: &Request, challenge: &Challenge, keys: &Keys) -> Result<Sqn, String> {
    let params = parse(request.headers().get(NAME).unwrap_or_default())?;
    let auts = Auts::decode(&given(&params, "auts")?).map_err(|error| error.to_string())?;
    keys.verify_auts(&challenge.vector.rand, &auts).map_err(|_| "the MAC-S in auts is wrong".to_owned())
}

/// For what must be absent from Authorization, which holds too when there is no such header.
fn if_present(evidence: Evidence<'_>, rule: impl Fn(&AuthParams<'_>) -> Result<(), String>) -> Result<(), Fault> {
    let request = &evidence.answer.request;
    request.headers().all(NAME).try_for_each(|value| rule(&parse(value)?)).map_err(|why| blame(request, NAME, why))
}

fn parse(value: &str) -> Result<AuthParams<'_>, String> {
    let params = AuthParams::parse(value).map_err(|error| format!("it cannot be read: {error}"))?;
    require(params.is_digest(), "the scheme must be Digest").map(|()| params)
}

/// An empty value counts as none.
fn given<'a>(params: &AuthParams<'a>, name: &str) -> Result<Cow<'a, str>, String> {
    params.get(name).filter(|value| !value.is_empty()).ok_or_else(|| format!("it has no {name}"))
}

/// The response that goes with the header's own parameters.
fn digest(params: &AuthParams<'_>, password: &[u8]) -> Result<String, String> {
    let hash = |bytes: &[u8]| hex::encode(Md5::digest(bytes));
    let joined = |names: &[&str]| -> Result<String, String> {
        Ok(names.iter().map(|name| given(params, name)).collect::<Result<Vec<_>, _>>()?.join(":"))
    };
    let a1 = [joined(&["username", "realm"])?.as_bytes(), b":", password].concat();
    let a2 = format!("REGISTER:{}", given(params, "uri")?);
    let middle = if params.contains("qop") { joined(&["nonce", "nc", "cnonce", "qop"]) } else { joined(&["nonce"]) }?;
    Ok(hash(format!("{}:{middle}:{}", hash(&a1), hash(a2.as_bytes())).as_bytes()))
}
