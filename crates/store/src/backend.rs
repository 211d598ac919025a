//! What a table needs from the place where its bytes are kept.

use std::sync::Arc;
use std::time::Duration;

use ims_runtime::UnixTime;

use crate::embedded::Embedded;
use crate::names::Names;
use crate::redis::Redis;
use crate::{Epoch, Revision, StoreError, Swap};

pub(crate) enum Backend {
    Redis(Box<Redis>),
    Embedded(Embedded),
}

/// One atomic change to a record, its timer and the tally.
pub(crate) struct Write {
    /// `None` writes whatever is there.
    pub expected: Option<Revision>,
    /// `None` deletes the record, and then there is no timer or lifetime.
    pub value: Option<Vec<u8>>,
    pub timer: Option<UnixTime>,
    pub ttl: Option<Duration>,
    pub tally: i64,
    /// Another table, whose record of the same id must be at this revision.
    pub beside: Option<(Arc<Names>, Revision)>,
}

impl Write {
    /// Deletes whatever is there.
    pub const DELETE: Self = Self { expected: None, value: None, timer: None, ttl: None, tally: 0, beside: None };
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Written {
    Done,
    /// Nothing has changed, and the record has this value.
    Conflict(Option<Vec<u8>>),
}

impl From<Written> for Swap {
    fn from(written: Written) -> Self {
        match written {
            Written::Done => Self::Done,
            Written::Conflict(_) => Self::Conflict,
        }
    }
}

/// An id and its stored value, unless the record has gone.
pub(crate) type Entry = (String, Option<Vec<u8>>);

/// A request for up to `limit` timers that are due by `now`, which are then put off until `until`, if it is given.
#[derive(Clone, Copy)]
pub(crate) struct Claim {
    pub now: UnixTime,
    pub until: Option<UnixTime>,
    pub limit: usize,
}

impl Backend {
    pub async fn get(&self, names: &Names, id: &str) -> Result<Option<Vec<u8>>, StoreError> {
        match self {
            Self::Redis(redis) => redis.get(names, id).await,
            Self::Embedded(embedded) => embedded.get(names, id).await,
        }
    }

    pub async fn write(&self, names: &Names, id: &str, write: Write) -> Result<Written, StoreError> {
        match self {
            Self::Redis(redis) => redis.write(names, id, write).await,
            Self::Embedded(embedded) => embedded.write(names, id, write).await,
        }
    }

    /// Moves the record to [`Names::damaged`] and removes its timer, if it still has `value`.
    pub async fn set_aside(&self, names: &Names, id: &str, value: &[u8]) -> Result<Written, StoreError> {
        match self {
            Self::Redis(redis) => redis.set_aside(names, id, value).await,
            Self::Embedded(embedded) => embedded.set_aside(names, id, value).await,
        }
    }

    pub fn epoch(&self, id: &str) -> Epoch {
        match self {
            Self::Redis(redis) => redis.epoch(id),
            Self::Embedded(embedded) => embedded.epoch(),
        }
    }

    pub fn epoch_changes(&self) -> u64 {
        match self {
            Self::Redis(redis) => redis.epoch_changes(),
            Self::Embedded(embedded) => embedded.epoch_changes(),
        }
    }

    pub async fn fresh_epoch(&self, id: &str) -> Result<Epoch, StoreError> {
        match self {
            Self::Redis(redis) => redis.fresh_epoch(id).await,
            Self::Embedded(embedded) => embedded.fresh_epoch().await,
        }
    }

    /// Up to `limit` entries, and the cursor for more.
    pub async fn scan(
        &self,
        names: &Names,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<Entry>, Option<String>), StoreError> {
        match self {
            Self::Redis(redis) => redis.scan(names, cursor, limit).await,
            Self::Embedded(embedded) => embedded.scan(names, cursor, limit).await,
        }
    }

    /// A timer whose record has gone is removed, and reported without a value.
    pub async fn claim(&self, names: &Names, claim: Claim) -> Result<Vec<Entry>, StoreError> {
        match self {
            Self::Redis(redis) => redis.claim(names, claim).await,
            Self::Embedded(embedded) => embedded.claim(names, claim).await,
        }
    }

    pub async fn tally(&self, names: &Names) -> Result<i64, StoreError> {
        match self {
            Self::Redis(redis) => redis.tally(names).await,
            Self::Embedded(embedded) => embedded.tally(names).await,
        }
    }
}

/// Ids travel in cursors as hex, which needs no escaping in a URL.
pub(crate) fn id_from_cursor(text: &str) -> Result<String, StoreError> {
    hex::decode(text).ok().and_then(|bytes| String::from_utf8(bytes).ok()).ok_or(StoreError::BadCursor)
}
