//! What an operator can set in the P-CSCF.

use std::time::Duration;

use clap::ArgAction;
use ims_runtime::settings::duration;

use crate::IpsecSettings;
use crate::lines::AccessLine;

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

    #[command(flatten)]
    pub ipsec: IpsecSettings,
}

/// TS 33.203 §N.2.1.1 advises refusing such a phone, but few softphones use outbound.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum NatPolicy {
    /// Know it by its address and port, as if it used outbound
    Bind,
    /// Answer 421
    Refuse,
}

/// A connection that is silent for an hour is closed, so keep-alives must come well within that.
fn flow_timer(text: &str) -> Result<Duration, String> {
    let time = duration(text)?;
    if (1..=1800).contains(&time.as_secs()) { Ok(time) } else { Err("expected a time from 1s to 30m".into()) }
}
