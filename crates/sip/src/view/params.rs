//! The `;name=value` parameters of header values and URIs.

use std::fmt;

use super::SyntaxError;
use super::text::{Class, TOKEN, after, split_outside_quotes, take_quoted, trim, trim_start};

/// Wider than a token or host, because clients put push tokens and base64 here without quotes.
static BARE_VALUE: Class = Class::alphanumeric_and(b"-.!%*_+`'~[]:/@=&$?#()");

/// One parameter as it was written. A quoted value keeps its quotes; see [`unquote`](super::unquote).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Param<'a> {
    pub name: &'a str,
    pub value: Option<&'a str>,
}

impl Param<'_> {
    pub(crate) fn is_any_of(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.name.eq_ignore_ascii_case(name))
    }
}

impl fmt::Display for Param<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)?;
        self.value.map_or(Ok(()), |value| f.write_str("=").and_then(|()| f.write_str(value)))
    }
}

/// A run of parameters, each with its leading semicolon. Names compare without case.
#[derive(Clone, Copy, Debug, Default)]
pub struct Params<'a>(pub(super) &'a str);

impl<'a> Params<'a> {
    /// Reads a value of the common shape `head;name=value;flag` as its head and its parameters.
    pub fn split(value: &'a str) -> Result<(&'a str, Self), SyntaxError> {
        let (head, _) = split_outside_quotes(value, b';');
        let params = Self::parse(&value[head.len()..])?;
        // An unclosed quote or bracket in the head would hide the parameters behind it.
        let head = trim(head);
        let bare = head.find('"').map_or(head, |at| match take_quoted(&head[at..]) {
            Ok((_, "")) => &head[..at],
            _ => head,
        });
        if bare.contains(['"', '<', ',']) {
            return Err(SyntaxError("malformed value before the parameters"));
        }
        Ok((head, params))
    }

    pub(super) fn parse(text: &'a str) -> Result<Self, SyntaxError> {
        let text = trim(text);
        let mut rest = text;
        while !rest.is_empty() {
            let (name, tail) = TOKEN.take(after(b';', rest).ok_or(SyntaxError("stray text among parameters"))?);
            if name.is_empty() {
                return Err(SyntaxError("parameter without a name"));
            }
            rest = match after(b'=', tail) {
                Some(value) if value.starts_with('"') => take_quoted(value)?.1,
                Some(value) => match BARE_VALUE.take(value) {
                    ("", _) => return Err(SyntaxError("parameter with a missing or malformed value")),
                    (_, tail) => tail,
                },
                None => trim_start(tail),
            };
        }
        Ok(Self(text))
    }

    pub fn iter(&self) -> impl Iterator<Item = Param<'a>> + use<'a> {
        let mut rest = self.0.strip_prefix(';');
        std::iter::from_fn(move || {
            let (param, tail) = split_outside_quotes(rest?, b';');
            rest = tail;
            Some(match param.bytes().position(|byte| byte == b'=') {
                Some(at) => Param { name: trim(&param[..at]), value: Some(trim(&param[at + 1..])) },
                None => Param { name: trim(param), value: None },
            })
        })
    }

    /// The value of the first parameter so named, as written. A parameter without a value gives `""`.
    pub fn get(&self, name: &str) -> Option<&'a str> {
        self.iter().find(|param| param.name.eq_ignore_ascii_case(name)).map(|param| param.value.unwrap_or(""))
    }

    pub fn contains(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// Renders the parameters, leaving out every occurrence of `names`.
    pub fn without(self, names: &[&str]) -> impl fmt::Display {
        fmt::from_fn(move |f| {
            let mut kept = self.iter().filter(|param| !param.is_any_of(names));
            kept.try_for_each(|param| f.write_str(";").and_then(|()| fmt::Display::fmt(&param, f)))
        })
    }

    pub fn as_str(&self) -> &'a str {
        self.0
    }
}

impl fmt::Display for Params<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}
