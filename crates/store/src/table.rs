//! The records of one kind: reading, compare-and-swap, and listing.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use prost::bytes::Bytes;

use crate::backend::{Write, Written};
use crate::envelope::{self, Seal};
use crate::names::Names;
use crate::recent::Recent;
use crate::store::Shared;
use crate::{Change, Cover, Fault, Revision, Store, StoreError, Swap};

/// The most that an id and its stored value may take together.
const MAX_RECORD_BYTES: usize = 1 << 20;
const MAX_PAGE: usize = 1000;
/// Redis refuses a lifetime of zero, or one that overflows its clock.
const MIN_TTL: Duration = Duration::from_millis(1);
const MAX_TTL: Duration = Duration::from_secs(u32::MAX as u64);
/// How often a read goes on when the damaged value that it met has been replaced by another.
const MAX_SET_ASIDES: usize = 3;

/// A protobuf message that can be stored.
pub trait Record: prost::Message + Default + 'static {
    /// Names the table in keys. It must never change.
    const KIND: &'static str;
    /// Starts at 1. Raise it for a change that older readers would misread, or lose by writing the record back:
    /// they then refuse the record. Every earlier format must still decode.
    const FORMAT: u32;
    /// Whether the record is sealed when the store has a key.
    const SECRET: bool;
    /// Whether its owner can make it again. If so, a damaged record is logged, counted and set aside by whatever meets
    /// it, and reads as absent; the tally stays as it is. So is one that does not open, once [`Store::check_key`] has
    /// passed. One of a newer format is left alone and stays an error.
    const REBUILDABLE: bool = false;

    /// The oldest format that holds all of this record, so that an upgrade locks older readers out of no others.
    fn format(&self) -> u32 {
        Self::FORMAT
    }
}

pub struct Table<R> {
    store: Store,
    pub(crate) names: Arc<Names>,
    pub(crate) recent: Option<Arc<Recent>>,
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
    pub(crate) const ABSENT: Self = Self { record: None, revision: Revision::ABSENT, cover: Cover::Clear };
}

/// A record and how it is stored, or what keeps it from being read.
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
    pub(crate) fn new(store: Store, names: Names) -> Self {
        let table = Self { store, names: Arc::new(names), recent: None, record: PhantomData };
        if R::REBUILDABLE {
            // A series that starts at zero lets an alert see the first one.
            table.set_aside_counter();
        }
        table
    }

    /// Keeps what this handle and its clones read and write for a moment, for [`guess`](Self::guess). It pays where a
    /// record is changed soon after it was seen. Polling the table's timers frees it.
    #[must_use]
    pub fn remembering(self) -> Self {
        Self { recent: Some(Arc::new(Recent::new())), ..self }
    }

    /// What the record may well still be. Nothing may follow from it unless a swap from its revision succeeds.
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
    pub async fn swap_beside<O: Record>(
        &self,
        id: &str,
        revision: Revision,
        change: Change<&R>,
        other: &Table<O>,
        other_revision: Revision,
    ) -> Result<Swap, StoreError> {
        let beside = Some((other.names.clone(), other_revision));
        let swap = self.write(id, Write { beside, ..self.encode(id, Some(revision), change)? }).await?.into();
        if swap == Swap::Conflict {
            other.remember(id, None);
        }
        Ok(swap)
    }

    /// Applies `change` whatever is there, even a record that cannot be read.
    pub async fn put(&self, id: &str, change: Change<&R>) -> Result<(), StoreError> {
        self.write(id, self.encode(id, None, change)?).await.map(drop)
    }

    /// Deletes a record that cannot be read, adds `tally`, and says whether it did. It leaves a record that can be read
    /// by now, and one of a newer format, which a newer version reads.
    pub async fn discard(&self, id: &str, tally: i64) -> Result<bool, StoreError> {
        let Some(value) = self.shared().guarded().await?.get(&self.names, id).await? else { return Ok(false) };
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
            self.shared().guarded().await?.scan(&self.names, cursor, limit.clamp(1, MAX_PAGE)).await?;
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
        self.shared().guarded().await?.tally(&self.names).await
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.store.0
    }

    pub(crate) fn remember(&self, id: &str, value: Option<&[u8]>) {
        self.recent.iter().for_each(|recent| recent.set(id, value));
    }

    pub(crate) async fn read(&self, id: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let value = self.shared().guarded().await?.get(&self.names, id).await?;
        self.remember(id, value.as_deref());
        Ok(value)
    }

    /// The value is remembered at once, so that a change that follows need not wait for this one's answer.
    pub(crate) async fn write(&self, id: &str, write: Write) -> Result<Written, StoreError> {
        let backend = self.shared().guarded().await?;
        self.remember(id, write.value.as_deref());
        let outcome = backend.write(&self.names, id, write).await;
        match &outcome {
            Ok(Written::Done) => {}
            Ok(Written::Conflict(found)) => self.remember(id, found.as_deref()),
            Err(_) => self.remember(id, None),
        }
        outcome
    }

    /// Decodes a stored value. One that is damaged is set aside if its owner can make it again.
    pub(crate) async fn load(&self, id: &str, mut value: Option<Vec<u8>>) -> Result<Loaded<R>, StoreError> {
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

    pub(crate) fn encode(&self, id: &str, expected: Option<Revision>, change: Change<&R>) -> Result<Write, StoreError> {
        let Change { record, timer, ttl, tally, revision } = change;
        let Some(record) = record else { return Ok(Write { expected, tally, ..Write::DELETE }) };
        let entropy = &self.shared().context.entropy;
        let revision = revision.unwrap_or_else(|| Revision::random(entropy));
        let value = envelope::encode(record, revision, self.seal(id), entropy);
        let size = id.len() + value.len();
        if size > MAX_RECORD_BYTES {
            return Err(StoreError::TooLarge { kind: R::KIND, size, limit: MAX_RECORD_BYTES });
        }
        Ok(Write {
            expected,
            value: Some(value),
            timer,
            ttl: ttl.map(|ttl| ttl.clamp(MIN_TTL, MAX_TTL)),
            tally,
            beside: None,
        })
    }

    fn seal(&self, id: &str) -> Option<Seal<'_>> {
        let key = self.shared().options.key.as_ref().filter(|_| R::SECRET)?;
        Some(Seal { key, name: self.names.record(id) })
    }
}
