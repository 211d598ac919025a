//! iFC, the initial filter criteria (TS 29.228 Annex B): which requests go to which application server.
//!
//! The criteria themselves are Cx messages. This crate reads them from YAML and XML, checks them, and matches them.

mod check;
mod deprecated;
mod error;
mod matching;
mod pattern;
mod spec;
mod xml;

pub use check::check;
pub use deprecated::*;
pub use error::IfcError;
pub use matching::{CalledNumber, TriggerContext, matches, matches_call};
pub use spec::IfcSpec;
pub use xml::from_xml;
