//! The records of one kind: reading, compare-and-swap, and listing.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use ims_runtime::metrics::{self, Counter};
use prost::bytes::Bytes;

use super::recent::RecentValues;
use crate::envelope::{self, Seal};
use crate::keys::KeyNames;
use crate::raw::{Write, Written};
use crate::shared::Shared;
use crate::{Change, Cover, Epoch, Fault, Record, Revision, StoreError, Swap};

/// The most that an id and its stored value may take together.
const MAX_RECORD_BYTES: usize = 1 << 20;
const MAX_PAGE: usize = 1000;
/// Redis refuses a lifetime of zero, or one that overflows its clock.
const MIN_TTL: Duration = Duration::from_millis(1);
const MAX_TTL: Duration = Duration::from_secs(u32::MAX as u64);
/// How often a read tries again when the damaged value that it found has been replaced meanwhile.
const MAX_SET_ASIDES: usize = 3;

pub struct Table<R> {
    pub(crate) store: Arc<Shared>,
    pub(crate) names: Arc<KeyNames>,
    pub(super) recent: Option<Arc<RecentValues>>,
    record: PhantomData<fn() -> R>,
}

/// A record, or its absence, and the revision to swap from.
#[derive(Debug, Clone, PartialEq)]
pub struct Loaded<R> {
    pub record: Option<R>,
    pub revision: Revision,
    pub cover: Cover,
}

impl<R> Loaded<R> {
    pub(super) const ABSENT: Self = Self { record: None, revision: Revision::ABSENT, cover: Cover::Clear };
}

/// A record and whether it is encrypted, or why it cannot be read.
pub type Surveyed<R> = Result<(R, Cover), Fault>;

#[derive(Debug, Clone, PartialEq)]
pub struct Page<R> {
    /// Ids and their records.
    pub records: Vec<(String, R)>,
    /// The cursor of the next page, safe in a URL. Only `None` means the end: a page can be short, or even empty.
    pub next: Option<String>,
}

impl<R> Clone for Table<R> {
    fn clone(&self) -> Self {
        Self { store: self.store.clone(), names: self.names.clone(), recent: self.recent.clone(), record: PhantomData }
    }
}

impl<R: Record> Table<R> {
    pub(crate) fn new(store: Arc<Shared>, names: KeyNames) -> Self {
        let table = Self { store, names: Arc::new(names), recent: None, record: PhantomData };
        if R::REBUILDABLE {
            // The series must exist at zero, or an alert on its rate would miss the first damaged record.
            table.set_aside_counter();
        }
        table
    }

    /// Remembers for 2 s the values that this handle and its clones read and write, for [`guess`](Self::guess). That
    /// saves a read where a record is changed soon after it was seen. Polling the table's timers frees old values.
    #[must_use]
    pub fn remembering(self) -> Self {
        Self { recent: Some(Arc::new(RecentValues::new())), ..self }
    }

    /// The remembered record, which may be stale. Act on it only after a swap from its revision has succeeded.
    pub fn guess(&self, id: &str) -> Option<Loaded<R>> {
        let (record, revision, cover) = envelope::decode(self.recent.as_ref()?.get(id)?, self.seal(id)).ok()?;
        Some(Loaded { record: Some(record), revision, cover })
    }

    pub async fn get(&self, id: &str) -> Result<Loaded<R>, StoreError> {
        self.load(id, self.read(id).await?).await
    }

    /// Applies `change` if the record is still at `revision`. After a conflict, [`guess`](Self::guess) has the record.
    pub async fn swap(&self, id: &str, revision: Revision, change: Change<&R>) -> Result<Swap, StoreError> {
        self.write(id, self.encode(id, Some(revision), change)?).await.map(Swap::from)
    }

    /// A [`swap`](Self::swap) that also conflicts unless the record of the same id in `other`, a table of the same
    /// store, is at `other_revision`. It is still one command.
    pub async fn swap_guarded_by<O: Record>(
        &self,
        id: &str,
        revision: Revision,
        change: Change<&R>,
        other: &Table<O>,
        other_revision: Revision,
    ) -> Result<Swap, StoreError> {
        let guard = Some((other.names.clone(), other_revision));
        let swap = self.write(id, Write { guard, ..self.encode(id, Some(revision), change)? }).await?.into();
        if swap == Swap::Conflict {
            other.remember(id, None);
        }
        Ok(swap)
    }

    /// Applies `change` unconditionally, even over a record that cannot be read.
    pub async fn put(&self, id: &str, change: Change<&R>) -> Result<(), StoreError> {
        self.write(id, self.encode(id, None, change)?).await.map(drop)
    }

    /// Deletes a record that cannot be read, adds `tally`, and returns whether it did. It leaves a record that has
    /// become readable meanwhile, and one of a newer format, which a newer version can read.
    pub async fn discard(&self, id: &str, tally: i64) -> Result<bool, StoreError> {
        let Some(value) = self.store.checked_backend().await?.get(&self.names, id).await? else { return Ok(false) };
        let expected = Revision::if_any(&value);
        if let Ok(_) | Err(Fault::NewerFormat { .. }) = envelope::decode::<R>(value, self.seal(id)) {
            return Ok(false);
        }
        let write = self.encode(id, expected, Change::delete().tally(tally))?;
        Ok(self.write(id, write).await? == Written::Done)
    }

    /// Lists up to `limit` records (1 to 1,000) in no set order, from the start or from a [`Page::next`].
    ///
    /// A record that exists throughout a listing appears in it. It can appear twice if Redis shrinks or fails over.
    pub async fn scan(&self, cursor: Option<&str>, limit: usize) -> Result<Page<R>, StoreError> {
        let Page { records, next } = self.survey(cursor, limit).await?;
        let records = records.into_iter().map(|(id, found)| match found {
            Ok((record, _)) => Ok((id, record)),
            Err(fault) => Err(StoreError::Unreadable { kind: R::KIND, id, fault }),
        });
        Ok(Page { records: records.collect::<Result<_, _>>()?, next })
    }

    /// Like [`scan`](Self::scan), but goes on past the records that cannot be read.
    pub async fn survey(&self, cursor: Option<&str>, limit: usize) -> Result<Page<Surveyed<R>>, StoreError> {
        let (entries, next) =
            self.store.checked_backend().await?.scan(&self.names, cursor, limit.clamp(1, MAX_PAGE)).await?;
        let mut records = Vec::with_capacity(entries.len());
        for (id, value) in entries {
            match self.load(&id, value).await {
                Ok(Loaded { record, cover, .. }) => records.extend(record.map(|record| (id, Ok((record, cover))))),
                Err(StoreError::Unreadable { fault, .. }) => records.push((id, Err(fault))),
                Err(error) => return Err(error),
            }
        }
        Ok(Page { records, next })
    }

    /// The sum of every [`Change::tally`] applied to this table. It costs the same however many records there are.
    pub async fn tally(&self) -> Result<i64, StoreError> {
        self.store.checked_backend().await?.tally(&self.names).await
    }

    /// The epoch of the part of the store that holds `id`. It sends no command. Call it after reading the record.
    pub fn epoch(&self, id: &str) -> Epoch {
        self.store.backend.epoch(id)
    }

    /// A counter, local to this process, that rises whenever the epoch of any part of the store changes.
    pub fn epoch_changes(&self) -> u64 {
        self.store.backend.epoch_changes()
    }

    /// Reads the epoch from the store, with one command. [`Self::epoch`] can show a flush a second late, which matters
    /// to a caller that has just found a record missing.
    pub async fn fresh_epoch(&self, id: &str) -> Result<Epoch, StoreError> {
        self.store.backend.fresh_epoch(id).await
    }

    /// Whether any process has set a record of this id aside in the last seven days.
    pub async fn was_set_aside(&self, id: &str) -> Result<bool, StoreError> {
        Ok(self.store.checked_backend().await?.get(&self.names.damaged(), id).await?.is_some())
    }

    pub(super) fn remember(&self, id: &str, value: Option<&[u8]>) {
        self.recent.iter().for_each(|recent| recent.set(id, value));
    }

    pub(super) async fn read(&self, id: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let value = self.store.checked_backend().await?.get(&self.names, id).await?;
        self.remember(id, value.as_deref());
        Ok(value)
    }

    /// The value is remembered at once, so that a change that follows need not wait for this one's answer.
    pub(super) async fn write(&self, id: &str, write: Write) -> Result<Written, StoreError> {
        let backend = self.store.checked_backend().await?;
        self.remember(id, write.value.as_deref());
        let outcome = backend.write(&self.names, id, write).await;
        match &outcome {
            Ok(Written::Done) => {}
            Ok(Written::Conflict(found)) => self.remember(id, found.as_deref()),
            Err(_) => self.remember(id, None),
        }
        outcome
    }

    /// Decodes a stored value. A damaged one is set aside if the record is [`Record::REBUILDABLE`].
    pub(super) async fn load(&self, id: &str, mut value: Option<Vec<u8>>) -> Result<Loaded<R>, StoreError> {
        for _ in 0..MAX_SET_ASIDES {
            let Some(bytes) = value.map(Bytes::from) else { return Ok(Loaded::ABSENT) };
            let fault = match envelope::decode(bytes.clone(), self.seal(id)) {
                Ok((record, revision, cover)) => return Ok(Loaded { record: Some(record), revision, cover }),
                Err(fault) => fault,
            };
            let written = if R::REBUILDABLE { Box::pin(self.set_aside(id, &bytes, fault)).await? } else { None };
            match written {
                Some(Written::Done) => return Ok(Loaded::ABSENT),
                Some(Written::Conflict(found)) => value = found,
                None => return Err(StoreError::Unreadable { kind: R::KIND, id: id.into(), fault }),
            }
        }
        Err(StoreError::Contended { kind: R::KIND, id: id.into() })
    }

    /// Sets the record aside if it still has `value`. Returns `None` if a record with this fault must stay.
    async fn set_aside(&self, id: &str, value: &[u8], fault: Fault) -> Result<Option<Written>, StoreError> {
        let is_lost = match fault {
            Fault::Damaged => true,
            Fault::NoKey | Fault::WrongKey => self.store.is_key_proved().await?,
            Fault::NewerFormat { .. } => false,
        };
        if !is_lost {
            return Ok(None);
        }
        self.remember(id, None);
        let written = self.store.backend.set_aside(&self.names, id, value).await?;
        if written == Written::Done {
            let (store, kept_as) = (self.store.options.name, self.names.damaged().record(id));
            tracing::error!(store, kind = R::KIND, id, kept_as, "a record {fault}; it is set aside to be made again");
            self.set_aside_counter().inc();
        }
        Ok(Some(written))
    }

    fn set_aside_counter(&self) -> Counter {
        self.store.context.metrics.series(metrics::STORE_RECORDS_SET_ASIDE, [self.store.options.name, R::KIND])
    }

    pub(crate) fn encode(&self, id: &str, expected: Option<Revision>, change: Change<&R>) -> Result<Write, StoreError> {
        let Change { record, timer, ttl, tally, revision } = change;
        let Some(record) = record else { return Ok(Write { expected, tally, ..Write::DELETE }) };
        let entropy = &self.store.context.entropy;
        let revision = revision.unwrap_or_else(|| Revision::random(entropy));
        let value = envelope::encode(record, revision, self.seal(id), entropy);
        let size = id.len() + value.len();
        if size > MAX_RECORD_BYTES {
            return Err(StoreError::TooLarge { kind: R::KIND, size, limit: MAX_RECORD_BYTES });
        }
        let ttl = ttl.map(|ttl| ttl.clamp(MIN_TTL, MAX_TTL));
        Ok(Write { expected, value: Some(value), timer, ttl, tally, guard: None })
    }

    fn seal(&self, id: &str) -> Option<Seal<'_>> {
        let key = self.store.options.key.as_ref().filter(|_| R::SECRET)?;
        Some(Seal { key, name: self.names.record(id) })
    }
}
