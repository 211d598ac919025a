//! The operations that a table needs, dispatched to Redis or to the embedded store.

use crate::embedded::Embedded;
use crate::keys::KeyNames;
use crate::raw::{RawPage, RawRecord, TimerClaim, Write, Written};
use crate::redis::Redis;
use crate::{Epoch, StoreError};

pub(crate) enum Backend {
    Redis(Box<Redis>),
    Embedded(Embedded),
}

impl Backend {
    pub async fn get(&self, names: &KeyNames, id: &str) -> Result<Option<Vec<u8>>, StoreError> {
        match self {
            Self::Redis(redis) => redis.get(names, id).await,
            Self::Embedded(embedded) => embedded.get(names, id).await,
        }
    }

    pub async fn write(&self, names: &KeyNames, id: &str, write: Write) -> Result<Written, StoreError> {
        match self {
            Self::Redis(redis) => redis.write(names, id, write).await,
            Self::Embedded(embedded) => embedded.write(names, id, write).await,
        }
    }

    /// Moves the record to [`KeyNames::damaged`] and removes its timer, if it still has `value`.
    pub async fn set_aside(&self, names: &KeyNames, id: &str, value: &[u8]) -> Result<Written, StoreError> {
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

    pub async fn scan(&self, names: &KeyNames, cursor: Option<&str>, limit: usize) -> Result<RawPage, StoreError> {
        match self {
            Self::Redis(redis) => redis.scan(names, cursor, limit).await,
            Self::Embedded(embedded) => embedded.scan(names, cursor, limit).await,
        }
    }

    /// A timer whose record has gone is removed, and reported without a value.
    pub async fn claim(&self, names: &KeyNames, claim: TimerClaim) -> Result<Vec<RawRecord>, StoreError> {
        match self {
            Self::Redis(redis) => redis.claim(names, claim).await,
            Self::Embedded(embedded) => embedded.claim(names, claim).await,
        }
    }

    pub async fn tally(&self, names: &KeyNames) -> Result<i64, StoreError> {
        match self {
            Self::Redis(redis) => redis.tally(names).await,
            Self::Embedded(embedded) => embedded.tally(names).await,
        }
    }
}
