//! The wildcarded public user identity (TS 23.003 §13.4A): a URI with a regular expression between two `!`.

use std::fmt;

use regex::bytes::{Regex, RegexBuilder};

use crate::Impu;
use crate::error::{IdentityError, MAX_WILDCARD_PREFIX, bounded};

/// Matching takes time in proportion to this and to the identity's length, whatever the expression.
const MAX_COMPILED_SIZE: usize = 32 << 10;
const MAX_NESTING: u32 = 16;

/// A range of public identities, such as `sip:room-![0-9]+!@ims.example` or `tel:+1555!.*!`.
#[derive(Clone, Debug)]
pub struct Wildcard {
    /// The scheme, and the user part up to the expression.
    before: String,
    expression: String,
    /// The rest of the user part, and the host.
    after: String,
    compiled: Regex,
}

impl Wildcard {
    /// Whether `uri` has the two `!` of a wildcard. It may still be invalid.
    pub fn is_meant(uri: &str) -> bool {
        uri.matches('!').count() >= 2
    }

    /// The expression may be written as it is or with the escapes of a URI.
    pub fn parse(uri: &str) -> Result<Self, IdentityError> {
        let uri = bounded(uri.to_owned())?;
        let (before, rest) = uri.split_once('!').ok_or(IdentityError::Expression)?;
        let (expression, after) = rest.rsplit_once('!').ok_or(IdentityError::Expression)?;

        // The fixed parts are made canonical as those of an identity in the range.
        let (head, whole) = if before.get(..4).is_some_and(|scheme| scheme.eq_ignore_ascii_case("tel:")) {
            (Impu::parse(&format!("{before}0"))?, Impu::parse(&format!("{before}0{after}"))?)
        } else {
            (Impu::parse(&format!("{before}0@host"))?, Impu::parse(&format!("{before}0{after}"))?)
        };
        let (scheme, user, _) = parts(&head);
        let prefix = user.strip_suffix('0').filter(|_| !before.contains(['@', ';'])).ok_or(IdentityError::Prefix)?;
        let before = format!("{scheme}:{prefix}");
        let after = whole.as_str().strip_prefix(&format!("{before}0")).ok_or(IdentityError::Prefix)?.to_owned();
        if prefix.len() > MAX_WILDCARD_PREFIX || Self::is_meant(&format!("!{before}{after}")) {
            return Err(IdentityError::Prefix);
        }

        let expression = unescape(expression).filter(|it| !it.is_empty()).ok_or(IdentityError::Expression)?;
        // It is compiled alone first, so that an unbalanced bracket cannot escape the anchors.
        compile(&expression)?;
        let wildcard = Self { compiled: compile(&format!("^(?:{expression})$"))?, before, expression, after };
        bounded(wildcard.uri()).and(bounded(wildcard.to_string())).map(|_| wildcard)
    }

    pub fn matches(&self, impu: &Impu) -> bool {
        let middle = impu.as_str().strip_prefix(&self.before).and_then(|rest| rest.strip_suffix(&self.after));
        middle.is_some_and(|middle| self.compiled.is_match(middle.as_bytes()))
    }

    /// The form for a SIP header, in which the expression is escaped.
    pub fn uri(&self) -> String {
        let escape = |c: char| {
            let is_plain = c.is_ascii_alphanumeric() || "-_.!~*'()&=+$/".contains(c);
            if is_plain { c.to_string() } else { format!("%{:02X}", u32::from(c)) }
        };
        format!("{}!{}!{}", self.before, self.expression.chars().map(escape).collect::<String>(), self.after)
    }

    /// The key under which the wildcard is indexed: the text before the expression, and the host. It can never equal an
    /// identity.
    pub fn stem(&self) -> String {
        stem(&self.before, self.after.find('@').map_or("", |at| &self.after[at..]))
    }

    /// Every stem that a wildcard which matches `impu` could have, the longest first.
    pub fn stems_of(impu: &Impu) -> Vec<String> {
        let (scheme, user, host) = parts(impu);
        let lengths = (0..=user.len().min(MAX_WILDCARD_PREFIX)).rev();
        lengths.filter_map(|length| Some(stem(&format!("{scheme}:{}", user.get(..length)?), host))).collect()
    }
}

fn stem(before: &str, host: &str) -> String {
    format!("{before}!…!{host}")
}

/// The scheme, the user part, and the host with its `@`.
fn parts(impu: &Impu) -> (&str, &str, &str) {
    let (scheme, rest) = impu.as_str().split_once(':').unwrap_or_default();
    let (user, host) = rest.split_at(rest.find('@').unwrap_or(rest.len()));
    (scheme, user, host)
}

fn unescape(text: &str) -> Option<String> {
    let mut plain = String::new();
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        let mut digit = || chars.next()?.to_digit(16);
        let c = if c == '%' { char::from_u32(digit()? * 16 + digit()?)? } else { c };
        plain.push(Some(c).filter(|c| c.is_ascii_graphic() && !"%@".contains(*c))?);
    }
    Some(plain)
}

fn compile(expression: &str) -> Result<Regex, IdentityError> {
    let mut builder = RegexBuilder::new(expression);
    builder.unicode(false).size_limit(MAX_COMPILED_SIZE).dfa_size_limit(MAX_COMPILED_SIZE).nest_limit(MAX_NESTING);
    builder.build().map_err(|error| match error {
        regex::Error::CompiledTooBig(_) => IdentityError::CostlyExpression,
        _ => IdentityError::Expression,
    })
}

/// The canonical form, in which the expression is not escaped.
impl fmt::Display for Wildcard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}!{}!{}", self.before, self.expression, self.after)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_whole_identity_and_is_found_by_its_stem() {
        for (written, inside, outside) in [
            ("SIP:room-![0-9]{2}!x@IMS.test", "sip:room-12x@ims.test", "sip:room-123x@ims.test"),
            ("sip:!a|b!@ims.test", "sip:b@ims.test", "sip:ab@ims.test"),
            ("sip:a!.*!@ims.test", "sip:a@ims.test", "sip:ab@other.test"),
            ("tel:+1-555!%5B0-4%5D.*!", "tel:+155540", "tel:+155550"),
        ] {
            let (wildcard, inside) = (Wildcard::parse(written).unwrap(), inside.parse().unwrap());
            assert!(wildcard.matches(&inside) && !wildcard.matches(&outside.parse().unwrap()), "{written}");
            assert!(Wildcard::stems_of(&inside).contains(&wildcard.stem()), "{written}");
            for form in [wildcard.uri(), wildcard.to_string()] {
                assert_eq!(Wildcard::parse(&form).unwrap().to_string(), wildcard.to_string());
            }
        }
    }

    #[test]
    fn names_what_is_wrong() {
        for (text, error) in [
            ("sip:a!x)|(y!@ims.test", IdentityError::Expression),
            ("sip:a!!@ims.test", IdentityError::Expression),
            ("sip:a!%0d!@ims.test", IdentityError::Expression),
            ("sip:a!((.{99}){99}){99}!@ims.test", IdentityError::CostlyExpression),
            ("sip:abcdefghijklmnopqrstuvwxyz0123456789!.*!@ims.test", IdentityError::Prefix),
            ("sip:a!.*!", IdentityError::NoUser),
            ("tel:1!.*!", IdentityError::Number),
        ] {
            assert_eq!(Wildcard::parse(text).unwrap_err(), error, "{text}");
        }
    }
}
