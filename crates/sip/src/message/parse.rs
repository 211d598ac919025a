//! From bytes to a [`Message`]: the start line, the header lines and the body (RFC 3261 §7).
//!
//! Input that two parsers could split differently is rejected, so that no header can be hidden from one of them.

use std::sync::LazyLock;

use bytes::Bytes;
use memchr::memmem::Finder;

use super::headers::Span;
use super::{
    DEFAULT_MAX_BYTES, DEFAULT_MAX_HEADERS, ECHOED, HeaderName, Headers, Message, Method, ParseError, Request,
    Response, Status, octets, validate,
};
use crate::view::text::{TOKEN, is_space, number, split_at_mark, trim, trim_start};
use crate::view::{SyntaxError, Uri};

/// Positions have 32 bits. A byte that is not UTF-8 takes four as text, and edits are appended after the received text.
const LARGEST_ADDRESSABLE: usize = 1 << 28;

enum StartLine<'a> {
    Request(Method, Span),
    Response(Status, &'a str),
}

impl Message {
    /// Reads one datagram, or one frame of a stream, of at most 64 KiB and 128 headers.
    pub fn parse(bytes: impl AsRef<[u8]>) -> Result<Self, ParseError> {
        parse(bytes.as_ref(), DEFAULT_MAX_BYTES, DEFAULT_MAX_HEADERS)
    }
}

pub(crate) fn parse(bytes: &[u8], max_bytes: usize, max_headers: usize) -> Result<Message, ParseError> {
    let limit = max_bytes.min(LARGEST_ADDRESSABLE);
    if bytes.len() > limit {
        return Err(ParseError::TooLarge { limit });
    }
    let mut bytes = bytes;
    while let Some(rest) = bytes.strip_prefix(b"\r\n") {
        bytes = rest;
    }
    let (head, rest) = match end_of_head(bytes) {
        Some(end) => (&bytes[..end - 2], Some(&bytes[end..])),
        None => (bytes, None),
    };
    let head = &*octets::decode(head);
    let first_end = end_of_line(head, 0)?;
    let start_line = start_line(&head[..first_end])?;
    let headers = header_lines(head, first_end + 2, max_headers)?;
    match &start_line {
        StartLine::Request(method, _) => validate::request(&headers, method),
        StartLine::Response(status, _) => validate::response(&headers, *status),
    }?;
    let body = body(&headers, rest.ok_or(ParseError::Unterminated)?)?;
    Ok(match start_line {
        StartLine::Request(method, uri) => {
            Message::Request(Request { method, uri, headers, body, loop_mark: None, warn_agent: None })
        }
        StartLine::Response(status, reason) => {
            let reason = (reason != status.reason()).then(|| reason.to_owned().into());
            Message::Response(Response { status, reason, headers, body })
        }
    })
}

/// The position just after the first empty line.
pub(super) fn end_of_head(bytes: &[u8]) -> Option<usize> {
    static EMPTY_LINE: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(b"\r\n\r\n"));
    EMPTY_LINE.find(bytes).map(|at| at + EMPTY_LINE.needle().len())
}

/// The position of the CRLF that ends the line at `start`.
fn end_of_line(head: &str, start: usize) -> Result<usize, ParseError> {
    let rest = &head.as_bytes()[start..];
    let length = memchr::memchr2(b'\r', b'\n', rest).ok_or(ParseError::Unterminated)?;
    if rest[length..].starts_with(b"\r\n") { Ok(start + length) } else { Err(ParseError::BareLineBreak) }
}

fn starts_with_version(text: &str) -> bool {
    text.get(..4).is_some_and(|prefix| prefix.eq_ignore_ascii_case("SIP/"))
}

fn start_line(line: &str) -> Result<StartLine<'_>, ParseError> {
    let fault = |what| ParseError::StartLine(SyntaxError(what));
    let (first, rest) = split_at_mark(line, b' ').ok_or(fault("neither a request nor a response"))?;
    let (second, third) = split_at_mark(rest, b' ').unwrap_or((rest, ""));
    let check_version = |version: &str| match version {
        _ if version.eq_ignore_ascii_case("SIP/2.0") => Ok(()),
        _ if starts_with_version(version) && !version.contains('\t') => Err(ParseError::Version),
        _ => Err(fault("no SIP version")),
    };
    if starts_with_version(first) {
        check_version(first)?;
        let status = number(second).ok().filter(|_| second.len() == 3).and_then(Status::new);
        return Ok(StartLine::Response(status.ok_or(fault("status code is not 100 to 699"))?, third));
    }
    let method = first.parse().map_err(ParseError::StartLine)?;
    if third.contains(' ') {
        return Err(fault("stray white space"));
    }
    check_version(third)?;
    if Uri::parse(second).map_err(ParseError::RequestUri)?.without_headers() != second {
        return Err(ParseError::RequestUri(SyntaxError("headers are not allowed")));
    }
    Ok(StartLine::Request(method, (first.len() + 1..first.len() + 1 + second.len()).into()))
}

fn header_lines(head: &str, mut start: usize, limit: usize) -> Result<Headers, ParseError> {
    let mut headers = Headers::over(head);
    let mut count = 0;
    while start < head.len() {
        count += 1;
        if count > limit {
            return Err(ParseError::TooManyHeaders { limit });
        }
        let first_end = end_of_line(head, start)?;
        let mut end = first_end;
        while head.as_bytes().get(end + 2).is_some_and(|&byte| is_space(byte)) {
            end = end_of_line(head, end + 2)?;
        }
        let (name, rest) = TOKEN.take(&head[start..end]);
        let value = trim_start(rest).strip_prefix(':').filter(|_| !name.is_empty()).ok_or(ParseError::HeaderLine)?;
        let value = if end == first_end {
            let value_start = end - trim_start(value).len();
            (value_start..value_start + trim(value).len()).into()
        } else {
            headers.store(&unfold(value))
        };
        headers.push_received((start..end + 2).into(), (start..start + name.len()).into(), value);
        start = end + 2;
    }
    Ok(headers)
}

/// RFC 3261 §7.3.1: a line break with the white space around it means one space.
fn unfold(value: &str) -> String {
    value.split("\r\n").map(trim).filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" ")
}

/// RFC 3261 §18.3: without Content-Length the body is the rest of the datagram; with it, what follows is discarded.
fn body(headers: &Headers, rest: &[u8]) -> Result<Bytes, ParseError> {
    let Some(length) = headers.get(HeaderName::CONTENT_LENGTH) else { return Ok(Bytes::copy_from_slice(rest)) };
    let length: usize = number(length).map_err(|fault| ParseError::Header(HeaderName::CONTENT_LENGTH, fault))?;
    rest.get(..length).map(Bytes::copy_from_slice).ok_or(ParseError::ShortBody)
}

/// Enough of a malformed request to tell its sender what is wrong.
///
/// The method and at most `max_headers` of the lines that a response repeats, unchecked. `None` for a response or an
/// ACK, which are never answered, and for anything without a method and a Via.
pub(crate) fn salvage(bytes: &[u8], max_headers: usize) -> Option<Request> {
    let text = octets::decode(bytes);
    // A last line without its line break was cut short, and is left out.
    let lines = text.trim_ascii_start().split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let mut lines = lines.map(str::trim_ascii_end).take_while(|line| !line.is_empty()).peekable();
    // The `/` in the version of a status line keeps it from being read as a method.
    let method: Method = lines.next()?.split_ascii_whitespace().next()?.parse().ok()?;
    let mut request = Request::new(method, Uri::EMPTY);
    let mut room = max_headers;
    while let Some(line) = lines.next().filter(|_| room > 0) {
        let Some((written, value)) = line.split_once(':') else { continue };
        let Some(name) = ECHOED.into_iter().find(|name| name.is(trim(written))) else { continue };
        let mut value = value.to_owned();
        while let Some(continuation) = lines.next_if(|line| line.starts_with([' ', '\t'])) {
            value.push_str(continuation);
        }
        if name == HeaderName::VIA || !request.headers.contains(name) {
            request.headers.append(name, value);
            room -= 1;
        }
    }
    (request.method != Method::Ack && request.headers.contains(HeaderName::VIA)).then_some(request)
}
