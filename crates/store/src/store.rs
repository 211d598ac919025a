//! Opening a store, and taking tables from it.

use std::path::Path;
use std::sync::Arc;

use ims_runtime::{Condition, Context};

use crate::backend::Backend;
use crate::embedded::Embedded;
use crate::key_check::KeyChecker;
use crate::redis::Redis;
use crate::shared::{KeyGuard, Shared};
use crate::{OpenError, Options, Record, RedisUrl, Snapshot, Table};

/// A handle on one store. Clones share its connection, file or memory.
#[derive(Clone)]
pub struct Store(Arc<Shared>);

impl Store {
    /// Connects in the background, and again whenever the connection is lost. The process is not ready while Redis is
    /// unreachable. Call this inside a tokio runtime.
    pub fn redis(url: &RedisUrl, context: &Context, options: Options) -> Self {
        let redis = Redis::new(url, context, &options, readiness(context, &options));
        Self::new(Backend::Redis(Box::new(redis)), context, options)
    }

    /// Opens or creates a file that only this process may use. A write is on disk before it returns.
    pub fn file(path: impl AsRef<Path>, context: &Context, options: Options) -> Result<Self, OpenError> {
        let file = Embedded::file(path.as_ref(), options.name, context.clock, readiness(context, &options))?;
        Ok(Self::new(Backend::Embedded(file), context, options))
    }

    /// A store in memory, which is freed with its last clone.
    pub fn memory(context: &Context, options: Options) -> Self {
        let memory = Embedded::memory(options.name, context.clock, readiness(context, &options));
        Self::new(Backend::Embedded(memory), context, options)
    }

    fn new(backend: Backend, context: &Context, options: Options) -> Self {
        Self(Arc::new(Shared { backend, context: context.clone(), options, key_guard: KeyGuard::default() }))
    }

    pub fn table<R: Record>(&self) -> Table<R> {
        Table::new(self.0.clone(), self.0.names(R::KIND, None))
    }

    /// A table whose records, timers and tally are separate from those of every other scope, such as another pool's.
    pub fn scoped_table<R: Record>(&self, scope: &str) -> Table<R> {
        Table::new(self.0.clone(), self.0.names(R::KIND, Some(scope)))
    }

    /// Checks in the background that the sealing key, or the lack of one, matches the stored records. Until that is
    /// proved, the process is not ready and every operation on this store fails. From then on, a
    /// [rebuildable](Record::REBUILDABLE) record that does not decrypt is set aside.
    ///
    /// `kind` names the table of sealed records. It is sampled in each of `scopes`, and without a scope.
    pub fn check_key(&self, context: &Context, kind: &str, scopes: &[String]) {
        let scopes = scopes.iter().map(|scope| Some(scope.as_str())).chain([None]);
        let sealed = scopes.map(|scope| self.0.names(kind, scope)).collect();
        KeyChecker { table: self.table(), sealed }.start(context);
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

    /// Restores `snapshot` in a [memory](Self::memory) store, in a new [`Epoch`](crate::Epoch). Others ignore it.
    pub fn roll_back(&self, snapshot: &Snapshot) {
        self.embedded().inspect(|embedded| embedded.roll_back(snapshot));
    }

    /// Empties a [memory](Self::memory) store, in a new [`Epoch`](crate::Epoch). Other stores ignore it.
    pub fn flush(&self) {
        self.roll_back(&Snapshot::default());
    }

    /// Corrupts the record that [`Self::inventory`] calls `name`. Returns whether there is one.
    pub fn damage(&self, name: &str) -> bool {
        self.embedded().is_some_and(|embedded| embedded.damage(name))
    }

    /// How many commands Redis would have been sent for the reads and writes of a [memory](Self::memory) store.
    /// Tallies, and polls of timers that find nothing, are not counted: they are periodic and do not depend on traffic.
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
