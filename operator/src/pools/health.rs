//! The state machine of one pool's health.

use std::time::Duration;

use crate::spec::{Health, Intent, PoolStatus, Restoration};

/// What the next health of every pool depends on.
#[derive(Clone, Copy)]
pub struct HealthInput<'a> {
    pub policy: &'a Restoration,
    /// How long some pool has been able to take users. `None` if none is.
    pub target_available_for: Option<Duration>,
}

/// `age` is the time since the pool's health last changed. `is_ready` is `None` if the pool has no Service.
pub fn next(status: &PoolStatus, age: Duration, is_ready: Option<bool>, input: HealthInput) -> Health {
    use Health::*;
    let HealthInput { policy, target_available_for } = input;
    let PoolStatus { intent, health, emptying, .. } = status;
    let is_empty = emptying.as_ref().is_some_and(|emptying| emptying.done);
    let (grace, recovery) = (seconds(policy.grace_period_seconds), seconds(policy.recovery_period_seconds));
    let restores = policy.enabled != Some(false);
    // A failed pool returns at once if keeping it out would leave users unserved.
    let is_needed = target_available_for.is_none() || status.unfit() > 0 || !restores;
    match (health, is_ready) {
        _ if is_empty && *intent != Intent::Serve => Stopped,
        (Starting | Stopped, Some(false) | None) => Starting,
        (_, None) => *health,
        (Starting | Stopped | Ready | Unready | Down, Some(true)) => Ready,
        (Ready, Some(false)) => Unready,
        (Unready, Some(false)) => match target_available_for {
            // After an outage of all pools they do not return together, so the grace period starts with the first.
            Some(available) if restores && age.min(available) >= grace => Failed,
            None if age >= grace => Down,
            _ => Unready,
        },
        (Down, Some(false)) if target_available_for.is_some() => Unready,
        (Down, Some(false)) => Down,
        (Failed | Returning, Some(false)) => Failed,
        (Failed | Returning, Some(true)) if is_needed => Ready,
        (Returning, Some(true)) if is_empty && age >= recovery => Ready,
        (Failed | Returning, Some(true)) => Returning,
    }
}

pub fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}
