//! What became of each phone's last REGISTERs, and what that means for an operator.
//!
//! The CSCFs give each [`HistoryEntry`] to a [`Recorder`], which stores it in the background. The admin API [`read`]s a
//! subscriber's entries and has them [`explain`]ed. Nothing that serves a phone waits for any of this, or depends on
//! it.

pub mod activity;
mod advice;
mod cause;
mod deprecated;
mod diagnosis;
mod entry;
mod heartbeat;
mod ladder;
mod record;
mod recorder;
mod schema;
pub mod wire;

#[expect(deprecated, reason = "these are the names of earlier releases")]
pub use crate::deprecated::{Entry, GATHERING, Pulse, Sighting, Standing, Step};
pub use crate::diagnosis::{SubscriberState, explain, explain_outage};
pub use crate::heartbeat::{Heartbeat, read_activity};
pub use crate::record::read;
pub use crate::recorder::{Recorder, WRITE_DELAY, outcome_counter};
pub use crate::schema::{AuthStep, Cause, HistoryEntry, ReplicaStatus, Role};
