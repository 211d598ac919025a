//! The ordered map, in a redb file.
//!
//! One thread makes all changes. It puts whatever has queued up into one transaction, so that concurrent writers
//! share the wait for the disk, and answers them only after the commit.

use std::fs::{self, OpenOptions};
use std::ops::Bound;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use ims_runtime::Condition;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use tokio::sync::{mpsc, oneshot};

use super::layout::{self, Map, MapMut, Pair};
use crate::OpenError;

type Bytes = &'static [u8];

const TABLE: TableDefinition<Bytes, Bytes> = TableDefinition::new("ims");
const CACHE_BYTES: usize = 64 << 20;
const MAX_QUEUED: usize = 8192;
const MAX_BATCH: usize = 1024;
/// Long enough for a slow disk, so that only a failed disk exceeds it.
const WRITE_DEADLINE: Duration = Duration::from_secs(30);

/// Makes a change, and returns the function that answers its caller after the commit.
type Job = Box<dyn FnOnce(&mut dyn MapMut) -> layout::Result<Reply> + Send>;
type Reply = Box<dyn FnOnce()>;

pub(super) struct File {
    database: Arc<Database>,
    // Fields drop in order: closing the queue ends the thread, which is then joined.
    queue: mpsc::Sender<Job>,
    _writer: Joined,
}

/// Waits for the thread when dropped, so that the file is free as soon as its store has gone.
struct Joined(Option<JoinHandle<()>>);

impl Drop for Joined {
    fn drop(&mut self) {
        if self.0.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the writer of the store's file panicked");
        }
    }
}

impl File {
    pub fn open(path: &Path, ready: Condition) -> Result<Self, OpenError> {
        Self::start(path, ready).map_err(|error| match error {
            redb::Error::DatabaseAlreadyOpen => OpenError::InUse { path: path.into() },
            error => OpenError::Failed { path: path.into(), reason: error.to_string() },
        })
    }

    fn start(path: &Path, ready: Condition) -> layout::Result<Self> {
        path.parent().map(fs::create_dir_all).transpose()?;
        // It will hold subscribers' keys, so only its owner may read it.
        OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
        let database = Arc::new(Database::builder().set_cache_size(CACHE_BYTES).create(path)?);
        let transaction = database.begin_write()?;
        transaction.open_table(TABLE)?;
        transaction.commit()?;

        ready.set(true);
        let (queue, jobs) = mpsc::channel(MAX_QUEUED);
        let writer = thread::Builder::new().name("store-writer".into()).spawn({
            let database = database.clone();
            move || write_batches(&database, jobs, &ready)
        })?;
        Ok(Self { database, queue, _writer: Joined(Some(writer)) })
    }

    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&dyn Map) -> layout::Result<T> + Send + 'static,
    ) -> Result<T, String> {
        let database = self.database.clone();
        let reading = tokio::task::spawn_blocking(move || {
            read(&Opened { table: database.begin_read()?.open_table(TABLE)?, changed: false })
        });
        reading.await.map_err(|error| error.to_string())?.map_err(|error| error.to_string())
    }

    pub async fn edit<T: Send + 'static>(
        &self,
        edit: impl FnOnce(&mut dyn MapMut) -> layout::Result<T> + Send + 'static,
    ) -> Result<T, String> {
        let (reply, outcome) = oneshot::channel();
        let job: Job = Box::new(|map| {
            let outcome = edit(map)?;
            Ok(Box::new(|| drop(reply.send(outcome))))
        });
        self.queue.try_send(job).map_err(|error| format!("cannot queue a write to its file: {error}"))?;
        match tokio::time::timeout(WRITE_DEADLINE, outcome).await {
            Ok(outcome) => outcome.map_err(|_| "its file could not be written; the log has the cause".into()),
            Err(_) => Err(format!("its file was not written within {WRITE_DEADLINE:?}")),
        }
    }
}

fn write_batches(database: &Database, mut jobs: mpsc::Receiver<Job>, ready: &Condition) {
    let mut batch = Vec::new();
    while jobs.blocking_recv_many(&mut batch, MAX_BATCH) > 0 {
        match commit(database, batch.drain(..)) {
            Ok(replies) => {
                ready.set(true);
                replies.into_iter().for_each(|reply| reply());
            }
            // The replies are dropped unsent, which fails every caller in the batch.
            Err(error) => {
                if ready.set(false) {
                    tracing::error!(%error, "cannot write the store's file");
                }
            }
        }
    }
}

fn commit(database: &Database, batch: impl Iterator<Item = Job>) -> layout::Result<Vec<Reply>> {
    let transaction = database.begin_write()?;
    let mut map = Opened { table: transaction.open_table(TABLE)?, changed: false };
    let replies = batch.map(|job| job(&mut map)).collect::<layout::Result<_>>()?;
    let changed = map.changed;
    drop(map);
    // An idle poll of the timers must not cost a flush.
    if changed {
        transaction.commit()?;
    } else {
        transaction.abort()?;
    }
    Ok(replies)
}

/// The table within a transaction.
struct Opened<T> {
    table: T,
    changed: bool,
}

impl<T: ReadableTable<Bytes, Bytes>> Map for Opened<T> {
    fn get(&self, key: &[u8]) -> layout::Result<Option<Vec<u8>>> {
        Ok(self.table.get(key)?.map(|value| value.value().to_vec()))
    }

    fn range(&self, start: Bound<&[u8]>, end: &[u8], limit: usize) -> layout::Result<Vec<Pair>> {
        let pairs = self.table.range((start, Bound::Excluded(end)))?.take(limit);
        pairs.map(|pair| Ok(pair.map(|(key, value)| (key.value().to_vec(), value.value().to_vec()))?)).collect()
    }
}

impl MapMut for Opened<redb::Table<'_, Bytes, Bytes>> {
    fn insert(&mut self, key: &[u8], value: &[u8]) -> layout::Result<()> {
        self.table.insert(key, value)?;
        self.changed = true;
        Ok(())
    }

    fn remove(&mut self, key: &[u8]) -> layout::Result<()> {
        self.changed |= self.table.remove(key)?.is_some();
        Ok(())
    }
}
