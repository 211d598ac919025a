//! What became of each phone's last REGISTERs, and what that means for an operator.
//!
//! The CSCFs give each [`Entry`] to a [`Recorder`], which stores it in the background. The HSS [`read`]s a subscriber's
//! entries and has them [`explain`]ed. Nothing that serves a phone waits for any of this, or depends on it.

pub mod activity;
mod advice;
mod cause;
mod entry;
mod explain;
mod ladder;
mod pulse;
mod record;
mod recorder;
pub mod wire;

mod schema {
    include!(concat!(env!("OUT_DIR"), "/kube_ims.state.history.v1.rs"));
}

pub use crate::cause::Cause;
pub use crate::entry::{Entry, Role, Step};
pub use crate::explain::{Standing, explain, explain_outage};
pub use crate::pulse::{Pulse, Sighting, read_activity};
pub use crate::record::read;
pub use crate::recorder::{GATHERING, Recorder, outcome_counter};
