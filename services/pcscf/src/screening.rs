//! Trust-domain screening: the headers that may not pass between a phone and the core (TS 24.229 §4.4, RFC 7315 §6).

use ims_cscf::{Protection, header};
use ims_sip::{AuthParams, Edit, HeaderName, Headers, Params, Request};

use crate::refusal::SEC_AGREE;

/// RFC 3261 §18.1.1 keeps datagrams to 1,300 bytes, and our own Via is still to be added.
const DATAGRAM: usize = 1300 - 100;

/// Headers that only the network may set. Route is among them because the P-CSCF chooses the route, and
/// P-Preferred-Identity because it is meant for the P-CSCF alone.
const NEVER_FROM_A_PHONE: [HeaderName; 21] = [
    // Gateways read the caller and the paying party from these two.
    HeaderName::new("Diversion"),
    HeaderName::new("Remote-Party-ID"),
    HeaderName::RECORD_ROUTE,
    HeaderName::ROUTE,
    header::P_ASSERTED_IDENTITY,
    header::P_ASSERTED_SERVICE,
    header::P_ASSOCIATED_URI,
    header::P_CALLED_PARTY_ID,
    header::P_CHARGING_FUNCTION_ADDRESSES,
    header::P_CHARGING_VECTOR,
    header::P_PREFERRED_IDENTITY,
    header::P_PROFILE_KEY,
    header::P_SERVED_USER,
    header::P_USER_DATABASE,
    header::P_VISITED_NETWORK_ID,
    header::PATH,
    header::SECURITY_CLIENT,
    header::SECURITY_VERIFY,
    header::SERVICE_ROUTE,
    header::TRACEPARENT,
    header::TRACESTATE,
];

/// The first two say where the other party is.
const NEVER_TO_A_PHONE: [HeaderName; 10] = [
    header::CELLULAR_NETWORK_INFO,
    header::P_ACCESS_NETWORK_INFO,
    header::P_CHARGING_FUNCTION_ADDRESSES,
    header::P_CHARGING_VECTOR,
    header::P_PROFILE_KEY,
    header::P_SERVED_USER,
    header::P_USER_DATABASE,
    header::P_VISITED_NETWORK_ID,
    header::TRACEPARENT,
    header::TRACESTATE,
];

/// Removes a phone's claims, and puts our own `protection` into its Digest credentials.
pub fn from_phone(headers: &mut Headers, protection: Option<Protection>) {
    NEVER_FROM_A_PHONE.into_iter().for_each(|name| headers.remove(name));
    keep_own_access_info(headers);
    [HeaderName::REQUIRE, HeaderName::PROXY_REQUIRE].into_iter().for_each(|name| remove_sec_agree(headers, name));
    headers.rewrite(HeaderName::AUTHORIZATION, |value| {
        let Ok(credentials) = AuthParams::parse(value) else { return Edit::Drop };
        let claimed = credentials.contains(Protection::PARAMETER);
        let (is_digest, credentials) = (credentials.is_digest(), credentials.without(&[Protection::PARAMETER]));
        match protection.filter(|_| is_digest) {
            Some(protection) => Edit::Replace(credentials.with(Protection::PARAMETER, protection.as_str()).to_string()),
            None if claimed => Edit::Replace(credentials.to_string()),
            None => Edit::Keep,
        }
    });
}

/// RFC 3329 §2.3.1: the option is for the first hop alone.
fn remove_sec_agree(headers: &mut Headers, name: HeaderName) {
    if headers.has_token(name, SEC_AGREE) {
        let rest: Vec<_> = headers.list(name).filter(|tag| !tag.eq_ignore_ascii_case(SEC_AGREE)).collect();
        match rest.join(", ") {
            rest if rest.is_empty() => headers.remove(name),
            rest => headers.set(name, rest),
        }
    }
}

/// Removes P-Access-Network-Info that claims to be `network-provided`, or that is malformed and could hide that claim.
fn keep_own_access_info(headers: &mut Headers) {
    let is_own = |value: &&str| Params::split(value).is_ok_and(|(_, params)| !params.contains("network-provided"));
    let values = || headers.list(header::P_ACCESS_NETWORK_INFO);
    if !values().all(|value| is_own(&value)) {
        let own = values().filter(is_own).collect::<Vec<_>>().join(", ");
        headers.remove(header::P_ACCESS_NETWORK_INFO);
        if !own.is_empty() {
            headers.append(header::P_ACCESS_NETWORK_INFO, own);
        }
    }
}

/// RFC 3325 §7, and RFC 3323 §5.1 for `header`.
fn withholds_identity(headers: &Headers) -> bool {
    let mut values = headers.all(header::PRIVACY).flat_map(|line| line.split([';', ','])).map(str::trim);
    values.any(|value| value.eq_ignore_ascii_case("id") || value.eq_ignore_ascii_case("header"))
}

/// Removes CK and IK, an identity that Privacy withholds, and the headers that are internal to the network.
pub fn to_phone(headers: &mut Headers) {
    if withholds_identity(headers) {
        headers.remove(header::P_ASSERTED_IDENTITY);
    }
    NEVER_TO_A_PHONE.into_iter().for_each(|name| headers.remove(name));
    headers.rewrite(HeaderName::WWW_AUTHENTICATE, |value| match AuthParams::parse(value) {
        Ok(challenge) if challenge.contains("ik") || challenge.contains("ck") => {
            Edit::Replace(challenge.without(&["ik", "ck"]).to_string())
        }
        Ok(_) => Edit::Keep,
        Err(_) => Edit::Drop,
    });
}

/// Leaves the core's Vias out of a request that is too large for a datagram. A phone only copies them into its
/// responses, where the P-CSCF writes them again in any case.
pub fn fit_datagram(request: &mut Request) {
    if request.to_bytes().len() > DATAGRAM {
        request.headers_mut().remove(HeaderName::VIA);
    }
}
