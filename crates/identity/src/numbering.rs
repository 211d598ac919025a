//! Telephone numbers: what a dialled, typed or pasted number means under the home network's numbering plan.
//!
//! Routing, filter criteria, trunks, the import and every search read numbers here, so that they all agree.

#[cfg(test)]
mod tests;

use crate::{Domain, Impu};

/// With fewer digits, a number is a short code or an extension, and no country code makes it global.
const MIN_DIGITS: usize = 7;
/// E.164 §6.
const MAX_DIGITS: usize = 15;
const MAX_COUNTRY_CODE: usize = 3;
/// The most digits of an area code, counting the prefixes before it.
const MAX_AREA_CODE: usize = 7;
/// The longest national number that is dialled without a prefix, in all countries but [`ELEVEN_DIGIT_COUNTRIES`].
const NATIONAL_DIGITS: usize = 10;
/// Brazil and China.
const ELEVEN_DIGIT_COUNTRIES: [&str; 2] = ["55", "86"];
/// Kazakhstan, Italy, Brazil and India, where a national number of ten digits or more can start like the country code.
const SELF_PREFIXED_COUNTRIES: [&str; 4] = ["7", "39", "55", "91"];

/// A telephone number without separators.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Number {
    /// With its `+`.
    Global(String),
    /// Digits, `*` and `#`. A service code may also hold a `+`, as in `*21*+442079460321#`.
    Local(String),
}

/// The prefixes with which the home network's users write numbers.
#[derive(Clone, Debug, PartialEq, Eq, clap::Args)]
#[group(id = "numbering-plan")]
pub struct NumberingPlan {
    /// Makes national numbers of 7 digits or more global, when they are dialled, imported or searched for; such as 44
    #[arg(long, value_name = "DIGITS", value_parser = country_code)]
    pub country_code: Option<String>,

    /// What is dialled before a national number, and is no part of it; may be empty
    #[arg(long, value_name = "DIGITS", default_value = "0", value_parser = prefix)]
    pub national_prefix: String,

    /// What is dialled in place of +; may be empty
    #[arg(long, value_name = "DIGITS", default_value = "00", value_parser = prefix)]
    pub international_prefix: String,
}

/// A subscriber's number, as it was read from a file or a form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Msisdn {
    /// Without the `+`.
    pub digits: String,
    /// Set if the text could have meant another number.
    pub assumption: Option<Assumption>,
}

/// What was assumed about a number that could be read in another way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Assumption {
    /// It was given the home country's code. A spreadsheet may have dropped its leading zero.
    National,
    /// It is too long for a national number, so it was taken to start with another country's code.
    International,
    /// It starts with 0, so it is national, but the plan has no country code. Its digits were kept.
    NoCountryCode,
    /// It has the home country's code and then the national prefix, which was kept, as in `+44 020 7946 0202`.
    NationalPrefixKept,
    /// It is as short as an extension, and was taken for a whole number.
    Short,
}

/// Why a text is not a number. It never repeats the text, which may be a key in the wrong column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NumberError {
    #[error("must be digits only")]
    NotDigits,
    #[error("must be 1 to {MAX_DIGITS} digits")]
    Length,
}

impl Number {
    pub fn as_str(&self) -> &str {
        let (Self::Global(text) | Self::Local(text)) = self;
        text
    }

    pub fn is_global(&self) -> bool {
        matches!(self, Self::Global(_))
    }

    /// The number of a URI, with its escapes undone, or one that a person has typed or pasted. No prefix is read.
    pub fn parse(text: &str) -> Result<Self, NumberError> {
        let text = text.trim_matches(|c: char| c.is_whitespace() || is_invisible(c));
        // `+44 (0)20 7946 0202` shows the national prefix, which is not dialled after a country code.
        let text = if text.starts_with("(0)") { text.into() } else { text.replacen("(0)", "", 1) };
        // In much of Europe a slash follows the area code. Anywhere else it stands between two numbers.
        let is_area_code =
            |head: &str| head.starts_with(['0', '+']) && head.matches(char::is_numeric).count() <= MAX_AREA_CODE;
        let has_area_code = text.split_once('/').is_some_and(|(head, _)| is_area_code(head));
        let text = if has_area_code { text.replacen('/', "", 1) } else { text };
        let keys: String = text.chars().filter(|c| !is_separator(*c)).collect();
        let is_service_code = keys.starts_with(['*', '#']);
        let is_key = |key: u8| key.is_ascii_digit() || b"*#".contains(&key) || (key == b'+' && is_service_code);
        match keys.strip_prefix('+') {
            Some(digits) => Self::global(digits),
            None if keys.is_empty() => Err(NumberError::Length),
            None if keys.bytes().all(is_key) => Ok(Self::Local(keys)),
            None => Err(NumberError::NotDigits),
        }
    }

    fn global(digits: &str) -> Result<Self, NumberError> {
        match digits.len() {
            _ if !is_digits(digits) => Err(NumberError::NotDigits),
            1..=MAX_DIGITS => Ok(Self::Global(format!("+{digits}"))),
            _ => Err(NumberError::Length),
        }
    }

    /// The number, escaped for the user part of a SIP URI.
    pub fn escaped(&self) -> String {
        self.as_str().replace('#', "%23")
    }

    /// The public identities that stand for this number. A local one can be provisioned only as a SIP URI.
    pub fn identities(&self, home: &Domain) -> impl Iterator<Item = Impu> + use<> {
        let tel = self.is_global().then(|| format!("tel:{}", self.as_str()));
        tel.into_iter().chain([format!("sip:{}@{home}", self.escaped())]).filter_map(|uri| Impu::parse(&uri).ok())
    }

    /// The global number with these digits, if they are too many for a national one.
    pub fn as_international(&self) -> Option<Self> {
        let digits = self.long_digits().filter(|digits| digits.len() > NATIONAL_DIGITS && !digits.starts_with('0'))?;
        Self::global(digits).ok()
    }

    /// The digits of a local number that is long enough to be a subscriber's whole number.
    fn long_digits(&self) -> Option<&str> {
        let Self::Local(keys) = self else { return None };
        Some(keys.as_str()).filter(|keys| keys.len() >= MIN_DIGITS && is_digits(keys))
    }
}

impl Default for NumberingPlan {
    fn default() -> Self {
        Self { country_code: None, national_prefix: "0".into(), international_prefix: "00".into() }
    }
}

impl NumberingPlan {
    /// The global form of a number that was dialled in the home network, or else the number itself.
    pub fn resolve(&self, dialled: &Number) -> Number {
        self.resolve_in(self.country_code.as_deref(), dialled)
    }

    /// As [`resolve`](Self::resolve), for a number whose `phone-context` is a global prefix (RFC 3966 §5.1.5).
    pub fn resolve_with_prefix(&self, prefix: &Number, dialled: &Number) -> Number {
        let (Some(area), Number::Local(keys)) = (prefix.as_str().strip_prefix('+'), dialled) else {
            return self.resolve(dialled);
        };
        if area.len() <= MAX_COUNTRY_CODE {
            return self.resolve_in(Some(area), dialled);
        }
        // Some handsets give their own number as the context. If the joined number is too long, the context is ignored.
        Number::global(&format!("{area}{keys}")).unwrap_or_else(|_| self.resolve(dialled))
    }

    /// The public identities that `dialled` may mean, the likeliest first. `resolved` is what the plan makes of it.
    ///
    /// The later ones let a user be reached by the number as it was provisioned: as a numeric SIP name, as an
    /// extension, or as an MSISDN without its `+`.
    pub fn identities(&self, dialled: &Number, resolved: &Number, home: &Domain) -> Vec<Impu> {
        let as_msisdn = Number::global(dialled.as_str()).ok();
        let country = self.country_code.as_deref().zip(dialled.long_digits());
        let is_guessed = |(country, digits): &(&str, &str)| !digits.starts_with(country) && !digits.starts_with('0');
        let as_national = country.filter(is_guessed).and_then(|(a, b)| Number::global(&[a, b].concat()).ok());
        let readings = [Some(resolved), Some(dialled), as_msisdn.as_ref(), as_national.as_ref()];
        let mut identities = Vec::new();
        for impu in readings.into_iter().flatten().flat_map(|number| number.identities(home)) {
            if !identities.contains(&impu) {
                identities.push(impu);
            }
        }
        identities
    }

    /// The public identities that a person may mean by this text, the likeliest first. Empty if it is not a number.
    pub fn search(&self, text: &str, home: &Domain) -> Vec<Impu> {
        Number::parse(text).map_or_else(|_| Vec::new(), |typed| self.identities(&typed, &self.resolve(&typed), home))
    }

    /// The global number that a call to `resolved` can reach. Without a country code, that is its digits after a `+`.
    pub fn reachable(&self, resolved: &Number) -> Option<Number> {
        match resolved {
            Number::Global(_) => Some(resolved.clone()),
            Number::Local(_) => Number::global(resolved.long_digits()?).ok(),
        }
    }

    /// Reads a number that is being given to a subscriber. One that cannot be made global keeps its digits.
    pub fn msisdn(&self, text: &str) -> Result<Msisdn, NumberError> {
        let written = Number::parse(text)?;
        let number = match self.resolve(&written) {
            Number::Local(keys) => Number::global(&keys)?,
            global => global,
        };
        let digits = number.as_str().trim_start_matches('+').to_owned();
        let national = self.country_code.as_deref().and_then(|country| digits.strip_prefix(country));
        let assumption = match written.long_digits() {
            // Only a 0 is suspect. Other national prefixes, such as Russia's 8, can also begin a number.
            _ if self.national_prefix == "0" && national.is_some_and(|it| it.starts_with('0')) => {
                Some(Assumption::NationalPrefixKept)
            }
            Some(written) => self.assumption(written, &digits),
            None => (!written.is_global()).then_some(Assumption::Short),
        };
        Ok(Msisdn { digits, assumption })
    }

    fn assumption(&self, written: &str, read: &str) -> Option<Assumption> {
        if after(&self.international_prefix, written).is_some() {
            return None;
        }
        match self.country_code.as_deref() {
            None => written.starts_with('0').then_some(Assumption::NoCountryCode),
            Some(country) if written == read => (!written.starts_with(country)).then_some(Assumption::International),
            // In North America, and where there is no national prefix, this is the usual way to write a number.
            Some(country) if country == "1" || written.starts_with(&self.national_prefix) => None,
            Some(_) => Some(Assumption::National),
        }
    }

    fn resolve_in(&self, country: Option<&str>, dialled: &Number) -> Number {
        let global = dialled.long_digits().and_then(|digits| {
            if let Some(international) = after(&self.international_prefix, digits) {
                return Number::global(international).ok();
            }
            let country = country?;
            match after(&self.national_prefix, digits) {
                None if has_country_code(country, digits) => Number::global(digits).ok(),
                national => Number::global(&[country, national.unwrap_or(digits)].concat()).ok(),
            }
        });
        global.unwrap_or_else(|| dialled.clone())
    }
}

/// Whether digits with no prefix, dialled in `country`, begin with a country code.
fn has_country_code(country: &str, digits: &str) -> bool {
    let longest = NATIONAL_DIGITS + usize::from(ELEVEN_DIGIT_COUNTRIES.contains(&country));
    let has_own = digits.len() >= NATIONAL_DIGITS && digits.starts_with(country);
    !digits.starts_with('0') && (digits.len() > longest || (has_own && !SELF_PREFIXED_COUNTRIES.contains(&country)))
}

/// The digits after a prefix, if the plan has that prefix and they start with it.
fn after<'a>(prefix: &str, digits: &'a str) -> Option<&'a str> {
    digits.strip_prefix(prefix).filter(|_| !prefix.is_empty())
}

/// The visual separators of RFC 3966 §5.1.1, and what else people and programs group digits with.
fn is_separator(c: char) -> bool {
    c.is_whitespace() || is_invisible(c) || matches!(c, '-' | '.' | '(' | ')' | '\u{2010}'..='\u{2015}' | '\u{2212}')
}

/// An address book puts marks of the writing direction around a number that is copied from it.
fn is_invisible(c: char) -> bool {
    matches!(c, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn country_code(text: &str) -> Result<String, &'static str> {
    let code = text.strip_prefix('+').unwrap_or(text);
    let is_code = |code: &String| (1..=MAX_COUNTRY_CODE).contains(&code.len()) && !code.starts_with('0');
    prefix(code).ok().filter(is_code).ok_or("expected a country calling code, such as 1, 44 or 353")
}

fn prefix(text: &str) -> Result<String, &'static str> {
    is_digits(text).then(|| text.into()).ok_or("expected only digits")
}
