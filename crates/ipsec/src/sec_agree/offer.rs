//! The `ipsec-3gpp` mechanism and its parameters (TS 33.203 Annex H).

use std::fmt;
use std::num::{NonZeroU16, NonZeroU32};
use std::str::FromStr;

use crate::{AlgorithmError, Encryption, Mechanism, Suite};

pub(crate) const IPSEC_3GPP: &str = "ipsec-3gpp";

/// A Security Parameters Index.
///
/// RFC 4303 §2.1 bars 0 and reserves 1 to 255. A peer's choice of a reserved one does no harm, and is accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Spi(NonZeroU32);

impl Spi {
    pub fn new(value: u32) -> Option<Self> {
        NonZeroU32::new(value).map(Self)
    }

    pub fn get(self) -> u32 {
        self.0.get()
    }
}

impl fmt::Display for Spi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One end's protected ports, and the SPI that it wants on packets sent to each.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SaEndpoint {
    pub spi_c: Spi,
    pub spi_s: Spi,
    pub port_c: NonZeroU16,
    pub port_s: NonZeroU16,
}

/// The `mod` parameter. The syntax also has `tun`, which no procedure of TS 33.203 uses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Transport,
    /// For a phone behind NAT (TS 33.203 Annex M).
    UdpEncapsulatedTunnel,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Transport => "trans",
            Self::UdpEncapsulatedTunnel => "UDP-enc-tun",
        }
    }

    fn parse(text: &str) -> Option<Self> {
        [Self::Transport, Self::UdpEncapsulatedTunnel].into_iter().find(|mode| mode.name().eq_ignore_ascii_case(text))
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The `q` parameter. Higher is better.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Preference(u16);

impl Preference {
    pub fn from_thousandths(value: u16) -> Option<Self> {
        (value <= 1000).then_some(Self(value))
    }

    /// `qvalue` of RFC 3261 §25.1.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        if whole.len() != 1 || fraction.len() > 3 {
            return None;
        }
        Self::from_thousandths(decimal(&format!("{whole}{fraction:0<3}"))?)
    }
}

impl fmt::Display for Preference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = format!("{}.{:03}", self.0 / 1000, self.0 % 1000);
        f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

/// An `ipsec-3gpp` entry that associations can be made from. Its `prot` is `esp`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Offer {
    pub suite: Suite,
    pub mode: Mode,
    pub endpoint: SaEndpoint,
    pub q: Option<Preference>,
}

/// Why a well-formed mechanism cannot be used as an [`Offer`]. Others in its list may still be usable.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    #[error("the mechanism is not ipsec-3gpp")]
    OtherMechanism,
    #[error("{0} is missing")]
    Missing(&'static str),
    #[error("{0} is given twice")]
    Repeated(&'static str),
    #[error("{name} must be {expected}")]
    Value { name: &'static str, expected: &'static str },
    #[error(transparent)]
    Algorithm(#[from] AlgorithmError),
    #[error("spi-c and spi-s are the same")]
    SameSpi,
}

impl TryFrom<&Mechanism> for Offer {
    type Error = Unusable;

    fn try_from(mechanism: &Mechanism) -> Result<Self, Unusable> {
        if !mechanism.is(IPSEC_3GPP) {
            return Err(Unusable::OtherMechanism);
        }
        let integrity = value(mechanism, "alg")?.ok_or(Unusable::Missing("alg"))?.parse()?;
        let encryption = value(mechanism, "ealg")?.map_or(Ok(Encryption::Null), str::parse)?;
        let suite = Suite::new(integrity, encryption)?;
        read(mechanism, "prot", "esp", |text| text.eq_ignore_ascii_case("esp").then_some(()))?;
        let mode = read(mechanism, "mod", "trans or UDP-enc-tun", Mode::parse)?.unwrap_or(Mode::Transport);
        let spi = |name| read(mechanism, name, "from 1 to 4294967295", decimal)?.ok_or(Unusable::Missing(name));
        let port = |name| read(mechanism, name, "from 1 to 65535", decimal)?.ok_or(Unusable::Missing(name));
        let endpoint = SaEndpoint {
            spi_c: Spi(spi("spi-c")?),
            spi_s: Spi(spi("spi-s")?),
            port_c: port("port-c")?,
            port_s: port("port-s")?,
        };
        if endpoint.spi_c == endpoint.spi_s {
            return Err(Unusable::SameSpi);
        }
        let q = read(mechanism, "q", "from 0 to 1 with at most three decimals", Preference::parse)?;
        Ok(Self { suite, mode, endpoint, q })
    }
}

impl From<Offer> for Mechanism {
    /// Defaults are written out, so that the peer need not know them.
    fn from(Offer { suite, mode, endpoint, q }: Offer) -> Self {
        let always = [
            ("alg", suite.integrity().to_string()),
            ("ealg", suite.encryption().to_string()),
            ("prot", "esp".to_owned()),
            ("mod", mode.to_string()),
            ("spi-c", endpoint.spi_c.to_string()),
            ("spi-s", endpoint.spi_s.to_string()),
            ("port-c", endpoint.port_c.to_string()),
            ("port-s", endpoint.port_s.to_string()),
        ];
        let parameters = q.map(|q| ("q", q.to_string())).into_iter().chain(always);
        let parameters = parameters.map(|(name, value)| (name.to_owned(), Some(value))).collect();
        Self { name: IPSEC_3GPP.to_owned(), parameters }
    }
}

/// A parameter without `=` has the empty value, which nothing here accepts.
fn value<'a>(mechanism: &'a Mechanism, name: &'static str) -> Result<Option<&'a str>, Unusable> {
    let mut found = mechanism.parameters().filter(|(candidate, _)| candidate.eq_ignore_ascii_case(name));
    match (found.next(), found.next()) {
        (first, None) => Ok(first.map(|(_, value)| value.unwrap_or_default())),
        (_, Some(_)) => Err(Unusable::Repeated(name)),
    }
}

fn read<T>(
    mechanism: &Mechanism,
    name: &'static str,
    expected: &'static str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>, Unusable> {
    value(mechanism, name)?.map(|text| parse(text).ok_or(Unusable::Value { name, expected })).transpose()
}

/// Digits alone: `str::parse` would also take a sign.
pub(crate) fn decimal<T: FromStr>(text: &str) -> Option<T> {
    text.bytes().all(|b| b.is_ascii_digit()).then(|| text.parse().ok()).flatten()
}
