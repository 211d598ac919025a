//! Initial filter criteria (TS 29.228 Annex B): which requests go to which application server.
//!
//! The criteria themselves are Cx messages. This crate reads them from YAML and XML, checks them, and matches them.

mod check;
mod invalid;
mod matching;
mod pattern;
mod written;
mod xml;

pub use check::check;
pub use invalid::Invalid;
pub use matching::{CalledNumber, Situation, matches, matches_call};
pub use written::Written;
pub use xml::from_xml;
