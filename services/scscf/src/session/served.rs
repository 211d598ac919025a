//! The served user of a request: their profile, and who has them registered.

use std::sync::Arc;

use ims_cx::{ServiceProfile, UserData};
use ims_identity::Impu;
use ims_runtime::{UnixTime, trace};

use crate::Scscf;
use crate::record::{Registration, profile_of};
use crate::refusal::Refusal;

pub struct Served {
    pub impu: Impu,
    pub profile: ServiceProfile,
    pub is_barred: bool,
    pub is_registered: bool,
    /// By private identity.
    pub sets: Vec<(String, Registration)>,
}

impl Served {
    /// `None` if the identity is not in `data`.
    pub fn new(impu: &Impu, data: &UserData, sets: Vec<(String, Registration)>, now: UnixTime) -> Option<Self> {
        let (profile, public) = profile_of(data, impu)?;
        trace::attribute("ims.served_user", || impu.to_string());
        let is_registered = sets.iter().any(|(_, set)| set.normal_bindings(now).next().is_some());
        Some(Self { impu: impu.clone(), profile: profile.clone(), is_barred: public.barred, is_registered, sets })
    }
}

impl Scscf {
    /// No profile is kept for a user who is not registered: the HSS is asked each time, so none can be stale.
    pub(super) async fn served(self: &Arc<Self>, impu: &Impu) -> Result<Served, Refusal> {
        let sets = self.sets_of(impu).await?;
        let data = match sets.first() {
            Some((_, set)) => set.profile.clone(),
            None => self.hss.serve_unregistered(impu.as_str()).await?,
        };
        Served::new(impu, &data, sets, self.cscf.context.clock.now()).ok_or(Refusal::UnknownUser)
    }
}
