//! Subscriptions in the store: finding one by any of its identities, changing it, listing and counting.
//!
//! A subscription is one record under its first private identity, so the usual Cx request is one read and at most one
//! swap. Each of its other identities has an alias in the same table, which [`provision`] looks after.

mod entry;
mod lapse;
mod provision;
mod unreadable;

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use ims_identity::{Impu, Wildcard};
use ims_runtime::Clock;
use ims_store::{Fault, Record, Store, StoreError, Table};

use self::entry::{Next, Stamp};
pub use self::provision::{Change, Provisioned, Refusal};
use crate::model::entry::Kind;
use crate::model::{Entry, Outbox, Subscription};
use crate::push::outbox::Notifier;
use crate::push::queue::Queues;
use crate::wire::{Page, Status, Unreadable};

/// Most entries are aliases, so it takes several scans to fill a page.
const SCANS_PER_PAGE: usize = 16;
/// The table has one tally, which changes in the same step as a record. It holds two counts: subscriptions in units
/// of this, and registered ones below it.
const ONE_SUBSCRIPTION: i64 = 1 << 32;

impl Record for Entry {
    const KIND: &'static str = "subscriber";
    const FORMAT: u32 = 2;
    const SECRET: bool = true;

    fn format(&self) -> u32 {
        match &self.kind {
            Some(Kind::Subscription(it)) if !it.name.is_empty() || !it.extension.is_empty() => 2,
            _ => 1,
        }
    }
}

/// Why the HSS reached no decision. Repeating the request is safe, and may help unless a record is unreadable.
#[derive(Debug, thiserror::Error)]
pub enum Unavailable {
    #[error(transparent)]
    Store(StoreError),
    #[error("the subscriber record {id:?} {fault}; {}", unreadable::remedy(*fault))]
    Unreadable { id: String, fault: Fault },
    #[error("the subscriber was changed by others at every attempt to update it")]
    Contended,
}

impl From<StoreError> for Unavailable {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Unreadable { kind: Entry::KIND, id, fault } => Self::Unreadable { id, fault },
            StoreError::Contended { kind: Entry::KIND, .. } => Self::Contended,
            error => Self::Store(error),
        }
    }
}

/// A subscription as it was read.
#[derive(Debug)]
pub struct Held {
    pub subscription: Subscription,
    stamp: Stamp,
}

impl Held {
    pub fn outbox(&self) -> &Outbox {
        &self.stamp.outbox
    }
}

#[derive(Clone)]
pub struct Subscribers {
    table: Table<Entry>,
    queues: Queues,
    clock: Clock,
    is_guessing: bool,
}

impl Subscribers {
    pub fn new(store: &Store, clock: Clock) -> Self {
        Self { table: store.table().remembering(), queues: Queues::new(store, clock), clock, is_guessing: false }
    }

    /// A handle that takes what was lately seen for what is stored. Only a write that succeeds shows that it was.
    pub fn guessing(&self) -> Self {
        Self { is_guessing: true, ..self.clone() }
    }

    pub fn queues(&self) -> &Queues {
        &self.queues
    }

    /// Runs `attempt` until it gives an answer. `None` means that it lost a race.
    pub async fn until_stored<T, E, F>(&self, mut attempt: impl FnMut() -> F) -> Result<T, E>
    where
        F: Future<Output = Result<Option<T>, E>>,
        E: From<Unavailable>,
    {
        // An attempt finds its own subscriber, and `Unavailable::Contended` names none.
        let attempts = self.table.until_stored("", || attempt().map(|outcome| Ok(outcome.transpose())));
        attempts.await.unwrap_or_else(|error: StoreError| Err(Unavailable::from(error).into()))
    }

    /// The subscription that has `identity`, which is a private or public identity in canonical form.
    pub async fn find(&self, identity: &str) -> Result<Option<Held>, Unavailable> {
        self.look_up(identity, self.is_guessing).await
    }

    async fn look_up(&self, identity: &str, may_guess: bool) -> Result<Option<Held>, Unavailable> {
        let held = |(kind, stamp)| match kind {
            Some(Kind::Subscription(subscription)) if subscription.holds(identity) => {
                Some(Held { subscription, stamp })
            }
            _ => None,
        };
        // A subscription that has the identity proves a guessed alias right. A guess that finds nobody proves nothing.
        let is_public = identity.starts_with("sip:") || identity.starts_with("tel:");
        let guess = (is_public || may_guess).then(|| self.guess(identity)).flatten();
        let guessed = match guess {
            Some((Some(Kind::Alias(id)), _)) => match may_guess.then(|| self.guess(&id)).flatten() {
                Some(guess) => held(guess),
                None => held(self.get(&id).await?),
            },
            direct => direct.filter(|_| may_guess).and_then(held),
        };
        if guessed.is_some() {
            return Ok(guessed);
        }
        Ok(held(match self.get(identity).await? {
            (Some(Kind::Alias(id)), _) => self.get(&id).await?,
            direct => direct,
        }))
    }

    /// The subscription with a wildcard that matches `impu`, and that wildcard's key. The longest stem wins.
    pub async fn find_by_wildcard(&self, impu: &Impu) -> Result<Option<(Held, String)>, Unavailable> {
        let stems = Wildcard::stems_of(impu);
        let holders = try_join_all(stems.iter().map(|stem| self.look_up(stem, false))).await?;
        Ok(holders.into_iter().zip(stems).find_map(|(held, stem)| {
            let held = held?;
            let wildcard = Wildcard::parse(&held.subscription.public_identity(&stem)?.1.impu).ok()?;
            wildcard.matches(impu).then_some((held, stem))
        }))
    }

    /// Stores `next`, which has the same identities, unless someone else has written since `held` was read.
    pub async fn replace(&self, held: &Held, next: Subscription) -> Result<bool, Unavailable> {
        self.replace_with_outbox(held, next, held.outbox().clone()).await
    }

    pub async fn replace_with_outbox(
        &self,
        held: &Held,
        next: Subscription,
        outbox: Outbox,
    ) -> Result<bool, Unavailable> {
        self.write(held.subscription.id(), &held.stamp, Some(&held.subscription), Some(next), outbox).await
    }

    /// The outbox of `held` with the notices that `notify` adds.
    pub fn outbox_with(&self, held: &Held, notify: impl FnOnce(&mut Notifier)) -> Outbox {
        let mut outbox = held.outbox().clone();
        notify(&mut Notifier { outbox: &mut outbox, before: &held.subscription, now: self.clock.now() });
        outbox
    }

    /// At most `limit` subscriptions, or `None` if the cursor is not one that a page gave. Records that cannot be read
    /// are added to `skipped`, unless the cause is a wrong sealing key.
    pub async fn page(
        &self,
        cursor: Option<&str>,
        limit: usize,
        skipped: &mut Unreadable,
    ) -> Result<Option<Page<Subscription>>, Unavailable> {
        let (mut page, mut faults) = (Page { items: Vec::new(), next: cursor.map(str::to_owned) }, Vec::new());
        for _ in 0..SCANS_PER_PAGE {
            let scanned = match self.table.survey(page.next.as_deref(), limit - page.items.len()).await {
                Err(StoreError::BadCursor) => return Ok(None),
                scanned => scanned?,
            };
            for (id, found) in scanned.records {
                match found.map(|(entry, _)| entry.kind) {
                    Ok(Some(Kind::Subscription(subscription))) => page.items.push(subscription),
                    Ok(Some(Kind::Alias(_)) | None) => {}
                    Err(fault) => faults.push((id, fault)),
                }
            }
            page.next = scanned.next;
            if page.next.is_none() || page.items.len() >= limit {
                break;
            }
        }
        self.skip(faults, skipped).await?;
        Ok(Some(page))
    }

    pub async fn status(&self) -> Result<Status, Unavailable> {
        let tally = self.table.tally().await?.max(0);
        Ok(Status {
            subscribers: (tally / ONE_SUBSCRIPTION).unsigned_abs(),
            registered: (tally % ONE_SUBSCRIPTION).unsigned_abs(),
        })
    }

    /// Swaps `before`, read with `stamp`, for `after`, and moves the counts with it.
    async fn write(
        &self,
        id: &str,
        stamp: &Stamp,
        before: Option<&Subscription>,
        mut after: Option<Subscription>,
        outbox: Outbox,
    ) -> Result<bool, Unavailable> {
        after.iter_mut().zip(before).for_each(|(after, before)| after.note_endings(before));
        let tally = after.as_ref().map_or(0, weight) - before.map_or(0, weight);
        self.swap(id, stamp, Next { tally, ..Next::new(after.map(Kind::Subscription), outbox) }).await
    }

    /// For changes that leave the counts and the outbox as they are.
    async fn put(&self, key: &str, stamp: &Stamp, kind: Option<Kind>) -> Result<bool, Unavailable> {
        self.swap(key, stamp, Next { fence: true, ..Next::new(kind, stamp.outbox.clone()) }).await
    }
}

/// What a subscription adds to the tally.
fn weight(subscription: &Subscription) -> i64 {
    ONE_SUBSCRIPTION + i64::from(subscription.is_registered())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_or_an_extension_needs_the_second_format() {
        let format = |name: &str, extension: &str| {
            let subscription = Subscription { name: name.into(), extension: extension.into(), ..Default::default() };
            Entry { kind: Some(Kind::Subscription(subscription)), outbox: None }.format()
        };
        assert_eq!([format("", ""), format("Ada", ""), format("", "201")], [1, 2, 2]);
    }
}
