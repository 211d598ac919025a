//! Where the RTR and the PPR of the HSS enter (TS 29.228 §6.1.3, §6.2.2).

use ims_cx::{
    CxError, DeregistrationReason, PushProfileRequest, PushReceiver, RegistrationTerminationRequest, ResultCode,
    async_trait,
};
use ims_identity::{Impi, Impu};

use super::Registrar;
use super::network_initiated::NetworkEvent;
use crate::Refusal;
use crate::record::ContactEvent;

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
