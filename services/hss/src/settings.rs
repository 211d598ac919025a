//! What an operator can set in the HSS.

use clap::error::ErrorKind;
use clap::{ArgMatches, Args, Command, FromArgMatches};
use ims_auth::Ind;

/// The settings of the HSS, checked against each other.
#[derive(Debug, Clone)]
pub struct Settings {
    pub(crate) ind: Ind,
}

/// Not 0, which an LTE HSS is most likely to be using for the same card.
const DEFAULT_IND: u16 = 1;

#[derive(Args)]
#[group(id = "hss-settings")]
struct Flags {
    /// The IND in every AKA sequence number; choose one that no other HSS uses for the same cards
    #[arg(long, value_name = "N", default_value_t = DEFAULT_IND)]
    sqn_ind: u16,
    /// The length of IND on the cards, in bits
    #[arg(long, value_name = "BITS", default_value_t = Ind::DEFAULT_BITS)]
    sqn_ind_bits: u8,
}

impl Default for Settings {
    fn default() -> Self {
        Self { ind: Ind::new(Ind::DEFAULT_BITS, DEFAULT_IND).expect("the default IND fits the default length") }
    }
}

impl FromArgMatches for Settings {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let Flags { sqn_ind, sqn_ind_bits } = Flags::from_arg_matches(matches)?;
        let ind = Ind::new(sqn_ind_bits, sqn_ind).map_err(|error| {
            let message = format!("--sqn-ind {sqn_ind} with --sqn-ind-bits {sqn_ind_bits}: {error}\n");
            clap::Error::raw(ErrorKind::ValueValidation, message)
        })?;
        Ok(Self { ind })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

impl Args for Settings {
    fn augment_args(command: Command) -> Command {
        Flags::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Flags::augment_args_for_update(command)
    }
}
