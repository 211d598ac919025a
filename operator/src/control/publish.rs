//! The loop that keeps the directory's ConfigMap in step with the EndpointSlices, and decides from them which pools
//! have failed. It waits for nothing else.

use std::sync::Arc;
use std::time::Duration;

use ims_runtime::directory::{Directory, config_map};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::DynamicObject;
use kube::runtime::controller::Action;
use kube::runtime::{predicates, watcher};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::apply::Applier;
use super::cache::Cache;
use super::controller::{self, Reconcile, changes};
use super::core::{Core, send_if_changed};
use crate::desired::Kind;
use crate::directory::{self, Listing};
use crate::failure::Failure;
use crate::names::{IN_DIRECTORY, suffix};
use crate::pools::PoolTracker;
use crate::spec::{ImsCore, PoolStatus};

const PASS_LIMIT: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_millis(500);
/// While a grace or recovery period runs.
const TICK: Duration = Duration::from_millis(500);
/// After a failure that only a person can fix.
const RESYNC_AFTER: Duration = Duration::from_secs(5);

/// What the ConfigMap holds, and the generation of the spec that it was made from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Published {
    pub generation: Option<i64>,
    pub listing: Listing,
    pub pools: Vec<PoolStatus>,
}

/// The outcome of the latest pass, once there is one.
pub type LatestDirectory = Option<Result<Published, Failure>>;

/// What this loop shares with `moves`.
#[derive(Default)]
pub struct SharedPools {
    /// `None` until this loop has read the directory of the last leader.
    pub tracker: Mutex<Option<PoolTracker>>,
    pub wake_publisher: watch::Sender<()>,
    pub wake_mover: Notify,
}

struct Publisher {
    core: Core,
    pools: Arc<SharedPools>,
    latest: watch::Sender<LatestDirectory>,
    slices: Cache<EndpointSlice>,
    config_map: Cache<DynamicObject>,
    applier: Applier,
    last: Option<Directory>,
}

pub async fn run(core: &Core, latest: watch::Sender<LatestDirectory>, pools: Arc<SharedPools>) {
    let changed = pools.wake_publisher.clone();
    // Slices inherit the labels of their Service.
    let slices = format!("{IN_DIRECTORY}=true,{}", core.owner.selector());
    let named = watcher::Config::default().fields(&format!("metadata.name={}", core.owner.child(suffix::DIRECTORY)));
    let controller = controller::of(core, predicates::resource_version).reconcile_all_on(changes(&changed.subscribe()));
    let publisher = Publisher {
        core: core.clone(),
        pools,
        latest,
        slices: Cache::start(core.api(), (), watcher::Config::default().labels(&slices), &changed),
        config_map: Cache::start(core.api_of(Kind::ConfigMap), Kind::ConfigMap.resource(), named, &changed),
        applier: Applier::default(),
        last: None,
    };
    controller::run(controller, publisher).await;
}

impl Reconcile for Publisher {
    async fn pass(&mut self, resource: &ImsCore) -> Action {
        let outcome = self.core.clone().pass("directory", PASS_LIMIT, self.publish(resource)).await;
        let action = match &outcome {
            Err(Failure::Transient { .. }) => Action::requeue(RETRY_AFTER),
            Err(_) => Action::requeue(RESYNC_AFTER),
            Ok(_) if self.pools.tracker.lock().as_ref().is_some_and(PoolTracker::is_timing) => Action::requeue(TICK),
            Ok(_) => Action::await_change(),
        };
        send_if_changed(&self.latest, outcome);
        self.pools.wake_mover.notify_one();
        action
    }
}

impl Publisher {
    async fn publish(&mut self, resource: &ImsCore) -> Result<Published, Failure> {
        self.slices.filled().await?;
        self.config_map.filled().await?;
        let owner = &self.core.owner;
        let live = self.config_map.get(&owner.child(suffix::DIRECTORY));
        let last = self.last.get_or_insert_with(|| {
            let ours = live.as_ref().filter(|live| owner.controls(&live.metadata));
            ours.and_then(|live| live.data["data"][config_map::KEY].as_str()?.parse().ok()).unwrap_or_default()
        });
        let slices = self.slices.all();
        let slices: Vec<_> = slices.iter().map(Arc::as_ref).collect();
        let pools = {
            let (mut tracker, now) = (self.pools.tracker.lock(), Instant::now());
            let stored = resource.status.as_ref().map_or(&[][..], |status| &status.pools);
            let tracker = tracker.get_or_insert_with(|| PoolTracker::resume(stored, last, &resource.spec.domain, now));
            tracker.advance(&resource.spec, &directory::readiness(owner, &slices), now);
            tracker.statuses()
        };
        let listing = directory::listing(resource, &slices, &pools, last);
        let desired = directory::config_map(owner, &listing.directory);
        if let (_, Some(_)) = self.applier.apply(&self.core, &desired, live).await? {
            self.core.count_write(Kind::ConfigMap.name());
            tracing::debug!(directory = ?listing.directory, "published");
        }
        last.clone_from(&listing.directory);
        if let Some(tracker) = self.pools.tracker.lock().as_mut() {
            tracker.published(Instant::now());
        }
        Ok(Published { generation: resource.metadata.generation, listing, pools })
    }
}
