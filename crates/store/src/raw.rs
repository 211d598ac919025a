//! What a table and its backend exchange: records as bytes, and the requests and results of writes and timer claims.

use std::sync::Arc;
use std::time::Duration;

use ims_runtime::UnixTime;

use crate::keys::KeyNames;
use crate::{Revision, StoreError, Swap};

/// How long a damaged record is kept after it was set aside, so that the cause can be investigated.
pub(crate) const SET_ASIDE_TTL: Duration = Duration::from_secs(7 * 24 * 3600);

/// One atomic change to a record, its timer and the tally.
pub(crate) struct Write {
    /// The revision that the record must be at. With `None` the write is unconditional.
    pub expected: Option<Revision>,
    /// `None` deletes the record, and then there is no timer or lifetime.
    pub value: Option<Vec<u8>>,
    pub timer: Option<UnixTime>,
    pub ttl: Option<Duration>,
    pub tally: i64,
    /// Another table, whose record of the same id must be at this revision.
    pub guard: Option<(Arc<KeyNames>, Revision)>,
}

impl Write {
    /// An unconditional delete.
    pub const DELETE: Self = Self { expected: None, value: None, timer: None, ttl: None, tally: 0, guard: None };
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

/// An id and its stored value, or `None` if the record no longer exists.
pub(crate) type RawRecord = (String, Option<Vec<u8>>);

/// A page of a listing, and the cursor of the next.
pub(crate) type RawPage = (Vec<RawRecord>, Option<String>);

/// A request for up to `limit` timers that are due by `now`. If `until` is given, they are leased until then.
#[derive(Clone, Copy)]
pub(crate) struct TimerClaim {
    pub now: UnixTime,
    pub until: Option<UnixTime>,
    pub limit: usize,
}

/// Ids travel in cursors as hex, which needs no escaping in a URL.
pub(crate) fn id_from_cursor(text: &str) -> Result<String, StoreError> {
    hex::decode(text).ok().and_then(|bytes| String::from_utf8(bytes).ok()).ok_or(StoreError::BadCursor)
}
