//! What an operator can set in every CSCF.

use std::ffi::OsStr;
use std::fmt::Display;
use std::marker::PhantomData;
use std::net::IpAddr;
use std::ops::{Deref, DerefMut};
use std::str::FromStr;
use std::time::Duration;

use clap::builder::TypedValueParser;
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, Command, value_parser};
use ims_identity::numbering::NumberingPlan;
use ims_runtime::settings::duration;
use ipnet::IpNet;

use crate::{TokenKey, Trunk};

#[derive(Clone, Debug, clap::Args)]
#[group(id = "cscf-settings")]
#[command(next_help_heading = "SIP")]
pub struct Settings {
    /// Addresses or networks that may send into the core, besides the CSCFs in the directory
    #[arg(long, value_name = "CIDR", value_delimiter = ',', default_value = "127.0.0.1,::1", value_parser = network)]
    pub trusted_peers: Vec<IpNet>,

    /// Where to send what is not ours. MATCH is +PREFIX, + for every global number, the start of a short code, a
    /// domain, or * for every foreign domain. The longest match is tried first
    #[arg(long, value_name = "MATCH=URI", value_delimiter = ',')]
    pub trunk: Vec<Trunk>,

    /// Addresses or networks that may call in as trunks, besides the IP addresses in --trunk
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = network)]
    pub trunk_peers: Vec<IpNet>,

    #[command(flatten)]
    pub numbering: NumberingPlan,

    /// How long a call may ring after its last provisional response before it is cancelled (Timer C)
    #[arg(long, value_name = "TIME", default_value = "4m", value_parser = ring_time)]
    pub ring_time: Duration,

    /// Bring registrations back from the HSS when a pool has died or its state is lost; the same in every CSCF
    #[arg(long, value_name = "BOOL", default_value_t = true, action = ArgAction::Set)]
    pub restoration: bool,

    /// How long `ims why` remembers a phone's last attempts; 0 keeps none
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = duration)]
    pub history_time: Duration,

    /// Encrypts flow tokens, temporary GRUUs and hidden names: 64 hex digits, the same in every CSCF [default: random]
    #[arg(long, value_name = "KEY", value_parser = secret::<TokenKey>())]
    pub token_key: Option<TokenKey>,

    /// Header lines in a message; a request with more gets 400
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = value_parser!(u16).range(32..=1024))]
    pub max_headers: u16,

    /// Requests in progress at one address; the next gets 503
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = value_parser!(u32).range(1..))]
    pub max_transactions: u32,

    /// At the P-CSCF, let in only as many requests as the core answers promptly, and refuse a storm with 503
    #[arg(long, value_name = "BOOL", default_value_t = true, action = ArgAction::Set)]
    pub overload_control: bool,

    /// At the P-CSCF, how long phones' datagrams may wait in a storm, to be taken together for less CPU; 0 is never
    #[arg(long, value_name = "TIME", default_value = "10ms", value_parser = gather_time)]
    pub gather_time: Duration,

    /// At the P-CSCF, wrong passwords a minute from one address or IPv6 /64; the next gets 503. 0 is no limit
    #[arg(long, value_name = "N", default_value_t = 30)]
    pub source_auth_failures: u32,

    /// TCP connections accepted at one address; the next is closed
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = value_parser!(u32).range(1..))]
    pub max_connections: u32,

    /// How long a TCP peer may take to finish a message that it began
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    pub message_timeout: Duration,
}

/// Keeps the released fields `country_code`, `national_prefix` and `international_prefix`, which are in `numbering`.
impl Deref for Settings {
    type Target = NumberingPlan;

    fn deref(&self) -> &NumberingPlan {
        &self.numbering
    }
}

impl DerefMut for Settings {
    fn deref_mut(&mut self) -> &mut NumberingPlan {
        &mut self.numbering
    }
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    let single = |_| text.parse::<IpAddr>().map(IpNet::from);
    text.parse().or_else(single).map_err(|_| "expected an IP address, or a network such as 10.0.0.0/8")
}

fn gather_time(text: &str) -> Result<Duration, String> {
    duration(text).ok().filter(|time| *time <= Duration::from_millis(50)).ok_or("expected a time from 0 to 50ms".into())
}

fn ring_time(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|time| !time.is_zero()).ok_or_else(|| "expected a time above zero".into())
}

/// Parses as `FromStr` does, but an error does not repeat the value, as clap's own would.
pub fn secret<T>() -> Secret<T> {
    Secret(PhantomData)
}

#[derive(Clone)]
pub struct Secret<T>(PhantomData<T>);

impl<T: FromStr<Err: Display> + Clone + Send + Sync + 'static> TypedValueParser for Secret<T> {
    type Value = T;

    fn parse_ref(&self, _: &Command, arg: Option<&Arg>, value: &OsStr) -> Result<T, clap::Error> {
        value.to_string_lossy().parse().map_err(|cause| {
            let flag = arg.and_then(Arg::get_long).unwrap_or_default();
            clap::Error::raw(ErrorKind::ValueValidation, format!("invalid value for --{flag}: {cause}\n"))
        })
    }
}
