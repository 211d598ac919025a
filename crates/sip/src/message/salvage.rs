//! Recovering enough of a malformed request to tell its sender what is wrong.

use super::{ECHOED, HeaderName, Method, Request, octets};
use crate::view::Uri;
use crate::view::text::trim;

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
