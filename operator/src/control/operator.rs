//! Watches the `ImsCore` resources, and runs one task for each.
//!
//! A kube `Controller` cannot do this: it reports a deletion only with a finalizer, and a finalizer would block the
//! deletion of a core whose operator was uninstalled with it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures_util::StreamExt;
use ims_runtime::{Context, metrics};
use kube::core::DeserializeGuard;
use kube::runtime::events::{Recorder, Reporter};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, ResourceExt};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::core::{Core, Shared};
use super::lease::Election;
use super::{admin, counts, moves, outages, publish, reconcile};
use crate::desired::Defaults;
use crate::names::{OPERATOR, Owner};
use crate::spec::ImsCore;

#[derive(Clone)]
pub struct Operator(pub(super) Shared);

impl Operator {
    pub fn new(client: Client, context: Context, defaults: Defaults) -> reqwest::Result<Self> {
        // A container that restarts has the same name and process id, and so reacquires its Leases at once.
        let host = std::env::var("HOSTNAME").unwrap_or_else(|_| format!("{:016x}", context.entropy.u64()));
        let identity = format!("{host}_{}", std::process::id());
        let recorder = Recorder::new(client.clone(), Reporter { controller: OPERATOR.into(), instance: Some(host) });
        Ok(Self(Shared { http: admin::client()?, client, recorder, context, defaults, identity }))
    }

    /// Manages the cores in `namespaces`, or in all if there are none. After `stop` it gives up its Leases.
    pub fn run(self, namespaces: &[String], stop: impl Future<Output = ()>) -> impl Future<Output = ()> {
        let namespaces: HashSet<_> = namespaces.iter().map(Some).collect();
        let scopes = if namespaces.is_empty() { HashSet::from([None]) } else { namespaces };
        let stopping = watch::Sender::new(());
        let mut tasks = JoinSet::new();
        for namespace in scopes {
            let (api, scope) = match namespace {
                Some(namespace) => (Api::namespaced(self.0.client.clone(), namespace), namespace.as_str()),
                None => (Api::all(self.0.client.clone()), "all namespaces"),
            };
            let listed = self.0.context.health.condition(format!("the list of cores in {scope}"));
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
                            tasks.spawn(manage(Core { shared: self.0.clone(), owner, latest }).instrument(span));
                        }
                        Err(invalid) => {
                            let (name, error) = (invalid.metadata.name, invalid.error);
                            tracing::error!(name, error, "cannot read a core; is this operator too old?");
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

/// A task that panics ends the process, so that a core is never left unmanaged.
fn propagate_panic(ended: Result<(), tokio::task::JoinError>) {
    if let Some(panic) = ended.err().and_then(|error| error.try_into_panic().ok()) {
        std::panic::resume_unwind(panic);
    }
}

/// Competes for the core's Lease until the core is deleted or the operator stops.
async fn manage(core: Core) {
    let _known = core.count_in(metrics::OPERATOR_CORES);
    let mut election = Election::new(&core);
    let mut latest = core.latest.clone();
    tokio::select! {
        _ = latest.wait_for(|_| false) => {}
        () = lead_when_elected(&core, &mut election) => {}
    }
    election.release().await;
}

async fn lead_when_elected(core: &Core, election: &mut Election<'_>) {
    loop {
        election.acquire().await;
        tracing::info!(identity = core.shared.identity, "leading");
        let _led = core.count_in(metrics::OPERATOR_CORES_LED);
        let (directory_sender, directory) = watch::channel(None);
        let (counts_sender, counts) = watch::channel(None);
        let (outages_sender, outages) = watch::channel(None);
        let pools = Arc::new(publish::SharedPools::default());
        tokio::select! {
            () = election.hold() => tracing::warn!("lost the Lease"),
            () = reconcile::run(core, directory.clone(), counts, outages) => {}
            () = publish::run(core, directory_sender, pools.clone()) => {}
            () = moves::run(core, directory.clone(), &pools) => {}
            () = outages::run(core, directory.clone(), outages_sender) => {}
            () = counts::run(core, directory, counts_sender) => {}
        }
    }
}
