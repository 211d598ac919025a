//! The headers that a proxy relies on, checked once so that their accessors cannot fail (RFC 3261 §16.3 step 1).
//! All other headers are opaque until someone asks for a view.

use super::{HeaderName, Headers, Method, ParseError};
use crate::view::text::{delta_seconds, elements, number};
use crate::view::{CSeq, Contact, NameAddr, SyntaxError, Via, date};

type Check = fn(&str) -> Result<(), SyntaxError>;

const REQUIRED: [HeaderName; 5] =
    [HeaderName::VIA, HeaderName::FROM, HeaderName::TO, HeaderName::CALL_ID, HeaderName::CSEQ];

const LISTS: [(HeaderName, Check); 4] = [
    (HeaderName::VIA, |value| Via::parse(value).map(drop)),
    (HeaderName::CONTACT, |value| Contact::parse(value).map(drop)),
    (HeaderName::ROUTE, route),
    (HeaderName::RECORD_ROUTE, route),
];

const SINGLES: [(HeaderName, Check); 9] = [
    (HeaderName::FROM, |value| NameAddr::parse(value).map(drop)),
    (HeaderName::TO, |value| NameAddr::parse(value).map(drop)),
    (HeaderName::CALL_ID, call_id),
    (HeaderName::CSEQ, |value| CSeq::parse(value).map(drop)),
    (HeaderName::MAX_FORWARDS, |value| number::<u8>(value).map(drop)),
    (HeaderName::CONTENT_LENGTH, |value| number::<usize>(value).map(drop)),
    (HeaderName::CONTENT_TYPE, |_| Ok(())),
    (HeaderName::EXPIRES, |value| delta_seconds(value).map(drop)),
    (HeaderName::DATE, date::check),
];

/// `method` is that of the request line; a response has none.
pub(super) fn headers(headers: &Headers, method: Option<&Method>) -> Result<(), ParseError> {
    if let Some(name) = REQUIRED.into_iter().find(|&name| !headers.contains(name)) {
        return Err(ParseError::Missing(name));
    }
    for &(name, check) in &LISTS {
        headers.all(name).flat_map(elements).try_for_each(check).map_err(|fault| ParseError::Header(name, fault))?;
    }
    for &(name, check) in &SINGLES {
        let mut values = headers.all(name);
        values.next().map_or(Ok(()), check).map_err(|fault| ParseError::Header(name, fault))?;
        if values.next().is_some() {
            return Err(ParseError::Duplicate(name));
        }
    }
    let contacts = || headers.list(HeaderName::CONTACT);
    if contacts().nth(1).is_some() && contacts().any(|contact| contact == "*") {
        return Err(ParseError::Header(HeaderName::CONTACT, SyntaxError("* is not alone")));
    }
    let cseq = headers.get(HeaderName::CSEQ).and_then(|value| CSeq::parse(value).ok());
    if method.zip(cseq).is_some_and(|(method, cseq)| method.as_str() != cseq.method) {
        return Err(ParseError::Header(HeaderName::CSEQ, SyntaxError("method differs from the request line")));
    }
    Ok(())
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
