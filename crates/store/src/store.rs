//! Opening a store, and taking tables from it.

use std::path::Path;
use std::sync::Arc;

use ims_runtime::{Condition, Context};

use crate::backend::Backend;
use crate::embedded::Embedded;
use crate::key_check::KeyGuard;
use crate::names::Names;
use crate::redis::Redis;
use crate::{OpenError, Record, RedisUrl, SealingKey, Snapshot, Table};

#[derive(Debug, Clone)]
pub struct Options {
    /// What errors, readiness and metrics call this store: `state` or `subscribers`. In Redis, only `state` has
    /// [epochs](crate::Epoch) and steers the process's clock.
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
    pub key_guard: KeyGuard,
}

impl Shared {
    pub fn names(&self, kind: &str, scope: Option<&str>) -> Names {
        Names::new(&self.options.prefix, kind, scope)
    }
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
        Self(Arc::new(Shared { backend, context: context.clone(), options, key_guard: KeyGuard::default() }))
    }

    pub fn table<R: Record>(&self) -> Table<R> {
        Table::new(self.clone(), self.0.names(R::KIND, None))
    }

    /// A table whose records, timers and tally are apart from those of every other scope, such as another pool's.
    pub fn scoped_table<R: Record>(&self, scope: &str) -> Table<R> {
        Table::new(self.clone(), self.0.names(R::KIND, Some(scope)))
    }

    /// Names all that a [memory](Self::memory) store holds, in any table: `KIND:ID` for a live record, and
    /// `KIND:/tally` for a tally other than zero. Other stores give `None`.
    pub fn inventory(&self) -> Option<Vec<String>> {
        self.embedded()?.inventory()
    }

    /// Begins or ends a simulated outage of a [memory](Self::memory) store. Other stores ignore it.
    pub fn set_available(&self, available: bool) {
        self.embedded().inspect(|embedded| embedded.set_available(available));
    }

    /// A copy of all that a [memory](Self::memory) store holds. Other stores give an empty one.
    pub fn snapshot(&self) -> Snapshot {
        self.embedded().and_then(Embedded::snapshot).unwrap_or_default()
    }

    /// Takes a [memory](Self::memory) store back to `snapshot`, in a new [`Epoch`](crate::Epoch). Other stores ignore it.
    pub fn roll_back(&self, snapshot: &Snapshot) {
        self.embedded().inspect(|embedded| embedded.roll_back(snapshot));
    }

    /// Empties a [memory](Self::memory) store, in a new [`Epoch`](crate::Epoch). Other stores ignore it.
    pub fn flush(&self) {
        self.roll_back(&Snapshot::default());
    }

    /// Garbles the record that [`Self::inventory`] calls `name`, and says whether there is one.
    pub fn damage(&self, name: &str) -> bool {
        self.embedded().is_some_and(|embedded| embedded.damage(name))
    }

    /// How many commands Redis would have been sent for the reads and writes of a [memory](Self::memory) store.
    /// Tallies, and polls of timers that find nothing, are left out: they come with time and not with traffic.
    pub fn commands(&self) -> u64 {
        self.embedded().map_or(0, Embedded::commands)
    }

    fn embedded(&self) -> Option<&Embedded> {
        match &self.0.backend {
            Backend::Embedded(embedded) => Some(embedded),
            Backend::Redis(_) => None,
        }
    }
}

fn readiness(context: &Context, options: &Options) -> Condition {
    context.health.condition(format!("{} store", options.name))
}
