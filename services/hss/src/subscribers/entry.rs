//! The one way in which an entry is read and written: with its outbox, its timer and its pools' bells kept in step.

use std::time::Duration;

use ims_store::{Change, Cover, Loaded, Revision, Swap};

use super::{Subscribers, Unavailable};
use crate::model::entry::Kind;
use crate::model::{Entry, Notice, Outbox};

/// A writer rings the bells at once. In case it dies first, the entry's timer rings them again after this long.
const RING_AGAIN_AFTER: Duration = Duration::from_secs(5);

/// What a write needs to know of the entry that it replaces.
#[derive(Debug)]
pub(super) struct Stamp {
    pub revision: Revision,
    pub outbox: Outbox,
    /// It was stored before the sealing key was set, so it is worth writing even unchanged.
    pub is_exposed: bool,
}

impl Stamp {
    pub fn absent() -> Self {
        Self { revision: Revision::ABSENT, outbox: Outbox::default(), is_exposed: false }
    }
}

/// The next state of an entry.
pub(super) struct Next {
    pub kind: Option<Kind>,
    pub outbox: Outbox,
    pub tally: i64,
    /// Store the entry even if it holds nothing, so that its revision changes.
    pub fence: bool,
}

impl Next {
    pub fn new(kind: Option<Kind>, outbox: Outbox) -> Self {
        Self { kind, outbox, tally: 0, fence: false }
    }
}

impl Subscribers {
    pub async fn outbox(&self, id: &str) -> Result<Outbox, Unavailable> {
        Ok(self.get(id).await?.1.outbox)
    }

    /// Takes an answered notice out of the outbox of `id`.
    pub async fn settle(&self, id: &str, notice: &Notice) -> Result<(), Unavailable> {
        let attempt = || async {
            let (kind, stamp) = self.get(id).await?;
            let mut outbox = stamp.outbox.clone();
            outbox.notices.retain(|each| each.serial != notice.serial);
            if outbox == stamp.outbox || self.swap(id, &stamp, Next::new(kind, outbox)).await? {
                return Ok(Some(()));
            }
            Ok(None)
        };
        self.until_stored(attempt).await
    }

    pub(super) async fn get(&self, key: &str) -> Result<(Option<Kind>, Stamp), Unavailable> {
        Ok(opened(self.table.get(key).await?))
    }

    pub(super) fn guess(&self, key: &str) -> Option<(Option<Kind>, Stamp)> {
        self.table.guess(key).map(opened)
    }

    /// `false` means that someone else has written since `stamp` was read.
    pub(super) async fn swap(&self, key: &str, stamp: &Stamp, next: Next) -> Result<bool, Unavailable> {
        let Next { kind, mut outbox, tally, fence } = next;
        let subscription = match &kind {
            Some(Kind::Subscription(subscription)) => Some(subscription),
            Some(Kind::Alias(_)) | None => None,
        };
        outbox.drop_needless_updates(subscription);
        let has_news = outbox.last_serial > stamp.outbox.last_serial;
        if has_news {
            outbox.ring_at = (self.clock.now() + RING_AGAIN_AFTER).as_millis();
        }
        let timer = subscription.and_then(|it| it.next_lapse()).into_iter().chain(outbox.next_timer()).min();

        let is_kept = fence || kind.is_some() || !outbox.notices.is_empty();
        let entry = Entry { kind, outbox: (outbox.last_serial > 0).then(|| outbox.clone()) };
        let change = if is_kept { Change::put(&entry).timer(timer) } else { Change::delete() };
        if self.table.swap(key, stamp.revision, change.tally(tally)).await? == Swap::Conflict {
            return Ok(false);
        }
        if let Err(error) = self.tend_bells(key, &stamp.outbox, &outbox, has_news).await {
            tracing::debug!(%error, subscriber = key, "left the bells to the entry's timer");
        }
        Ok(true)
    }

    async fn tend_bells(&self, id: &str, before: &Outbox, after: &Outbox, ring: bool) -> Result<(), Unavailable> {
        if ring {
            self.ring(id, after).await?;
        }
        for pool in before.pools().into_iter().filter(|pool| after.first_for(pool).is_none()) {
            let needed = async { Ok::<_, Unavailable>(self.outbox(id).await?.first_for(pool).is_some()) };
            self.queues.remove(pool, id, needed).await?;
        }
        Ok(())
    }

    pub(super) async fn ring(&self, id: &str, outbox: &Outbox) -> Result<(), Unavailable> {
        for pool in outbox.pools() {
            self.queues.ring(pool, id).await?;
        }
        Ok(())
    }
}

fn opened(Loaded { record, revision, cover }: Loaded<Entry>) -> (Option<Kind>, Stamp) {
    let Entry { kind, outbox } = record.unwrap_or_default();
    (kind, Stamp { revision, outbox: outbox.unwrap_or_default(), is_exposed: cover == Cover::Exposed })
}
