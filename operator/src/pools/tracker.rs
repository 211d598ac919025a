//! The state of all pools of a core.
//!
//! It is stored in the status and the directory, where the next leader finds it. The timers are not stored: they
//! restart with each leader, which only delays a decision.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ims_runtime::directory::Directory;
use tokio::time::Instant;

use super::emptying::{MoveError, MoveRequest, MoveResponse, Pass, TargetPool};
use super::health::{self, HealthInput};
use crate::spec::{Emptying, Health, ImsCoreSpec, Intent, Pool, PoolStatus};

/// The most subscribers that the HSS looks at in one request.
const LARGEST_BATCH: u32 = 1000;
/// Limits the load on the HSS when batches find nobody to move.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
/// Time for the CSCFs to read the new directory, so that none assigns the pool a user whom the cursor has passed.
const DIRECTORY_PROPAGATION: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// Whether a pool has a ready pod, by its name. A pool without a Service is absent, since nothing is known of it.
pub type Readiness = BTreeMap<String, bool>;

pub struct PoolTracker {
    pools: BTreeMap<String, TrackedPool>,
    /// The pools that can take users, or `None` before the first `advance`.
    targets: Option<Vec<TargetPool>>,
    /// Since when there has continuously been such a pool.
    targets_since: Option<Instant>,
    /// No batch starts before this, which bounds the rate.
    next_batch: Instant,
}

struct TrackedPool {
    status: PoolStatus,
    /// When its health last changed.
    since: Instant,
    pass: Pass,
}

/// One request to the HSS, with what is needed to record its result.
#[derive(Clone, Debug)]
pub struct Batch {
    pub request: MoveRequest,
    pool: String,
    restarts: u64,
    rate: u32,
}

impl PoolTracker {
    /// Continues from the last leader's state. The directory is written first, so it overrules the status.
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
            (status.name.clone(), TrackedPool::new(status, now))
        };
        Self { pools: stored.iter().map(resumed).collect(), targets: None, targets_since: None, next_batch: now }
    }

    pub fn statuses(&self) -> Vec<PoolStatus> {
        self.pools.values().map(|tracked| tracked.status.clone()).collect()
    }

    /// Whether a grace or recovery period is running.
    pub fn is_timing(&self) -> bool {
        self.pools.values().any(|tracked| matches!(tracked.status.health, Health::Unready | Health::Returning))
    }

    pub fn advance(&mut self, spec: &ImsCoreSpec, readiness: &Readiness, now: Instant) {
        let wanted = |name: &str| spec.scscf.pools.iter().find(|pool| pool.name == name);
        let present: BTreeSet<_> = spec.scscf.pools.iter().map(|pool| &pool.name).chain(readiness.keys()).collect();
        self.pools.retain(|name, tracked| present.contains(name) || !tracked.status.is_gone());
        for name in present {
            let status = PoolStatus { name: name.clone(), ..PoolStatus::default() };
            self.pools.entry(name.clone()).or_insert_with(|| TrackedPool::new(status, now));
        }
        for (name, tracked) in &mut self.pools {
            tracked.status.intent = match wanted(name) {
                Some(pool) if pool.drain == Some(true) => Intent::Drain,
                Some(_) => Intent::Serve,
                None => Intent::Remove,
            };
        }

        let has_target = !self.targets_among(spec, readiness).is_empty();
        self.targets_since = has_target.then(|| self.targets_since.unwrap_or(now));
        let target_available_for = self.targets_since.map(|since| now.duration_since(since));
        let input = HealthInput { policy: &spec.restoration, target_available_for };
        for (name, tracked) in &mut self.pools {
            tracked.advance(readiness.get(name).copied(), input, now);
        }

        let targets = self.targets_among(spec, readiness);
        if self.targets.as_ref().is_some_and(|earlier| *earlier != targets) {
            self.pools.values_mut().filter(|tracked| tracked.status.unfit() > 0).for_each(TrackedPool::restart_pass);
        }
        self.targets = Some(targets);
    }

    /// To be called once the directory reflects this state. Waiting passes may then start.
    pub fn published(&mut self, now: Instant) {
        for tracked in self.pools.values_mut() {
            tracked.pass.due.get_or_insert(now + DIRECTORY_PROPAGATION);
        }
    }

    /// The next request to the HSS, and when it may be sent. Pools take turns.
    pub fn next_batch(&self, spec: &ImsCoreSpec) -> Option<(Instant, Batch)> {
        let emptying = self.pools.values().filter(|tracked| tracked.status.is_emptying());
        let (due, tracked) =
            emptying.filter_map(|tracked| Some((tracked.pass.due?, tracked))).min_by_key(|(due, _)| *due)?;
        let rate = spec.restoration.moves_per_second.max(1);
        let request = MoveRequest {
            from: Pool::named(&tracked.status.name).scscf_name(&spec.domain),
            to: self.targets.clone()?,
            cursor: tracked.status.emptying.as_ref()?.cursor.clone(),
            limit: rate.min(LARGEST_BATCH),
        };
        let batch = Batch { request, pool: tracked.status.name.clone(), restarts: tracked.pass.restarts, rate };
        Some((due.max(self.next_batch), batch))
    }

    pub fn record(&mut self, batch: &Batch, outcome: Result<MoveResponse, MoveError>, now: Instant) {
        // A request that failed may have moved a whole batch, which is at most a second's worth.
        let pause =
            outcome.as_ref().map_or(RETRY_AFTER, |answer| Duration::from_secs(answer.moved.into()) / batch.rate);
        self.next_batch = now + pause.max(SHORTEST_PAUSE);
        let are_targets_current = self.targets.as_ref() == Some(&batch.request.to);
        let Some(TrackedPool { status, pass, .. }) = self.pools.get_mut(&batch.pool) else { return };
        let Some(emptying) = &mut status.emptying else { return };
        emptying.moved = emptying.moved.saturating_add(outcome.as_ref().map_or(0, |answer| answer.moved));
        if pass.restarts == batch.restarts {
            pass.record(emptying, outcome, are_targets_current, now);
        }
    }

    fn targets_among(&self, spec: &ImsCoreSpec, readiness: &Readiness) -> Vec<TargetPool> {
        let can_take = |pool: &&Pool| {
            let health = self.pools.get(&pool.name).map(|tracked| tracked.status.health).unwrap_or_default();
            let is_ready = readiness.get(&pool.name).copied().unwrap_or(health == Health::Ready);
            pool.takes_users() && is_ready && !health.is_failed()
        };
        spec.scscf.pools.iter().filter(can_take).map(|pool| TargetPool::of(pool, &spec.domain)).collect()
    }
}

impl TrackedPool {
    fn new(status: PoolStatus, now: Instant) -> Self {
        Self { status, since: now, pass: Pass::default() }
    }

    fn restart_pass(&mut self) {
        self.pass.restart(&mut self.status.emptying);
    }

    fn advance(&mut self, is_ready: Option<bool>, input: HealthInput, now: Instant) {
        let health = health::next(&self.status, now.duration_since(self.since), is_ready, input);
        if health != self.status.health {
            (self.status.health, self.since) = (health, now);
        }
        let must_be_empty = health.is_failed() || self.status.intent != Intent::Serve;
        if must_be_empty != self.status.emptying.is_some() {
            self.status.emptying = must_be_empty.then(Emptying::default);
            self.restart_pass();
        }
    }
}

/// The spec with 0 replicas for each drained pool that is empty.
pub fn effective_spec(spec: &ImsCoreSpec, pools: &[PoolStatus]) -> ImsCoreSpec {
    let mut spec = spec.clone();
    for pool in spec.scscf.pools.iter_mut().filter(|pool| pool.drain == Some(true)) {
        if pools.iter().any(|status| status.name == pool.name && status.health == Health::Stopped) {
            pool.workload.replicas = Some(0);
        }
    }
    spec
}

/// Whether a pool that was removed from the spec keeps its objects, because it may still have users. `pools` is `None`
/// until the tracker has seen this spec.
pub fn is_retained(name: &str, spec: &ImsCoreSpec, pools: Option<&[PoolStatus]>) -> bool {
    spec.scscf.pools.iter().all(|pool| pool.name != name)
        && pools.is_none_or(|pools| pools.iter().any(|pool| pool.name == name && !pool.is_gone()))
}
