//! What an operator can set in the HSS.

use axum::http::Uri;
use clap::error::ErrorKind;
use clap::{ArgMatches, Args, Command, FromArgMatches};
use ims_auth::Ind;

/// The settings of the HSS, checked against each other.
#[derive(Debug, Clone)]
pub struct Settings {
    pub(crate) ind: Ind,
    /// For the admin API that is served beside the HSS.
    pub trace_url: Option<String>,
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
    /// Where a browser finds Jaeger, such as http://localhost:16686, so that `ims why` can link to traces
    #[arg(long, value_name = "URL", value_parser = web_address)]
    trace_url: Option<String>,
}

fn web_address(text: &str) -> Result<String, &'static str> {
    let is_web = |uri: Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.host().is_some();
    if text.parse().is_ok_and(is_web) { Ok(text.into()) } else { Err("expected an http:// or https:// URL") }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            ind: Ind::new(Ind::DEFAULT_BITS, DEFAULT_IND).expect("the default IND fits the default length"),
            trace_url: None,
        }
    }
}

impl FromArgMatches for Settings {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let Flags { sqn_ind, sqn_ind_bits, trace_url } = Flags::from_arg_matches(matches)?;
        let ind = Ind::new(sqn_ind_bits, sqn_ind).map_err(|error| {
            let message = format!("--sqn-ind {sqn_ind} with --sqn-ind-bits {sqn_ind_bits}: {error}\n");
            clap::Error::raw(ErrorKind::ValueValidation, message)
        })?;
        Ok(Self { ind, trace_url })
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
