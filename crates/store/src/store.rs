//! Opening a store, and taking tables from it.

use std::path::Path;
use std::sync::Arc;

use ims_runtime::{Condition, Context};

use crate::backend::Backend;
use crate::embedded::Embedded;
use crate::names::Names;
use crate::redis::Redis;
use crate::{OpenError, Record, RedisUrl, SealingKey, Table};

#[derive(Debug, Clone)]
pub struct Options {
    /// What errors, readiness and metrics call this store: `state` or `subscribers`.
    pub name: &'static str,
    /// Starts every key, so that several cores can share one Redis.
    pub prefix: String,
    /// Seals the records that are [`Record::SECRET`].
    pub key: Option<SealingKey>,
    /// How many Redis replicas must have a write before it counts, unless the URL says.
    pub wait: u8,
}

impl Options {
    /// The prefix `ims`, no sealing key, and no waiting for replicas.
    pub fn named(name: &'static str) -> Self {
        Self { name, prefix: "ims".into(), key: None, wait: 0 }
    }
}

/// A handle on one store. Clones share its connection, file or memory.
#[derive(Clone)]
pub struct Store(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub backend: Backend,
    pub context: Context,
    pub options: Options,
}

impl Store {
    /// Connects in the background, and again whenever the connection is lost. The process is not ready while Redis
    /// is away. Call this inside a tokio runtime.
    pub fn redis(url: &RedisUrl, context: &Context, options: Options) -> Self {
        let redis = Redis::new(url, context, &options, readiness(context, &options));
        Self::new(Backend::Redis(Box::new(redis)), context, options)
    }

    /// Opens or creates a file that only this process may use. A write is on disk before it returns.
    pub fn file(path: impl AsRef<Path>, context: &Context, options: Options) -> Result<Self, OpenError> {
        let file = Embedded::file(path.as_ref(), options.name, context.clock, readiness(context, &options))?;
        Ok(Self::new(Backend::Embedded(file), context, options))
    }

    /// A store that ends with its last clone.
    pub fn memory(context: &Context, options: Options) -> Self {
        let memory = Embedded::memory(options.name, context.clock, readiness(context, &options));
        Self::new(Backend::Embedded(memory), context, options)
    }

    fn new(backend: Backend, context: &Context, options: Options) -> Self {
        Self(Arc::new(Shared { backend, context: context.clone(), options }))
    }

    pub fn table<R: Record>(&self) -> Table<R> {
        Table::new(self.clone(), Names::new(&self.0.options.prefix, R::KIND, None))
    }

    /// A table whose records, timers and tally are apart from those of every other scope, such as another pool's.
    pub fn scoped_table<R: Record>(&self, scope: &str) -> Table<R> {
        Table::new(self.clone(), Names::new(&self.0.options.prefix, R::KIND, Some(scope)))
    }

    /// Names all that a [memory](Self::memory) store holds, in any table: `KIND:ID` for a live record, and
    /// `KIND:/tally` for a tally other than zero. Other stores give `None`.
    pub fn inventory(&self) -> Option<Vec<String>> {
        match &self.0.backend {
            Backend::Embedded(embedded) => embedded.inventory(),
            Backend::Redis(_) => None,
        }
    }

    /// Begins or ends a simulated outage of a [memory](Self::memory) store. Other stores ignore it.
    pub fn set_available(&self, available: bool) {
        if let Backend::Embedded(embedded) = &self.0.backend {
            embedded.set_available(available);
        }
    }
}

fn readiness(context: &Context, options: &Options) -> Condition {
    context.health.condition(format!("{} store", options.name))
}
