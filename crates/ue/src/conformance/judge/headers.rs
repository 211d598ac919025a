//! The checks of the ordinary headers of a REGISTER (TS 24.229 §5.1.1.2). Whatever else a phone adds is allowed.

use std::net::IpAddr;

use ims_sip::{HeaderName, NameAddr, Params, Request, Scheme};

use super::evidence::{Evidence, blame, header, require};
use crate::conformance::Fault;

const ACCESS_NETWORK: HeaderName = HeaderName::new("P-Access-Network-Info");
const EXPIRES: u32 = 600_000;
/// RFC 3261 §8.1.1.7.
const MAGIC_COOKIE: &str = "z9hG4bK";

/// How the access types with cells begin, and the parameter that names the cell (TS 24.229 §7.2A.4).
const CELLS: [(&str, &str); 5] = [
    ("3GPP-GERAN", "cgi-3gpp"),
    ("3GPP-UTRAN", "utran-cell-id-3gpp"),
    ("3GPP-E-UTRAN", "utran-cell-id-3gpp"),
    ("3GPP-NR", "utran-cell-id-3gpp"),
    ("3GPP2-", "ci-3gpp2"),
];

pub(super) fn from(evidence: Evidence<'_>) -> Result<(), Fault> {
    let request = &evidence.answer.request;
    header(request, HeaderName::FROM, |_| {
        is_public_identity(evidence, request.from())?;
        require(request.from().tag().is_some_and(|tag| !tag.is_empty()), "it has no tag")
    })
}

pub(super) fn to(evidence: Evidence<'_>) -> Result<(), Fault> {
    let request = &evidence.answer.request;
    header(request, HeaderName::TO, |_| {
        is_public_identity(evidence, request.to())?;
        require(!request.to().params().contains("tag"), "it has a tag")
    })
}

fn is_public_identity(Evidence { who, .. }: Evidence<'_>, address: NameAddr<'_>) -> Result<(), String> {
    let same = address.uri().as_str().parse().is_ok_and(|impu: ims_identity::Impu| impu == who.impu);
    require(same, format!("the URI must be {}", who.impu))
}

pub(super) fn contact(evidence: Evidence<'_>) -> Result<(), Fault> {
    let request = &evidence.answer.request;
    header(request, HeaderName::CONTACT, |_| {
        request.contacts().try_for_each(|contact| {
            let uri = contact.address().map(|address| address.uri()).filter(|uri| uri.scheme() == Scheme::Sip);
            let uri = uri.ok_or("it must be a SIP URI")?;
            is_protected_server(evidence, uri.host().unwrap_or_default(), uri.ip(), uri.port())
        })
    })
}

pub(super) fn via(evidence: Evidence<'_>) -> Result<(), Fault> {
    let (request, first) = (&evidence.answer.request, &evidence.exchange.first.request);
    header(request, HeaderName::VIA, |_| {
        let via = request.top_via();
        is_protected_server(evidence, via.host(), via.ip(), via.port())?;
        let unique = via.branch().and_then(|branch| branch.strip_prefix(MAGIC_COOKIE)).unwrap_or_default();
        require(!unique.is_empty(), format!("the branch must be {MAGIC_COOKIE} and more"))?;
        require(via.branch() != first.top_via().branch(), "the branch is that of the challenged REGISTER")
    })
}

/// The hosts of Via and Contact that must be looked up before they can be judged.
pub(in crate::conformance) fn host_names(request: &Request) -> impl Iterator<Item = &str> {
    let via = request.top_via();
    let uris = request.contacts().filter_map(|contact| contact.address()).map(|address| address.uri());
    let contacts = uris.filter(|uri| uri.ip().is_none()).filter_map(|uri| uri.host());
    via.ip().is_none().then(|| via.host()).into_iter().chain(contacts)
}

fn is_protected_server(
    evidence: Evidence<'_>,
    host: &str,
    ip: Option<IpAddr>,
    port: Option<u16>,
) -> Result<(), String> {
    let exchange = evidence.exchange;
    let (phone, port_s) = (exchange.first.source, exchange.challenge.chosen.endpoint.port_s.get());
    match (ip, exchange.names.get(host)) {
        (Some(ip), _) => require(ip.to_canonical() == phone, format!("the host must be {phone}")),
        (None, Some(Ok(found))) => require(found.contains(&phone), format!("{host} does not resolve to {phone}")),
        (None, Some(Err(why))) => Err(why.clone()),
        (None, None) => Err("there are too many host names to look up".to_owned()),
    }?;
    require(port == Some(port_s), format!("the port must be the protected server port, {port_s}"))
}

/// RFC 3261 §10.2.1.1: a contact's own `expires` comes before the header.
pub(super) fn expires(Evidence { answer, .. }: Evidence<'_>) -> Result<(), Fault> {
    let request = &answer.request;
    let wanted = |asked| require(asked == Some(EXPIRES), format!("the expiry must be {EXPIRES}"));
    let contacts: Vec<_> = request.contacts().filter_map(|contact| contact.address()).collect();
    let own: Vec<_> = contacts.iter().filter(|contact| contact.params().contains("expires")).collect();
    let each_own = own.iter().try_for_each(|contact| wanted(contact.expires()));
    each_own.map_err(|reason| blame(request, HeaderName::CONTACT, reason))?;
    if !own.is_empty() && own.len() == contacts.len() {
        return Ok(());
    }
    header(request, HeaderName::EXPIRES, |_| wanted(request.expires()))
}

pub(super) fn request_uri(Evidence { who, answer, .. }: Evidence<'_>) -> Result<(), Fault> {
    let uri = answer.request.uri();
    let is_home = uri.host().is_some_and(|host| host.eq_ignore_ascii_case(who.domain.as_str()));
    let is_bare = uri.scheme() == Scheme::Sip && uri.user().is_none() && uri.port().is_none();
    require(is_home && is_bare, format!("it must be sip:{}", who.domain))
        .map_err(|reason| Fault::new(reason, Some(format!("REGISTER {uri} SIP/2.0"))))
}

pub(super) fn supported(Evidence { answer, .. }: Evidence<'_>) -> Result<(), Fault> {
    let has_path = answer.request.headers().has_token(HeaderName::SUPPORTED, "path");
    header(&answer.request, HeaderName::SUPPORTED, |_| require(has_path, "it does not list path"))
}

pub(super) fn access_network(Evidence { answer, .. }: Evidence<'_>) -> Result<(), Fault> {
    header(&answer.request, ACCESS_NETWORK, |_| {
        let first = answer.request.headers().list(ACCESS_NETWORK).next().unwrap_or_default();
        let (access, params) = Params::split(first).map_err(|error| format!("it cannot be read: {error}"))?;
        let is_token = |byte: u8| byte.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(&byte);
        require(!access.is_empty() && access.bytes().all(is_token), "it does not begin with an access type")?;
        let cell = CELLS.iter().find(|(start, _)| access.to_ascii_uppercase().starts_with(start));
        cell.map_or(Ok(()), |(_, name)| {
            let named = params.get(name).is_some_and(|id| !id.trim_matches('"').is_empty());
            require(named, format!("{access} needs the cell in {name}"))
        })
    })
}

pub(super) fn same_call_id(Evidence { exchange, answer, .. }: Evidence<'_>) -> Result<(), Fault> {
    let first = exchange.first.request.call_id();
    header(&answer.request, HeaderName::CALL_ID, |id| require(id == first, format!("it must be {first}")))
}

pub(super) fn new_call_id(Evidence { exchange, answer, .. }: Evidence<'_>) -> Result<(), Fault> {
    let first = exchange.first.request.call_id();
    header(&answer.request, HeaderName::CALL_ID, |id| require(id != first, "it is that of the challenged REGISTER"))
}

pub(super) fn max_forwards(Evidence { answer, .. }: Evidence<'_>) -> Result<(), Fault> {
    let hops = answer.request.max_forwards();
    header(&answer.request, HeaderName::MAX_FORWARDS, |_| require(hops > Some(1), "it must be above 1"))
}

/// A method other than that of the request line never gets past the parser.
pub(super) fn cseq(Evidence { exchange, answer, .. }: Evidence<'_>) -> Result<(), Fault> {
    let (next, given) = (u64::from(exchange.first.request.cseq().number) + 1, answer.request.cseq().number);
    header(&answer.request, HeaderName::CSEQ, |_| require(u64::from(given) == next, format!("it must be {next}")))
}

pub(super) fn content_length(Evidence { answer, .. }: Evidence<'_>) -> Result<(), Fault> {
    header(&answer.request, HeaderName::CONTENT_LENGTH, |length| {
        require(length.parse() == Ok(answer.body_bytes), format!("the body has {} bytes", answer.body_bytes))
    })
}
