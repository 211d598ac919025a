//! What an operator can set in the I-CSCF.

use clap::ArgAction;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "icscf-settings")]
#[command(next_help_heading = "I-CSCF")]
pub struct Settings {
    /// Choose another S-CSCF for any REGISTER whose own has failed, and not only for an unprotected one
    #[arg(long, value_name = "BOOL", default_value_t = true, action = ArgAction::Set)]
    pub restoration: bool,

    /// Hide the topology: stay on the route to the S-CSCFs, and encrypt their names and addresses
    #[arg(long)]
    pub thig: bool,
}
