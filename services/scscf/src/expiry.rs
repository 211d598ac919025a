//! The stored timers: reg-await-auth, and the end of a binding. Any replica may fire them, and more than once.

use std::sync::Arc;

use ims_cx::ServerAssignmentType::{AuthenticationTimeout, TimeoutDeregistration};
use ims_runtime::trace::{self, Parent};
use ims_store::{Due, Swap};

use crate::Scscf;
use crate::record::User;
use crate::refusal::Refusal;

impl Scscf {
    pub(crate) async fn run_timers(self: Arc<Self>) {
        let fire = |due| self.cscf.context.tracer.server("expiry", Parent::None, self.clone().expire(due));
        self.users.run_timers(&self.cscf.context.shutdown, fire).await;
    }

    /// The HSS is told first. If that or the swap fails, the timer is still set and all is done again.
    async fn expire(self: Arc<Self>, Due { id: impi, record: mut user, revision }: Due<User>) -> Result<(), Refusal> {
        trace::attribute("ims.impi", || impi.clone());
        let now = self.cscf.context.clock.now();
        for set in &mut user.registrations {
            let before = set.bindings.len();
            set.bindings.retain(|binding| binding.expires_at > now.as_millis());
            if set.bindings.is_empty() {
                tracing::debug!(impi, impu = set.default_identity(), "a registration expired");
                self.hss.release(&impi, set.default_identity(), TimeoutDeregistration).await?;
            } else if set.bindings.len() < before {
                self.hss.refresh(&impi, set).await?;
            }
        }
        user.registrations.retain(|set| !set.bindings.is_empty());
        if user.open_challenge(now).is_none() {
            self.end_challenge(&impi, &mut user, AuthenticationTimeout).await?;
        }
        match self.users.swap(&impi, revision, user.into_change(now).as_ref()).await? {
            Swap::Done => Ok(()),
            Swap::Conflict => self.realign_hss(&impi).await,
        }
    }
}
