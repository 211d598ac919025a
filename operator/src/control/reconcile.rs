//! The loop that brings a core's objects to its spec, and reports on them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::api::{DynamicObject, ListParams, Patch, PatchParams};
use kube::runtime::controller::Action;
use kube::runtime::events::EventType;
use kube::runtime::{predicates, watcher};
use kube::{Resource, ResourceExt};
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::sync::watch;
use tokio::time::sleep;

use super::apply::Applier;
use super::cache::Cache;
use super::controller::{self, Reconcile, changes};
use super::core::Core;
use super::publish::{LatestDirectory, Published};
use super::{secrets, volumes};
use crate::desired::{ClusterState, Kind, Object, desired_objects};
use crate::failure::Failure;
use crate::json::without_nulls;
use crate::names::{Labels, OPERATOR, POOL, RedisInstance, Role, suffix};
use crate::pools;
use crate::report::{self, Observed, Phase, Rollout, Verdict};
use crate::spec::{Counts, ImsCore, ImsCoreStatus, Pool, PoolStatus};

const PASS_LIMIT: Duration = Duration::from_secs(60);
const STATUS_LIMIT: Duration = Duration::from_secs(10);
/// Passes also run on a timer: Secrets, volumes, pods and foreign objects are not watched, and certificates fall due.
const RESYNC_AFTER: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// Lets a burst of changes become one pass, and bounds the rate of a fight with another writer. The
/// `Controller`'s debounce would not do: each trigger restarts it, so no pass would run while a pool is being emptied.
const PAUSE: Duration = Duration::from_millis(250);

type Live = BTreeMap<(Kind, String), Arc<DynamicObject>>;

struct Reconciler {
    core: Core,
    directory: watch::Receiver<LatestDirectory>,
    counts: watch::Receiver<Option<Counts>>,
    outages: watch::Receiver<Option<Vec<String>>>,
    caches: BTreeMap<Kind, Cache<DynamicObject>>,
    applier: Applier,
    /// The status as last written, which the watch of the core may not show yet.
    status: ImsCoreStatus,
}

pub async fn run(
    core: &Core,
    directory: watch::Receiver<LatestDirectory>,
    counts: watch::Receiver<Option<Counts>>,
    outages: watch::Receiver<Option<Vec<String>>>,
) {
    let (changed, objects) = watch::channel(());
    let controller = controller::of(core, predicates::generation)
        .reconcile_all_on(changes(&objects))
        .reconcile_all_on(changes(&directory))
        .reconcile_all_on(changes(&counts))
        .reconcile_all_on(changes(&outages));
    let cache = |&kind: &Kind| {
        // Other people's autoscalers count too.
        let all = watcher::Config::default();
        let selection = if kind == Kind::HorizontalPodAutoscaler { all } else { all.labels(&core.owner.selector()) };
        (kind, Cache::start(core.api_of(kind), kind.resource(), selection, &changed))
    };
    let (caches, status) = (Kind::ALL.iter().map(cache).collect(), core.resource().status.clone().unwrap_or_default());
    let (core, applier) = (core.clone(), Applier::default());
    controller::run(controller, Reconciler { core, directory, counts, outages, caches, applier, status }).await;
}

impl Reconcile for Reconciler {
    async fn pass(&mut self, resource: &ImsCore) -> Action {
        let core = self.core.clone();
        let known = self.directory.borrow().clone().and_then(Result::ok);
        let known = known.filter(|known| known.generation == resource.metadata.generation).map(|known| known.pools);
        let mut outcome = core.pass("reconcile", PASS_LIMIT, self.reconcile(resource, known.as_deref())).await;
        // Waited for, so that a new leader does not call a ready core unready.
        let latest = self.directory.wait_for(Option::is_some).await.ok().and_then(|latest| latest.clone());
        let waiting = self.outages.wait_for(Option::is_some).await.ok().and_then(|waiting| waiting.clone());
        if let Ok(observed) = &mut outcome {
            observed.outages = waiting.unwrap_or_default();
            match is_listed(&latest, resource) {
                Ok(is_listed) => observed.is_listed = is_listed,
                Err(failure) => outcome = Err(failure),
            }
        }
        let verdict = outcome.as_ref().map_or_else(Verdict::of_failure, Observed::verdict);
        let counted = *self.counts.borrow();
        let report = self.report(resource, &verdict, outcome.as_ref().ok(), counted, latest.and_then(Result::ok));
        let reported = core.pass("status", STATUS_LIMIT, report).await;
        if let Err(failure) = &reported {
            tracing::warn!(%failure, "the status is out of date");
        }

        let is_settled = reported.is_ok() && verdict.phase != Phase::Reconciling;
        sleep(PAUSE).await;
        Action::requeue(if is_settled { RESYNC_AFTER } else { RETRY_AFTER })
    }
}

/// Whether the directory is of this generation and lists a ready pod of every role.
fn is_listed(latest: &LatestDirectory, resource: &ImsCore) -> Result<bool, Failure> {
    let published = latest.clone().transpose()?;
    crate::directory::other_hsss(resource)?;
    Ok(published.is_some_and(|it| it.generation >= resource.metadata.generation && it.listing.unready.is_empty()))
}

impl Reconciler {
    /// `pools` is `None` until the directory is of this generation.
    async fn reconcile(&mut self, resource: &ImsCore, pools: Option<&[PoolStatus]>) -> Result<Observed, Failure> {
        let core = &self.core.clone();
        let spec = pools::effective_spec(&resource.spec, pools.unwrap_or(&self.status.pools));
        let resource = &ImsCore { metadata: resource.metadata.clone(), spec, status: None };
        for cache in self.caches.values() {
            cache.filled().await?;
        }
        // First, so that nothing else that is wrong lets a certificate expire.
        let certificates = secrets::ensure_certificates(core).await;
        // Without these, new pods could not start, so nothing is rolled.
        let secrets = secrets::ensure_keys(core, &resource.spec).await?;
        certificates?;
        let mut first_failure = None;
        for redis in RedisInstance::managed(&resource.spec) {
            match volumes::ensure(core, redis).await {
                // A volume that cannot grow still serves.
                Err(failure @ Failure::Refused { .. }) => first_failure = first_failure.or(Some(failure)),
                outcome => outcome?,
            }
        }

        let cluster = ClusterState { secrets, autoscaled: self.autoscaled_by_others().collect() };
        let desired = desired_objects(resource, &core.shared.defaults, &cluster);
        let mut live = Live::new();
        for object in &desired {
            match self.applier.apply(core, object, self.caches[&object.kind].get(&object.name)).await {
                Ok((applied, change)) => {
                    change
                        .inspect(|change| core.record_write(&format!("{change:?}"), object.kind.name(), &object.name));
                    live.insert((object.kind, object.name.clone()), applied);
                }
                // One refused object does not hold the others up, unless pods would start without their settings.
                Err(failure @ Failure::Refused { .. }) if object.kind != Kind::ConfigMap => {
                    first_failure = first_failure.or(Some(failure));
                }
                Err(failure) => return Err(failure),
            }
        }
        if let Some(failure) = first_failure {
            return Err(failure);
        }
        self.prune(&desired, |pool| pools::is_retained(pool, &resource.spec, pools)).await?;
        self.observe(resource, &live).await
    }

    /// The Deployments that an autoscaler targets which the operator did not make.
    fn autoscaled_by_others(&self) -> impl Iterator<Item = String> {
        let autoscalers = self.caches[&Kind::HorizontalPodAutoscaler].all().into_iter();
        autoscalers.filter(|autoscaler| !self.core.owner.owns(&autoscaler.metadata)).filter_map(|autoscaler| {
            let target = &autoscaler.data["spec"]["scaleTargetRef"];
            target["name"].as_str().filter(|_| target["kind"] == "Deployment").map(String::from)
        })
    }

    /// Deletes only what names the core as its owner: a copy of its labels on another object is not enough.
    async fn prune(&mut self, desired: &[Object], is_retained: impl Fn(&str) -> bool) -> Result<(), Failure> {
        let (core, directory) = (&self.core, self.core.owner.child(suffix::DIRECTORY));
        for (&kind, cache) in self.caches.iter().rev() {
            for object in cache.all() {
                let name = object.name_any();
                let is_wanted = desired.iter().any(|wanted| wanted.kind == kind && wanted.name == name)
                    || (kind == Kind::ConfigMap && name == directory)
                    || object.labels().get(POOL).is_some_and(|pool| is_retained(pool));
                let is_ours = core.owner.controls(&object.metadata) && object.metadata.deletion_timestamp.is_none();
                if is_ours && !is_wanted && self.applier.delete(core, kind, &object).await? {
                    core.record_write("Deleted", kind.name(), &name);
                }
            }
        }
        Ok(())
    }

    async fn observe(&self, resource: &ImsCore, live: &Live) -> Result<Observed, Failure> {
        let (owner, spec) = (&self.core.owner, &resource.spec);
        let mut rollouts = Vec::<(Rollout, Labels)>::new();
        for redis in RedisInstance::managed(spec) {
            let set = typed(live, Kind::StatefulSet, redis.name(owner))?;
            rollouts.push((Rollout::of_stateful_set(&set), redis.labels(owner)));
        }
        for role in Role::all(spec) {
            let deployment = typed(live, Kind::Deployment, role.name(owner))?;
            let workload = role.workload(spec);
            let fewest = workload.autoscaling.as_ref().map_or(1, |range| range.min_replicas);
            let fewest = if workload.is_off() { 0 } else { fewest };
            rollouts.push((Rollout::of_deployment(&deployment, fewest), role.labels(owner)));
        }
        if rollouts.iter().any(|(rollout, _)| !rollout.is_complete) {
            let ours = ListParams::default().labels(&owner.selector()).match_any();
            let pods =
                self.core.api::<Pod>().list(&ours).await.map_err(Failure::of("list", "the pods of", &owner.name))?;
            for (rollout, labels) in rollouts.iter_mut().filter(|(rollout, _)| rollout.obstacle.is_none()) {
                let is_its = |pod: &&Pod| labels.iter().all(|(key, value)| pod.labels().get(key) == Some(value));
                rollout.obstacle = pods.iter().filter(is_its).filter_map(report::obstacle).min();
            }
        }
        Ok(Observed {
            rollouts: rollouts.into_iter().map(|(rollout, _)| rollout).collect(),
            pcscf_address: match &spec.pcscf.ipsec {
                Some(ipsec) => Some(ipsec.sip_addresses().join(",")),
                None => report::address(&typed(live, Kind::Service, Role::Pcscf.name(owner))?),
            },
            is_listed: false,
            outages: Vec::new(),
        })
    }

    async fn report(
        &mut self,
        resource: &ImsCore,
        verdict: &Verdict,
        observed: Option<&Observed>,
        counts: Option<Counts>,
        published: Option<Published>,
    ) -> Result<(), Failure> {
        let (core, generation) = (&self.core, resource.metadata.generation.unwrap_or_default());
        let now = Time(Timestamp::now());
        let mut status = report::status(&self.status, generation, verdict, observed, counts, &now);
        if let Some(published) = published {
            report::set_pools(&mut status, &published.pools, published.generation, &now);
        }
        if status == self.status {
            return Ok(());
        }
        let patch = Patch::Apply(without_nulls(json!({
            "apiVersion": ImsCore::api_version(&()),
            "kind": ImsCore::kind(&()),
            "status": status,
        })));
        let written =
            core.api::<ImsCore>().patch_status(&core.owner.name, &PatchParams::apply(OPERATOR).force(), &patch).await;
        written.map_err(Failure::of("write the status of", "ImsCore", &core.owner.name))?;
        core.count_write("ImsCore");
        if self.status.conditions.first().is_none_or(|last| last.reason != verdict.reason) {
            let type_ = if verdict.phase == Phase::Stalled { EventType::Warning } else { EventType::Normal };
            core.emit_event(type_, verdict.reason, verdict.message.clone(), None);
        }
        for event in pools::report::events(&self.status.pools, &status.pools) {
            let type_ = if event.is_warning { EventType::Warning } else { EventType::Normal };
            let deployment = Role::Scscf(&Pool::named(&event.pool)).name(&core.owner);
            core.emit_event(type_, event.reason, event.message, Some(core.reference("Deployment", &deployment)));
        }
        self.status = status;
        Ok(())
    }
}

fn typed<K: DeserializeOwned>(live: &Live, kind: Kind, name: String) -> Result<K, Failure> {
    let action = format!("read {} {name}", kind.name());
    let object = live.get(&(kind, name)).map(Arc::as_ref);
    serde_json::from_value(json!(object)).map_err(|error| Failure::transient(action, error))
}
