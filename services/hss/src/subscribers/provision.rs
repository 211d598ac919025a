//! Creating, redefining and deleting subscriptions, so that no two ever hold one identity.
//!
//! The store swaps one key at a time. A writer therefore reads its subscription, claims an alias for each identity
//! that it adds, and then swaps the subscription. An alias whose subscription does not list the identity was either
//! left behind or belongs to a writer in mid-change, and the two look the same. So whoever takes it over first writes
//! that subscription's entry again as it is: a writer in mid-change then loses its swap, starts again, and finds the
//! identity gone.

use futures_util::future::try_join_all;

use super::entry::{Next, Stamp};
use super::{ATTEMPTS, Held, Subscribers, Unavailable};
use crate::draft::Draft;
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
    pub async fn check(&self, draft: &Draft) -> Result<Result<Provisioned, Vec<Problem>>, Unavailable> {
        let held = self.find(draft.id()).await?;
        let is_exposed = held.as_ref().is_some_and(|held| held.stamp.is_exposed);
        let stored = held.map(|held| held.subscription);
        if let Some(rival) = stored.as_ref().filter(|stored| stored.id() != draft.id()) {
            return Ok(Err(vec![taken(draft, draft.id(), rival.id())]));
        }
        let mut problems = self.held_by_others(draft, stored.as_ref()).await?;
        if draft.faulty {
            return Ok(Err(problems));
        }
        let next = draft.over(stored.as_ref()).map_err(|problem| problems.push(problem)).ok();
        Ok(match stored {
            _ if !problems.is_empty() => Err(problems),
            None => Ok(Provisioned::Created),
            Some(_) if stored == next && !is_exposed => Ok(Provisioned::Unchanged),
            Some(_) => Ok(Provisioned::Updated),
        })
    }

    /// Stores `draft` as a new subscription.
    pub async fn create(&self, draft: &Draft) -> Result<(), Refusal> {
        // Looking first keeps an ordinary refusal from leaving aliases behind.
        match self.held_by_others(draft, None).await?.into_iter().next() {
            Some(problem) => Err(Refusal::Taken(problem)),
            None => self.store(draft, false).await.map(drop),
        }
    }

    /// Stores `draft`, over the subscription of the same name if there is one.
    pub async fn provision(&self, draft: &Draft) -> Result<Provisioned, Refusal> {
        self.store(draft, true).await
    }

    /// Deletes a subscription, unless someone else has written since `held` was read.
    pub async fn delete(&self, held: &Held) -> Result<bool, Unavailable> {
        self.write_and_release(held.subscription.id(), &held.stamp, Some(&held.subscription), None).await
    }

    async fn held_by_others(&self, draft: &Draft, own: Option<&Subscription>) -> Result<Vec<Problem>, Unavailable> {
        let added = added(draft, own);
        let holders = try_join_all(added.iter().map(|identity| self.find(identity))).await?;
        let problems = added.iter().zip(holders).filter_map(|(identity, holder)| {
            Some(taken(draft, identity, holder.filter(|held| held.subscription.id() != draft.id())?.subscription.id()))
        });
        Ok(problems.collect())
    }

    async fn store(&self, draft: &Draft, may_exist: bool) -> Result<Provisioned, Refusal> {
        let id = draft.id();
        for _ in 0..ATTEMPTS {
            let (kind, stamp) = self.get(id).await?;
            let stored = match kind {
                Some(Kind::Subscription(_)) if !may_exist => return Err(Refusal::Taken(taken(draft, id, id))),
                Some(Kind::Subscription(stored)) => Some(stored),
                Some(Kind::Alias(owner)) if !self.fence(draft, id, &owner).await? => continue,
                Some(Kind::Alias(_)) | None => None,
            };
            let next = draft.over(stored.as_ref()).map_err(Refusal::Invalid)?;
            if stored.as_ref() == Some(&next) && !stamp.is_exposed {
                return Ok(Provisioned::Unchanged);
            }
            let claims = added(draft, stored.as_ref()).into_iter().map(|identity| self.claim(draft, identity));
            let claimed = try_join_all(claims.collect::<Vec<_>>()).await?.into_iter().all(|claimed| claimed);
            if claimed && self.write_and_release(id, &stamp, stored.as_ref(), Some(next)).await? {
                return Ok(if stored.is_some() { Provisioned::Updated } else { Provisioned::Created });
            }
        }
        Err(Unavailable::Contended.into())
    }

    /// Points the alias of `identity` at `draft`. `false` means that a race was lost.
    async fn claim(&self, draft: &Draft, identity: &str) -> Result<bool, Refusal> {
        let alias = || Some(Kind::Alias(draft.id().to_owned()));
        if self.put(identity, &Stamp::absent(), alias()).await? {
            return Ok(true);
        }
        let (kind, stamp) = self.get(identity).await?;
        let free = match kind {
            Some(Kind::Subscription(holder)) => return Err(Refusal::Taken(taken(draft, identity, holder.id()))),
            Some(Kind::Alias(owner)) if owner != draft.id() => self.fence(draft, identity, &owner).await?,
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

/// The identities of `draft` that need an alias and have none from `stored`.
fn added<'a>(draft: &'a Draft, stored: Option<&Subscription>) -> Vec<&'a str> {
    let others = draft.identities().skip(1).map(|(identity, _)| identity);
    others.filter(|identity| !stored.is_some_and(|stored| stored.holds(identity))).collect()
}

fn taken(draft: &Draft, identity: &str, holder: &str) -> Problem {
    let message = if identity == holder {
        format!("the subscriber {holder} exists already")
    } else {
        format!("{identity} is held by the subscriber {holder}")
    };
    draft.problem(identity, message)
}
