//! The lexical rules of RFC 3261 §25.1: character classes, quoted strings, numbers and comma lists.

use std::borrow::Cow;

use super::SyntaxError;

/// A set of bytes: letters, digits and the given marks.
pub(crate) struct Class([bool; 256]);

impl Class {
    pub(crate) const fn alphanumeric_and(marks: &[u8]) -> Self {
        let mut members = [false; 256];
        let mut i = 0;
        while i < members.len() {
            members[i] = (i as u8).is_ascii_alphanumeric();
            i += 1;
        }
        i = 0;
        while i < marks.len() {
            members[marks[i] as usize] = true;
            i += 1;
        }
        Self(members)
    }

    pub(crate) const fn has(&self, byte: u8) -> bool {
        self.0[byte as usize]
    }

    /// Splits `text` after its leading run of members.
    #[inline]
    pub(crate) fn take<'a>(&self, text: &'a str) -> (&'a str, &'a str) {
        text.split_at(text.bytes().position(|byte| !self.has(byte)).unwrap_or(text.len()))
    }

    /// Whether `text` is one or more members and nothing else.
    pub(crate) fn matches(&self, text: &str) -> bool {
        !text.is_empty() && text.bytes().all(|byte| self.has(byte))
    }
}

pub(crate) static TOKEN: Class = Class::alphanumeric_and(b"-.!%*_+`'~");

pub(crate) const fn is_space(byte: u8) -> bool {
    byte == b' ' || byte == b'\t'
}

// `str::trim` would also take Unicode spaces, which SIP counts as text.
#[inline]
pub(crate) fn trim_start(mut text: &str) -> &str {
    while text.as_bytes().first().is_some_and(|&byte| is_space(byte)) {
        text = &text[1..];
    }
    text
}

#[inline]
pub(crate) fn trim(text: &str) -> &str {
    let mut text = trim_start(text);
    while text.as_bytes().last().is_some_and(|&byte| is_space(byte)) {
        text = &text[..text.len() - 1];
    }
    text
}

/// What follows `mark`, which may have white space on either side.
#[inline]
pub(crate) fn after(mark: u8, text: &str) -> Option<&str> {
    let text = trim_start(text);
    (text.as_bytes().first() == Some(&mark)).then(|| trim_start(&text[1..]))
}

/// Digits and nothing else; `str::parse` would also take a sign. Too large a number saturates.
fn digits(text: &str) -> Result<u64, SyntaxError> {
    if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(SyntaxError("not a number"));
    }
    Ok(text.bytes().fold(0, |sum: u64, digit| sum.saturating_mul(10).saturating_add(u64::from(digit - b'0'))))
}

pub(crate) fn number<T: TryFrom<u64>>(text: &str) -> Result<T, SyntaxError> {
    T::try_from(digits(text)?).map_err(|_| SyntaxError("number out of range"))
}

/// A lifetime. One beyond 32 bits asks for the longest there is (RFC 4475 §3.1.2.4).
pub(crate) fn delta_seconds(text: &str) -> Result<u32, SyntaxError> {
    Ok(u32::try_from(digits(text)?).unwrap_or(u32::MAX))
}

/// Splits `text`, which opens with a quote, after the quote that closes it.
pub(crate) fn take_quoted(text: &str) -> Result<(&str, &str), SyntaxError> {
    let bytes = text.as_bytes();
    let mut at = 1;
    while let Some(found) = bytes.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        at += found;
        if bytes[at] == b'"' {
            return Ok(text.split_at(at + 1));
        }
        at += 2;
    }
    Err(SyntaxError("unclosed quote"))
}

/// `text` as a quoted string. Control characters, which could end the line, become spaces.
pub fn quote(text: &str) -> String {
    let mut quoted = String::with_capacity(text.len() + 2);
    quoted.push('"');
    for character in text.chars() {
        if matches!(character, '"' | '\\') {
            quoted.push('\\');
        }
        quoted.push(if character.is_ascii_control() { ' ' } else { character });
    }
    quoted.push('"');
    quoted
}

/// The content of a quoted string. Text without quotes is returned as it is.
pub fn unquote(text: &str) -> Cow<'_, str> {
    let Some(inner) = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else {
        return Cow::Borrowed(text);
    };
    if !inner.contains('\\') {
        return Cow::Borrowed(inner);
    }
    let mut content = String::with_capacity(inner.len());
    let mut characters = inner.chars();
    while let Some(character) = characters.next() {
        content.extend(if character == '\\' { characters.next() } else { Some(character) });
    }
    Cow::Owned(content)
}

/// Splits at the first `separator` outside quotes and angle brackets. An unclosed one runs to the end.
pub(crate) fn split_outside_quotes(text: &str, separator: u8) -> (&str, Option<&str>) {
    let bytes = text.as_bytes();
    let mut at = 0;
    while let Some(found) = memchr::memchr3(separator, b'"', b'<', &bytes[at..]) {
        at += found;
        let enclosed = match bytes[at] {
            b'"' => take_quoted(&text[at..]).ok().map(|(quoted, _)| quoted.len()),
            b'<' => memchr::memchr(b'>', &bytes[at..]),
            _ => return (&text[..at], Some(&text[at + 1..])),
        };
        let Some(length) = enclosed else { break };
        at += length;
    }
    (text, None)
}

/// The elements of a comma list (RFC 3261 §7.3.1), trimmed, with the empty ones.
pub fn list_elements(list: &str) -> impl Iterator<Item = &str> {
    let mut rest = Some(list);
    std::iter::from_fn(move || {
        let (element, tail) = split_outside_quotes(rest?, b',');
        rest = tail;
        Some(trim(element))
    })
}

/// `str::split_once` for an ASCII mark, at a fraction of its cost in the short texts that headers are.
pub(crate) fn split_at_mark(text: &str, mark: u8) -> Option<(&str, &str)> {
    memchr::memchr(mark, text.as_bytes()).map(|at| (&text[..at], &text[at + 1..]))
}
