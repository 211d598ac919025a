//! Runs a loop of one core under kube's `Controller`, which merges triggers, runs one pass at a time and requeues.
//!
//! A controller lives only while this operator holds the core's Lease. Dropping it cancels the pass in progress.

use std::convert::Infallible;
use std::sync::Arc;

use futures_util::{Stream, StreamExt, stream};
use kube::runtime::controller::Action;
use kube::runtime::watcher::Event;
use kube::runtime::{Controller, WatchStreamExt, reflector};
use tokio::sync::{Mutex, watch};
use tracing::Instrument;

use super::core::Core;
use crate::spec::ImsCore;

pub trait Reconcile: Send + 'static {
    fn pass(&mut self, resource: &ImsCore) -> impl Future<Output = Action> + Send;
}

/// A controller that is triggered at start, and whenever `predicate` of the core's resource changes. It shares the
/// operator's watch of the cores, so it opens none whose backoff could delay its other triggers.
pub fn of(core: &Core, predicate: fn(&ImsCore) -> Option<u64>) -> Controller<ImsCore> {
    let (store, writer) = reflector::store();
    let latest = core.latest.clone();
    let versions = stream::iter([()]).chain(changes(&latest)).map(move |()| ImsCore::clone(&latest.borrow()));
    let events = stream::iter([Event::InitDone]).chain(versions.map(Event::Apply)).map(Ok).reflect(writer);
    Controller::for_stream(events.applied_objects().predicate_filter(predicate, Default::default()), store)
}

/// A trigger for each change of the channel's value.
pub fn changes<T: Send + Sync>(channel: &watch::Receiver<T>) -> impl Stream<Item = ()> + use<T> {
    stream::unfold(channel.clone(), |mut channel| async move { channel.changed().await.ok().map(|()| ((), channel)) })
}

pub async fn run<R: Reconcile>(controller: Controller<ImsCore>, reconciler: R) {
    let span = tracing::Span::current();
    let pass = |resource: Arc<ImsCore>, reconciler: Arc<Mutex<R>>| {
        async move { Ok::<_, Infallible>(reconciler.lock().await.pass(&resource).await) }.instrument(span.clone())
    };
    controller.run(pass, |_, never, _| match *never {}, Arc::new(Mutex::new(reconciler))).count().await;
}
