//! What an operator can set in the P-CSCF.

use std::ops::Deref;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};
use ims_runtime::settings::duration;
use ims_sip::{Scheme, Uri};

use crate::access::{AccessLine, IpsecSettings};

#[derive(Clone, Debug, clap::Args)]
#[group(id = "pcscf-settings")]
#[command(next_help_heading = "P-CSCF")]
pub struct Settings {
    /// The name of this network in P-Visited-Network-ID and orig-ioi [default: the domain]
    #[arg(long, value_name = "NAME")]
    pub visited_network_id: Option<String>,

    /// What becomes of a phone behind NAT that does not use outbound
    #[arg(long, value_name = "POLICY", default_value = "bind")]
    pub nat_without_outbound: NatPolicy,

    /// How often a UDP phone behind NAT that does not use outbound is sent an OPTIONS, to keep the NAT open; 0 is never
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = keep_alive)]
    pub nat_keep_alive: Duration,

    /// How often a phone that uses outbound over UDP is asked to send a keep-alive
    #[arg(long, value_name = "TIME", default_value = "25s", value_parser = flow_timer)]
    pub flow_timer: Duration,

    /// The same over TCP
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = flow_timer)]
    pub tcp_flow_timer: Duration,

    /// The fixed line that an address or network is on, for NASS-IMS bundled authentication; KIND is dsl, eth or fiber
    #[arg(long, value_name = "NETWORK=KIND:LINE", value_delimiter = ',')]
    pub access_line: Vec<AccessLine>,

    /// Subscribe to each registration, to learn when the network ends or changes it
    #[arg(long, value_name = "BOOL", default_value_t = true, action = ArgAction::Set)]
    pub watch_registrations: bool,

    /// Where emergency requests go, such as an E-CSCF or a gateway [default: they get 380]
    #[arg(long, value_name = "URI", value_parser = route)]
    pub emergency_route: Option<String>,

    /// The numbers that mean urn:service:sos
    #[arg(long, value_name = "NUMBER", value_delimiter = ',', default_value = "112,911", value_parser = number)]
    pub emergency_numbers: Vec<String>,

    /// Route the emergency calls of phones that are not registered, and accept roamers' emergency registrations
    #[arg(long)]
    pub emergency_unregistered: bool,

    /// The Request-URI that the emergency route gets
    #[arg(long, value_name = "FORM", default_value = "urn")]
    pub emergency_request_uri: EmergencyUri,

    #[command(flatten)]
    pub ipsec: IpsecSettings,
}

impl Settings {
    /// Whether phones may make emergency calls without a registration.
    pub(crate) fn serves_unregistered(&self) -> bool {
        self.emergency_unregistered && self.emergency_route.is_some()
    }
}

/// The settings as `ims` reads them, where `--watch-registrations` has the third value `implied`, its default.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub settings: Settings,
    /// With [`Settings::watch_registrations`], the Path asks for the reg event, and a SUBSCRIBE is sent only if the
    /// S-CSCF does not grant that.
    pub implies_subscription: bool,
}

const WATCH_REGISTRATIONS: &str = "watch_registrations";
const IMPLIED: &str = "implied";

impl From<Settings> for Config {
    fn from(settings: Settings) -> Self {
        Self { settings, implies_subscription: false }
    }
}

impl Deref for Config {
    type Target = Settings;

    fn deref(&self) -> &Settings {
        &self.settings
    }
}

impl Args for Config {
    fn augment_args(command: Command) -> Command {
        Settings::augment_args(command).mut_args(with_implied)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Settings::augment_args_for_update(command).mut_args(with_implied)
    }
}

impl FromArgMatches for Config {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self { settings: Settings::from_arg_matches(matches)?, implies_subscription: says_implied(matches) })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.implies_subscription = says_implied(matches);
        self.settings.update_from_arg_matches(matches)
    }
}

fn with_implied(arg: Arg) -> Arg {
    if arg.get_id() != WATCH_REGISTRATIONS {
        return arg;
    }
    let help = "How to learn that the network has ended or changed a registration: by its Path where the S-CSCF grants \
                that and else by a SUBSCRIBE, always by a SUBSCRIBE, or not at all";
    let values = PossibleValuesParser::new([IMPLIED, "true", "false"]).map(|value| value != "false");
    arg.value_name("HOW").help(help).value_parser(values).default_value(IMPLIED)
}

fn says_implied(matches: &ArgMatches) -> bool {
    matches.get_raw(WATCH_REGISTRATIONS).is_some_and(|mut values| values.any(|value| value == IMPLIED))
}

/// TS 33.203 §N.2.1.1 advises refusing a phone behind NAT that does not use outbound, but few softphones use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum NatPolicy {
    /// Know it by its address and port, as if it used outbound
    Bind,
    /// Answer 421
    Refuse,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum EmergencyUri {
    /// urn:service:sos, or the service below it that the phone asked for
    Urn,
    /// The dialled number at the route's host, or for a URN the first of --emergency-numbers
    Number,
}

/// A connection that is silent for an hour is closed, so keep-alives must come well within that.
fn flow_timer(text: &str) -> Result<Duration, String> {
    let time = duration(text)?;
    if (1..=1800).contains(&time.as_secs()) { Ok(time) } else { Err("expected a time from 1s to 30m".into()) }
}

fn keep_alive(text: &str) -> Result<Duration, String> {
    let time = duration(text)?;
    if time.is_zero() { Ok(time) } else { flow_timer(text).map_err(|_| "expected 0, or a time from 1s to 30m".into()) }
}

/// Parses a URI for use in Route, and adds `lr` if it is missing.
fn route(text: &str) -> Result<String, &'static str> {
    let uri = Uri::parse(text).ok().filter(|uri| uri.scheme() == Scheme::Sip && !text.contains('?'));
    let uri = uri.ok_or("expected a SIP URI, such as sip:ecscf.example.net")?;
    if uri.param("transport").is_some_and(|it| !it.eq_ignore_ascii_case("udp") && !it.eq_ignore_ascii_case("tcp")) {
        return Err("the transport must be udp or tcp");
    }
    Ok(if uri.param("lr").is_some() { text.into() } else { format!("{text};lr") })
}

fn number(text: &str) -> Result<String, &'static str> {
    let digits = text.strip_prefix('+').unwrap_or(text);
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit() || b"*#".contains(&byte));
    if is_number { Ok(text.into()) } else { Err("expected a number as it is dialled, such as 112") }
}
