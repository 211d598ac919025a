//! The headers that a proxy or a registrar relies on, checked once so that their accessors cannot fail.
//!
//! A header is checked only in the messages in which it is read. Anywhere else it passes as it came, well-formed or not
//! (RFC 3261 §16.3 step 1).

use super::{ECHOED, HeaderName, Headers, Method, ParseError, Status};
use crate::view::text::{delta_seconds, list_elements, number};
use crate::view::{CSeq, Contact, NameAddr, Params, SyntaxError, Via};

type Check = fn(&str) -> Result<(), SyntaxError>;

/// The methods that make a dialog or refresh its target.
const WITH_TARGET: [Method; 5] = [Method::Invite, Method::Subscribe, Method::Refer, Method::Notify, Method::Update];

pub(super) fn request(headers: &Headers, method: &Method) -> Result<(), ParseError> {
    if common(headers)?.method != method.as_str() {
        return Err(ParseError::Header(HeaderName::CSEQ, SyntaxError("method differs from the request line")));
    }
    list(headers, HeaderName::ROUTE, route)?;
    single(headers, HeaderName::MAX_FORWARDS, |value| number::<u8>(value).map(drop))?;
    // Filter criteria read the body by its type.
    single(headers, HeaderName::CONTENT_TYPE, |_| Ok(()))?;
    if method == Method::Register {
        contacts(headers, |value| Contact::parse(value).map(drop))?;
    } else if WITH_TARGET.contains(method) {
        dialog(headers)?;
    }
    if method == Method::Register || method == Method::Subscribe && is_reg_event(headers) {
        single(headers, HeaderName::EXPIRES, |value| delta_seconds(value).map(drop))?;
    }
    Ok(())
}

pub(super) fn response(headers: &Headers, status: Status) -> Result<(), ParseError> {
    let method = common(headers)?.method;
    match status.code() {
        200..=299 if method == Method::Register.as_str() => contacts(headers, |value| Contact::parse(value).map(drop)),
        101..=299 if WITH_TARGET.iter().any(|known| known.as_str() == method) => dialog(headers),
        _ => Ok(()),
    }
}

/// Checks the headers that frame a message and identify its transaction and dialog.
fn common(headers: &Headers) -> Result<CSeq<'_>, ParseError> {
    if let Some(name) = ECHOED.into_iter().find(|&name| !headers.contains(name)) {
        return Err(ParseError::Missing(name));
    }
    list(headers, HeaderName::VIA, |value| Via::parse(value).map(drop))?;
    single(headers, HeaderName::FROM, NameAddr::parse)?;
    single(headers, HeaderName::TO, NameAddr::parse)?;
    single(headers, HeaderName::CALL_ID, call_id)?;
    let cseq = single(headers, HeaderName::CSEQ, CSeq::parse)?;
    single(headers, HeaderName::CONTENT_LENGTH, number::<usize>)?;
    cseq.ok_or(ParseError::Missing(HeaderName::CSEQ))
}

/// The remote target and the route set. The `q` and `expires` of a contact mean something only to a registrar.
fn dialog(headers: &Headers) -> Result<(), ParseError> {
    contacts(headers, |value| Contact::parse_any_params(value).map(drop))?;
    list(headers, HeaderName::RECORD_ROUTE, route)
}

fn contacts(headers: &Headers, check: Check) -> Result<(), ParseError> {
    list(headers, HeaderName::CONTACT, check)?;
    let contacts = || headers.list(HeaderName::CONTACT);
    if contacts().nth(1).is_some() && contacts().any(|contact| contact == "*") {
        return Err(ParseError::Header(HeaderName::CONTACT, SyntaxError("* is not alone")));
    }
    Ok(())
}

/// A reg-event subscription (RFC 3680) is answered by the registrar, which reads its Expires.
fn is_reg_event(headers: &Headers) -> bool {
    const EVENT: HeaderName = HeaderName::new("Event");
    headers.all(EVENT).flat_map(Params::split).any(|(package, _)| package.eq_ignore_ascii_case("reg"))
}

fn list(headers: &Headers, name: HeaderName, check: Check) -> Result<(), ParseError> {
    headers.all(name).flat_map(list_elements).try_for_each(check).map_err(|fault| ParseError::Header(name, fault))
}

fn single<'a, T>(
    headers: &'a Headers,
    name: HeaderName,
    read: impl FnOnce(&'a str) -> Result<T, SyntaxError>,
) -> Result<Option<T>, ParseError> {
    let mut values = headers.all(name);
    let value = values.next().map(read).transpose().map_err(|fault| ParseError::Header(name, fault))?;
    if values.next().is_some() { Err(ParseError::Duplicate(name)) } else { Ok(value) }
}

fn route(value: &str) -> Result<(), SyntaxError> {
    // Without brackets `;lr` would belong to the header, and the hop would be taken for a strict router.
    if NameAddr::parse(value)?.has_brackets() { Ok(()) } else { Err(SyntaxError("URI needs angle brackets")) }
}

/// Any visible ASCII, which is wider than the grammar: base64 padding is common, and the value is only compared.
fn call_id(value: &str) -> Result<(), SyntaxError> {
    let visible = !value.is_empty() && value.bytes().fold(true, |all, byte| all & byte.is_ascii_graphic());
    if visible { Ok(()) } else { Err(SyntaxError("not one word of visible ASCII")) }
}
