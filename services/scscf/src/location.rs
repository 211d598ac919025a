//! The location service (RFC 3261 §10): which private identities have a public identity registered, and the served user
//! of a request.
//!
//! It reads the index, and asks the HSS only if the entry is missing or in doubt.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::try_join_all;
use ims_cx::{ServiceProfile, UserData};
use ims_identity::{Impi, Impu, Wildcard};
use ims_runtime::{UnixTime, trace};
use ims_sip::Uri;
use ims_store::Revision;

use crate::hss::{Hss, Unindexed};
use crate::record::{self, Effects, Notice, Registration, UserRecord, index_key, profile_of};
use crate::restoration::Restoration;
use crate::users::{Listing, MAX_SHARERS, Users};
use crate::{Config, Refusal, Result};

/// One private identity's registration of a set, as a request found it.
pub struct RegisteredUser {
    pub impi: Impi,
    pub set: Registration,
    /// The revision of the user's record.
    pub revision: Revision,
    pub has_reached_call_limit: bool,
}

impl UserRecord {
    pub fn registered(&self, impu: &Impu) -> Option<RegisteredUser> {
        Some(RegisteredUser {
            set: self.user.serving(impu)?.clone(),
            impi: self.impi.clone(),
            revision: self.revision,
            has_reached_call_limit: self.user.has_reached_call_limit,
        })
    }
}

/// The other private identities that have an implicit set registered.
pub struct Sharers {
    pub registrations: Vec<(Impi, Registration)>,
    /// Whether any other record has the set, if only for its subscriptions.
    pub is_shared: bool,
}

/// The served user of a request: their service profile, and who has them registered.
pub struct ServedUser {
    pub impu: Impu,
    pub profile: ServiceProfile,
    pub is_barred: bool,
    pub is_registered: bool,
    pub sets: Vec<RegisteredUser>,
}

impl ServedUser {
    /// `None` if the identity is not in `data`.
    pub fn new(impu: &Impu, data: &UserData, sets: Vec<RegisteredUser>, now: UnixTime) -> Option<Self> {
        let (profile, public) = profile_of(data, impu)?;
        trace::attribute("ims.served_user", || impu.to_string());
        let is_registered = sets.iter().any(|it| it.set.normal_bindings(now).next().is_some());
        Some(Self { impu: impu.clone(), profile: profile.clone(), is_barred: public.barred, is_registered, sets })
    }
}

pub struct LocationService {
    pub config: Arc<Config>,
    pub users: Arc<Users>,
    pub restoration: Arc<Restoration>,
    pub hss: Hss,
}

impl LocationService {
    /// No profile is kept for a user who is not registered: the HSS is asked each time, so none can be stale.
    pub async fn served_user(&self, impu: &Impu) -> Result<ServedUser> {
        let mut sets = self.indexed_sets_of(impu).await?;
        let now = || self.config.now();
        if sets.is_empty() {
            sets = match Box::pin(self.hss.serve_unregistered(impu, self.config.name.as_str())).await {
                Ok(Unindexed::Unregistered(data)) => {
                    return ServedUser::new(impu, &data, sets, now()).ok_or(Refusal::UnknownUser);
                }
                // The identity is registered and not indexed: it is within a wildcard, barred, or its entry was lost.
                Ok(Unindexed::Registered(impis)) if impis.is_empty() => Box::pin(self.wildcarded_sets_of(impu)).await?,
                Ok(Unindexed::Registered(impis)) => Box::pin(self.restore_index(&impis, impu)).await?,
                Err(outage @ Refusal::HssUnavailable(_)) => Some(Box::pin(self.wildcarded_sets_of(impu)).await?)
                    .filter(|sets| !sets.is_empty())
                    .ok_or(outage)?,
                Err(refusal) => return Err(refusal),
            };
        }
        let data = sets.first().ok_or(Refusal::NotRegistered)?.set.profile.clone();
        ServedUser::new(impu, &data, sets, now()).ok_or(Refusal::UnknownUser)
    }

    /// The registrations of the implicit set of `impu`. For an unregistered user, no profile is fetched.
    pub async fn sets_of(&self, impu: &Impu) -> Result<Vec<RegisteredUser>> {
        let found = self.indexed_sets_of(impu).await?;
        if !found.is_empty() {
            return Ok(found);
        }
        let named = Box::pin(self.restoration.registered_at_hss(impu)).await?;
        Box::pin(self.restore_index(&named, impu)).await
    }

    /// The registrations of the private identities that the HSS has named for `impu`. Lost index entries are written
    /// again.
    async fn restore_index(&self, named: &[Impi], impu: &Impu) -> Result<Vec<RegisteredUser>> {
        let (found, keys) = (self.sets_among(named, impu).await?, [index_key(impu.as_str())].into());
        let is_indexed = |it: &&RegisteredUser| {
            it.set.profile.identities().any(|public| !public.barred && public.identity == impu.as_str())
        };
        for registered in found.iter().filter(is_indexed) {
            self.users.index.add(&registered.impi, &BTreeSet::new(), &keys, &Effects::default()).await?;
        }
        Ok(found)
    }

    /// The registrations of `impu` that the index lists. For a registered user this makes no Cx call.
    async fn indexed_sets_of(&self, impu: &Impu) -> Result<Vec<RegisteredUser>> {
        let key = index_key(impu.as_str());
        let Listing { mut impis, is_in_doubt } = self.users.index.get(&key).await?;
        if is_in_doubt && self.config.cscf.settings.restoration {
            match Box::pin(self.restoration.registered_at_hss(impu)).await {
                Ok(named) => {
                    self.users.index.confirm(&key, &named).await?;
                    impis = union(impis, named);
                }
                Err(Refusal::HssUnavailable(_)) => {}
                Err(refusal) => return Err(refusal),
            }
        }
        self.sets_among(&impis, impu).await
    }

    /// The sets with a wildcard for `impu`. Only the HSS knows whether the identity is another subscriber's instead.
    async fn wildcarded_sets_of(&self, impu: &Impu) -> Result<Vec<RegisteredUser>> {
        let stems = Wildcard::stems_of(impu);
        for listed in try_join_all(stems.iter().map(|stem| self.users.index.get(stem)).collect::<Vec<_>>()).await? {
            let found = self.sets_among(&listed.impis, impu).await?;
            if !found.is_empty() {
                return Ok(found);
            }
        }
        Ok(Vec::new())
    }

    async fn sets_among(&self, impis: &[Impi], impu: &Impu) -> Result<Vec<RegisteredUser>> {
        let mut found = Vec::new();
        for impi in impis.iter().take(MAX_SHARERS) {
            let registered = match self.restoration.record_for(impi, impu).await {
                Ok(record) => record.registered(impu),
                // The others who share the identity can be reached all the same.
                Err(Refusal::HssUnavailable(_)) if impis.len() > 1 => continue,
                Err(refusal) => return Err(refusal),
            };
            if registered.is_none() {
                Box::pin(self.users.index.remove(impi, &[index_key(impu.as_str())])).await?;
            }
            found.extend(registered);
        }
        Ok(found)
    }

    /// Whether a Request-URI means one of this network's users.
    pub async fn knows(&self, target: &Uri<'_>) -> Result<bool> {
        let identities = self.config.cscf.identities_of(target);
        for impu in &identities {
            for impi in self.users.index.get(&index_key(impu.as_str())).await?.impis {
                if self.restoration.load_checked(&impi).await?.user.serving(impu).is_some() {
                    return Ok(true);
                }
            }
        }
        let outage = match self.config.cscf.locate(&*self.hss.cx, target, false).await {
            Ok(found) => return Ok(found.is_some()),
            Err(outage) => outage,
        };
        for impu in &identities {
            if !Box::pin(self.wildcarded_sets_of(impu)).await?.is_empty() {
                return Ok(true);
            }
        }
        Err(outage.into())
    }

    /// The other private identities that have the set of `impu`, for a REGISTER of `own`. A lost record is restored, so
    /// that its user does not count as deregistered.
    pub async fn sharers_of(&self, own: &Impi, impu: &Impu, named: Vec<Impi>, uses_index: bool) -> Result<Sharers> {
        let listed = if uses_index { self.users.index.get(&index_key(impu.as_str())).await?.impis } else { Vec::new() };
        let mut others = union(named, listed);
        others.retain(|impi| impi != own);
        let found = match self.sets_among(&others, impu).await {
            Err(Refusal::Elsewhere) => Vec::new(),
            found => found?,
        };
        let registrations = found.into_iter().map(|it| (it.impi, it.set)).collect();
        Ok(Sharers { registrations, is_shared: !others.is_empty() })
    }

    /// The records that have a notice's set or subscriptions to it. The first is that of `own`.
    pub async fn holders_of(&self, own: &Impi, notice: &Notice) -> Result<Vec<UserRecord>> {
        let mut holders = Vec::new();
        for impi in self.impis_of(own, notice).await? {
            holders.push(self.restoration.load_checked(&impi).await?);
        }
        Ok(holders)
    }

    /// The private identities of [`holders_of`](Self::holders_of).
    pub async fn impis_of(&self, own: &Impi, notice: &Notice) -> Result<Vec<Impi>> {
        let listed =
            if notice.is_shared { self.users.index.get(&index_key(&notice.set)).await?.impis } else { Vec::new() };
        Ok(union(vec![own.clone()], record::impis(&notice.sharers).chain(listed)))
    }
}

fn union(mut impis: Vec<Impi>, more: impl IntoIterator<Item = Impi>) -> Vec<Impi> {
    for impi in more {
        if impis.len() < MAX_SHARERS && !impis.contains(&impi) {
            impis.push(impi);
        }
    }
    impis
}
