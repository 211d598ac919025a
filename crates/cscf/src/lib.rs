//! What the three CSCFs share: serving SIP, screening, failover between replicas, numbering and overload control.

mod cscf;
mod deprecated;
mod failover;
mod far_end;
pub mod header;
mod location;
mod numbering;
mod overload;
pub mod restoration_query;
#[cfg(test)]
mod rig;
mod routing;
mod screening;
mod serving;
mod settings;
mod token;

pub use async_trait::async_trait;
pub use ims_identity::numbering::Number;

pub use crate::cscf::Cscf;
pub use crate::deprecated::*;
pub use crate::failover::{Hop, Hops, Replicas, Siblings, Timeouts, Unanswered, probe_siblings, start_heartbeat};
pub use crate::far_end::FarEnd;
pub use crate::location::Location;
pub use crate::numbering::{Numbering, Trunk, Trunks, at_home, corrected_target, host_and_port};
pub use crate::numbering::{uri_for_identity, uri_for_trunk};
pub use crate::overload::{AdmissionControl, Permit, Priority, RateLimiter, SourcePrefix};
pub use crate::routing::{
    DEVICE, DIALOG, ORIGINATING, POOL, RETARGETED, TOKENIZED_BY, UNLOCATED, is_hidden, is_originating, is_probe,
    pool_at, pool_of, restore_vias, starts_dialog,
};
pub use crate::screening::{
    BadRegister, OutcomeHeader, Protection, Registrant, Side, is_emergency, is_emergency_contact,
};
pub use crate::serving::{Answer, Editor, Handler, Listener, Relay, RelayEvent, other_method};
pub use crate::settings::{Settings, secret};
pub use crate::token::TokenKey;

/// The XML namespace of our extensions to RFC 3680, which pass from the S-CSCF to the P-CSCF.
pub const REGINFO_EXTENSIONS: &str = "urn:kube-ims:reginfo";
