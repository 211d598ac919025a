//! Which S-CSCF pools have failed or are leaving, and whose users are moved next. Time is an argument.
//!
//! The facts are in the status and the directory, where the next leader finds them. The clocks are not: they start
//! again with each leader, which only delays a decision.

pub mod account;
mod sweep;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ims_runtime::directory::Directory;
use tokio::time::Instant;

pub use self::sweep::{Batch, Moved, Setback};
use self::sweep::{Sweep, Taker};
use crate::spec::{Emptying, Health, ImsCoreSpec, Intent, Pool, PoolStatus, Restoration};

/// Whether a pool has a ready pod, by its name. A pool without a Service is absent, since nothing is known of it.
pub type Readiness = BTreeMap<String, bool>;

pub struct Ledger {
    pools: BTreeMap<String, Entry>,
    /// The pools that can take users, or `None` before the first look.
    takers: Option<Vec<Taker>>,
    /// Since when there has been one without a break.
    takers_since: Option<Instant>,
    /// No batch starts before this, which bounds the rate.
    next_batch: Instant,
}

struct Entry {
    status: PoolStatus,
    /// When its health last changed.
    since: Instant,
    sweep: Sweep,
}

/// What a pool's next health depends on.
#[derive(Clone, Copy)]
struct Circumstances<'a> {
    policy: &'a Restoration,
    /// How long another pool has been able to take users.
    relieved_for: Option<Duration>,
    now: Instant,
}

impl Ledger {
    /// Goes on where the last leader stopped. The directory is written before the status, so it wins over it.
    pub fn resume(stored: &[PoolStatus], directory: &Directory, domain: &str, now: Instant) -> Self {
        let resumed = |stored: &PoolStatus| {
            let mut status = stored.clone();
            if let Some(listed) = directory.pool(&Pool::named(&status.name).scscf_name(domain)) {
                if listed.failed != status.health.is_failed() && status.health != Health::Stopped {
                    status.health = if listed.failed { Health::Failed } else { Health::Ready };
                }
                if !listed.failed && listed.weight > 0 {
                    status.emptying = None;
                }
            }
            (status.name.clone(), Entry::new(status, now))
        };
        Self { pools: stored.iter().map(resumed).collect(), takers: None, takers_since: None, next_batch: now }
    }

    pub fn statuses(&self) -> Vec<PoolStatus> {
        self.pools.values().map(|entry| entry.status.clone()).collect()
    }

    /// Whether time alone may change something.
    pub fn is_timing(&self) -> bool {
        self.pools.values().any(|entry| matches!(entry.status.health, Health::Unready | Health::Returning))
    }

    pub fn advance(&mut self, spec: &ImsCoreSpec, readiness: &Readiness, now: Instant) {
        let wanted = |name: &str| spec.scscf.pools.iter().find(|pool| pool.name == name);
        let present: BTreeSet<_> = spec.scscf.pools.iter().map(|pool| &pool.name).chain(readiness.keys()).collect();
        self.pools.retain(|name, entry| present.contains(name) || !entry.status.is_gone());
        for name in present {
            let status = PoolStatus { name: name.clone(), ..PoolStatus::default() };
            self.pools.entry(name.clone()).or_insert_with(|| Entry::new(status, now));
        }
        for (name, entry) in &mut self.pools {
            entry.status.intent = match wanted(name) {
                Some(pool) if pool.drain == Some(true) => Intent::Drain,
                Some(_) => Intent::Serve,
                None => Intent::Remove,
            };
        }

        let has_taker = !self.takers_among(spec, readiness).is_empty();
        self.takers_since = has_taker.then(|| self.takers_since.unwrap_or(now));
        let relieved_for = self.takers_since.map(|since| now.duration_since(since));
        let circumstances = Circumstances { policy: &spec.restoration, relieved_for, now };
        for (name, entry) in &mut self.pools {
            entry.advance(readiness.get(name).copied(), circumstances);
        }

        let takers = self.takers_among(spec, readiness);
        if self.takers.as_ref().is_some_and(|earlier| *earlier != takers) {
            self.pools.values_mut().filter(|entry| entry.status.unfit() > 0).for_each(Entry::restart_pass);
        }
        self.takers = Some(takers);
    }

    fn takers_among(&self, spec: &ImsCoreSpec, readiness: &Readiness) -> Vec<Taker> {
        let can_take = |pool: &&Pool| {
            let health = self.pools.get(&pool.name).map(|entry| entry.status.health).unwrap_or_default();
            let is_ready = readiness.get(&pool.name).copied().unwrap_or(health == Health::Ready);
            pool.takes_users() && is_ready && !health.is_failed()
        };
        spec.scscf.pools.iter().filter(can_take).map(|pool| Taker::of(pool, &spec.domain)).collect()
    }
}

impl Entry {
    fn new(status: PoolStatus, now: Instant) -> Self {
        Self { status, since: now, sweep: Sweep::default() }
    }

    fn advance(&mut self, is_ready: Option<bool>, circumstances: Circumstances) {
        let health = self.next_health(is_ready, circumstances);
        if health != self.status.health {
            (self.status.health, self.since) = (health, circumstances.now);
        }
        let must_be_empty = health.is_failed() || self.status.intent != Intent::Serve;
        if must_be_empty != self.status.emptying.is_some() {
            self.status.emptying = must_be_empty.then(Emptying::default);
            self.restart_pass();
        }
    }

    fn next_health(&self, is_ready: Option<bool>, circumstances: Circumstances) -> Health {
        use Health::*;
        let Circumstances { policy, relieved_for, now } = circumstances;
        let PoolStatus { intent, health, emptying, .. } = &self.status;
        let is_empty = emptying.as_ref().is_some_and(|emptying| emptying.done);
        let age = now.duration_since(self.since);
        let (grace, recovery) = (seconds(policy.grace_period_seconds), seconds(policy.recovery_period_seconds));
        let restores = policy.enabled != Some(false);
        // Keeping it out would leave users unserved.
        let is_needed = relieved_for.is_none() || self.status.unfit() > 0 || !restores;
        match (health, is_ready) {
            _ if is_empty && *intent != Intent::Serve => Stopped,
            (Starting | Stopped, Some(false) | None) => Starting,
            (_, None) => *health,
            (Starting | Stopped | Ready | Unready | Down, Some(true)) => Ready,
            (Ready, Some(false)) => Unready,
            (Unready, Some(false)) => match relieved_for {
                // An outage may take all pools, and they do not come back in the same instant.
                Some(relieved_for) if restores && age.min(relieved_for) >= grace => Failed,
                None if age >= grace => Down,
                _ => Unready,
            },
            (Down, Some(false)) if relieved_for.is_some() => Unready,
            (Down, Some(false)) => Down,
            (Failed | Returning, Some(false)) => Failed,
            (Failed | Returning, Some(true)) if is_needed => Ready,
            (Returning, Some(true)) if is_empty && age >= recovery => Ready,
            (Failed | Returning, Some(true)) => Returning,
        }
    }
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

/// The spec as it is carried out: a drained pool has no pods once it is empty.
pub fn in_effect(spec: &ImsCoreSpec, pools: &[PoolStatus]) -> ImsCoreSpec {
    let mut spec = spec.clone();
    for pool in spec.scscf.pools.iter_mut().filter(|pool| pool.drain == Some(true)) {
        if pools.iter().any(|status| status.name == pool.name && status.health == Health::Stopped) {
            pool.workload.replicas = Some(0);
        }
    }
    spec
}

/// Whether the objects of a pool must stay though the spec lacks it. `pools` is `None` if it is not yet known what
/// this spec means for them.
pub fn is_held(name: &str, spec: &ImsCoreSpec, pools: Option<&[PoolStatus]>) -> bool {
    spec.scscf.pools.iter().all(|pool| pool.name != name)
        && pools.is_none_or(|pools| pools.iter().any(|pool| pool.name == name && !pool.is_gone()))
}
