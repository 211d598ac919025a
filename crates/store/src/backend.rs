//! What a table needs from the place where its bytes are kept.

use std::time::Duration;

use ims_runtime::UnixTime;

use crate::embedded::Embedded;
use crate::names::Names;
use crate::redis::Redis;
use crate::{Revision, StoreError, Swap};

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
}

/// An id and its stored value, unless the record has gone.
pub(crate) type Entry = (String, Option<Vec<u8>>);

/// A request for up to `limit` timers that are due by `now`, which are then put off until `until`.
#[derive(Clone, Copy)]
pub(crate) struct Claim {
    pub now: UnixTime,
    pub until: UnixTime,
    pub limit: usize,
}

impl Backend {
    pub async fn get(&self, names: &Names, id: &str) -> Result<Option<Vec<u8>>, StoreError> {
        match self {
            Self::Redis(redis) => redis.get(names, id).await,
            Self::Embedded(embedded) => embedded.get(names, id).await,
        }
    }

    pub async fn write(&self, names: &Names, id: &str, write: Write) -> Result<Swap, StoreError> {
        match self {
            Self::Redis(redis) => redis.write(names, id, write).await,
            Self::Embedded(embedded) => embedded.write(names, id, write).await,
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
