//! What conditions and Events say of the pools.

use crate::spec::{Health, Intent, PoolStatus};

/// A condition, without its times.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolCondition {
    pub type_: &'static str,
    pub holds: bool,
    pub reason: &'static str,
    pub message: String,
}

/// An Event about one pool.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolEvent {
    pub pool: String,
    pub is_warning: bool,
    pub reason: &'static str,
    pub message: String,
}

pub fn conditions(pools: &[PoolStatus]) -> [PoolCondition; 2] {
    let condition = |type_, [if_so, if_not]: [&'static str; 2], parts: Vec<String>| {
        let holds = !parts.is_empty();
        PoolCondition { type_, holds, reason: if holds { if_so } else { if_not }, message: parts.join("; ") }
    };
    let emptying = if pools.iter().any(|pool| error(pool).is_some()) { "HssUnavailable" } else { "MovingUsers" };
    [
        condition("Emptying", [emptying, "NobodyToMove"], pools.iter().filter_map(progress).collect()),
        condition("NoFitPool", ["UsersCannotMove", "NobodyLeftBehind"], pools.iter().filter_map(no_fit_pool).collect()),
    ]
}

fn error(pool: &PoolStatus) -> Option<&str> {
    pool.emptying.as_ref()?.error.as_deref()
}

fn moved(pool: &PoolStatus) -> u32 {
    pool.emptying.as_ref().map_or(0, |emptying| emptying.moved)
}

fn progress(pool: &PoolStatus) -> Option<String> {
    let error = error(pool).map(|error| format!(", and {error}")).unwrap_or_default();
    pool.is_emptying().then(|| format!("{} users have left the pool {}{error}", moved(pool), pool.name))
}

fn no_fit_pool(pool: &PoolStatus) -> Option<String> {
    let PoolStatus { name, health, .. } = pool;
    match pool.unfit() {
        0 if *health == Health::Down => {
            Some(format!("the pool {name} has no ready replica, and no other pool can take its users"))
        }
        0 => None,
        unfit => Some(format!(
            "{unfit} users stay at the pool {name}: they need a ready pool with their capabilities and a weight above 0"
        )),
    }
}

/// What has happened between two states of the pools.
pub fn events(before: &[PoolStatus], after: &[PoolStatus]) -> Vec<PoolEvent> {
    let (mut events, unknown) = (Vec::new(), PoolStatus::default());
    for pool in after {
        let (name, was) = (&pool.name, before.iter().find(|was| was.name == pool.name).unwrap_or(&unknown));
        let mut push = |is_warning, reason, message| {
            events.push(PoolEvent { pool: name.clone(), is_warning, reason, message });
        };
        let is_done = |pool: &PoolStatus| pool.emptying.is_some() && !pool.is_emptying();
        if pool.health.is_failed() && !was.health.is_failed() {
            push(true, "PoolFailed", format!("the pool {name} has no ready replica; its users move to other pools"));
        }
        if pool.intent != Intent::Serve && was.intent == Intent::Serve {
            push(false, "PoolDraining", format!("the pool {name} takes no new users, and stops once it is empty"));
        }
        if let (None, Some(error)) = (error(was), error(pool)) {
            push(true, "HssUnavailable", format!("the users of the pool {name} are not moving: {error}"));
        }
        if let (None, Some(message)) = (no_fit_pool(was), no_fit_pool(pool)) {
            push(true, "NoFitPool", message);
        }
        if is_done(pool) && !is_done(was) {
            push(false, "PoolEmptied", format!("the pool {name} is empty; {} users were moved", moved(pool)));
        }
        if was.health.is_failed() && pool.health == Health::Ready {
            push(false, "PoolRestored", format!("the pool {name} serves again"));
        }
    }
    events
}
