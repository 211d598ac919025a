//! The value of Authorization, WWW-Authenticate, their proxy forms and Authentication-Info (RFC 3261 §22).

use std::borrow::Cow;
use std::fmt;

use super::SyntaxError;
use super::text::{Class, TOKEN, after, take_quoted, trim, trim_start, unquote};

/// A token, and what else clients leave unquoted: base64, user names and plain URIs.
static BARE_VALUE: Class = Class::alphanumeric_and(b"-.!%*_+`'~/:@");

/// Looking for duplicates is quadratic, so the count has a bound.
const MAX_PARAMS: usize = 32;

/// A scheme and its parameters. `Display` renders it with the edits made, and other parameters as they were written.
#[derive(Clone)]
pub struct AuthParams<'a> {
    scheme: &'a str,
    params: Vec<(&'a str, Cow<'a, str>)>,
}

impl<'a> AuthParams<'a> {
    /// A parameter given twice is an error: two readers could each believe a different one.
    pub fn parse(text: &'a str) -> Result<Self, SyntaxError> {
        let text = trim(text);
        let (scheme, mut rest) = match TOKEN.take(text) {
            ("", _) => return Err(SyntaxError("missing scheme")),
            (_, rest) if after(b'=', rest).is_some() => ("", text),
            (scheme, rest) => (scheme, trim_start(rest)),
        };
        let mut parsed = Self { scheme, params: Vec::with_capacity(12) };
        while !rest.is_empty() {
            if !parsed.params.is_empty() {
                rest = after(b',', rest).ok_or(SyntaxError("missing comma between parameters"))?;
            }
            let (name, tail) = TOKEN.take(rest);
            let tail = after(b'=', tail).filter(|_| !name.is_empty()).ok_or(SyntaxError("malformed parameter"))?;
            let (value, tail) = if tail.starts_with('"') { take_quoted(tail)? } else { take_bare(tail) };
            if parsed.contains(name) {
                return Err(SyntaxError("duplicate parameter"));
            }
            if parsed.params.len() == MAX_PARAMS {
                return Err(SyntaxError("too many parameters"));
            }
            parsed.params.push((name, Cow::Borrowed(value)));
            rest = tail;
        }
        Ok(parsed)
    }

    /// The scheme as written. Authentication-Info has none, which gives `""`.
    pub fn scheme(&self) -> &'a str {
        self.scheme
    }

    pub fn is_digest(&self) -> bool {
        self.scheme.eq_ignore_ascii_case("Digest")
    }

    /// The value without its quotes.
    pub fn get(&self, name: &str) -> Option<Cow<'a, str>> {
        let (_, value) = self.params.iter().find(|(known, _)| known.eq_ignore_ascii_case(name))?;
        Some(match value {
            Cow::Borrowed(value) => unquote(value),
            Cow::Owned(value) => Cow::Owned(unquote(value).into_owned()),
        })
    }

    pub fn contains(&self, name: &str) -> bool {
        self.params.iter().any(|(known, _)| known.eq_ignore_ascii_case(name))
    }

    #[must_use]
    pub fn without(mut self, names: &[&str]) -> Self {
        self.params.retain(|(known, _)| !names.iter().any(|name| known.eq_ignore_ascii_case(name)));
        self
    }

    /// Adds `name="value"` at the end, in place of any parameter so named.
    #[must_use]
    pub fn with(self, name: &'static str, value: &str) -> Self {
        let mut edited = self.without(&[name]);
        edited.params.push((name, Cow::Owned(super::quote(value))));
        edited
    }
}

/// An unquoted value, with the padding that base64 may end in.
fn take_bare(text: &str) -> (&str, &str) {
    let rest = BARE_VALUE.take(text).1.trim_start_matches('=');
    text.split_at(text.len() - rest.len())
}

impl fmt::Display for AuthParams<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.scheme)?;
        let mut separator = if self.scheme.is_empty() { "" } else { " " };
        for (name, value) in &self.params {
            [separator, name, "=", value].into_iter().try_for_each(|part| f.write_str(part))?;
            separator = ", ";
        }
        Ok(())
    }
}

/// Names only: a challenge can carry keys.
impl fmt::Debug for AuthParams<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.scheme)?;
        f.debug_list().entries(self.params.iter().map(|(name, _)| name)).finish()
    }
}
