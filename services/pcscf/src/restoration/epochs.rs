//! Telling an association that the state store has lost from one that was removed.
//!
//! Each flow token has a digest of the epochs of its phone's associations. If those are still the present ones, a
//! missing association was removed, and its address may be another user's now.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ims_cscf::Cscf;
use ims_runtime::UnixTime;
use ims_store::{Record, Store, StoreError, Table};
use tokio::sync::OnceCell;

use crate::phone::AssociationKey;
use crate::stored::{Association, FlowToken, Registration, TableStart};

/// After this long, every registration of the usual length that a loss removed would have expired anyway.
const LONGEST_REGISTRATION: Duration = Duration::from_secs(600_000);

impl Record for TableStart {
    const KIND: &'static str = "epoch";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

pub struct Epochs {
    table: Table<Association>,
    cscf: Cscf,
    /// When a token last showed a loss, or 0. A store that was emptied while no process ran knows of none.
    token_showed_loss_at: AtomicU64,
    starts: Table<TableStart>,
    /// The record that a release without epochs left in `starts`.
    start: OnceCell<Option<TableStart>>,
}

impl Epochs {
    pub fn new(cscf: &Cscf, store: &Store) -> Self {
        let (table, starts) = (store.table(), store.table());
        Self { table, cscf: cscf.clone(), token_showed_loss_at: AtomicU64::new(0), starts, start: OnceCell::new() }
    }

    /// Sets the token's epoch and time of issue.
    pub fn stamped(&self, token: FlowToken) -> FlowToken {
        let epoch = token.association_key().map_or(0, |key| self.digest_at(key));
        FlowToken { epoch, issued_at: self.cscf.context.clock.now().as_millis(), ..token }
    }

    /// Whether the store is known to have been rolled back since the token was issued.
    pub fn is_from_earlier(&self, token: &FlowToken) -> bool {
        token.association_key().is_some_and(|key| match token.epoch {
            0 => self.loss_at(key).is_some_and(|loss| token.issued() < loss),
            epoch => epoch != self.digest_at(key),
        })
    }

    /// Whether the store may have lost the association for a token. Call it after a lookup has found none.
    pub async fn may_have_lost(&self, token: &FlowToken) -> Result<bool, StoreError> {
        let Some(key) = token.association_key() else { return Ok(false) };
        if !self.is_from_earlier(token) {
            self.refresh(key, token.listens_at().is_none()).await?;
        }
        // A release whose tokens have no epoch always stored when its table began.
        let is_before = |start: Option<TableStart>| start.is_none_or(|it| token.issued() < it.began());
        if self.is_from_earlier(token) || (token.epoch == 0 && is_before(self.start().await?)) {
            self.token_showed_loss_at.store(self.cscf.context.clock.now().as_millis(), Ordering::Relaxed);
            return Ok(true);
        }
        self.was_set_aside(key).await
    }

    /// Whether the store may have lost a live registration under this key. Call it after a lookup has found none.
    pub async fn may_have_lost_at(&self, key: AssociationKey, is_tied_to_port: bool) -> Result<bool, StoreError> {
        let is_recent = |loss: UnixTime| self.cscf.context.clock.now() < loss + LONGEST_REGISTRATION;
        let shown = UnixTime::from_millis(self.token_showed_loss_at.load(Ordering::Relaxed));
        if is_recent(shown) || self.loss_at(key).is_some_and(is_recent) {
            return Ok(true);
        }
        self.refresh(key, is_tied_to_port).await?;
        Ok(self.loss_at(key).is_some_and(is_recent)
            || self.start().await?.is_some_and(|it| it.follows_loss && is_recent(it.began()))
            || self.was_set_aside(key).await?)
    }

    /// Whether the phone has not registered since the last rollback of the store.
    pub fn is_from_earlier_epoch(&self, registration: &Registration) -> bool {
        FlowToken::in_path_of(&self.cscf, registration).is_some_and(|it| self.is_from_earlier(&it))
    }

    /// Whether a token's user took the port from this registration, in writes that the store has lost. Only the times
    /// in their tokens still show which came first.
    pub fn is_superseded(&self, registration: &Registration, by: &FlowToken) -> bool {
        let own = FlowToken::in_path_of(&self.cscf, registration);
        own.is_some_and(|own| self.is_from_earlier(&own) && own.issued() < by.issued())
    }

    /// Never 0.
    fn digest_at(&self, key: AssociationKey) -> u32 {
        let ids = key.record_ids_in_order(true).map(|id| self.table.epoch(&id).id());
        let mixed = ids.fold(0, |mixed: u64, id| mixed.rotate_left(7) ^ id);
        ((mixed >> 32) as u32 ^ mixed as u32).max(1)
    }

    fn loss_at(&self, key: AssociationKey) -> Option<UnixTime> {
        key.record_ids_in_order(true).filter_map(|id| self.table.epoch(&id).loss_at()).max()
    }

    /// Asks the store about the likelier association, since a flush is not noticed at once.
    async fn refresh(&self, key: AssociationKey, is_tied_to_port: bool) -> Result<(), StoreError> {
        match key.record_ids_in_order(is_tied_to_port).next() {
            Some(id) => self.table.fresh_epoch(&id).await.map(drop),
            None => Ok(()),
        }
    }

    async fn was_set_aside(&self, key: AssociationKey) -> Result<bool, StoreError> {
        for id in key.record_ids_in_order(true) {
            if self.table.was_set_aside(&id).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn start(&self) -> Result<Option<TableStart>, StoreError> {
        self.start.get_or_try_init(async || Ok(self.starts.get("table").await?.record)).await.copied()
    }
}

impl TableStart {
    fn began(&self) -> UnixTime {
        UnixTime::from_millis(self.began_at)
    }
}
