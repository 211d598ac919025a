//! What an operator can set in the I-CSCF.

#[derive(Clone, Debug, clap::Args)]
#[group(id = "icscf-settings")]
#[command(next_help_heading = "I-CSCF")]
pub struct Settings {
    /// Hide the topology: stay on the route to the S-CSCFs, and encrypt their names and addresses
    #[arg(long)]
    pub thig: bool,
}
