//! What an operator can set in the S-CSCF.

use std::str::FromStr;
use std::time::Duration;

use clap::value_parser;
use ims_identity::Domain;
use ims_runtime::settings::duration;
use ims_sip::{Scheme, Uri};

#[derive(Clone, Debug, clap::Args)]
#[group(id = "scscf-settings")]
#[command(next_help_heading = "S-CSCF")]
pub struct Settings {
    /// The shortest registration; a phone that asks for less gets 423
    #[arg(long, value_name = "TIME", default_value = "60", value_parser = seconds)]
    pub min_expires: u32,

    /// The longest registration; a phone that asks for more gets this
    #[arg(long, value_name = "TIME", default_value = "600000", value_parser = seconds)]
    pub max_expires: u32,

    /// The registration of a phone that names no time
    #[arg(long, value_name = "TIME", default_value = "3600", value_parser = seconds)]
    pub default_expires: u32,

    /// Contacts that one private identity may have in an implicit set; the next gets 403
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u8).range(1..=16))]
    pub max_contacts: u8,

    /// How long a challenge waits for its answer
    #[arg(long, value_name = "TIME", default_value = "4m", value_parser = seconds)]
    pub reg_await_auth: u32,

    /// How long a Digest phone may refresh with its last nonce and a higher count; 0 challenges every REGISTER
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = duration)]
    pub digest_nonce_lifetime: Duration,
}

#[derive(Debug, thiserror::Error)]
#[error("--min-expires {min} is above --max-expires {max}")]
pub struct InvalidSettings {
    min: u32,
    max: u32,
}

impl Settings {
    pub fn check(&self) -> Result<(), InvalidSettings> {
        let (min, max) = (self.min_expires, self.max_expires);
        if min <= max { Ok(()) } else { Err(InvalidSettings { min, max }) }
    }
}

fn seconds(text: &str) -> Result<u32, String> {
    let seconds = u32::try_from(duration(text)?.as_secs()).ok();
    seconds.filter(|seconds| *seconds > 0).ok_or_else(|| "expected at least one second".into())
}

/// The name of a pool, as the directory lists it and the HSS stores it.
#[derive(Clone, Debug)]
pub struct Name(String);

impl Name {
    /// The name of the only pool of a network.
    pub fn of(domain: &Domain) -> Self {
        Self(format!("sip:scscf.{domain}"))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The user part marks a request that comes along this route as originating (§5.4.1.2.2).
    pub(crate) fn service_route(&self) -> String {
        format!("<sip:orig@{};lr>", &self.0["sip:".len()..])
    }
}

impl FromStr for Name {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_plain = |uri: Uri<'_>| uri.scheme() == Scheme::Sip && uri.user().is_none() && !text.contains([';', '?']);
        match Uri::parse(text).is_ok_and(is_plain) {
            true => Ok(Self(text.to_ascii_lowercase())),
            false => Err("expected sip:HOST or sip:HOST:PORT"),
        }
    }
}
