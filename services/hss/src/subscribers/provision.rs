//! Creating, redefining and deleting subscriptions, so that no two ever hold one identity.
//!
//! The store swaps one key at a time. A writer therefore reads its subscription, claims an alias for each identity
//! that it adds, and then swaps the subscription. An alias whose subscription does not list the identity was either
//! left behind or belongs to a writer in mid-change, and the two look the same. So whoever takes it over first writes
//! that subscription's entry again as it is: a writer in mid-change then loses its swap, starts again, and finds the
//! identity gone.

use futures_util::future::try_join_all;

use super::entry::{Next, Stamp};
use super::{Held, Subscribers, Unavailable};
use crate::draft::{Draft, Loss};
use crate::file::Warning;
use crate::model::Subscription;
use crate::model::entry::Kind;
use crate::push::outbox::Notifier;
use crate::wire::Problem;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Provisioned {
    Created,
    Updated,
    Unchanged,
}

/// What a draft does to its subscriber.
#[derive(Debug)]
pub struct Change {
    /// The subscriber's first private identity, which a row need not give.
    pub id: String,
    pub outcome: Provisioned,
    pub loss: Loss,
    pub warnings: Vec<(Warning, Problem)>,
}

impl Change {
    fn new(draft: &Draft, stored: Option<&Subscription>, next: &Subscription, is_exposed: bool) -> Self {
        let (outcome, loss) = match stored {
            None => (Provisioned::Created, Loss::default()),
            Some(stored) if stored == next && !is_exposed => (Provisioned::Unchanged, Loss::default()),
            Some(stored) => (Provisioned::Updated, Loss::between(stored, next)),
        };
        Self { id: next.id().to_owned(), outcome, loss, warnings: draft.warnings(next) }
    }
}

#[derive(Debug)]
pub enum Refusal {
    /// The draft does not make a subscription, given what is stored.
    Invalid(Problem),
    /// One of its identities is already held.
    Taken(Problem),
    Unavailable(Unavailable),
}

impl From<Unavailable> for Refusal {
    fn from(cause: Unavailable) -> Self {
        Self::Unavailable(cause)
    }
}

impl Subscribers {
    /// What [`Self::provision`] would do with `draft`, or what would keep it from storing it. Nothing is written.
    pub async fn check(&self, draft: &Draft) -> Result<Result<Change, Vec<Problem>>, Unavailable> {
        let held = match self.subject(draft).await? {
            Ok(held) => held,
            Err(clash) => return Ok(Err(vec![clash])),
        };
        let stored = held.as_ref().map(|held| &held.subscription);
        let id = stored.map_or(draft.id(), Subscription::id);
        let next = (!draft.faulty).then(|| draft.over(stored));
        let mut wanted = match &next {
            Some(Ok(next)) => added(next.identities(), stored),
            Some(Err(_)) | None => added(draft.identities().map(|(identity, _)| identity), stored),
        };
        // These have just been found free.
        wanted.retain(|identity| stored.is_some() || draft.search_keys().iter().all(|key| key != identity));
        let mut problems = self.held_by_others(draft, id, &wanted).await?;
        match next {
            Some(Ok(next)) if problems.is_empty() => {
                let is_exposed = held.as_ref().is_some_and(|held| held.stamp.is_exposed);
                return Ok(Ok(Change::new(draft, stored, &next, is_exposed)));
            }
            Some(Err(problem)) => problems.push(problem),
            Some(Ok(_)) | None => {}
        }
        Ok(Err(problems))
    }

    /// Stores `draft` as a new subscription.
    pub async fn create(&self, draft: &Draft) -> Result<Change, Refusal> {
        // Looking first keeps an ordinary refusal from leaving aliases behind.
        let wanted = added(draft.identities().map(|(identity, _)| identity), None);
        match self.held_by_others(draft, draft.id(), &wanted).await?.into_iter().next() {
            Some(problem) => Err(Refusal::Taken(problem)),
            None => self.store(draft, draft.id(), false).await,
        }
    }

    /// Stores `draft`, over its subscription if there is one. Without `may_be_alias`, that is the one of the same name.
    pub async fn provision(&self, draft: &Draft, may_be_alias: bool) -> Result<Change, Refusal> {
        let held = if may_be_alias { self.subject(draft).await?.map_err(Refusal::Taken)? } else { None };
        self.store(draft, held.as_ref().map_or(draft.id(), |held| held.subscription.id()), true).await
    }

    /// Deletes a subscription, unless someone else has written since `held` was read.
    pub async fn delete(&self, held: &Held) -> Result<bool, Unavailable> {
        self.write_and_release(held.subscription.id(), &held.stamp, Some(&held.subscription), None).await
    }

    /// The subscription that `draft` is about, or the problem that another has its name.
    async fn subject(&self, draft: &Draft) -> Result<Result<Option<Held>, Problem>, Unavailable> {
        match self.find(draft.id()).await? {
            Some(held) if draft.is_about(&held.subscription) => return Ok(Ok(Some(held))),
            Some(rival) => return Ok(Err(taken(draft, draft.id(), rival.subscription.id()))),
            None => {}
        }
        for key in draft.search_keys() {
            if let Some(held) = self.find(key).await? {
                return Ok(Ok(Some(held)));
            }
        }
        Ok(Ok(None))
    }

    async fn held_by_others(&self, draft: &Draft, id: &str, wanted: &[&str]) -> Result<Vec<Problem>, Unavailable> {
        let holders = try_join_all(wanted.iter().map(|identity| self.find(identity))).await?;
        let problems = wanted.iter().zip(holders).filter_map(|(identity, holder)| {
            Some(taken(draft, identity, holder.filter(|held| held.subscription.id() != id)?.subscription.id()))
        });
        Ok(problems.collect())
    }

    async fn store(&self, draft: &Draft, id: &str, may_exist: bool) -> Result<Change, Refusal> {
        let attempt = || async {
            let (kind, stamp) = self.get(id).await?;
            let stored = match kind {
                Some(Kind::Subscription(_)) if !may_exist => return Err(Refusal::Taken(taken(draft, id, id))),
                Some(Kind::Subscription(stored)) => Some(stored),
                Some(Kind::Alias(owner)) if !self.fence(draft, id, &owner).await? => return Ok(None),
                Some(Kind::Alias(_)) | None => None,
            };
            if stored.is_none() && id != draft.id() {
                return Err(Refusal::Invalid(draft.problem(draft.id(), format!("the subscriber {id} was deleted"))));
            }
            let next = draft.over(stored.as_ref()).map_err(Refusal::Invalid)?;
            let change = Change::new(draft, stored.as_ref(), &next, stamp.is_exposed);
            if change.outcome == Provisioned::Unchanged {
                return Ok(Some(change));
            }
            let claims = added(next.identities(), stored.as_ref()).into_iter().map(|it| self.claim(draft, id, it));
            let claimed = try_join_all(claims.collect::<Vec<_>>()).await?.into_iter().all(|claimed| claimed);
            if claimed && self.write_and_release(id, &stamp, stored.as_ref(), Some(next)).await? {
                return Ok(Some(change));
            }
            Ok(None)
        };
        self.until_stored(attempt).await
    }

    /// Points the alias of `identity` at the subscription `id`. `false` means that a race was lost.
    async fn claim(&self, draft: &Draft, id: &str, identity: &str) -> Result<bool, Refusal> {
        let alias = || Some(Kind::Alias(id.to_owned()));
        if self.put(identity, &Stamp::absent(), alias()).await? {
            return Ok(true);
        }
        let (kind, stamp) = self.get(identity).await?;
        let free = match kind {
            Some(Kind::Subscription(holder)) => return Err(Refusal::Taken(taken(draft, identity, holder.id()))),
            Some(Kind::Alias(owner)) if owner != id => self.fence(draft, identity, &owner).await?,
            // An alias that is right already is written too, so that a takeover which has read it fails.
            Some(Kind::Alias(_)) | None => true,
        };
        Ok(free && self.put(identity, &stamp, alias()).await?)
    }

    /// Makes sure that `owner` does not hold `identity`, and cannot come to without claiming it again. `false` means
    /// that a race was lost.
    async fn fence(&self, draft: &Draft, identity: &str, owner: &str) -> Result<bool, Refusal> {
        match self.get(owner).await? {
            (Some(Kind::Subscription(holder)), _) if holder.holds(identity) => {
                Err(Refusal::Taken(taken(draft, identity, owner)))
            }
            (kind, stamp) => Ok(self.put(owner, &stamp, kind).await?),
        }
    }

    /// Writes a subscription, then removes the aliases of the identities that it has lost.
    async fn write_and_release(
        &self,
        id: &str,
        stamp: &Stamp,
        before: Option<&Subscription>,
        after: Option<Subscription>,
    ) -> Result<bool, Unavailable> {
        let lost: Vec<&str> = before
            .into_iter()
            .flat_map(|before| before.identities().skip(1))
            .filter(|identity| !after.as_ref().is_some_and(|after| after.holds(identity)))
            .collect();
        // Read while the identities are still held, so that a later claim of one is never undone.
        let aliases = try_join_all(lost.iter().map(|identity| self.get(identity))).await?;
        let mut outbox = stamp.outbox.clone();
        if let Some(before) = before {
            Notifier { outbox: &mut outbox, before, now: self.clock.now() }.provisioned(after.as_ref());
        }
        if !self.write(id, stamp, before, after, outbox).await? {
            return Ok(false);
        }
        for (identity, (_, stamp)) in lost.into_iter().zip(aliases) {
            if let Err(error) = self.swap(identity, &stamp, Next::new(None, stamp.outbox.clone())).await {
                tracing::warn!(%error, subscriber = id, "left unused aliases behind, which is harmless");
                break;
            }
        }
        Ok(true)
    }
}

/// Those of a subscription's identities that need an alias and have none from `stored`.
fn added<'a>(identities: impl Iterator<Item = &'a str>, stored: Option<&Subscription>) -> Vec<&'a str> {
    identities.skip(1).filter(|identity| !stored.is_some_and(|stored| stored.holds(identity))).collect()
}

fn taken(draft: &Draft, identity: &str, holder: &str) -> Problem {
    let message = if identity == holder {
        format!("the subscriber {holder} exists already")
    } else {
        format!("{identity} is held by the subscriber {holder}")
    };
    draft.problem(identity, message)
}
