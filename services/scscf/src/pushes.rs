//! Where orders come from: the records' timers, and the HSS's RTR and PPR (TS 29.228 §6.1.3, §6.2.2).

use std::sync::Arc;

use ims_cx::{
    CxError, DeregistrationReason, PushProfileRequest, PushReceiver, RegistrationTerminationRequest, ResultCode,
    async_trait,
};
use ims_identity::{Impi, Impu};
use ims_runtime::trace::Parent;
use ims_store::{Change, Due};

use crate::orders::{Execution, Order};
use crate::record::{ContactEvent, User};
use crate::refusal::Refusal;
use crate::{Replica, Scscf};

impl Scscf {
    pub(crate) async fn run_timers(self: Arc<Self>) {
        let fire = |due| self.cscf.context.tracer.server("expiry", Parent::None, self.clone().expire(due));
        self.users.run_timers(&self.cscf.context.shutdown, fire).await;
    }

    /// The HSS is told first. If that or the swap fails, the timer is still set and all is done again.
    async fn expire(self: Arc<Self>, Due { id, .. }: Due<User>) -> Result<(), Refusal> {
        match Impi::parse(&id) {
            Ok(impi) => self.carry_out(&impi, Order::Expire).await,
            Err(_) => Ok(self.users.put(&id, Change::delete()).await?),
        }
    }

    pub(crate) async fn carry_out(self: &Arc<Self>, impi: &Impi, order: Order<'_>) -> Result<(), Refusal> {
        self.drive(impi, || Execution::new(self.rules(), order)).await
    }
}

#[async_trait]
impl PushReceiver for Replica {
    async fn registration_termination(&self, rtr: RegistrationTerminationRequest) -> Result<ResultCode, CxError> {
        let Ok(impi) = Impi::parse(&rtr.private_identity) else { return Ok(ResultCode::UserUnknown) };
        let impus = &rtr.public_identities;
        let order = match rtr.reason() {
            DeregistrationReason::PermanentTermination => Order::Terminate(impus, ContactEvent::Rejected),
            DeregistrationReason::ServerChange => Order::Terminate(impus, ContactEvent::Deactivated),
            DeregistrationReason::NewServerAssigned => Order::Forget(impus),
            // We keep no profile of an unregistered user.
            DeregistrationReason::RemoveScscf => return Ok(ResultCode::Success),
        };
        self.0.carry_out(&impi, order).await.map(|()| ResultCode::Success).map_err(CxError::new)
    }

    async fn push_profile(&self, ppr: PushProfileRequest) -> Result<ResultCode, CxError> {
        let Ok(impi) = Impi::parse(&ppr.private_identity) else { return Ok(ResultCode::UserUnknown) };
        // After a move it is how this pool learns of the user.
        for profile in &ppr.user_data {
            let Some(impu) = profile.identities().find_map(|it| Impu::parse(&it.identity).ok()) else { continue };
            let held = self.0.load(&impi).await.map_err(CxError::new)?.user.registrations;
            if held.iter().any(|set| set.overlaps(profile) && set.is_assigned_to(self.0.name.as_str())) {
                continue;
            }
            match self.0.record_for(&impi, &impu).await {
                Ok(_) | Err(Refusal::Elsewhere) => {}
                Err(refusal) => return Err(CxError::new(refusal)),
            }
        }
        self.0.carry_out(&impi, Order::Push(&ppr)).await.map(|()| ResultCode::Success).map_err(CxError::new)
    }
}
