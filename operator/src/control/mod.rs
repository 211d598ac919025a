//! The controller: everything that talks to the API server.
//!
//! The operator watches `ImsCore` resources and gives each a task. The task competes for that core's Lease, and while
//! it leads it runs five loops, so that none waits for another:
//!
//! | Loop | Woken by | Writes |
//! |---|---|---|
//! | `reconcile` | the spec, the core's objects, `publish`, `census`, `outages`, a timer | the objects and the status |
//! | `publish` | the spec, the EndpointSlices, `moves`, a grace period | the directory |
//! | `moves` | `publish`, its own pace | nothing; it has the HSS move users |
//! | `census` | a timer | nothing; it asks the HSS for its counts |
//! | `outages` | a timer | nothing; it asks the CSCFs what they are waiting for |

mod admin;
mod apply;
mod cache;
mod census;
mod install;
mod lease;
mod moves;
mod outages;
mod publish;
mod reconcile;
mod secrets;
mod volumes;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use ims_runtime::Context;
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::ObjectReference;
use kube::api::DynamicObject;
use kube::core::DeserializeGuard;
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::Instrument;

pub use self::install::apply_crd;
use self::lease::Election;
use crate::desired::{Defaults, Kind};
use crate::failure::Failure;
use crate::names::{OPERATOR, Owner};
use crate::spec::ImsCore;

/// What all cores share.
#[derive(Clone)]
pub struct Operator {
    client: Client,
    http: reqwest::Client,
    recorder: Recorder,
    context: Context,
    defaults: Defaults,
    identity: String,
}

/// The latest form of one resource. The sender is dropped when the resource is deleted or the operator stops.
type Latest = watch::Receiver<Arc<ImsCore>>;

/// What the loops of one core share.
struct Core {
    operator: Operator,
    owner: Owner,
    latest: Latest,
}

impl Operator {
    pub fn new(client: Client, context: Context, defaults: Defaults) -> reqwest::Result<Self> {
        // A container that restarts has the same name and process id, and so takes its Leases up again at once.
        let host = std::env::var("HOSTNAME").unwrap_or_else(|_| format!("{:016x}", context.entropy.u64()));
        let identity = format!("{host}_{}", std::process::id());
        let recorder = Recorder::new(client.clone(), Reporter { controller: OPERATOR.into(), instance: Some(host) });
        Ok(Self { http: admin::client()?, client, recorder, context, defaults, identity })
    }

    /// Looks after the cores in `namespaces`, or in all if there are none. After `stop` it gives up its Leases.
    pub fn run(self, namespaces: &[String], stop: impl Future<Output = ()>) -> impl Future<Output = ()> {
        let namespaces: HashSet<_> = namespaces.iter().map(Some).collect();
        let scopes = if namespaces.is_empty() { HashSet::from([None]) } else { namespaces };
        let stopping = watch::Sender::new(());
        let mut tasks = JoinSet::new();
        for namespace in scopes {
            let (api, scope) = match namespace {
                Some(namespace) => (Api::namespaced(self.client.clone(), namespace), namespace.as_str()),
                None => (Api::all(self.client.clone()), "all namespaces"),
            };
            let listed = self.context.health.condition(format!("the list of cores in {scope}"));
            tasks.spawn(self.clone().supervise(api, listed, stopping.subscribe()));
        }
        async move {
            tokio::select! {
                () = stop => {}
                Some(ended) = tasks.join_next() => propagate_panic(ended),
            }
            drop(stopping);
            tasks.join_all().await;
        }
    }

    /// Keeps one task running for each core that `api` lists.
    async fn supervise(
        self,
        api: Api<DeserializeGuard<ImsCore>>,
        listed: ims_runtime::Condition,
        mut stopping: watch::Receiver<()>,
    ) {
        let mut events = watcher(api, watcher::Config::default()).default_backoff().boxed();
        let mut cores = HashMap::<String, watch::Sender<Arc<ImsCore>>>::new();
        let mut relisted = HashSet::new();
        let mut tasks = JoinSet::new();
        loop {
            let event = tokio::select! {
                Some(event) = events.next() => event,
                Some(ended) = tasks.join_next() => {
                    propagate_panic(ended);
                    continue;
                }
                _ = stopping.changed() => break,
            };
            match event {
                Ok(watcher::Event::Apply(core) | watcher::Event::InitApply(core)) => {
                    let uid = core.uid().unwrap_or_default();
                    relisted.insert(uid.clone());
                    match core.0 {
                        Ok(core) if core.metadata.deletion_timestamp.is_some() => drop(cores.remove(&uid)),
                        Ok(core) if let Some(latest) = cores.get(&uid) => drop(latest.send_replace(Arc::new(core))),
                        Ok(core) => {
                            let owner = Owner::of(&core);
                            let span = tracing::info_span!("core", namespace = owner.namespace, core = owner.name);
                            let (sender, latest) = watch::channel(Arc::new(core));
                            cores.insert(uid, sender);
                            tasks.spawn(Core { operator: self.clone(), owner, latest }.run().instrument(span));
                        }
                        Err(invalid) => {
                            let name = invalid.metadata.name;
                            tracing::error!(
                                name,
                                error = invalid.error,
                                "cannot read a core; is this operator too old?"
                            );
                            cores.remove(&uid);
                        }
                    }
                }
                Ok(watcher::Event::Delete(core)) => {
                    let uid = core.uid().unwrap_or_default();
                    relisted.remove(&uid);
                    cores.remove(&uid);
                }
                Ok(watcher::Event::Init) => relisted.clear(),
                Ok(watcher::Event::InitDone) => {
                    cores.retain(|uid, _| relisted.contains(uid));
                    listed.set(true);
                }
                Err(error) => tracing::warn!(%error, "cannot watch the cores"),
            }
        }
        drop(cores);
        tasks.join_all().await;
    }
}

/// A task that panics ends the process, so that a core is never left without anyone looking after it.
fn propagate_panic(ended: Result<(), tokio::task::JoinError>) {
    if let Some(panic) = ended.err().and_then(|error| error.try_into_panic().ok()) {
        std::panic::resume_unwind(panic);
    }
}

impl Core {
    async fn run(self) {
        let _known = self.count_in("operator_cores", "Cores that this operator knows of");
        let mut election = Election::new(&self);
        let mut latest = self.latest.clone();
        tokio::select! {
            _ = latest.wait_for(|_| false) => {}
            () = self.lead_when_elected(&mut election) => {}
        }
        election.resign().await;
    }

    async fn lead_when_elected(&self, election: &mut Election<'_>) {
        loop {
            election.win().await;
            tracing::info!(identity = self.operator.identity, "leading");
            let _led = self.count_in("operator_cores_led", "Cores whose Lease this operator holds");
            let (published, listing) = watch::channel(None);
            let (counted, counts) = watch::channel(None);
            let (asked, outages) = watch::channel(None);
            let pools = moves::Pools::default();
            tokio::select! {
                () = election.hold() => tracing::warn!("lost the Lease"),
                () = reconcile::run(self, listing.clone(), counts, outages) => {}
                () = publish::run(self, published, &pools) => {}
                () = moves::run(self, listing.clone(), &pools) => {}
                () = outages::run(self, listing.clone(), asked) => {}
                () = census::run(self, listing, counted) => {}
            }
        }
    }

    fn resource(&self) -> Arc<ImsCore> {
        self.latest.borrow().clone()
    }

    fn api<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::namespaced(self.operator.client.clone(), &self.owner.namespace)
    }

    fn api_of(&self, kind: Kind) -> Api<DynamicObject> {
        Api::namespaced_with(self.operator.client.clone(), &self.owner.namespace, &kind.resource())
    }

    fn count_in(&self, gauge: &'static str, help: &str) -> Counted {
        let gauge = self.operator.context.metrics.gauge(gauge, help, &[]);
        gauge.inc();
        Counted(gauge)
    }

    fn count_write(&self, kind: &'static str) {
        let help = "Objects created, changed or deleted, apart from Leases and Events";
        self.operator.context.metrics.counter("operator_writes", help, &[("kind", kind)]).inc();
    }

    /// Counts a write to one of the core's objects, and tells of it in an Event.
    fn wrote(&self, reason: &'static str, kind: &'static str, name: &str) {
        self.count_write(kind);
        self.tell(EventType::Normal, reason, format!("{kind} {name}"), Some(self.reference(kind, name)));
    }

    fn reference(&self, kind: &str, name: &str) -> ObjectReference {
        let (kind, namespace) = (Some(kind.into()), Some(self.owner.namespace.clone()));
        ObjectReference { kind, name: Some(name.into()), namespace, ..Default::default() }
    }

    /// An Event is a courtesy: nothing waits for it, and its loss fails nothing.
    fn tell(&self, type_: EventType, reason: &str, note: String, secondary: Option<ObjectReference>) {
        match type_ {
            EventType::Normal => tracing::info!(reason, "{note}"),
            EventType::Warning => tracing::warn!(reason, "{note}"),
        }
        let event = Event { type_, reason: reason.into(), note: Some(note), action: "Reconcile".into(), secondary };
        let (recorder, core) = (self.operator.recorder.clone(), self.resource().object_ref(&()));
        tokio::spawn(async move {
            if let Ok(Err(error)) = tokio::time::timeout(Duration::from_secs(10), recorder.publish(&event, &core)).await
            {
                tracing::debug!(%error, "cannot record an Event");
            }
        });
    }

    /// Runs one pass of a loop, within a time limit, and counts it.
    async fn pass<T>(
        &self,
        name: &'static str,
        limit: Duration,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let started = tokio::time::Instant::now();
        let outcome = tokio::time::timeout(limit, work).await;
        let outcome =
            outcome.unwrap_or_else(|_| Err(Failure::transient(format!("finish the {name} pass"), "timed out")));
        let metrics = &self.operator.context.metrics;
        let labels = [("loop", name), ("result", outcome.as_ref().map_or_else(Failure::reason, |_| "ok"))];
        metrics.counter("operator_passes", "Passes of the operator's loops", &labels).inc();
        let seconds = metrics.histogram("operator_pass_seconds", "The time of a pass", &labels[..1]);
        seconds.observe(started.elapsed().as_secs_f64());
        outcome
    }
}

/// One in a gauge, until it is dropped.
struct Counted(ims_runtime::metrics::Gauge);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

/// Tells the other loops of a value, if it is news to them.
fn announce<T: PartialEq>(channel: &watch::Sender<Option<T>>, value: T) -> bool {
    let is_news = channel.borrow().as_ref() != Some(&value);
    if is_news {
        channel.send_replace(Some(value));
    }
    is_news
}
