//! Sending to the replicas of another role: their health, and failover from one to the next.
//!
//! [`peer_health`] probes replicas, and [`targets`] sends a request to one after another. Two policies decide when to
//! move on. [`replicas`] hedges, for a request that may be handled twice. [`branch`] never sends to two live replicas.

mod branch;
mod heartbeat;
mod hops;
mod peer_health;
mod readiness;
mod replicas;
mod targets;
#[cfg(test)]
mod tests;

pub use self::heartbeat::start_heartbeat;
pub use self::hops::{Hop, Hops};
pub(crate) use self::readiness::refuse_probe;
pub use self::readiness::{Siblings, probe_siblings};
pub use self::replicas::{Replicas, Timeouts, Unanswered};
