//! What an operator can set in the S-CSCF.

use std::str::FromStr;
use std::time::Duration;

use clap::value_parser;
use ims_cscf::Cscf;
use ims_cx::ServerAssignmentType;
use ims_identity::Domain;
use ims_runtime::UnixTime;
use ims_runtime::settings::duration;
use ims_sip::{HostPort, Scheme, Uri};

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

    /// Contacts that one private identity may have in an implicit set; a further one displaces the oldest
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u8).range(1..=16))]
    pub max_contacts: u8,

    /// How long a challenge waits for its answer
    #[arg(long, value_name = "TIME", default_value = "4m", value_parser = seconds)]
    pub reg_await_auth: u32,

    /// How long a Digest phone may refresh with its last nonce and a higher count; 0 challenges every REGISTER
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = duration)]
    pub digest_nonce_lifetime: Duration,

    /// Give a `nextnonce` in each 200, with which a Digest phone refreshes without a challenge
    #[arg(long)]
    pub digest_next_nonce: bool,

    /// What a wrong Digest response gets
    #[arg(long, value_name = "POLICY", default_value = "forbid")]
    pub wrong_digest: WrongDigest,

    /// What a new REGISTER gets while a challenge is open
    #[arg(long, value_name = "POLICY", default_value = "replace")]
    pub pending_challenge: PendingChallenge,

    /// Challenges in a row under `--pending-challenge cap` and `--wrong-digest challenge`
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    pub max_challenges: u8,

    /// How long a registered phone may still use its old password after a change
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = duration)]
    pub old_password_lifetime: Duration,

    /// How long an authentication holds for refreshes by IPsec, TLS, GIBA or `nextnonce`; 0 checks every one
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = duration)]
    pub reauthenticate_after: Duration,

    /// How long a phone has to come back after `ims registration reauthenticate`
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = seconds)]
    pub reauthentication_time: u32,

    /// Have the HSS keep a user's S-CSCF name after a deregistration or expiry
    #[arg(long)]
    pub keep_scscf_name: bool,

    /// reg event subscriptions to one implicit set, for each of phones, P-CSCFs and servers; the next gets 403
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = value_parser!(u8).range(1..=32))]
    pub max_watchers: u8,

    /// Where application servers and trunks reach any replica of this pool [default: this replica's own address]
    #[arg(long, value_name = "HOST[:PORT]")]
    pub pool_address: Option<HostPort>,

    /// Challenge the calls and messages of Digest users without TLS, with 407
    #[arg(long)]
    pub proxy_authentication: bool,

    /// How long an application server, or a trunk that has another behind it, may stay silent
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = positive)]
    pub server_timeout: Duration,

    /// The longest call; then the network ends it
    #[arg(long, value_name = "TIME", default_value = "12h", value_parser = positive)]
    pub max_call_time: Duration,

    /// Calls that one private identity may be in; then it gets 403, and its callers 486
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u16).range(1..=500))]
    pub max_calls: u16,
}

/// TS 24.229 §5.4.1.2.3B.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum WrongDigest {
    /// 403
    Forbid,
    /// Another challenge, up to --max-challenges
    Challenge,
}

/// TS 24.229 §5.4.1.2.1 and §5.4.1.2.3.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum PendingChallenge {
    /// A new challenge in place of the old
    Replace,
    /// 500 with Retry-After
    Defer,
    /// A new challenge up to --max-challenges, and then 403
    Cap,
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

    pub(crate) fn user_deregistration(&self) -> ServerAssignmentType {
        match self.keep_scscf_name {
            true => ServerAssignmentType::UserDeregistrationStoreServerName,
            false => ServerAssignmentType::UserDeregistration,
        }
    }

    pub(crate) fn timeout_deregistration(&self) -> ServerAssignmentType {
        match self.keep_scscf_name {
            true => ServerAssignmentType::TimeoutDeregistrationStoreServerName,
            false => ServerAssignmentType::TimeoutDeregistration,
        }
    }
}

fn seconds(text: &str) -> Result<u32, String> {
    let seconds = u32::try_from(duration(text)?.as_secs()).ok();
    seconds.filter(|seconds| *seconds > 0).ok_or_else(|| "expected at least one second".into())
}

fn positive(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|time| !time.is_zero()).ok_or_else(|| "expected a time above zero".into())
}

/// What every procedure decides by, besides the stored state.
pub struct Config {
    pub cscf: Cscf,
    pub settings: Settings,
    /// The name of this replica's pool.
    pub name: Name,
}

impl Config {
    pub fn now(&self) -> UnixTime {
        self.cscf.context.clock.now()
    }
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

    pub(crate) fn host(&self) -> &str {
        Uri::parse(&self.0).ok().and_then(|uri| uri.host()).unwrap_or_default()
    }

    pub(crate) fn host_and_port(&self) -> &str {
        &self.0["sip:".len()..]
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
