//! The stored calls of each private identity, and the limit on their number.

use std::sync::Arc;

use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_store::{Change, Store, Table, Update};

use super::ringing::Ringing;
use crate::location::RegisteredUser;
use crate::record::{Call, Calls};
use crate::restoration::Restoration;
use crate::{Config, Result};

pub struct CallRecords {
    pub(super) config: Arc<Config>,
    pub(super) table: Table<Calls>,
    pub(super) restoration: Arc<Restoration>,
    pub ringing: Ringing,
}

impl CallRecords {
    pub fn new(config: &Arc<Config>, store: &Store, restoration: &Arc<Restoration>) -> Arc<Self> {
        let (table, restoration) = (store.table().remembering(), restoration.clone());
        Arc::new(Self { config: config.clone(), table, restoration, ringing: Ringing::default() })
    }

    pub async fn has_room(&self, user: &RegisteredUser) -> Result<bool> {
        Ok(!user.has_reached_call_limit || self.of(&user.impi).await?.len() < self.config.settings.max_calls.into())
    }

    pub(super) async fn of(&self, impi: &Impi) -> Result<Vec<Call>> {
        Ok(self.table.get(impi.as_str()).await?.record.unwrap_or_default().calls)
    }

    /// Returns how many calls the user then has.
    pub(super) async fn change(&self, impi: &str, mut change: impl FnMut(&mut Vec<Call>)) -> Result<usize> {
        let decide = |stored: Option<Calls>| {
            let before = stored.unwrap_or_default().calls;
            let mut calls = before.clone();
            change(&mut calls);
            let count = calls.len();
            Ok(match calls.iter().map(|call| UnixTime::from_millis(call.ends_at)).min() {
                _ if calls == before => Update::Keep(count),
                Some(next) => Update::Write(Change::put(Calls { calls }).timer(next), count),
                None => Update::Write(Change::delete(), count),
            })
        };
        self.table.update(impi, decide).await
    }
}
