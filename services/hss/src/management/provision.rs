//! Creates, updates and deletes subscriptions, and makes sure that no two of them hold the same identity.
//!
//! The store swaps one key at a time. A writer therefore reads its subscription, claims an alias for each identity that
//! it adds, and then swaps the subscription. An alias whose subscription does not list the identity was either left
//! behind or belongs to a writer that has not finished, and the two look the same. So whoever takes such an alias over
//! first rewrites that subscription's record unchanged. An unfinished writer then loses its swap, starts again, and
//! finds the identity taken.

use futures_util::future::try_join_all;
use ims_provisioning::hss::{ChangeKind, ProvisionError, ProvisionMode, Provisioned, Unavailable};
use ims_provisioning::subscription::Subscription;
use ims_provisioning::{Problem, SubscriberSpec};

use crate::outbox::Notifier;
use crate::record::subscriber_record::Kind;
use crate::record::{RecordVersion, RecordWrite};
use crate::subscribers::{StoredSubscription, Subscribers};

/// Stores one subscriber spec.
pub struct Provisioner<'a> {
    pub subscribers: &'a Subscribers,
    pub spec: &'a SubscriberSpec,
}

impl Provisioner<'_> {
    pub async fn check(&self) -> Result<Result<Provisioned, Vec<Problem>>, Unavailable> {
        let spec = self.spec;
        let found = match self.find_stored().await? {
            Ok(found) => found,
            Err(clash) => return Ok(Err(vec![clash])),
        };
        let stored = found.as_ref().map(|found| &found.subscription);
        let id = stored.map_or(spec.id(), Subscription::id);
        let next = (!spec.faulty).then(|| spec.apply_to(stored));
        let mut wanted = match &next {
            Some(Ok(next)) => added(next.identities(), stored),
            Some(Err(_)) | None => added(spec.identities().map(|(identity, _)| identity), stored),
        };
        // `find_stored` has just found that nobody holds the search keys.
        wanted.retain(|identity| stored.is_some() || spec.search_keys().iter().all(|key| key != identity));
        let mut problems = self.held_by_others(id, &wanted).await?;
        match next {
            Some(Ok(next)) if problems.is_empty() => {
                let is_exposed = found.as_ref().is_some_and(|found| found.version.is_exposed);
                return Ok(Ok(Provisioned::new(spec, stored, &next, is_exposed)));
            }
            Some(Err(problem)) => problems.push(problem),
            Some(Ok(_)) | None => {}
        }
        Ok(Err(problems))
    }

    pub async fn provision(&self, mode: ProvisionMode) -> Result<Provisioned, ProvisionError> {
        let spec = self.spec;
        match mode {
            ProvisionMode::CreateOnly => {
                // Checking first keeps an ordinary refusal from leaving aliases behind.
                let wanted = added(spec.identities().map(|(identity, _)| identity), None);
                match self.held_by_others(spec.id(), &wanted).await?.into_iter().next() {
                    Some(problem) => Err(ProvisionError::Taken(problem)),
                    None => self.store(spec.id(), false).await,
                }
            }
            ProvisionMode::ByFirstImpi => self.store(spec.id(), true).await,
            ProvisionMode::ByAnyIdentity => {
                let found = self.find_stored().await?.map_err(ProvisionError::Taken)?;
                self.store(found.as_ref().map_or(spec.id(), |found| found.subscription.id()), true).await
            }
        }
    }

    /// The stored subscription that the spec describes, or a problem if another subscriber has its private identity.
    async fn find_stored(&self) -> Result<Result<Option<StoredSubscription>, Problem>, Unavailable> {
        let spec = self.spec;
        match self.subscribers.find(spec.id()).await? {
            Some(found) if spec.is_about(&found.subscription) => return Ok(Ok(Some(found))),
            Some(holder) => return Ok(Err(self.taken(spec.id(), holder.subscription.id()))),
            None => {}
        }
        for key in spec.search_keys() {
            if let Some(found) = self.subscribers.find(key).await? {
                return Ok(Ok(Some(found)));
            }
        }
        Ok(Ok(None))
    }

    async fn held_by_others(&self, id: &str, wanted: &[&str]) -> Result<Vec<Problem>, Unavailable> {
        let holders = try_join_all(wanted.iter().map(|identity| self.subscribers.find(identity))).await?;
        let problems = wanted.iter().zip(holders).filter_map(|(identity, holder)| {
            Some(self.taken(identity, holder.filter(|found| found.subscription.id() != id)?.subscription.id()))
        });
        Ok(problems.collect())
    }

    async fn store(&self, id: &str, may_exist: bool) -> Result<Provisioned, ProvisionError> {
        let spec = self.spec;
        let attempt = || async {
            let (kind, version) = self.subscribers.get(id).await?;
            let stored = match kind {
                Some(Kind::Subscription(_)) if !may_exist => return Err(ProvisionError::Taken(self.taken(id, id))),
                Some(Kind::Subscription(stored)) => Some(stored),
                Some(Kind::Alias(owner)) if !self.fence(id, &owner).await? => return Ok(None),
                Some(Kind::Alias(_)) | None => None,
            };
            if stored.is_none() && id != spec.id() {
                let problem = spec.problem(spec.id(), format!("the subscriber {id} was deleted"));
                return Err(ProvisionError::Invalid(problem));
            }
            let next = spec.apply_to(stored.as_ref()).map_err(ProvisionError::Invalid)?;
            let change = Provisioned::new(spec, stored.as_ref(), &next, version.is_exposed);
            if change.kind == ChangeKind::Unchanged {
                return Ok(Some(change));
            }
            let claims = added(next.identities(), stored.as_ref()).into_iter().map(|it| self.claim(id, it));
            let claimed = try_join_all(claims.collect::<Vec<_>>()).await?.into_iter().all(|claimed| claimed);
            let is_stored =
                claimed && write_and_release(self.subscribers, id, &version, stored.as_ref(), Some(next)).await?;
            Ok(is_stored.then_some(change))
        };
        self.subscribers.until_stored(attempt).await
    }

    /// Points the alias of `identity` at the subscription `id`. `false` means that a race was lost.
    async fn claim(&self, id: &str, identity: &str) -> Result<bool, ProvisionError> {
        let alias = || Some(Kind::Alias(id.to_owned()));
        if self.subscribers.put(identity, &RecordVersion::absent(), alias()).await? {
            return Ok(true);
        }
        let (kind, version) = self.subscribers.get(identity).await?;
        let free = match kind {
            Some(Kind::Subscription(holder)) => return Err(ProvisionError::Taken(self.taken(identity, holder.id()))),
            Some(Kind::Alias(owner)) if owner != id => self.fence(identity, &owner).await?,
            // An alias that is already correct is rewritten too, so that a takeover which has read it fails.
            Some(Kind::Alias(_)) | None => true,
        };
        Ok(free && self.subscribers.put(identity, &version, alias()).await?)
    }

    /// Makes sure that `owner` does not hold `identity`, and cannot come to without claiming it again. `false` means
    /// that a race was lost.
    async fn fence(&self, identity: &str, owner: &str) -> Result<bool, ProvisionError> {
        match self.subscribers.get(owner).await? {
            (Some(Kind::Subscription(holder)), _) if holder.holds(identity) => {
                Err(ProvisionError::Taken(self.taken(identity, owner)))
            }
            (kind, version) => Ok(self.subscribers.put(owner, &version, kind).await?),
        }
    }

    fn taken(&self, identity: &str, holder: &str) -> Problem {
        let message = if identity == holder {
            format!("the subscriber {holder} exists already")
        } else {
            format!("{identity} is held by the subscriber {holder}")
        };
        self.spec.problem(identity, message)
    }
}

/// Writes or deletes a subscription, then removes the aliases of the identities that it has lost. `false` means that
/// someone else has written since `version` was read.
pub async fn write_and_release(
    subscribers: &Subscribers,
    id: &str,
    version: &RecordVersion,
    before: Option<&Subscription>,
    after: Option<Subscription>,
) -> Result<bool, Unavailable> {
    let lost: Vec<&str> = before
        .into_iter()
        .flat_map(|before| before.identities().skip(1))
        .filter(|identity| !after.as_ref().is_some_and(|after| after.holds(identity)))
        .collect();
    // The aliases are read while this subscription still holds them, so that removing one cannot undo a later claim.
    let aliases = try_join_all(lost.iter().map(|identity| subscribers.get(identity))).await?;
    let mut outbox = version.outbox.clone();
    if let Some(before) = before {
        Notifier { outbox: &mut outbox, before, now: subscribers.clock.now() }.provisioned(after.as_ref());
    }
    if !subscribers.write(id, version, before, after, outbox).await? {
        return Ok(false);
    }
    for (identity, (_, version)) in lost.into_iter().zip(aliases) {
        if let Err(error) = subscribers.swap(identity, &version, RecordWrite::new(None, version.outbox.clone())).await {
            tracing::warn!(%error, subscriber = id, "left unused aliases behind, which is harmless");
            break;
        }
    }
    Ok(true)
}

/// Those of a subscription's identities that need an alias and have none from `stored`.
fn added<'a>(identities: impl Iterator<Item = &'a str>, stored: Option<&Subscription>) -> Vec<&'a str> {
    identities.skip(1).filter(|identity| !stored.is_some_and(|stored| stored.holds(identity))).collect()
}
