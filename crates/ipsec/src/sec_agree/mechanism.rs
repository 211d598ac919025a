//! One entry of a sec-agree header, known or not, in the syntax of RFC 3329 §2.2.

use std::fmt;

pub(super) const MAX_BYTES: usize = 16 * 1024;
pub(super) const MAX_MECHANISMS: usize = 64;
pub(super) const MAX_PARAMETERS: usize = 24;

/// A sec-agree header that cannot be read at all.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ListError {
    #[error("the list is longer than {MAX_BYTES} bytes")]
    TooLong,
    #[error("the list has more than {MAX_MECHANISMS} mechanisms")]
    TooManyMechanisms,
    #[error("a mechanism has more than {MAX_PARAMETERS} parameters")]
    TooManyParameters,
    #[error("the name of a mechanism is missing or is not a token")]
    MechanismName,
    #[error("the name of a parameter is missing or is not a token")]
    ParameterName,
    #[error("the value of a parameter is not a token, a host or a quoted string")]
    ParameterValue,
}

/// Names and values keep their spelling and order, so that a phone can send back what it was sent.
#[derive(Debug, Clone)]
pub struct Mechanism {
    pub(crate) name: String,
    pub(crate) parameters: Vec<(String, Option<String>)>,
}

impl Mechanism {
    pub(crate) fn parse(text: &str) -> Result<Self, ListError> {
        let mut parts = split_outside_quotes(text, ';');
        let name = parts.next().filter(|name| is_token(name)).ok_or(ListError::MechanismName)?;
        let mut parameters = Vec::new();
        for part in parts {
            if parameters.len() == MAX_PARAMETERS {
                return Err(ListError::TooManyParameters);
            }
            let (name, value) = match part.split_once('=') {
                Some((name, value)) => (name.trim_ascii(), Some(value.trim_ascii())),
                None => (part, None),
            };
            if !is_token(name) {
                return Err(ListError::ParameterName);
            }
            if value.is_some_and(|value| !is_value(value)) {
                return Err(ListError::ParameterValue);
            }
            parameters.push((name.to_owned(), value.map(str::to_owned)));
        }
        Ok(Self { name: name.to_owned(), parameters })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    /// Names and values as written, quotes included.
    pub fn parameters(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.parameters.iter().map(|(name, value)| (name.as_str(), value.as_deref()))
    }
}

impl fmt::Display for Mechanism {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.parameters().try_for_each(|parameter| match parameter {
            (name, Some(value)) => write!(f, ";{name}={value}"),
            (name, None) => write!(f, ";{name}"),
        })
    }
}

/// The trimmed pieces between separators that are not inside a quoted string.
pub(crate) fn split_outside_quotes(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut quoted, mut escaped) = (false, false);
    let separates = move |c: char| {
        if escaped {
            escaped = false;
        } else if quoted && c == '\\' {
            escaped = true;
        } else if c == '"' {
            quoted = !quoted;
        }
        !quoted && c == separator
    };
    text.split(separates).map(str::trim_ascii)
}

fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(&b))
}

/// `gen-value` of RFC 3261 §25.1. Control characters are refused even in quotes: the text goes back into a header.
fn is_value(text: &str) -> bool {
    if let Some(address) = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        return address.parse::<std::net::Ipv6Addr>().is_ok();
    }
    let Some(quoted) = text.strip_prefix('"') else { return is_token(text) };
    let mut chars = quoted.chars();
    while let Some(c) = chars.next() {
        match c {
            '"' => return chars.next().is_none() && !text.contains(|c: char| c.is_control() && c != '\t'),
            '\\' => _ = chars.next(),
            _ => {}
        }
    }
    false
}
