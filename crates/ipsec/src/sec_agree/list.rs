//! The value of Security-Client, Security-Server or Security-Verify, and when two of them are the same.

use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};

use super::mechanism::{self, ListError, Mechanism, split_outside_quotes};
use super::offer::{IPSEC_3GPP, Offer, Preference, Unusable, decimal};

/// Every mechanism of a header, in order. Those that are no [`Offer`] are kept, since comparisons cover them too.
#[derive(Debug, Clone, Default)]
pub struct SecurityList(Vec<Mechanism>);

/// A hash of a list's canonical form, so that a P-CSCF can store 32 bytes and compare later.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fingerprint(pub [u8; 32]);

impl SecurityList {
    pub const MAX_BYTES: usize = mechanism::MAX_BYTES;
    pub const MAX_MECHANISMS: usize = mechanism::MAX_MECHANISMS;
    pub const MAX_PARAMETERS: usize = mechanism::MAX_PARAMETERS;

    /// Reads the values of all header fields of one name, in the order of the message. No field gives an empty list.
    pub fn parse<'a>(values: impl IntoIterator<Item = &'a str>) -> Result<Self, ListError> {
        let (mut mechanisms, mut room) = (Vec::new(), Self::MAX_BYTES);
        for value in values {
            room = room.checked_sub(value.len()).ok_or(ListError::TooLong)?;
            for text in split_outside_quotes(value, ',') {
                if mechanisms.len() == Self::MAX_MECHANISMS {
                    return Err(ListError::TooManyMechanisms);
                }
                mechanisms.push(Mechanism::parse(text)?);
            }
        }
        Ok(Self(mechanisms))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn mechanisms(&self) -> &[Mechanism] {
        &self.0
    }

    pub fn offers(&self) -> impl Iterator<Item = Offer> {
        self.0.iter().filter_map(|mechanism| Offer::try_from(mechanism).ok())
    }

    /// The mechanisms that [`offers`](Self::offers) leaves out, each with the reason.
    pub fn others(&self) -> impl Iterator<Item = (&Mechanism, Unusable)> {
        self.0.iter().filter_map(|mechanism| Some((mechanism, Offer::try_from(mechanism).err()?)))
    }

    /// Whether a Security-Client is unchanged, or a Security-Verify mirrors a Security-Server (RFC 3329 §2.3.1).
    ///
    /// Both need the same mechanisms in the same order, with the same values. These differences are ignored: white
    /// space, the order of parameters, case outside quotes, redundant zeros in a number, and an explicit default of
    /// Annex H.
    pub fn same_as(&self, other: &Self) -> bool {
        self.fingerprint() == other.fingerprint()
    }

    /// Equal for two lists exactly when one is the [`same_as`](Self::same_as) the other.
    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint(Sha256::digest(Self(self.0.iter().map(canonical).collect()).to_string()).into())
    }
}

fn canonical(mechanism: &Mechanism) -> Mechanism {
    let ipsec = mechanism.is(IPSEC_3GPP);
    let mut parameters = Vec::new();
    for (name, value) in mechanism.parameters() {
        let name = name.to_ascii_lowercase();
        // RFC 3329 §2.2: the client adds d-ver to the list that it sends back.
        if !(mechanism.is("digest") && name == "d-ver") {
            let value = value.map(|value| canonical_value(ipsec, &name, value));
            parameters.push((name, value));
        }
    }
    for (name, default) in [("ealg", "null"), ("prot", "esp"), ("mod", "trans")] {
        if ipsec && !parameters.iter().any(|(given, _)| given == name) {
            parameters.push((name.to_owned(), Some(default.to_owned())));
        }
    }
    parameters.sort();
    Mechanism { name: mechanism.name.to_ascii_lowercase(), parameters }
}

fn canonical_value(ipsec: bool, name: &str, value: &str) -> String {
    let number = match name {
        "q" => Preference::parse(value).map(|q| q.to_string()),
        "spi-c" | "spi-s" | "port-c" | "port-s" if ipsec => decimal::<u32>(value).map(|number| number.to_string()),
        _ => None,
    };
    number.unwrap_or_else(|| if value.starts_with('"') { value.to_owned() } else { value.to_ascii_lowercase() })
}

impl FromStr for SecurityList {
    type Err = ListError;

    fn from_str(value: &str) -> Result<Self, ListError> {
        Self::parse([value])
    }
}

impl<M: Into<Mechanism>> FromIterator<M> for SecurityList {
    fn from_iter<I: IntoIterator<Item = M>>(mechanisms: I) -> Self {
        Self(mechanisms.into_iter().map(Into::into).collect())
    }
}

impl fmt::Display for SecurityList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, mechanism) in self.0.iter().enumerate() {
            write!(f, "{}{mechanism}", if index == 0 { "" } else { "," })?;
        }
        Ok(())
    }
}
