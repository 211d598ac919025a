//! Whether a request meets a criterion (TS 29.228 §B.2.2, §B.2.3 and Annex F).

use std::collections::BTreeMap;

use ims_cx::service_point_trigger::Condition;
use ims_cx::{
    InitialFilterCriteria, NamedContent, ProfilePart, RegistrationType, ServicePointTrigger, SessionCase, TriggerPoint,
};
use ims_sip::{HeaderName, Method, Request, Scheme, Uri};

use crate::invalid::Invalid;
use crate::pattern::{Kind, compiled};

/// A request, and what the S-CSCF knows about it.
#[derive(Clone, Copy, Debug)]
pub struct Situation<'a> {
    pub request: &'a Request,
    pub session_case: SessionCase,
    /// What a REGISTER does.
    pub registration_type: Option<RegistrationType>,
    /// Chooses the part of the profile.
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
pub fn matches(criteria: &InitialFilterCriteria, situation: &Situation<'_>) -> bool {
    matches_call(criteria, situation, None)
}

/// As [`matches`], but a Request-URI pattern that has a literal `+` is also tried on the called number.
pub fn matches_call(
    criteria: &InitialFilterCriteria,
    situation: &Situation<'_>,
    called: Option<CalledNumber<'_>>,
) -> bool {
    let in_force = match criteria.profile_part() {
        ProfilePart::Common => true,
        ProfilePart::Registered => situation.registered,
        ProfilePart::Unregistered => !situation.registered,
    };
    in_force
        && criteria.trigger_point.as_ref().is_none_or(|point| point_holds(point, situation, called).unwrap_or(false))
}

fn point_holds(
    point: &TriggerPoint,
    situation: &Situation<'_>,
    called: Option<CalledNumber<'_>>,
) -> Result<bool, Invalid> {
    let mut groups = BTreeMap::new();
    for trigger in &point.triggers {
        let holds = condition_holds(trigger, situation, called)? != trigger.negated;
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
    situation: &Situation<'_>,
    called: Option<CalledNumber<'_>>,
) -> Result<bool, Invalid> {
    let request = situation.request;
    match trigger.condition.as_ref().ok_or_else(|| Invalid::new("a trigger has no condition"))? {
        Condition::Method(method) => {
            let kinds = &trigger.registration_types;
            let kind_fits = request.method() != Method::Register
                || kinds.is_empty()
                || situation.registration_type.is_some_and(|kind| kinds.contains(&kind.into()));
            Ok(request.method().as_str().eq_ignore_ascii_case(method) && kind_fits)
        }
        Condition::SessionCase(case) => Ok(*case == i32::from(situation.session_case)),
        Condition::RequestUri(pattern) => Ok(uri_matches(pattern, &request.uri())? || number_matches(pattern, called)?),
        Condition::SipHeader(wanted) => {
            // The S-CSCF has renamed this header by now, and many criteria ask for the name that the phone wrote.
            let asserted = request.headers().all(HeaderName::new("P-Asserted-Service"));
            let preferred = asserted.map(|service| ("P-Preferred-Service", service));
            any_matches(wanted, request.headers().iter().chain(preferred), list_elements)
        }
        Condition::SessionDescription(wanted) => {
            let body = String::from_utf8_lossy(request.body());
            let content_type = request.headers().get(HeaderName::CONTENT_TYPE).unwrap_or_default();
            let lines = session_descriptions(content_type, &body).into_iter().flat_map(str::lines);
            any_matches(wanted, lines.filter_map(|line| line.split_once('=')), |_| Vec::new())
        }
    }
}

/// A pattern is for the host and port of a SIP URI, or for all after the scheme of another. One that spells out a
/// scheme or an `@` cannot mean that, and is given the whole URI.
fn uri_matches(pattern: &str, uri: &Uri<'_>) -> Result<bool, Invalid> {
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
fn number_matches(pattern: &str, called: Option<CalledNumber<'_>>) -> Result<bool, Invalid> {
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

/// Whether a header or an SDP line has the name, and the content in its value or in one of that value's `parts`.
fn any_matches<'a>(
    wanted: &NamedContent,
    mut fields: impl Iterator<Item = (&'a str, &'a str)>,
    parts: impl Fn(&'a str) -> Vec<&'a str>,
) -> Result<bool, Invalid> {
    let name = compiled(Kind::Name, &wanted.name)?;
    let content = wanted.content.as_deref().map(|content| compiled(Kind::Content, content)).transpose()?;
    Ok(fields.any(|(field, value)| {
        name.is_match(field.as_bytes())
            && content.as_ref().is_none_or(|content| {
                content.is_match(value.as_bytes()) || parts(value).iter().any(|part| content.is_match(part.as_bytes()))
            })
    }))
}

/// Splits at the commas outside quotes and angle brackets (RFC 3261 §7.3.1).
fn list_elements(value: &str) -> Vec<&str> {
    let (mut quoted, mut escaped, mut bracketed) = (false, false, false);
    let separates = |c| {
        match c {
            _ if escaped => escaped = false,
            '\\' if quoted => escaped = true,
            '"' if !bracketed => quoted = !quoted,
            '<' | '>' if !quoted => bracketed = c == '<',
            ',' => return !quoted && !bracketed,
            _ => {}
        }
        false
    };
    value.split(separates).map(str::trim).collect()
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
