//! The forms of single values in a subscriber file. No error repeats the value.

use std::net::IpAddr;
use std::str::FromStr;

use ims_auth::ValueError;
use ims_cx::DigestAlgorithm;
use ims_identity::numbering::{Msisdn, Number, NumberError, NumberingPlan};
use ims_identity::{Domain, IdentityError, Impi, Impu, Wildcard};
use ipnet::IpNet;

use crate::spec::GibaAddress;
use crate::subscription::{PublicIdentity, WildcardForms};

/// The `ip` of a subscriber whose address the packet core sets.
pub const DYNAMIC: &str = "dynamic";
const MAX_EXTENSION: usize = 15;

/// Magma writes `IMSI` before the digits, and 5G cores `imsi-`.
pub fn imsi(text: &str) -> Result<String, String> {
    let text = bare(text)?;
    let prefixed = text.split_at_checked(4).filter(|(prefix, _)| prefix.eq_ignore_ascii_case("imsi"));
    let imsi = digits(prefixed.map_or(text, |(_, rest)| rest.trim_start_matches('-')))?;
    match imsi.len() {
        14 | 15 => Ok(imsi),
        found @ 12..=13 => Err(format!("must be 14 or 15 digits, not {found}; a spreadsheet may have dropped zeros")),
        found => Err(format!("must be 14 or 15 digits, not {found}")),
    }
}

pub fn msisdn(text: &str, plan: &NumberingPlan) -> Result<Msisdn, String> {
    plan.msisdn(unsigned(text)?).map_err(|error| error.to_string())
}

/// The digits of a number, with no prefix read.
pub fn digits_as_written(text: &str) -> Result<String, String> {
    let number = Number::parse(unsigned(text)?).map_err(|error| error.to_string())?;
    Ok(number.as_str().trim_start_matches('+').to_owned())
}

/// It may have `x` or `ext.` in front. Nothing may stand between its digits, since `201-203` is not 201203.
pub fn extension(text: &str) -> Result<String, String> {
    let text = unsigned(text)?.to_ascii_lowercase();
    let digits = ["ext.", "ext", "x"].iter().find_map(|prefix| text.strip_prefix(prefix)).unwrap_or(&text).trim();
    match digits.len() {
        _ if !digits.bytes().all(|byte| byte.is_ascii_digit()) => Err(NumberError::NotDigits.to_string()),
        1..=MAX_EXTENSION => Ok(digits.to_owned()),
        _ => Err(NumberError::Length.to_string()),
    }
}

/// Refuses a negative number. A spreadsheet evaluates `+44-20-7946` as a sum, and saves the result.
fn unsigned(text: &str) -> Result<&str, String> {
    let text = bare(text)?;
    if text.starts_with('-') { Err("must be digits only, without a minus sign".to_owned()) } else { Ok(text) }
}

/// The name of a user, in which a run of spaces counts as one.
pub fn person(text: &str) -> Result<String, String> {
    Ok(text.split_whitespace().collect::<Vec<_>>().join(" "))
}

/// Spaces and any kind of hyphen may group them.
fn digits(text: &str) -> Result<String, String> {
    let digits = text.replace(|c: char| c.is_whitespace() || matches!(c, '-' | '\u{2010}'..='\u{2015}'), "");
    let is_number = !text.starts_with('-') && digits.bytes().all(|byte| byte.is_ascii_digit());
    if is_number { Ok(digits) } else { Err("must be digits only".to_owned()) }
}

/// K, OP, OPc, AMF or SQN. It may have `0x` in front, and spaces, colons or hyphens between its digits.
pub fn hex<T: FromStr<Err = ValueError>>(text: &str) -> Result<T, String> {
    let text = bare(text)?;
    if text.starts_with('-') {
        return Err("must be hexadecimal, without a sign".to_owned());
    }
    let groups = text.split(|c: char| c.is_whitespace() || c == ':' || c == '-');
    let digits: String =
        groups.map(|group| group.strip_prefix("0x").or(group.strip_prefix("0X")).unwrap_or(group)).collect();
    digits.parse().map_err(|error: ValueError| error.to_string())
}

/// Without the `'…` or `="…"` that keeps a spreadsheet from taking digits for a number.
fn bare(text: &str) -> Result<&str, String> {
    let text = text.strip_prefix("=\"").map_or(text, |rest| rest.trim_end_matches('"'));
    // An address book puts marks of the writing direction around a number that is copied from it.
    let is_mark = |c| matches!(c, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\'' || c == '"' || is_mark(c));
    // Programs write the numbers of a column that has gaps as floats, and a spreadsheet's number format has two places.
    let whole = text.strip_suffix(".0").or(text.strip_suffix(".00"));
    let whole = whole.filter(|whole| whole.len() <= 15 && whole.bytes().all(|byte| byte.is_ascii_digit()));
    refuse_rounded(text).map(|()| whole.unwrap_or(text))
}

/// A spreadsheet saves a long run of digits as `1.01E+12`, and the rest of the digits are gone.
fn refuse_rounded(text: &str) -> Result<(), String> {
    if text.contains(['e', 'E']) && text.contains(['+', '.', ',']) && text.replace(',', ".").parse::<f64>().is_ok() {
        return Err("is in scientific notation, so a spreadsheet has rounded it; format the column as text".to_owned());
    }
    Ok(())
}

pub fn impi(text: &str, domain: &Domain) -> Result<Impi, String> {
    refuse_rounded(text)?;
    Impi::in_domain(text, domain).map_err(not_an_identity)
}

/// A URI or a wildcard, neither barred nor with a profile.
pub fn impu(text: &str) -> Result<PublicIdentity, String> {
    refuse_several(text)?;
    let distinct = Impu::parse(text).map(String::from);
    if !Wildcard::is_meant(text) && !distinct.as_deref().is_ok_and(Wildcard::is_meant) {
        return Ok(PublicIdentity { impu: distinct.map_err(not_an_identity)?, ..PublicIdentity::default() });
    }
    let wildcard = Wildcard::parse(text).map_err(not_an_identity)?;
    // An export writes the expression without its escapes, and must import again.
    refuse_several(&wildcard.to_string())?;
    let forms = WildcardForms { stem: wildcard.stem(), uri: wildcard.uri() };
    Ok(PublicIdentity { impu: wildcard.to_string(), wildcard: Some(forms), ..PublicIdentity::default() })
}

/// The other URIs would be read as parameters of the first, and silently dropped.
fn refuse_several(text: &str) -> Result<(), String> {
    let lower_case = text.to_ascii_lowercase();
    if ["sip:", "sips:", "tel:"]
        .iter()
        .any(|scheme| lower_case.match_indices(scheme).any(|(index, _)| lower_case[..index].ends_with([';', ',', ' '])))
    {
        return Err("holds several URIs where one is expected; the column `impu` separates them by spaces".to_owned());
    }
    Ok(())
}

pub fn not_an_identity(error: IdentityError) -> String {
    format!("is not an identity: {error}")
}

pub fn digest(text: &str) -> Result<DigestAlgorithm, String> {
    match text.to_ascii_lowercase().as_str() {
        "sha-256" => Ok(DigestAlgorithm::Sha256),
        "md5" => Ok(DigestAlgorithm::Md5),
        _ => Err("must be sha-256, md5, or empty for both".to_owned()),
    }
}

pub fn giba(text: &str) -> Result<GibaAddress, String> {
    if text.eq_ignore_ascii_case(DYNAMIC) { Ok(GibaAddress::Dynamic) } else { ip(text).map(GibaAddress::Fixed) }
}

/// An address or an IPv6 prefix, as `address/length`.
pub fn ip(text: &str) -> Result<String, String> {
    match text.parse::<IpAddr>().map(IpNet::from).or_else(|_| text.parse()) {
        Ok(IpNet::V4(network)) if network.prefix_len() < 32 => Err("must be one address if it is IPv4".to_owned()),
        Ok(network) if network.prefix_len() == 0 => Err("would match every address".to_owned()),
        Ok(network) => Ok(network.trunc().to_string()),
        Err(_) => Err("must be an IP address or an IPv6 prefix".to_owned()),
    }
}

pub fn name(text: &str) -> Result<String, String> {
    if text == text.trim() { Ok(text.to_owned()) } else { Err("begins or ends with a space".to_owned()) }
}

pub fn boolean(text: &str) -> Result<bool, String> {
    text.to_ascii_lowercase().parse().map_err(|_| "must be true or false".to_owned())
}

pub fn number(text: &str) -> Result<u32, String> {
    text.parse().map_err(|_| format!("must be a number from 0 to {}", u32::MAX))
}
