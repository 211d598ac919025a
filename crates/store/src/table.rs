//! The records of one kind: reading, compare-and-swap, and listing.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use crate::backend::Write;
use crate::envelope::{self, Seal};
use crate::names::Names;
use crate::recent::Recent;
use crate::store::Shared;
use crate::{Change, Cover, Fault, Revision, Store, StoreError, Swap, Update};

/// The most that an id and its stored value may take together.
const MAX_RECORD_BYTES: usize = 1 << 20;
const MAX_PAGE: usize = 1000;
/// Redis refuses a lifetime of zero, or one that overflows its clock.
const MIN_TTL: Duration = Duration::from_millis(1);
const MAX_TTL: Duration = Duration::from_secs(u32::MAX as u64);
/// With pauses that double up to the longest, an update gives up within 0.7 s of waiting.
const UPDATE_ATTEMPTS: u32 = 16;
const LONGEST_PAUSE_MS: u64 = 64;

/// A protobuf message that can be stored.
pub trait Record: prost::Message + Default + 'static {
    /// Names the table in keys. It must never change.
    const KIND: &'static str;
    /// Starts at 1. Raise it for a change that older readers would misread, or lose by writing the record back:
    /// they then refuse the record. Every earlier format must still decode.
    const FORMAT: u32;
    /// Whether the record is sealed when the store has a key.
    const SECRET: bool;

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
        Self { store, names: Arc::new(names), recent: None, record: PhantomData }
    }

    /// Keeps what this handle and its clones read and write for a moment, for [`guess`](Self::guess). It pays where a
    /// record is changed soon after it was seen. Polling the table's timers frees it.
    #[must_use]
    pub fn remembering(self) -> Self {
        Self { recent: Some(Arc::new(Recent::new())), ..self }
    }

    /// What the record may well still be. Nothing may follow from it unless a swap from its revision succeeds.
    pub fn guess(&self, id: &str) -> Option<Loaded<R>> {
        let (record, revision, cover) = self.decode(id, self.recent.as_ref()?.get(id)?).ok()?;
        Some(Loaded { record: Some(record), revision, cover })
    }

    pub async fn get(&self, id: &str) -> Result<Loaded<R>, StoreError> {
        let value = self.shared().backend.get(&self.names, id).await?;
        self.remember(id, value.as_deref());
        let Some(value) = value else {
            return Ok(Loaded { record: None, revision: Revision::ABSENT, cover: Cover::Clear });
        };
        let (record, revision, cover) = self.decode(id, value)?;
        Ok(Loaded { record: Some(record), revision, cover })
    }

    /// Applies `change` if the record is still at `revision`.
    pub async fn swap(&self, id: &str, revision: Revision, change: Change<&R>) -> Result<Swap, StoreError> {
        self.write(id, self.encode(id, Some(revision), change)?).await
    }

    /// Applies `change` whatever is there, even a record that cannot be read.
    pub async fn put(&self, id: &str, change: Change<&R>) -> Result<(), StoreError> {
        self.write(id, self.encode(id, None, change)?).await.map(drop)
    }

    /// Deletes a record that cannot be read, adds `tally`, and says whether it did. It leaves a record that can be read
    /// by now, and one of a newer format, which a newer version reads.
    pub async fn discard(&self, id: &str, tally: i64) -> Result<bool, StoreError> {
        let Some(value) = self.shared().backend.get(&self.names, id).await? else { return Ok(false) };
        // A value can be too damaged to have a revision.
        let expected = Some(Revision::of(&value)).filter(|revision| *revision != Revision::ABSENT);
        if let Ok(_) | Err(Fault::NewerFormat { .. }) = envelope::decode::<R>(value, self.seal(id)) {
            return Ok(false);
        }
        let write = self.encode(id, expected, Change::delete().tally(tally))?;
        Ok(self.write(id, write).await? == Swap::Done)
    }

    /// Reads, decides and swaps, and starts again if another writer came between. `decide` may therefore run several
    /// times; the answer of its last run is returned once its change is stored.
    pub async fn update<T, E: From<StoreError>>(
        &self,
        id: &str,
        mut decide: impl FnMut(Option<R>) -> Result<Update<R, T>, E>,
    ) -> Result<T, E> {
        if let Some(Loaded { record, revision, .. }) = self.guess(id)
            && let Some((change, answer)) = decide(record).ok().and_then(Update::into_write)
            && self.swap(id, revision, change.as_ref()).await? == Swap::Done
        {
            return Ok(answer);
        }
        for attempt in 0..UPDATE_ATTEMPTS {
            // The first retry is at once. Later ones pause at random, so that rivals stop colliding.
            if attempt > 1 {
                let pause = self.shared().context.entropy.u64() % LONGEST_PAUSE_MS.min(1 << attempt);
                tokio::time::sleep(Duration::from_millis(pause)).await;
            }
            let Loaded { record, revision, .. } = self.get(id).await?;
            let (change, answer) = match decide(record)? {
                Update::Keep(answer) => return Ok(answer),
                Update::Write(change, answer) => (change, answer),
            };
            if self.swap(id, revision, change.as_ref()).await? == Swap::Done {
                return Ok(answer);
            }
        }
        Err(StoreError::Contended { kind: R::KIND, id: id.into() }.into())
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
        let (entries, next) = self.shared().backend.scan(&self.names, cursor, limit.clamp(1, MAX_PAGE)).await?;
        let records = entries.into_iter().filter_map(|(id, value)| {
            let found = envelope::decode(value?, self.seal(&id));
            Some((id, found.map(|(record, _, cover)| (record, cover))))
        });
        Ok(Page { records: records.collect(), next })
    }

    /// The sum of every [`Change::tally`] applied to this table. It costs the same however many records there are.
    pub async fn tally(&self) -> Result<i64, StoreError> {
        self.shared().backend.tally(&self.names).await
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.store.0
    }

    pub(crate) fn remember(&self, id: &str, value: Option<&[u8]>) {
        self.recent.iter().for_each(|recent| recent.set(id, value));
    }

    /// The value is remembered at once, so that a change that follows need not wait for this one's answer.
    async fn write(&self, id: &str, write: Write) -> Result<Swap, StoreError> {
        self.remember(id, write.value.as_deref());
        let outcome = self.shared().backend.write(&self.names, id, write).await;
        if !matches!(outcome, Ok(Swap::Done)) {
            self.remember(id, None);
        }
        outcome
    }

    pub(crate) fn decode(&self, id: &str, value: Vec<u8>) -> Result<(R, Revision, Cover), StoreError> {
        envelope::decode(value, self.seal(id)).map_err(|fault| StoreError::Unreadable {
            kind: R::KIND,
            id: id.into(),
            fault,
        })
    }

    fn encode(&self, id: &str, expected: Option<Revision>, change: Change<&R>) -> Result<Write, StoreError> {
        let Change { record, timer, ttl, tally } = change;
        let Some(record) = record else { return Ok(Write { expected, value: None, timer: None, ttl: None, tally }) };
        let entropy = &self.shared().context.entropy;
        let value = envelope::encode(record, Revision::random(entropy), self.seal(id), entropy);
        let size = id.len() + value.len();
        if size > MAX_RECORD_BYTES {
            return Err(StoreError::TooLarge { kind: R::KIND, size, limit: MAX_RECORD_BYTES });
        }
        Ok(Write { expected, value: Some(value), timer, ttl: ttl.map(|ttl| ttl.clamp(MIN_TTL, MAX_TTL)), tally })
    }

    fn seal(&self, id: &str) -> Option<Seal<'_>> {
        let key = self.shared().options.key.as_ref().filter(|_| R::SECRET)?;
        Some(Seal { key, name: self.names.record(id) })
    }
}
