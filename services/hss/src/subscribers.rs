//! Finds a subscription by any of its identities, and writes it together with its outbox, its timer and its work items.
//!
//! A subscription is one record under its first private identity, so the usual Cx request is one read and at most one
//! swap. Each of its other identities has an alias in the same table, which `management::provision` maintains.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use ims_identity::{Impu, Wildcard};
use ims_provisioning::hss::Unavailable;
use ims_provisioning::subscription::Subscription;
use ims_runtime::Clock;
use ims_store::{Change, Store, StoreError, Swap, Table};

use crate::outbox::Notifier;
use crate::outbox::queue::WorkQueue;
use crate::record::subscriber_record::Kind;
use crate::record::{Notice, Outbox, RecordVersion, RecordWrite, SubscriberRecord, unpack, weight};
use crate::{expiry, restoration};

/// A writer enqueues the work items at once. In case it dies first, the record's timer enqueues them again after this
/// long.
const ENQUEUE_AGAIN_AFTER: Duration = Duration::from_secs(5);

/// A subscription as it was read.
#[derive(Debug)]
pub struct StoredSubscription {
    pub subscription: Subscription,
    pub version: RecordVersion,
}

#[derive(Clone)]
pub struct Subscribers {
    pub table: Table<SubscriberRecord>,
    pub queue: WorkQueue,
    pub clock: Clock,
    is_guessing: bool,
}

impl Subscribers {
    pub fn new(store: &Store, clock: Clock) -> Self {
        Self { table: store.table().remembering(), queue: WorkQueue::new(store, clock), clock, is_guessing: false }
    }

    /// A handle that reads from what this replica has recently seen. That may be stale, so nothing may be answered from
    /// it unless a write based on it succeeds.
    pub fn guessing(&self) -> Self {
        Self { is_guessing: true, ..self.clone() }
    }

    /// Runs `attempt` until it gives an answer. `None` means that it lost a race.
    pub async fn until_stored<T, E, F>(&self, mut attempt: impl FnMut() -> F) -> Result<T, E>
    where
        F: Future<Output = Result<Option<T>, E>>,
        E: From<Unavailable>,
    {
        // The id is empty because each attempt looks its subscriber up, and `Unavailable::Contended` names none.
        let attempts = self.table.until_stored("", || attempt().map(|outcome| Ok(outcome.transpose())));
        attempts.await.unwrap_or_else(|error: StoreError| Err(Unavailable::from(error).into()))
    }

    /// The subscription that has `identity`, which is a private or public identity in canonical form.
    pub async fn find(&self, identity: &str) -> Result<Option<StoredSubscription>, Unavailable> {
        self.look_up(identity, self.is_guessing).await
    }

    async fn look_up(&self, identity: &str, may_guess: bool) -> Result<Option<StoredSubscription>, Unavailable> {
        let stored = |(kind, version)| match kind {
            Some(Kind::Subscription(subscription)) if subscription.holds(identity) => {
                Some(StoredSubscription { subscription, version })
            }
            _ => None,
        };
        // A guessed alias is confirmed if its subscription lists the identity. If a guess finds nobody, the store is
        // read.
        let is_public = identity.starts_with("sip:") || identity.starts_with("tel:");
        let guess = (is_public || may_guess).then(|| self.guess(identity)).flatten();
        let guessed = match guess {
            Some((Some(Kind::Alias(id)), _)) => match may_guess.then(|| self.guess(&id)).flatten() {
                Some(guess) => stored(guess),
                None => stored(self.get(&id).await?),
            },
            direct => direct.filter(|_| may_guess).and_then(stored),
        };
        if guessed.is_some() {
            return Ok(guessed);
        }
        Ok(stored(match self.get(identity).await? {
            (Some(Kind::Alias(id)), _) => self.get(&id).await?,
            direct => direct,
        }))
    }

    /// The subscription with a wildcard that matches `impu`, and that wildcard's key. The longest stem wins.
    pub async fn find_by_wildcard(&self, impu: &Impu) -> Result<Option<(StoredSubscription, String)>, Unavailable> {
        let stems = Wildcard::stems_of(impu);
        let holders = try_join_all(stems.iter().map(|stem| self.look_up(stem, false))).await?;
        Ok(holders.into_iter().zip(stems).find_map(|(stored, stem)| {
            let stored = stored?;
            let wildcard = Wildcard::parse(&stored.subscription.public_identity(&stem)?.1.impu).ok()?;
            wildcard.matches(impu).then_some((stored, stem))
        }))
    }

    /// Stores `next`, which has the same identities, unless someone else has written since `stored` was read.
    pub async fn replace(
        &self,
        stored: &StoredSubscription,
        next: Subscription,
        outbox: Outbox,
    ) -> Result<bool, Unavailable> {
        self.write(stored.subscription.id(), &stored.version, Some(&stored.subscription), Some(next), outbox).await
    }

    /// The outbox of `stored` with the notices that `notify` adds.
    pub fn outbox_with(&self, stored: &StoredSubscription, notify: impl FnOnce(&mut Notifier)) -> Outbox {
        let mut outbox = stored.version.outbox.clone();
        notify(&mut Notifier { outbox: &mut outbox, before: &stored.subscription, now: self.clock.now() });
        outbox
    }

    /// Swaps `before`, read with `version`, for `after`, and moves the counts with it.
    pub async fn write(
        &self,
        id: &str,
        version: &RecordVersion,
        before: Option<&Subscription>,
        mut after: Option<Subscription>,
        outbox: Outbox,
    ) -> Result<bool, Unavailable> {
        after.iter_mut().zip(before).for_each(|(after, before)| restoration::note_endings(after, before));
        let tally = after.as_ref().map_or(0, weight) - before.map_or(0, weight);
        self.swap(id, version, RecordWrite { tally, ..RecordWrite::new(after.map(Kind::Subscription), outbox) }).await
    }

    /// Writes a record without changing the counts or the outbox.
    pub async fn put(&self, key: &str, version: &RecordVersion, kind: Option<Kind>) -> Result<bool, Unavailable> {
        self.swap(key, version, RecordWrite { fence: true, ..RecordWrite::new(kind, version.outbox.clone()) }).await
    }

    pub async fn outbox(&self, id: &str) -> Result<Outbox, Unavailable> {
        Ok(self.get(id).await?.1.outbox)
    }

    /// Takes an answered notice out of the outbox of `id`.
    pub async fn remove_notice(&self, id: &str, notice: &Notice) -> Result<(), Unavailable> {
        let attempt = || async {
            let (kind, version) = self.get(id).await?;
            let mut outbox = version.outbox.clone();
            outbox.notices.retain(|each| each.serial != notice.serial);
            let is_removed =
                outbox == version.outbox || self.swap(id, &version, RecordWrite::new(kind, outbox)).await?;
            Ok(is_removed.then_some(()))
        };
        self.until_stored(attempt).await
    }

    pub async fn get(&self, key: &str) -> Result<(Option<Kind>, RecordVersion), Unavailable> {
        Ok(unpack(self.table.get(key).await?))
    }

    fn guess(&self, key: &str) -> Option<(Option<Kind>, RecordVersion)> {
        self.table.guess(key).map(unpack)
    }

    /// `false` means that someone else has written since `version` was read.
    pub async fn swap(&self, key: &str, version: &RecordVersion, next: RecordWrite) -> Result<bool, Unavailable> {
        let RecordWrite { kind, mut outbox, tally, fence } = next;
        let subscription = match &kind {
            Some(Kind::Subscription(subscription)) => Some(subscription),
            Some(Kind::Alias(_)) | None => None,
        };
        outbox.drop_needless_updates(subscription);
        if outbox.has_notices_since(&version.outbox) {
            outbox.enqueue_at = (self.clock.now() + ENQUEUE_AGAIN_AFTER).as_millis();
        }
        let timer = subscription.and_then(expiry::next).into_iter().chain(outbox.next_timer()).min();

        let is_kept = fence || kind.is_some() || !outbox.notices.is_empty();
        let record = SubscriberRecord { kind, outbox: (outbox.last_serial > 0).then(|| outbox.clone()) };
        let change = if is_kept { Change::put(&record).timer(timer) } else { Change::delete() };
        if self.table.swap(key, version.revision, change.tally(tally)).await? == Swap::Conflict {
            return Ok(false);
        }
        if let Err(error) = self.update_work_items(key, &version.outbox, &outbox).await {
            tracing::debug!(%error, subscriber = key, "left the work queue to the record's timer");
        }
        Ok(true)
    }

    async fn update_work_items(&self, id: &str, before: &Outbox, after: &Outbox) -> Result<(), Unavailable> {
        if after.has_notices_since(before) {
            self.enqueue(id, after).await?;
        }
        for pool in before.pools().into_iter().filter(|pool| after.first_for(pool).is_none()) {
            let needed = async { Ok::<_, Unavailable>(self.outbox(id).await?.first_for(pool).is_some()) };
            self.queue.remove(pool, id, needed).await?;
        }
        Ok(())
    }

    pub async fn enqueue(&self, id: &str, outbox: &Outbox) -> Result<(), Unavailable> {
        for pool in outbox.pools() {
            self.queue.enqueue(pool, id).await?;
        }
        Ok(())
    }
}
