//! Changes to a user that no REGISTER asked for: timers, and the requests of the HSS. Each may come more than once.

use std::sync::Arc;
use std::time::Duration;

use ims_cx::ServerAssignmentType::{self, AdministrativeDeregistration, AuthenticationTimeout};
use ims_cx::{
    CxError, DeregistrationReason, PushProfileRequest, PushReceiver, RegistrationTerminationRequest, RegistrationType,
    ResultCode, async_trait,
};
use ims_runtime::trace::{self, Parent};
use ims_store::{Change, Due};

use crate::draft::{ATTEMPTS, Draft};
use crate::record::{Binding, ContactEvent, Registration, User, Vector};
use crate::refusal::Refusal;
use crate::{Replica, Scscf};

pub enum Order<'a> {
    /// §5.4.1.5, for the sets of these identities, or with none for all.
    Deregister(&'a [String], ContactEvent),
    /// The user is now another S-CSCF's, so there is nobody to tell.
    Forget(&'a [String]),
    Push(&'a PushProfileRequest),
    /// The set with this key has a subscription.
    Watch(&'a str),
    /// The notice with this id is done with.
    Delivered(u64),
}

impl Scscf {
    pub(crate) async fn run_timers(self: Arc<Self>) {
        let fire = |due| self.cscf.context.tracer.server("expiry", Parent::None, self.clone().expire(due));
        self.users.run_timers(&self.cscf.context.shutdown, fire).await;
    }

    /// The HSS is told first. If that or the swap fails, the timer is still set and all is done again.
    async fn expire(self: Arc<Self>, Due { id, record, revision }: Due<User>) -> Result<(), Refusal> {
        trace::attribute("ims.impi", || id.clone());
        let mut draft = self.draft(id, record, revision);
        let now = draft.now.as_millis();
        let has_expired = |_: &Registration, binding: &Binding| binding.expires_at <= now;
        self.end_bindings(&mut draft, has_expired, ContactEvent::Expired, self.settings.timeout_deregistration())
            .await?;
        if draft.user.challenge.as_ref().is_some_and(|challenge| challenge.expires_at <= now) {
            self.end_authentication(&mut draft, "", AuthenticationTimeout).await?;
        }
        self.save(draft).await.map(drop)
    }

    pub(crate) async fn carry_out(self: &Arc<Self>, impi: &str, order: Order<'_>) -> Result<(), Refusal> {
        let names = |impus: &[String], set: &Registration| impus.is_empty() || impus.iter().any(|it| set.covers(it));
        for _ in 0..ATTEMPTS {
            let mut draft = self.load(impi).await?;
            let before = draft.user.clone();
            match order {
                Order::Deregister(impus, event) => {
                    // §5.4.8.4: an emergency registration only ever expires.
                    let ends = |set: &Registration, binding: &Binding| names(impus, set) && !binding.is_emergency;
                    self.end_bindings(&mut draft, ends, event, AdministrativeDeregistration).await?;
                    // It must not keep a revoked password or address alive either (TS 33.203 §N.2.5).
                    if draft.user.registrations.iter().all(|set| set.normal_bindings(draft.now).next().is_none()) {
                        (draft.user.digest, draft.user.authenticated_at) = (None, 0);
                        draft.user.locations.clear();
                    }
                }
                Order::Forget(impus) => {
                    for set in draft.user.registrations.iter().filter(|set| names(impus, set)) {
                        self.watches.put(set.key(), Change::delete()).await?;
                    }
                    draft.user.registrations.retain(|set| !names(impus, set));
                }
                Order::Push(ppr) => self.take_push(&mut draft, ppr).await?,
                Order::Watch(key) => {
                    draft.user.registrations.iter_mut().for_each(|set| set.is_watched |= set.key() == key);
                }
                Order::Delivered(id) => draft.strike(id),
            }
            if draft.user == before || self.save(draft).await? {
                return Ok(());
            }
        }
        Err(Refusal::Contended)
    }

    async fn end_bindings(
        &self,
        draft: &mut Draft,
        ends: impl Fn(&Registration, &Binding) -> bool,
        event: ContactEvent,
        why: ServerAssignmentType,
    ) -> Result<(), Refusal> {
        for mut set in std::mem::take(&mut draft.user.registrations) {
            let (ended, kept): (Vec<_>, _) = set.bindings.iter().cloned().partition(|binding| ends(&set, binding));
            set.bindings = kept;
            if !ended.is_empty() {
                tracing::debug!(
                    impi = draft.impi,
                    impu = set.default_identity(),
                    ?event,
                    "the network ended a binding"
                );
                let sharers = match set.bindings.is_empty() {
                    true => self.hss.release(&draft.impi, set.default_identity(), why).await?,
                    false => self.hss.refresh(&draft.impi, &set, draft.user.scheme()).await?,
                };
                draft.hss_is_ahead = true;
                let ended: Vec<_> =
                    ended.into_iter().filter(|it| !it.is_emergency).map(|it| it.ended_by(event)).collect();
                if !ended.is_empty() {
                    let third_party = match set.normal_bindings(draft.now).next() {
                        Some(_) => None,
                        None => self.plan_third_party(&set, None, RegistrationType::DeRegistration),
                    };
                    self.notice(&set, ended, sharers, third_party).into_iter().for_each(|notice| draft.post(notice));
                }
            }
            draft.user.registrations.extend(Some(set).filter(|set| !set.bindings.is_empty()));
        }
        Ok(())
    }

    async fn take_push(&self, draft: &mut Draft, ppr: &PushProfileRequest) -> Result<(), Refusal> {
        let (user, now) = (&mut draft.user, draft.now);
        if let Some(vector) = &ppr.digest {
            if let Some(session) = &mut user.digest {
                session.passwords.learn(vector, now + self.settings.old_password_lifetime);
            }
            if let Some(Vector::Digest(challenged)) = user.challenge.as_mut().and_then(|it| it.vector.as_mut()) {
                challenged.clone_from(vector);
            }
        }
        if ppr.reauthenticate {
            user.authenticated_at = 0;
            user.digest.iter_mut().for_each(|session| session.nonce_expires_at = 0);
        }

        // §5.4.1.6: a phone that does not come back within the shortened time expires like any other.
        let deadline = (now + Duration::from_secs(self.settings.reauthentication_time.into())).as_millis();
        for mut set in std::mem::take(&mut draft.user.registrations) {
            let mut notice = self.notice(&set, Vec::new(), Vec::new(), None);
            let mut is_news = false;
            if let Some(profile) = ppr.user_data.iter().find(|profile| set.overlaps(profile)) {
                is_news = !set.replace_profile(profile.clone()).identities().eq(profile.identities());
            }
            if ppr.reauthenticate {
                for binding in set.bindings.iter_mut().filter(|binding| !binding.is_emergency) {
                    (binding.expires_at, binding.event) =
                        (binding.expires_at.min(deadline), ContactEvent::Shortened.into());
                }
                self.hss.refresh(&draft.impi, &set, draft.user.scheme()).await?;
                (draft.hss_is_ahead, is_news) = (true, true);
            }
            notice.take_if(|_| is_news).into_iter().for_each(|notice| draft.post(notice));
            draft.user.registrations.push(set);
        }
        Ok(())
    }
}

#[async_trait]
impl PushReceiver for Replica {
    async fn registration_termination(&self, rtr: RegistrationTerminationRequest) -> Result<ResultCode, CxError> {
        let impus = &rtr.public_identities;
        let order = match rtr.reason() {
            DeregistrationReason::PermanentTermination => Order::Deregister(impus, ContactEvent::Rejected),
            DeregistrationReason::ServerChange => Order::Deregister(impus, ContactEvent::Deactivated),
            DeregistrationReason::NewServerAssigned => Order::Forget(impus),
            // We keep no profile of an unregistered user.
            DeregistrationReason::RemoveScscf => return Ok(ResultCode::Success),
        };
        self.0.carry_out(&rtr.private_identity, order).await.map(|()| ResultCode::Success).map_err(CxError::new)
    }

    async fn push_profile(&self, ppr: PushProfileRequest) -> Result<ResultCode, CxError> {
        let done = self.0.carry_out(&ppr.private_identity, Order::Push(&ppr)).await;
        done.map(|()| ResultCode::Success).map_err(CxError::new)
    }
}
