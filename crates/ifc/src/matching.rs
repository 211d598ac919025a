//! Matching a request against the trigger point of an iFC (TS 29.228 §B.2.2, §B.2.3 and Annex F).

use std::collections::BTreeMap;

use ims_cx::service_point_trigger::Condition;
use ims_cx::{
    InitialFilterCriteria, NamedContent, ProfilePart, RegistrationType, ServicePointTrigger, SessionCase, TriggerPoint,
};
use ims_sip::{HeaderName, Method, Request, Scheme, Uri, list_elements};

use crate::error::IfcError;
use crate::pattern::{Kind, compiled};

/// A request, and what the S-CSCF knows about it.
#[derive(Clone, Copy, Debug)]
pub struct TriggerContext<'a> {
    pub request: &'a Request,
    pub session_case: SessionCase,
    /// For a REGISTER: initial registration, re-registration or deregistration.
    pub registration_type: Option<RegistrationType>,
    /// Whether the served user is registered, which selects the profile part.
    pub registered: bool,
}

/// The global number that a request calls, however it was dialled.
#[derive(Clone, Copy, Debug)]
pub struct CalledNumber<'a> {
    /// With its `+`.
    pub number: &'a str,
    pub home_domain: &'a str,
}

/// A criterion with a pattern that [`check`](crate::check) refuses matches nothing, even where it is negated.
pub fn matches(criteria: &InitialFilterCriteria, context: &TriggerContext<'_>) -> bool {
    matches_call(criteria, context, None)
}

/// As [`matches`], but a Request-URI pattern that has a literal `+` is also tried on the called number.
pub fn matches_call(
    criteria: &InitialFilterCriteria,
    context: &TriggerContext<'_>,
    called: Option<CalledNumber<'_>>,
) -> bool {
    let in_force = match criteria.profile_part() {
        ProfilePart::Common => true,
        ProfilePart::Registered => context.registered,
        ProfilePart::Unregistered => !context.registered,
    };
    in_force && criteria.trigger_point.as_ref().is_none_or(|point| point_holds(point, context, called).unwrap_or(false))
}

fn point_holds(
    point: &TriggerPoint,
    context: &TriggerContext<'_>,
    called: Option<CalledNumber<'_>>,
) -> Result<bool, IfcError> {
    let mut groups = BTreeMap::new();
    for trigger in &point.triggers {
        let holds = condition_holds(trigger, context, called)? != trigger.negated;
        for group in &trigger.groups {
            let so_far = groups.entry(group).or_insert(holds);
            *so_far = if point.conjunctive { *so_far || holds } else { *so_far && holds };
        }
    }
    let mut groups = groups.into_values();
    Ok(if point.conjunctive { groups.all(|holds| holds) } else { groups.any(|holds| holds) })
}

fn condition_holds(
    trigger: &ServicePointTrigger,
    context: &TriggerContext<'_>,
    called: Option<CalledNumber<'_>>,
) -> Result<bool, IfcError> {
    let request = context.request;
    match trigger.condition.as_ref().ok_or_else(|| IfcError::new("a trigger has no condition"))? {
        Condition::Method(method) => {
            let kinds = &trigger.registration_types;
            let kind_fits = request.method() != Method::Register
                || kinds.is_empty()
                || context.registration_type.is_some_and(|kind| kinds.contains(&kind.into()));
            Ok(request.method().as_str().eq_ignore_ascii_case(method) && kind_fits)
        }
        Condition::SessionCase(case) => Ok(*case == i32::from(context.session_case)),
        Condition::RequestUri(pattern) => Ok(uri_matches(pattern, &request.uri())? || number_matches(pattern, called)?),
        Condition::SipHeader(wanted) => {
            // The S-CSCF has already turned P-Preferred-Service into P-Asserted-Service, but many iFCs test the former.
            let asserted = request.headers().all(HeaderName::new("P-Asserted-Service"));
            let preferred = asserted.map(|service| ("P-Preferred-Service", service));
            any_matches(wanted, request.headers().iter().chain(preferred), |value| {
                list_elements(value).map(str::trim).collect()
            })
        }
        Condition::SessionDescription(wanted) => {
            let body = String::from_utf8_lossy(request.body());
            let content_type = request.headers().get(HeaderName::CONTENT_TYPE).unwrap_or_default();
            let lines = session_descriptions(content_type, &body).into_iter().flat_map(str::lines);
            any_matches(wanted, lines.filter_map(|line| line.split_once('=')), |_| Vec::new())
        }
    }
}

/// A pattern is matched against the host and port of a SIP URI, or against all that follows any other scheme. A pattern
/// that contains a scheme or an `@` is also matched against the whole URI.
fn uri_matches(pattern: &str, uri: &Uri<'_>) -> Result<bool, IfcError> {
    let regex = compiled(Kind::Content, pattern)?;
    let whole = uri.as_str();
    let rest = whole.split_once(':').map_or(whole, |(_, rest)| rest);
    let part = match uri.scheme() {
        Scheme::Sip | Scheme::Sips => {
            let host_on = rest.split_once('@').map_or(rest, |(_, host_on)| host_on);
            host_on.split([';', '?']).next().unwrap_or(host_on)
        }
        _ => rest,
    };
    let wants_whole = ["@", "sip:", "sips:", "sips?:", "tel:", "urn:"].iter().any(|sign| pattern.contains(sign));
    Ok(regex.is_match(part.as_bytes()) || wants_whole && regex.is_match(whole.as_bytes()))
}

/// A pattern without a `+`, such as one for a host or for every tel URI, is not about global numbers.
fn number_matches(pattern: &str, called: Option<CalledNumber<'_>>) -> Result<bool, IfcError> {
    let has_plus = ["\\+", "[+]"].iter().any(|plus| pattern.contains(plus));
    let Some(CalledNumber { number, home_domain }) = called.filter(|_| has_plus) else { return Ok(false) };
    let sip = format!("sip:{number}@{home_domain}");
    for spelling in [format!("tel:{number}"), format!("{sip};user=phone"), sip] {
        if Uri::parse(&spelling).map_or(Ok(false), |uri| uri_matches(pattern, &uri))? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether any header or SDP line matches the name, and the content matches its value or one of the value's `parts`.
fn any_matches<'a>(
    wanted: &NamedContent,
    mut fields: impl Iterator<Item = (&'a str, &'a str)>,
    parts: impl Fn(&'a str) -> Vec<&'a str>,
) -> Result<bool, IfcError> {
    let name = compiled(Kind::Name, &wanted.name)?;
    let content = wanted.content.as_deref().map(|content| compiled(Kind::Content, content)).transpose()?;
    Ok(fields.any(|(field, value)| {
        name.is_match(field.as_bytes())
            && content.as_ref().is_none_or(|content| {
                content.is_match(value.as_bytes()) || parts(value).iter().any(|part| content.is_match(part.as_bytes()))
            })
    }))
}

/// The body if it is SDP, or those parts of a multipart body that are (RFC 5621).
fn session_descriptions<'a>(content_type: &str, body: &'a str) -> Vec<&'a str> {
    let is_sdp =
        |value: &str| value.split(';').next().is_some_and(|t| t.trim().eq_ignore_ascii_case("application/sdp"));
    if is_sdp(content_type) {
        return vec![body];
    }
    let mut parameters = content_type.split(';').filter_map(|parameter| parameter.split_once('='));
    let Some((_, boundary)) = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("boundary")) else {
        return Vec::new();
    };
    let declares_sdp = |head: &str| {
        let mut headers = head.lines().filter_map(|line| line.split_once(':'));
        headers.any(|(name, value)| name.trim().eq_ignore_ascii_case("Content-Type") && is_sdp(value))
    };
    body.split(&format!("--{}", boundary.trim().trim_matches('"')))
        .filter_map(|part| part.split_once("\r\n\r\n"))
        .filter_map(|(head, content)| declares_sdp(head).then_some(content))
        .collect()
}
