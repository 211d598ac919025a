//! Copies of objects that a watch keeps up to date, so that a pass over an unchanged core asks for almost nothing.

use std::fmt::Debug;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use kube::runtime::reflector::store::Writer;
use kube::runtime::reflector::{Store, reflector};
use kube::runtime::watcher;
use kube::{Api, Resource, ResourceExt};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::Instrument;

use crate::failure::Failure;

/// There is no backoff, so that the directory is current again soon after the API server is back.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The watch ends when this is dropped.
pub struct Cache<K: Resource<DynamicType: Eq + Hash> + 'static> {
    plural: String,
    store: Store<K>,
    last_error: Arc<Mutex<Option<String>>>,
    _watch: JoinSet<()>,
}

impl<K> Cache<K>
where
    K: Resource + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
    K::DynamicType: Clone + Eq + Hash + Send + Sync,
{
    /// `changed` is notified after each change.
    pub fn start(api: Api<K>, kind: K::DynamicType, selection: watcher::Config, changed: &watch::Sender<()>) -> Self {
        let plural = K::plural(&kind).into_owned();
        let writer = Writer::new(kind);
        let (store, last_error) = (writer.as_reader(), Arc::<Mutex<_>>::default());
        let mut events = reflector(writer, watcher(api, selection)).boxed();
        let (changed, shared_error, resource) = (changed.clone(), last_error.clone(), plural.clone());
        let follow = async move {
            while let Some(event) = events.next().await {
                let earlier =
                    std::mem::replace(&mut *shared_error.lock(), event.as_ref().err().map(ToString::to_string));
                match event {
                    // Every attempt begins with `Init`, so it does not show that an outage is over.
                    Ok(watcher::Event::Init) => *shared_error.lock() = earlier,
                    Ok(_) => changed.send_replace(()),
                    Err(error) => {
                        if earlier.is_none() {
                            tracing::warn!(resource, %error, "a watch failed");
                        }
                        tokio::time::sleep(RETRY_AFTER).await;
                    }
                }
            }
        };
        let mut task = JoinSet::new();
        task.spawn(follow.in_current_span());
        Self { plural, store, last_error, _watch: task }
    }

    /// Waits for the first list. Until then, an object that is not in the cache may still exist.
    pub async fn filled(&self) -> Result<(), Failure> {
        match tokio::time::timeout(Duration::from_secs(4), self.store.wait_until_ready()).await {
            Ok(Ok(())) => Ok(()),
            _ => {
                let cause = self.last_error.lock().clone().unwrap_or_else(|| "no answer yet".into());
                Err(Failure::transient(format!("list {}", self.plural), cause))
            }
        }
    }

    pub fn get(&self, name: &str) -> Option<Arc<K>> {
        self.store.find(|object| object.name_any() == name)
    }

    pub fn all(&self) -> Vec<Arc<K>> {
        self.store.state()
    }
}
