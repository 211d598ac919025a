//! What the loops of one core share: its resource, the clients, Events and metrics.

use std::sync::Arc;
use std::time::Duration;

use ims_runtime::{Context, metrics};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::ObjectReference;
use kube::api::DynamicObject;
use kube::runtime::events::{Event, EventType, Recorder};
use kube::{Api, Client, Resource};
use tokio::sync::watch;

use crate::desired::{Defaults, Kind};
use crate::failure::Failure;
use crate::names::Owner;
use crate::spec::ImsCore;

/// What all cores share.
#[derive(Clone)]
pub struct Shared {
    pub client: Client,
    pub http: reqwest::Client,
    pub recorder: Recorder,
    pub context: Context,
    pub defaults: Defaults,
    /// This operator's `holderIdentity` in a Lease.
    pub identity: String,
}

#[derive(Clone)]
pub struct Core {
    pub shared: Shared,
    pub owner: Owner,
    /// The latest version of the resource. The sender is dropped when it is deleted or the operator stops.
    pub latest: watch::Receiver<Arc<ImsCore>>,
}

impl Core {
    pub fn resource(&self) -> Arc<ImsCore> {
        self.latest.borrow().clone()
    }

    pub fn api<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::namespaced(self.shared.client.clone(), &self.owner.namespace)
    }

    pub fn api_of(&self, kind: Kind) -> Api<DynamicObject> {
        Api::namespaced_with(self.shared.client.clone(), &self.owner.namespace, &kind.resource())
    }

    pub fn count_in(&self, metric: metrics::Metric<metrics::Gauge, 0>) -> GaugeGuard {
        let gauge = self.shared.context.metrics.series(metric, []);
        gauge.inc();
        GaugeGuard(gauge)
    }

    pub fn count_write(&self, kind: &'static str) {
        self.shared.context.metrics.series(metrics::OPERATOR_WRITES, [kind]).inc();
    }

    /// Counts a write to one of the core's objects, and records an Event for it.
    pub fn record_write(&self, reason: &str, kind: &'static str, name: &str) {
        self.count_write(kind);
        self.emit_event(EventType::Normal, reason, format!("{kind} {name}"), Some(self.reference(kind, name)));
    }

    pub fn reference(&self, kind: &str, name: &str) -> ObjectReference {
        let (kind, namespace) = (Some(kind.into()), Some(self.owner.namespace.clone()));
        ObjectReference { kind, name: Some(name.into()), namespace, ..Default::default() }
    }

    /// Best effort: nothing waits for the Event, and a failure is only logged.
    pub fn emit_event(&self, type_: EventType, reason: &str, note: String, secondary: Option<ObjectReference>) {
        match type_ {
            EventType::Normal => tracing::info!(reason, "{note}"),
            EventType::Warning => tracing::warn!(reason, "{note}"),
        }
        let event = Event { type_, reason: reason.into(), note: Some(note), action: "Reconcile".into(), secondary };
        let (recorder, core) = (self.shared.recorder.clone(), self.resource().object_ref(&()));
        tokio::spawn(async move {
            if let Ok(Err(error)) = tokio::time::timeout(Duration::from_secs(10), recorder.publish(&event, &core)).await
            {
                tracing::debug!(%error, "cannot record an Event");
            }
        });
    }

    /// Runs one pass of a loop, within a time limit, and counts it.
    pub async fn pass<T>(
        &self,
        name: &'static str,
        limit: Duration,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let started = tokio::time::Instant::now();
        let outcome = tokio::time::timeout(limit, work).await;
        let outcome =
            outcome.unwrap_or_else(|_| Err(Failure::transient(format!("finish the {name} pass"), "timed out")));
        let metrics = &self.shared.context.metrics;
        let labels = [name, outcome.as_ref().map_or_else(Failure::reason, |_| "ok")];
        metrics.series(metrics::OPERATOR_PASSES, labels).inc();
        metrics.series(metrics::OPERATOR_PASS_SECONDS, [name]).observe(started.elapsed().as_secs_f64());
        outcome
    }
}

/// Decrements the gauge when it is dropped.
pub struct GaugeGuard(metrics::Gauge);

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        self.0.dec();
    }
}

/// Wakes the receivers only if the value differs from the last.
pub fn send_if_changed<T: PartialEq>(channel: &watch::Sender<Option<T>>, value: T) {
    if channel.borrow().as_ref() != Some(&value) {
        channel.send_replace(Some(value));
    }
}
