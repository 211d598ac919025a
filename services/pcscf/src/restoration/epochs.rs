//! Telling an entry that the state store has lost from one that was removed.
//!
//! Each flow token has a digest of the epochs of its phone's entries. If those are still the present ones, a missing
//! entry was removed, and its address may be another user's now.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ims_runtime::{Clock, UnixTime};
use ims_store::{Record, Store, StoreError, Table};
use tokio::sync::OnceCell;

use crate::association::Place;
use crate::flow::FlowToken;
use crate::record::Association;
use crate::stored::TableStart;

/// A loss that is older than the longest registration that is usual has left nothing to recall.
const LONGEST_REGISTRATION: Duration = Duration::from_secs(600_000);

impl Record for TableStart {
    const KIND: &'static str = "epoch";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

pub struct Epochs {
    table: Table<Association>,
    clock: Clock,
    /// When a token last showed a loss, or 0. A store that was emptied while no process ran knows of none.
    token_showed_loss_at: AtomicU64,
    starts: Table<TableStart>,
    /// What a version without epochs left in `starts`.
    start: OnceCell<Option<TableStart>>,
}

impl Epochs {
    pub fn new(store: &Store, clock: Clock) -> Self {
        let (table, starts) = (store.table(), store.table());
        Self { table, clock, token_showed_loss_at: AtomicU64::new(0), starts, start: OnceCell::new() }
    }

    /// The token as it is issued now.
    pub fn stamped(&self, token: FlowToken) -> FlowToken {
        let epoch = token.place().map_or(0, |place| self.digest_at(place));
        FlowToken { epoch, issued_at: self.clock.now().as_millis(), ..token }
    }

    /// Whether the store is known to have gone back in time since the token was issued.
    pub fn is_from_earlier(&self, token: &FlowToken) -> bool {
        token.place().is_some_and(|place| match token.epoch {
            0 => self.loss_at(place).is_some_and(|loss| token.issued() < loss),
            epoch => epoch != self.digest_at(place),
        })
    }

    /// Whether the store may have lost the entry for a token, which has just been missed.
    pub async fn may_have_lost(&self, token: &FlowToken) -> Result<bool, StoreError> {
        let Some(place) = token.place() else { return Ok(false) };
        if !self.is_from_earlier(token) {
            self.refresh(place, token.listens_at().is_none()).await?;
        }
        // A version that issues tokens without an epoch has always written when its table began.
        let is_before = |start: Option<TableStart>| start.is_none_or(|it| token.issued() < it.began());
        if self.is_from_earlier(token) || (token.epoch == 0 && is_before(self.start().await?)) {
            self.token_showed_loss_at.store(self.clock.now().as_millis(), Ordering::Relaxed);
            return Ok(true);
        }
        self.was_set_aside(place).await
    }

    /// Whether the store may have lost a registration that still lasts at a place, where one has just been missed.
    pub async fn may_have_lost_at(&self, place: Place, is_tied_to_port: bool) -> Result<bool, StoreError> {
        let is_recent = |loss: UnixTime| self.clock.now() < loss + LONGEST_REGISTRATION;
        let shown = UnixTime::from_millis(self.token_showed_loss_at.load(Ordering::Relaxed));
        if is_recent(shown) || self.loss_at(place).is_some_and(is_recent) {
            return Ok(true);
        }
        self.refresh(place, is_tied_to_port).await?;
        Ok(self.loss_at(place).is_some_and(is_recent)
            || self.start().await?.is_some_and(|it| it.follows_loss && is_recent(it.began()))
            || self.was_set_aside(place).await?)
    }

    /// Never 0.
    fn digest_at(&self, place: Place) -> u32 {
        let ids = place.keys_in_order(true).map(|key| self.table.epoch(&key).id());
        let mixed = ids.fold(0, |mixed: u64, id| mixed.rotate_left(7) ^ id);
        ((mixed >> 32) as u32 ^ mixed as u32).max(1)
    }

    fn loss_at(&self, place: Place) -> Option<UnixTime> {
        place.keys_in_order(true).filter_map(|key| self.table.epoch(&key).loss_at()).max()
    }

    /// Asks the store about the likelier entry, since a flush is not noticed at once.
    async fn refresh(&self, place: Place, is_tied_to_port: bool) -> Result<(), StoreError> {
        match place.keys_in_order(is_tied_to_port).next() {
            Some(key) => self.table.fresh_epoch(&key).await.map(drop),
            None => Ok(()),
        }
    }

    async fn was_set_aside(&self, place: Place) -> Result<bool, StoreError> {
        for key in place.keys_in_order(true) {
            if self.table.was_set_aside(&key).await? {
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
