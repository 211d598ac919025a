//! The registrar (TS 24.229 §5.4.1). A REGISTER enters at [`Registrar::register`], an RTR or PPR at [`PushReceiver`].
//!
//! `register` and `network_initiated` decide. This file does their I/O: reading the user's record, Cx, and storing.

mod assignment;
mod bindings;
mod challenge;
mod network_initiated;
mod procedure;
mod register;
mod response;
mod restoration_query;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use ims_cx::{
    CxError, DeregistrationReason, PushProfileRequest, PushReceiver, RegistrationTerminationRequest, ResultCode,
    async_trait,
};
use ims_identity::{Impi, Impu};
use ims_runtime::trace::{self, Parent};
use ims_sip::{Request, Response};
use ims_store::{Change, Due};
use parking_lot::Mutex;

pub use self::network_initiated::NetworkEvent;
use self::network_initiated::NetworkInitiated;
use self::procedure::{Action, Input, Procedure};
use self::register::RegisterProcedure;
pub use self::restoration_query::answer_restoration_query;
use crate::hss::Hss;
use crate::location::LocationService;
use crate::record::{ContactEvent, User};
use crate::register_request::Register;
use crate::users::Users;
use crate::{Config, Refusal, Result};

pub struct Registrar {
    pub config: Arc<Config>,
    pub users: Arc<Users>,
    pub location: Arc<LocationService>,
    pub hss: Hss,
}

impl Registrar {
    pub async fn register(&self, request: &Request) -> Result<Response> {
        let register = Register::read(request, &self.config.cscf.domain, &self.config.settings)?;
        self.drive(&register.registrant.impi, || RegisterProcedure::new(&self.config, &register)).await
    }

    pub async fn run_timers(self: Arc<Self>) {
        let fire = |due| self.config.cscf.context.tracer.server("expiry", Parent::None, self.clone().expire(due));
        self.users.table.run_timers(&self.config.cscf.context.shutdown, fire).await;
    }

    /// The HSS is told first. If that or the swap fails, the timer is still set and all is done again.
    async fn expire(self: Arc<Self>, Due { id, .. }: Due<User>) -> Result<()> {
        match Impi::parse(&id) {
            Ok(impi) => self.handle_event(&impi, NetworkEvent::Expiry).await,
            Err(_) => Ok(self.users.table.put(&id, Change::delete()).await?),
        }
    }

    pub async fn handle_event(&self, impi: &Impi, event: NetworkEvent<'_>) -> Result<()> {
        self.drive(impi, || NetworkInitiated::new(&self.config, event)).await
    }

    /// Runs a procedure to its end, and a new one each time that it loses the race for the record.
    async fn drive<P: Procedure>(&self, impi: &Impi, start: impl Fn() -> P + Sync) -> Result<P::Output> {
        let owner = Mutex::new(impi.clone());
        self.users.table.until_stored(impi.as_str(), || self.attempt(&owner, start())).await
    }

    /// `None` means that it must start again.
    async fn attempt<P: Procedure>(&self, owner: &Mutex<Impi>, mut procedure: P) -> Result<Option<P::Output>> {
        let impi = owner.lock().clone();
        trace::attribute("ims.impi", || impi.to_string());
        let mut record = self.users.load(&impi).await?;
        if procedure.needs_checked_record() {
            record = self.location.restoration.checked(record).await?;
        }
        let (indexed, mut input) = (record.user.index_keys(), Input::Start);
        loop {
            input = match procedure.step(&mut record, input)? {
                Action::Mar(mar) => Input::Maa(self.hss.cx.multimedia_auth(mar).await?),
                Action::Sar(sar) => Input::Saa(self.hss.server_assignment(sar).await?),
                Action::ReadRestorationData(impu) => Input::HssState(
                    Box::pin(self.hss.restoration_data(Some(&impi), impu.as_str(), self.config.name.as_str())).await?,
                ),
                Action::ReadSharers { impu, named, uses_index } => {
                    Input::Sharers(Box::pin(self.location.sharers_of(&impi, &impu, named, uses_index)).await?)
                }
                Action::Restore(data) => {
                    return Box::pin(self.location.restoration.catch_up(record, *data)).await.map(|()| None);
                }
                Action::Redirect(other) => {
                    *owner.lock() = other;
                    return Ok(None);
                }
                Action::Store(output) => return Ok(self.users.save(record, indexed).await?.then_some(output)),
                Action::Finish(output) => {
                    self.users.index.add(&impi, &indexed, &indexed, &record.effects).await?;
                    return Ok(Some(output));
                }
            };
        }
    }
}

/// The RTR and the PPR of the HSS (TS 29.228 §6.1.3, §6.2.2).
#[async_trait]
impl PushReceiver for Registrar {
    async fn registration_termination(&self, rtr: RegistrationTerminationRequest) -> Result<ResultCode, CxError> {
        let Ok(impi) = Impi::parse(&rtr.private_identity) else { return Ok(ResultCode::UserUnknown) };
        let impus = &rtr.public_identities;
        let event = match rtr.reason() {
            DeregistrationReason::PermanentTermination => NetworkEvent::Rtr(impus, ContactEvent::Rejected),
            DeregistrationReason::ServerChange => NetworkEvent::Rtr(impus, ContactEvent::Deactivated),
            DeregistrationReason::NewServerAssigned => NetworkEvent::Moved(impus),
            // We keep no profile of an unregistered user.
            DeregistrationReason::RemoveScscf => return Ok(ResultCode::Success),
        };
        self.handle_event(&impi, event).await.map(|()| ResultCode::Success).map_err(CxError::new)
    }

    async fn push_profile(&self, ppr: PushProfileRequest) -> Result<ResultCode, CxError> {
        let Ok(impi) = Impi::parse(&ppr.private_identity) else { return Ok(ResultCode::UserUnknown) };
        // After a move between pools, the PPR is how this pool learns of the user.
        for profile in &ppr.user_data {
            let Some(impu) = profile.identities().find_map(|it| Impu::parse(&it.identity).ok()) else { continue };
            let sets = self.users.load(&impi).await.map_err(CxError::new)?.user.registrations;
            if sets.iter().any(|set| set.overlaps(profile) && set.is_assigned_to(self.config.name.as_str())) {
                continue;
            }
            match self.location.restoration.record_for(&impi, &impu).await {
                Ok(_) | Err(Refusal::Elsewhere) => {}
                Err(refusal) => return Err(CxError::new(refusal)),
            }
        }
        self.handle_event(&impi, NetworkEvent::Ppr(&ppr)).await.map(|()| ResultCode::Success).map_err(CxError::new)
    }
}
