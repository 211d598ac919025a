//! Telephone numbers: reading them in a Request-URI, rewriting that for the next hop, and choosing a trunk.

mod plan;
mod trunk;
mod uri;

pub use self::plan::Numbering;
pub use self::trunk::{Trunk, Trunks};
pub use self::uri::{at_home, corrected_target, host_and_port, uri_for_identity, uri_for_trunk};
