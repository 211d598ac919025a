//! Rewrites a dialled number's URI for the next hop, with its parameters (RFC 3966, RFC 4458, RFC 4694).

use ims_identity::numbering::Number;
use ims_identity::{Domain, Impu};
use ims_sip::{Scheme, Uri};

pub(super) const PHONE_CONTEXT: &str = "phone-context";
/// These say how to read or reach the old URI, and would be wrong in the new one.
const NOT_COPIED: [&str; 8] = [PHONE_CONTEXT, "user", "transport", "maddr", "ttl", "lr", "method", "gr"];
/// RFC 4458 defines these for a SIP URI, so they follow the host even if they came in a tel URI.
const OF_THE_URI: [&str; 2] = ["cause", "target"];
/// These choose a switch or a carrier (RFC 4694) or a trunk group (RFC 4904). With them a phone could bypass the
/// trunks' prefixes and its barring.
const NETWORK_ONLY: [&str; 7] = ["npdi", "rn", "rn-context", "cic", "cic-context", "tgrp", "trunk-context"];

/// A Request-URI's parameters, each as `name` or `name=value`.
struct Parameters<'a> {
    /// Those of a tel URI, or in the user part of a SIP URI (RFC 3261 §19.1.6).
    of_number: Vec<&'a str>,
    of_uri: Vec<&'a str>,
}

impl<'a> Parameters<'a> {
    fn of(uri: &Uri<'a>) -> Self {
        let outer = uri.params().as_str().split(';').skip(1);
        let (of_uri, of_number) = match uri.scheme() {
            Scheme::Tel => outer.partition(|param| is_among(param, &OF_THE_URI)),
            _ => (outer.collect(), uri.user().unwrap_or_default().split(';').skip(1).collect()),
        };
        Self { of_number, of_uri }
    }
}

fn is_among(param: &str, names: &[&str]) -> bool {
    let name = percent_encoding::percent_decode_str(param.split('=').next().unwrap_or(param)).decode_utf8_lossy();
    names.iter().any(|known| known.eq_ignore_ascii_case(&name))
}

fn joined(params: &[&str], keep: impl Fn(&str) -> bool) -> String {
    params.iter().filter(|param| keep(param)).flat_map(|param| [";", param]).collect()
}

fn copied(params: &[&str]) -> String {
    joined(params, |param| !is_among(param, &NOT_COPIED))
}

/// `host` or `host:port`.
pub fn host_and_port(uri: &Uri<'_>) -> Option<String> {
    uri.host().map(|host| uri.port().map_or_else(|| host.into(), |port| format!("{host}:{port}")))
}

/// The Request-URI with which `number`, dialled as `dialled`, leaves by `trunk`.
pub fn uri_for_trunk(dialled: &Uri<'_>, number: &Number, trunk: &Uri<'_>) -> Option<String> {
    let (Parameters { of_number, of_uri }, host) = (Parameters::of(dialled), host_and_port(trunk)?);
    let bare = || format!("sip:{}@{host};user=phone", number.escaped());
    let whole = format!("sip:{}{}@{host};user=phone{}", number.escaped(), copied(&of_number), copied(&of_uri));
    Some(Some(whole).filter(|uri| Uri::parse(uri).is_ok()).unwrap_or_else(bare))
}

/// The Request-URI for the public identity that `dialled` was found to mean.
pub fn uri_for_identity(dialled: &Uri<'_>, impu: &Impu) -> String {
    let Parameters { of_number, of_uri } = Parameters::of(dialled);
    let whole = format!("{impu}{}{}", copied(&of_number), copied(&of_uri));
    Some(whole).filter(|uri| Uri::parse(uri).is_ok()).unwrap_or_else(|| impu.to_string())
}

/// The same SIP URI with the home domain as its host.
pub fn at_home(uri: &Uri<'_>, home: &Domain) -> Option<String> {
    let user = uri.user().filter(|_| uri.host().is_some())?;
    Some(format!("sip:{user}@{home}{}", uri.params().without(&["transport", "maddr"])))
}

/// Corrects a phone's Request-URI, and removes the parameters that only the network may set. `None` if unchanged.
///
/// A handset whose default identity is a tel URI may take its own number for the home domain, and write it as the
/// host and as the `phone-context`. `is_own` says whether a text is one of the caller's numbers.
pub fn corrected_target(uri: &Uri<'_>, home: &Domain, is_own: impl Fn(&str) -> bool) -> Option<String> {
    let is_number = |host: &str| host.trim_start_matches('+').bytes().all(|byte| byte.is_ascii_digit());
    let numeric_host = uri.host().filter(|host| is_number(host));
    let is_wrong = |param: &str| {
        let value = param.split_once('=').map_or("", |(_, value)| value);
        let is_own_context = is_among(param, &[PHONE_CONTEXT]) && (Some(value) == numeric_host || is_own(value));
        is_own_context || is_among(param, &NETWORK_ONLY)
    };
    let Parameters { of_number, of_uri } = Parameters::of(uri);
    if numeric_host.is_none() && !of_number.iter().chain(&of_uri).any(|param| is_wrong(param)) {
        return None;
    }
    let user = uri.user()?.split(';').next()?;
    let (mut inner, outer) = (joined(&of_number, |it| !is_wrong(it)), joined(&of_uri, |it| !is_wrong(it)));
    // RFC 3966 §5.1.5: a local number must have a context.
    if of_number.iter().any(|param| is_wrong(param) && is_among(param, &[PHONE_CONTEXT])) {
        inner.push_str(&format!(";{PHONE_CONTEXT}={home}"));
    }
    let host = if numeric_host.is_some() { Some(home.to_string()) } else { host_and_port(uri) };
    Some(match host {
        Some(host) => format!("sip:{user}{inner}@{host}{outer}"),
        None => format!("tel:{user}{inner}{outer}"),
    })
}
