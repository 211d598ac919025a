//! IMPU, the public user identity (TS 23.003 §13.4).

use serde::{Deserialize, Serialize};

use crate::domain::push_host;
use crate::error::{IdentityError, bounded};
use crate::text::text_type;

/// A SIP or tel URI in the canonical form of RFC 3261 §10.3: no port, no parameters and no needless escapes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Impu(String);
text_type!(Impu);

impl Impu {
    pub fn parse(uri: &str) -> Result<Self, IdentityError> {
        let (scheme, rest) = uri.split_once(':').ok_or(IdentityError::Scheme)?;
        let mut impu = String::with_capacity(uri.len());
        impu.push_str(scheme);
        impu.push(':');
        impu.make_ascii_lowercase();
        match impu.as_str() {
            "sip:" | "sips:" => push_user_and_host(&mut impu, rest)?,
            "tel:" => push_global_number(&mut impu, rest)?,
            _ => return Err(IdentityError::Scheme),
        }
        bounded(impu).map(Self)
    }

    pub(crate) fn without_scheme(&self) -> &str {
        self.0.split_once(':').map_or(&self.0, |(_, rest)| rest)
    }
}

fn push_user_and_host(out: &mut String, text: &str) -> Result<(), IdentityError> {
    let (user, rest) = text.split_once('@').filter(|(user, _)| !user.is_empty()).ok_or(IdentityError::NoUser)?;
    push_user(out, user)?;
    out.push('@');
    let host_and_port = &rest[..rest.bytes().take_while(|byte| !b";?".contains(byte)).count()];
    match host_and_port.rsplit_once(':') {
        Some((host, port)) if port.parse::<u16>().is_ok() => push_host(out, host),
        _ => push_host(out, host_and_port),
    }
}

/// Escapes exactly the bytes that RFC 3261 §25.1 does not allow in a user part.
fn push_user(out: &mut String, user: &str) -> Result<(), IdentityError> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.!~*'()&=+$,;?/".contains(&byte);
    let (plain, rest) = user.split_at(user.bytes().take_while(|byte| is_plain(*byte)).count());
    out.push_str(plain);
    let mut bytes = rest.bytes();
    while let Some(byte) = bytes.next() {
        let byte = match byte {
            b'%' => {
                let mut digit = || bytes.next().and_then(|b| char::from(b).to_digit(16)).ok_or(IdentityError::User);
                (digit()? * 16 + digit()?) as u8
            }
            _ if is_plain(byte) || !byte.is_ascii() => byte,
            _ => return Err(IdentityError::User),
        };
        if is_plain(byte) {
            out.push(char::from(byte));
        } else {
            out.push_str(&format!("%{byte:02X}"));
        }
    }
    Ok(())
}

/// Drops the visual separators of RFC 3966 §5.1.1.
fn push_global_number(out: &mut String, text: &str) -> Result<(), IdentityError> {
    let number = text.split(';').next().and_then(|number| number.strip_prefix('+')).ok_or(IdentityError::Number)?;
    let digits: String = number.chars().filter(|c| !"-.()".contains(*c)).collect();
    if !(1..=15).contains(&digits.len()) || !digits.bytes().all(|b| b.is_ascii_digit()) {
        return Err(IdentityError::Number);
    }
    out.push('+');
    out.push_str(&digits);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn has_one_spelling() {
        for (written, canonical) in [
            ("SIP:Alice@IMS.Example:5060;user=phone?x=y", "sip:Alice@ims.example"),
            ("sip:%2b1555@ims.example", "sip:+1555@ims.example"),
            ("sip:a%0d%0ab@ims.example", "sip:a%0D%0Ab@ims.example"),
            ("sip:zoë@ims.example", "sip:zo%C3%AB@ims.example"),
            ("sips:bob@[2001:DB8::1]:5061", "sips:bob@[2001:db8::1]"),
            ("sip:bob@[::1]", "sip:bob@[::1]"),
            ("tel:+1-555-(555).0101;ext=1", "tel:+15555550101"),
        ] {
            assert_eq!(Impu::parse(written).unwrap().as_str(), canonical);
            assert_eq!(Impu::parse(canonical).unwrap().as_str(), canonical);
        }
    }

    #[test]
    fn names_what_is_wrong() {
        for (text, error) in [
            ("alice@ims.example", IdentityError::Scheme),
            ("urn:service:sos", IdentityError::Scheme),
            ("sip:", IdentityError::NoUser),
            ("sip:ims.example", IdentityError::NoUser),
            ("sip:a>b@ims.example", IdentityError::User),
            ("sip:a%4@ims.example", IdentityError::User),
            ("sip:a@ims.example:port", IdentityError::Domain),
            ("tel:5550101", IdentityError::Number),
            ("tel:+1234567890123456", IdentityError::Number),
        ] {
            assert_eq!(Impu::parse(text), Err(error), "{text}");
        }
    }
}
