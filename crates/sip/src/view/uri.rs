//! URIs: `sip` and `sips` (RFC 3261 §19.1), `tel` (RFC 3966), and any other scheme as opaque text.

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;

use super::host::{ip_of, same_host, take_host_port, take_number_port};
use super::text::{Class, split_at_mark};
use super::{Param, Params, SyntaxError};

static SCHEME: Class = Class::alphanumeric_and(b"+-.");
/// User and password. `#` is outside the grammar, but phones dial it without an escape.
static USERINFO: Class = Class::alphanumeric_and(b"-_.!~*'()%&=+$,;?/:#");
static PARAM: Class = Class::alphanumeric_and(b"-_.!~*'()%[]/:&+$=");
static HEADERS: Class = Class::alphanumeric_and(b"-_.!~*'()%[]/?:+$=&");
static OPAQUE: Class = Class::alphanumeric_and(b"-_.!~*'()%;/?:@&=+$,[]#");

/// Comparing two URIs is quadratic in their parameters and headers, so each kind has a bound.
const MAX_PARTS: usize = 64;
const MALFORMED_PARAM: SyntaxError = SyntaxError("malformed parameter in URI");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Sip,
    Sips,
    Tel,
    Urn,
    Other,
}

#[derive(Clone, Copy)]
pub struct Uri<'a> {
    text: &'a str,
    scheme: Scheme,
    userinfo: Option<&'a str>,
    host: &'a str,
    port: Option<u16>,
    params: Params<'a>,
    headers: Option<&'a str>,
}

impl<'a> Uri<'a> {
    pub(crate) const EMPTY: Self = Self {
        text: "",
        scheme: Scheme::Other,
        userinfo: None,
        host: "",
        port: None,
        params: Params(""),
        headers: None,
    };

    pub fn parse(text: &'a str) -> Result<Self, SyntaxError> {
        let (name, rest) = SCHEME.take(text);
        let rest = rest.strip_prefix(':').filter(|_| name.starts_with(|first: char| first.is_ascii_alphabetic()));
        let rest = rest.ok_or(SyntaxError("URI without a scheme"))?;
        let known = [("sip", Scheme::Sip), ("sips", Scheme::Sips), ("tel", Scheme::Tel), ("urn", Scheme::Urn)];
        let scheme = known.iter().find(|(known, _)| name.eq_ignore_ascii_case(known)).map_or(Scheme::Other, |k| k.1);
        if memchr::memchr_iter(b'%', rest.as_bytes()).any(|at| escaped(&rest.as_bytes()[at..]).is_none()) {
            return Err(SyntaxError("malformed escape in URI"));
        }
        let uri = Self { text, scheme, ..Self::EMPTY };
        match scheme {
            Scheme::Sip | Scheme::Sips => uri.with_sip_parts(rest),
            Scheme::Tel => uri.with_tel_parts(rest),
            Scheme::Urn | Scheme::Other if OPAQUE.matches(rest) => Ok(uri),
            Scheme::Urn | Scheme::Other => Err(SyntaxError("malformed URI")),
        }
    }

    fn with_sip_parts(self, rest: &'a str) -> Result<Self, SyntaxError> {
        // The user part may hold `;` and `?`, but no part may hold a second `@`.
        let (userinfo, rest) =
            split_at_mark(rest, b'@').map_or((None, rest), |(userinfo, rest)| (Some(userinfo), rest));
        if userinfo.is_some_and(|userinfo| !USERINFO.matches(userinfo) || userinfo.starts_with(':')) {
            return Err(SyntaxError("malformed user in URI"));
        }
        let (host, port, rest) = match userinfo {
            Some(_) if rest.starts_with('+') => take_number_port(rest, b";?"),
            _ => take_host_port(rest, b";?"),
        }?;
        let (params, rest) = take_params(rest)?;
        let headers = rest.strip_prefix('?');
        if headers.is_some_and(|headers| !HEADERS.matches(headers) || headers.split('&').count() > MAX_PARTS) {
            return Err(SyntaxError("malformed headers in URI"));
        }
        Ok(Self { userinfo, host, port, params, headers, ..self })
    }

    fn with_tel_parts(self, rest: &'a str) -> Result<Self, SyntaxError> {
        let (number, rest) = rest.split_at(rest.find(';').unwrap_or(rest.len()));
        let (params, "") = take_params(rest)? else { return Err(MALFORMED_PARAM) };
        let mut digits = dialled(number.strip_prefix('+').unwrap_or(number)).peekable();
        // A service code can hold a global number, such as the one to forward calls to.
        let marks: &[u8] = if number.starts_with(['*', '#', '%']) { b"*#%+" } else { b"*#%" };
        if digits.peek().is_none() || !digits.all(|digit| digit.is_ascii_hexdigit() || marks.contains(&digit)) {
            return Err(SyntaxError("malformed telephone number"));
        }
        Ok(Self { userinfo: Some(number), params, ..self })
    }

    pub fn as_str(&self) -> &'a str {
        self.text
    }

    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// The user of a SIP URI, with its escapes and without the password, or the number of a `tel` URI.
    pub fn user(&self) -> Option<&'a str> {
        self.userinfo.map(|userinfo| userinfo.split_once(':').map_or(userinfo, |(user, _)| user))
    }

    /// [`user`](Self::user) with its escapes undone. A peer may escape any character of it (RFC 3261 §19.1.4).
    pub fn unescaped_user(&self) -> Option<Cow<'a, str>> {
        self.user().map(unescape)
    }

    /// [`param`](Self::param) with its escapes undone.
    pub fn unescaped_param(&self, name: &str) -> Option<Cow<'a, str>> {
        self.param(name).map(unescape)
    }

    /// The host of a SIP URI, with brackets around an IPv6 address. Other schemes have none.
    pub fn host(&self) -> Option<&'a str> {
        Some(self.host).filter(|host| !host.is_empty())
    }

    /// The host, if it is numeric.
    pub fn ip(&self) -> Option<IpAddr> {
        ip_of(self.host)
    }

    pub fn port(&self) -> Option<u16> {
        self.port
    }

    pub fn params(&self) -> Params<'a> {
        self.params
    }

    /// The value of a parameter, even if escapes disguise its name. One without a value gives `""`.
    pub fn param(&self, name: &str) -> Option<&'a str> {
        self.params.iter().find(|param| same_folded(param.name, name)).map(|param| param.value.unwrap_or(""))
    }

    /// The URI up to its `?headers`, which a Request-URI may not have (RFC 3261 §19.1.1).
    pub(crate) fn without_headers(&self) -> &'a str {
        &self.text[..self.text.len() - self.headers.map_or(0, |headers| headers.len() + 1)]
    }

    /// RFC 3261 §19.1.4 and RFC 3966 §4. The relation is not transitive, which is why it is not `==`.
    pub fn equivalent(&self, other: &Uri<'_>) -> bool {
        if self.scheme != other.scheme {
            return false;
        }
        let (user, other_user) = (self.userinfo.unwrap_or(""), other.userinfo.unwrap_or(""));
        match self.scheme {
            Scheme::Sip | Scheme::Sips => {
                unescaped(user).eq(unescaped(other_user))
                    && same_host(self.host, other.host)
                    && self.port == other.port
                    && self.is_matched_by(other)
                    && other.is_matched_by(self)
            }
            Scheme::Tel => {
                dialled(user).eq(dialled(other_user)) && self.is_matched_by(other) && other.is_matched_by(self)
            }
            Scheme::Urn | Scheme::Other => {
                // The scheme has no case, and neither has the namespace of a URN (RFC 8141 §3.1).
                let colon = usize::from(self.scheme == Scheme::Urn);
                let at = self.text.match_indices(':').nth(colon).map_or(self.text.len(), |(at, _)| at);
                let (prefix, rest) = self.text.split_at(at);
                other.text.split_at_checked(at).is_some_and(|(a, b)| a.eq_ignore_ascii_case(prefix) && b == rest)
            }
        }
    }

    /// Whether `other` agrees with each of our parameters and has each of our headers.
    fn is_matched_by(&self, other: &Uri<'_>) -> bool {
        let agrees = |param: Param<'_>| match other.param(param.name) {
            // Of a repeated parameter only the first counts, or such a URI would differ from itself.
            Some(value) => self.param(param.name).is_some_and(|ours| same_folded(value, ours)),
            None if self.scheme == Scheme::Tel => false,
            None => !["transport", "user", "ttl", "method", "maddr"].iter().any(|name| same_folded(param.name, name)),
        };
        self.params.iter().all(agrees)
            && self.header_pairs().all(|(name, value)| {
                other.header_pairs().any(|(n, v)| same_folded(n, name) && unescaped(v).eq(unescaped(value)))
            })
    }

    fn header_pairs(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let headers = self.headers.into_iter().flat_map(|headers| headers.split('&'));
        headers.map(|header| header.split_once('=').unwrap_or((header, "")))
    }
}

/// Splits `text` after the parameters that it opens with. Only `?` may follow them.
fn take_params(text: &str) -> Result<(Params<'_>, &str), SyntaxError> {
    let (mut rest, mut count) = (text, 0);
    while let Some((param, tail)) = rest.strip_prefix(';').map(|rest| PARAM.take(rest)) {
        if param.is_empty() || param.starts_with('=') || !matches!(tail.bytes().next(), None | Some(b';' | b'?')) {
            return Err(MALFORMED_PARAM);
        }
        if count == MAX_PARTS {
            return Err(SyntaxError("too many parameters in URI"));
        }
        (rest, count) = (tail, count + 1);
    }
    Ok((Params(&text[..text.len() - rest.len()]), rest))
}

/// A telephone number without its visual separators.
fn dialled(number: &str) -> impl Iterator<Item = u8> {
    number.bytes().filter(|byte| !b"-.()".contains(byte)).map(|byte| byte.to_ascii_lowercase())
}

/// The byte that a leading `%XX` stands for.
fn escaped(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else { return None };
    Some((char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?) as u8)
}

/// Each byte with its escape undone, and whether it is a reserved one, for which the escape changes the meaning.
fn unescaped(text: &str) -> impl Iterator<Item = (u8, bool)> {
    let mut rest = text.as_bytes();
    std::iter::from_fn(move || {
        if let Some(byte) = escaped(rest) {
            rest = &rest[3..];
            return Some((byte, b";/?:@&=+$,".contains(&byte)));
        }
        rest.split_off_first().map(|&byte| (byte, false))
    })
}

fn unescape(text: &str) -> Cow<'_, str> {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy()
}

fn same_folded(a: &str, b: &str) -> bool {
    let fold = |(byte, reserved): (u8, bool)| (byte.to_ascii_lowercase(), reserved);
    unescaped(a).map(fold).eq(unescaped(b).map(fold))
}

impl fmt::Display for Uri<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text)
    }
}

impl fmt::Debug for Uri<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Uri").field(&self.text).finish()
    }
}
