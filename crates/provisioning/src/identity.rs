//! The public identities that are derived from a number, an extension or a user's name.

use ims_identity::{Domain, Impi, Impu, Wildcard};

pub fn number_identities(digits: &str, home: &Domain) -> [String; 2] {
    [format!("sip:+{digits}@{home}"), format!("tel:+{digits}")]
}

pub fn extension_identity(extension: &str, home: &Domain) -> String {
    format!("sip:{extension}@{home}")
}

/// The SIP URI of a user who logs in as `impi`. `None` if that is an IMSI or a global number, and not a name.
pub fn name_identity(impi: &Impi) -> Option<String> {
    let is_number = impi.user().strip_prefix('+').is_some_and(is_digits);
    let impu = Impu::parse(&format!("sip:{impi}")).ok().map(String::from);
    impu.filter(|impu| !is_number && !is_imsi(impi.user()) && !Wildcard::is_meant(impu))
}

pub fn is_imsi(user: &str) -> bool {
    matches!(user.len(), 14 | 15) && is_digits(user)
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}
