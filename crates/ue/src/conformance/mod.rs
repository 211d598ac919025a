//! The system simulator: it plays the network to a phone under test, and judges how the phone authenticates
//! (TS 24.229 §5.1.1.5).
//!
//! A [`Simulator`] does the I/O and keeps a transcript. The judge reads the transcript alone, and takes no expectation
//! from the phone of this crate, so that a mistake made there is not repeated here.

mod check;
mod config;
mod judge;
mod messages;
mod ports;
mod report;
mod simulator;
mod transcript;
mod xml;

pub use check::{Case, Check, UnknownCase};
pub use config::Config;
pub use ports::StartError;
pub use report::{Fault, Finding, Report, Verdict};
pub use simulator::Simulator;
