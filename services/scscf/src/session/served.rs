//! The served user of a request: their profile, and who has them registered.

use std::sync::Arc;

use ims_cx::{ServiceProfile, UserData};
use ims_identity::{Impi, Impu};
use ims_runtime::{UnixTime, trace};

use crate::Scscf;
use crate::hss::Unindexed;
use crate::lookup::Registered;
use crate::record::profile_of;
use crate::refusal::Refusal;

pub struct Served {
    pub impu: Impu,
    pub profile: ServiceProfile,
    pub is_barred: bool,
    pub is_registered: bool,
    pub sets: Vec<Registered>,
}

impl Served {
    /// `None` if the identity is not in `data`.
    pub fn new(impu: &Impu, data: &UserData, sets: Vec<Registered>, now: UnixTime) -> Option<Self> {
        let (profile, public) = profile_of(data, impu)?;
        trace::attribute("ims.served_user", || impu.to_string());
        let is_registered = sets.iter().any(|it| it.set.normal_bindings(now).next().is_some());
        Some(Self { impu: impu.clone(), profile: profile.clone(), is_barred: public.barred, is_registered, sets })
    }
}

impl Scscf {
    /// No profile is kept for a user who is not registered: the HSS is asked each time, so none can be stale.
    pub(super) async fn served(self: &Arc<Self>, impu: &Impu) -> Result<Served, Refusal> {
        let mut sets = self.indexed_sets_of(impu).await?;
        let now = || self.cscf.context.clock.now();
        if sets.is_empty() {
            sets = match Box::pin(self.hss.serve_unregistered(impu, self.name.as_str())).await {
                Ok(Unindexed::Unregistered(data)) => {
                    return Served::new(impu, &data, sets, now()).ok_or(Refusal::UnknownUser);
                }
                Ok(Unindexed::Registered(impis)) => Box::pin(self.unindexed_sets(impu, impis)).await?,
                Err(outage @ Refusal::HssUnavailable(_)) => Some(Box::pin(self.wildcarded_sets_of(impu)).await?)
                    .filter(|sets| !sets.is_empty())
                    .ok_or(outage)?,
                Err(refusal) => return Err(refusal),
            };
        }
        let data = sets.first().ok_or(Refusal::NotRegistered)?.set.profile.clone();
        Served::new(impu, &data, sets, now()).ok_or(Refusal::UnknownUser)
    }

    /// The HSS has the identity registered, by `impis` so far as it says. It is barred, within a wildcard, or lost.
    async fn unindexed_sets(self: &Arc<Self>, impu: &Impu, impis: Vec<Impi>) -> Result<Vec<Registered>, Refusal> {
        match impis.is_empty() {
            true => self.wildcarded_sets_of(impu).await,
            false => self.restore_index(&impis, impu).await,
        }
    }
}
