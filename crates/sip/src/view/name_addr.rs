//! An address with its display name and parameters, as in From, To, Contact and Route (RFC 3261 §20.10).

use std::borrow::Cow;
use std::fmt;

use super::text::{TOKEN, delta_seconds, is_space, number, split_at_mark, take_quoted, trim, trim_start, unquote};
use super::{Params, SyntaxError, Uri};

#[derive(Clone, Copy, Debug)]
pub struct NameAddr<'a> {
    text: &'a str,
    display_name: &'a str,
    uri: Uri<'a>,
    params: Params<'a>,
}

impl<'a> NameAddr<'a> {
    pub(crate) const EMPTY: Self = Self { text: "", display_name: "", uri: Uri::EMPTY, params: Params("") };

    pub fn parse(text: &'a str) -> Result<Self, SyntaxError> {
        let text = trim(text);
        let quoted = text.starts_with('"');
        let (display_name, rest) = if quoted {
            take_quoted(text)?
        } else {
            // Text beyond ASCII belongs in quotes, but is harmless and common without them.
            let in_name = |byte: &u8| TOKEN.has(*byte) || is_space(*byte) || !byte.is_ascii();
            text.split_at(text.bytes().take_while(in_name).count())
        };
        let (display_name, uri, params) = if let Some(rest) = trim_start(rest).strip_prefix('<') {
            let (uri, params) = split_at_mark(rest, b'>').ok_or(SyntaxError("unclosed angle bracket"))?;
            if trim(uri).len() != uri.len() {
                return Err(SyntaxError("white space inside angle brackets"));
            }
            (trim(display_name), uri, params)
        } else if !quoted && (rest.is_empty() || rest.starts_with(':')) {
            // Without brackets, the parameters belong to the header and not to the URI.
            let (uri, params) = text.split_at(text.find(';').unwrap_or(text.len()));
            if uri.contains(['?', ',']) {
                return Err(SyntaxError("URI needs angle brackets"));
            }
            ("", trim(uri), params)
        } else {
            return Err(SyntaxError("malformed display name"));
        };
        Ok(Self { text, display_name, uri: Uri::parse(uri)?, params: Params::parse(params)? })
    }

    pub fn as_str(&self) -> &'a str {
        self.text
    }

    pub fn display_name(&self) -> Option<Cow<'a, str>> {
        (!self.display_name.is_empty()).then(|| unquote(self.display_name))
    }

    pub fn uri(&self) -> Uri<'a> {
        self.uri
    }

    /// The parameters of the header, not those of the URI.
    pub fn params(&self) -> Params<'a> {
        self.params
    }

    pub fn tag(&self) -> Option<&'a str> {
        self.params.get("tag")
    }

    /// The `expires` parameter of a contact, in seconds.
    pub fn expires(&self) -> Option<u32> {
        delta_seconds(self.params.get("expires")?).ok()
    }

    /// The `q` parameter of a contact, in thousandths.
    pub fn q(&self) -> Option<u16> {
        thousandths(self.params.get("q")?)
    }

    /// Renders the value, leaving out every occurrence of the header parameters `names`.
    pub fn without(self, names: &[&str]) -> impl fmt::Display {
        fmt::from_fn(move |f| write!(f, "{}{}", self.address(), self.params.without(names)))
    }

    pub(crate) fn has_brackets(&self) -> bool {
        self.address().ends_with('>')
    }

    fn address(&self) -> &'a str {
        trim(&self.text[..self.text.len() - self.params.as_str().len()])
    }
}

impl fmt::Display for NameAddr<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text)
    }
}

fn thousandths(q: &str) -> Option<u16> {
    let (whole, fraction) = q.split_once('.').unwrap_or((q, ""));
    let scale = [0, 100, 10, 1].get(fraction.len())?;
    let fraction = if fraction.is_empty() { 0 } else { number::<u16>(fraction).ok()? * scale };
    match whole {
        "0" => Some(fraction),
        "1" if fraction == 0 => Some(1000),
        _ => None,
    }
}

/// One element of a Contact header.
#[derive(Clone, Copy, Debug)]
pub enum Contact<'a> {
    /// `*`, which stands for every binding (RFC 3261 §10.2.2).
    Star,
    Address(NameAddr<'a>),
}

impl<'a> Contact<'a> {
    pub fn parse(text: &'a str) -> Result<Self, SyntaxError> {
        let Self::Address(address) = Self::parse_any_params(text)? else { return Ok(Self::Star) };
        for param in address.params.iter() {
            let value = param.value.unwrap_or("");
            if param.is_any_of(&["expires"]) && delta_seconds(value).is_err() {
                return Err(SyntaxError("expires is not a number"));
            }
            if param.is_any_of(&["q"]) && thousandths(value).is_none() {
                return Err(SyntaxError("q is not a number from 0 to 1"));
            }
        }
        Ok(Self::Address(address))
    }

    /// Leaves the values of `q` and `expires` unchecked.
    pub(crate) fn parse_any_params(text: &'a str) -> Result<Self, SyntaxError> {
        if trim(text) == "*" { Ok(Self::Star) } else { NameAddr::parse(text).map(Self::Address) }
    }

    pub fn address(self) -> Option<NameAddr<'a>> {
        match self {
            Self::Star => None,
            Self::Address(address) => Some(address),
        }
    }
}
