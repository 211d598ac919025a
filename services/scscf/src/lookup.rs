//! Finding the records of a private or a public identity.
//!
//! The HSS is asked only when a record is missing, is in doubt, or names another S-CSCF. If it is unreachable, the
//! record counts as it is.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::try_join_all;
use ims_identity::{Impi, Impu, Wildcard};
use ims_sip::Uri;
use ims_store::Revision;

use crate::Scscf;
use crate::draft::{Draft, Effects};
use crate::hss::Held;
use crate::index::{Listed, MAX_SHARERS};
use crate::procedure::Sharers;
use crate::record::{self, Notice, Registration, index_key};
use crate::refusal::Refusal;

/// One private identity's registration of a set, as a request found it.
pub struct Registered {
    pub impi: Impi,
    pub set: Registration,
    /// Of the user's record.
    pub revision: Revision,
    pub has_reached_call_limit: bool,
}

impl Draft {
    pub fn registered(&self, impu: &Impu) -> Option<Registered> {
        Some(Registered {
            set: self.user.serving(impu)?.clone(),
            impi: self.impi.clone(),
            revision: self.revision,
            has_reached_call_limit: self.user.has_reached_call_limit,
        })
    }
}

impl Scscf {
    /// The record, with each set that was in doubt checked against its restoration information.
    pub(crate) async fn checked(self: &Arc<Self>, draft: Draft) -> Result<Draft, Refusal> {
        if !self.cscf.settings.restoration || !draft.user.registrations.iter().any(|set| set.is_in_doubt) {
            return Ok(draft);
        }
        match Box::pin(self.restore(&draft.impi, None)).await {
            Err(Refusal::HssUnavailable(_)) => Ok(draft),
            restored => restored,
        }
    }

    /// The record for a request that this pool is to serve. If it lacks the set of `impu`, that is not registered.
    pub(crate) async fn record_for(self: &Arc<Self>, impi: &Impi, impu: &Impu) -> Result<Draft, Refusal> {
        let draft = self.load(impi).await?;
        let set = draft.user.serving(impu);
        let (is_known, is_ours) = (set.is_some(), set.is_some_and(|set| set.is_assigned_to(self.name.as_str())));
        if !self.cscf.settings.restoration || (is_ours && set.is_some_and(|set| !set.is_in_doubt)) {
            return Ok(draft);
        }
        match Box::pin(self.restore(impi, Some(impu))).await {
            Err(Refusal::HssUnavailable(_)) if is_known => Ok(draft),
            restored => restored,
        }
    }

    /// Brings the record in line with the HSS: for `claimed`, whose set this pool is to serve, or else for every set
    /// that is in doubt.
    async fn restore(self: &Arc<Self>, impi: &Impi, claimed: Option<&Impu>) -> Result<Draft, Refusal> {
        let attempt = || async {
            // The record is read first, so that the swap fails if it has changed since the HSS answered.
            let mut draft = self.read(impi).await?;
            let (before, rules) = (draft.user.clone(), self.rules());
            if let Some(impu) = claimed {
                let impu = before.serving(impu).map_or(impu.as_str(), Registration::default_identity);
                match self.hss.backup(Some(impi), impu, self.name.as_str()).await? {
                    Held::Elsewhere(_) => return Err(Refusal::Elsewhere),
                    held => rules.reconcile(&mut draft, impu, self.name.as_str(), held),
                }
            }
            for set in before.registrations.iter().filter(|set| claimed.is_none() && set.is_in_doubt) {
                let (server_name, held) = self.backup_at_assigned(impi, set).await?;
                rules.reconcile(&mut draft, set.default_identity(), &server_name, held);
            }
            self.old_tables.mark_doubt(&mut draft);
            if draft.user == before {
                return Ok(Some(draft));
            }
            match self.save(draft, before.index_keys()).await? {
                true => self.read(impi).await.map(Some),
                false => Ok(None),
            }
        };
        self.users.until_stored(impi.as_str(), attempt).await
    }

    /// Any pool may check a record, in the name of the one that the HSS has assigned.
    async fn backup_at_assigned(&self, impi: &Impi, set: &Registration) -> Result<(String, Held), Refusal> {
        let impu = set.default_identity();
        match self.hss.backup(Some(impi), impu, &set.server_name).await? {
            Held::Elsewhere(pool) if self.cscf.current_directory().pool(&pool).is_some() => {
                let held = self.hss.backup(Some(impi), impu, &pool).await?;
                Ok((pool, held))
            }
            held => Ok((set.server_name.clone(), held)),
        }
    }

    /// What is registered of the set of `impu`, for a request that needs no profile if nothing is.
    pub(crate) async fn sets_of(self: &Arc<Self>, impu: &Impu) -> Result<Vec<Registered>, Refusal> {
        let found = self.indexed_sets_of(impu).await?;
        if !found.is_empty() {
            return Ok(found);
        }
        let named = Box::pin(self.registered_at_hss(impu)).await?;
        Box::pin(self.restore_index(&named, impu)).await
    }

    /// The sets of the private identities that the HSS has named for `impu`. The index gets those that it has lost.
    pub(crate) async fn restore_index(
        self: &Arc<Self>,
        named: &[Impi],
        impu: &Impu,
    ) -> Result<Vec<Registered>, Refusal> {
        let (found, keys) = (self.sets_among(named, impu).await?, [index_key(impu.as_str())].into());
        let is_indexed = |it: &&Registered| {
            it.set.profile.identities().any(|public| !public.barred && public.identity == impu.as_str())
        };
        for registered in found.iter().filter(is_indexed) {
            self.add_to_index(&registered.impi, &BTreeSet::new(), &keys, &Effects::default()).await?;
        }
        Ok(found)
    }

    /// The same, so far as the index knows. For a registered user it makes no Cx call.
    pub(crate) async fn indexed_sets_of(self: &Arc<Self>, impu: &Impu) -> Result<Vec<Registered>, Refusal> {
        let key = index_key(impu.as_str());
        let Listed { mut impis, is_in_doubt } = self.listed(&key).await?;
        if is_in_doubt && self.cscf.settings.restoration {
            match Box::pin(self.registered_at_hss(impu)).await {
                Ok(named) => {
                    self.confirm_index(&key, &named).await?;
                    impis = union(impis, named);
                }
                Err(Refusal::HssUnavailable(_)) => {}
                Err(refusal) => return Err(refusal),
            }
        }
        self.sets_among(&impis, impu).await
    }

    /// The sets with a wildcard for `impu`. Only the HSS knows whether the identity is another subscriber's instead.
    pub(crate) async fn wildcarded_sets_of(self: &Arc<Self>, impu: &Impu) -> Result<Vec<Registered>, Refusal> {
        let stems = Wildcard::stems_of(impu);
        for listed in try_join_all(stems.iter().map(|stem| self.listed(stem)).collect::<Vec<_>>()).await? {
            let found = self.sets_among(&listed.impis, impu).await?;
            if !found.is_empty() {
                return Ok(found);
            }
        }
        Ok(Vec::new())
    }

    async fn sets_among(self: &Arc<Self>, impis: &[Impi], impu: &Impu) -> Result<Vec<Registered>, Refusal> {
        let mut found = Vec::new();
        for impi in impis.iter().take(MAX_SHARERS) {
            let registered = match self.record_for(impi, impu).await {
                Ok(draft) => draft.registered(impu),
                // The others who share the identity can be reached all the same.
                Err(Refusal::HssUnavailable(_)) if impis.len() > 1 => continue,
                Err(refusal) => return Err(refusal),
            };
            if registered.is_none() {
                Box::pin(self.remove_from_index(impi, &[index_key(impu.as_str())])).await?;
            }
            found.extend(registered);
        }
        Ok(found)
    }

    /// The private identities that the HSS has restoration information of.
    pub(crate) async fn registered_at_hss(&self, impu: &Impu) -> Result<Vec<Impi>, Refusal> {
        match self.hss.backup(None, impu.as_str(), self.name.as_str()).await? {
            Held::Backup(backup) => Ok(backup.sharers),
            Held::Profile(_) | Held::Unassigned { .. } => Ok(Vec::new()),
            Held::Elsewhere(_) => Err(Refusal::Elsewhere),
        }
    }

    /// Whether a Request-URI means one of this network's users.
    pub(crate) async fn knows(self: &Arc<Self>, target: &Uri<'_>) -> Result<bool, Refusal> {
        let identities = self.cscf.identities_of(target);
        for impu in &identities {
            for impi in self.listed(&index_key(impu.as_str())).await?.impis {
                if self.checked(self.load(&impi).await?).await?.user.serving(impu).is_some() {
                    return Ok(true);
                }
            }
        }
        let outage = match self.hss.knows(&self.cscf, target).await {
            Ok(is_known) => return Ok(is_known),
            Err(outage) => outage,
        };
        for impu in &identities {
            if !Box::pin(self.wildcarded_sets_of(impu)).await?.is_empty() {
                return Ok(true);
            }
        }
        Err(outage.into())
    }

    /// The others who have the set of `impu`, for a REGISTER of `own`. One whose record was lost is restored, or it would
    /// be taken for gone.
    pub(crate) async fn sharers_of(
        self: &Arc<Self>,
        own: &Impi,
        impu: &Impu,
        named: Vec<Impi>,
        uses_index: bool,
    ) -> Result<Sharers, Refusal> {
        let listed = if uses_index { self.listed(&index_key(impu.as_str())).await?.impis } else { Vec::new() };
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
    pub(crate) async fn holders_of(self: &Arc<Self>, own: &Impi, notice: &Notice) -> Result<Vec<Draft>, Refusal> {
        let mut holders = Vec::new();
        for impi in self.impis_of(own, notice).await? {
            holders.push(self.checked(self.load(&impi).await?).await?);
        }
        Ok(holders)
    }

    /// The private identities of those records.
    pub(crate) async fn impis_of(&self, own: &Impi, notice: &Notice) -> Result<Vec<Impi>, Refusal> {
        let listed = if notice.is_shared { self.listed(&index_key(&notice.set)).await?.impis } else { Vec::new() };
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
