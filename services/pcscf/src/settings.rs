//! What an operator can set in the P-CSCF.

#[derive(Clone, Debug, clap::Args)]
#[group(id = "pcscf-settings")]
#[command(next_help_heading = "P-CSCF")]
pub struct Settings {
    /// The name of this network in P-Visited-Network-ID and orig-ioi [default: the domain]
    #[arg(long, value_name = "NAME")]
    pub visited_network_id: Option<String>,
}
