//! Changes to a user that no REGISTER asked for: timers, and the requests of the HSS. Each may come more than once.

use std::sync::Arc;
use std::time::Duration;

use ims_cx::ServerAssignmentType::{self, AdministrativeDeregistration, AuthenticationTimeout, ReRegistration};
use ims_cx::{
    CxError, DeregistrationReason, PushProfileRequest, PushReceiver, RegistrationTerminationRequest, ResultCode,
    async_trait,
};
use ims_history::Cause;
use ims_runtime::trace::{self, Parent};
use ims_store::{Change, Due};

use crate::draft::{ATTEMPTS, Draft};
use crate::hss::Sharers;
use crate::record::{Binding, ContactEvent, Registration, User, Vector};
use crate::refusal::Refusal;
use crate::{Replica, Scscf};

pub enum Order<'a> {
    /// §5.4.1.5: the HSS has ended the sets of these identities, or with none all.
    Terminate(&'a [String], ContactEvent),
    /// We end them ourselves.
    Reject(&'a [String]),
    /// The user is now another S-CSCF's, so there is nobody to tell.
    Forget(&'a [String]),
    Push(&'a PushProfileRequest),
    /// The set with this key has a subscription.
    Watch(&'a str),
    /// The notice with this id is done with.
    Delivered(u64),
}

/// Why bindings end, for the watchers and for the HSS.
#[derive(Clone, Copy)]
struct Ending {
    event: ContactEvent,
    kind: ServerAssignmentType,
    /// The HSS has let go already. If it has a copy again, that is of a new registration, which the order is not for.
    is_ordered: bool,
}

impl Ending {
    fn cause(self) -> Cause {
        match self.event {
            ContactEvent::Expired => Cause::Expired,
            ContactEvent::Deactivated => Cause::Deactivated,
            _ if self.is_ordered => Cause::DeregisteredByOperator,
            _ => Cause::DeregisteredByServer,
        }
    }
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
        let ending =
            Ending { event: ContactEvent::Expired, kind: self.settings.timeout_deregistration(), is_ordered: false };
        match self.end_bindings(&mut draft, has_expired, ending).await {
            // That write sets the timer anew.
            Err(Refusal::Behind(backup)) => return self.catch_up(&draft.impi, draft.revision, *backup).await,
            outcome => outcome?,
        }
        if draft.user.challenge.as_ref().is_some_and(|challenge| challenge.expires_at <= now) {
            self.end_authentication(&mut draft, "", AuthenticationTimeout).await?;
        }
        self.save(draft).await.map(drop)
    }

    pub(crate) async fn carry_out(self: &Arc<Self>, impi: &str, order: Order<'_>) -> Result<(), Refusal> {
        for _ in 0..ATTEMPTS {
            let mut draft = self.load(impi).await?;
            let before = draft.user.clone();
            match self.change(&mut draft, &order).await {
                Ok(()) if draft.user == before => return Ok(()),
                Ok(()) => {
                    if self.save(draft).await? {
                        return Ok(());
                    }
                }
                Err(Refusal::Behind(backup)) => Box::pin(self.catch_up(impi, draft.revision, *backup)).await?,
                Err(refusal) => return Err(refusal),
            }
        }
        Err(Refusal::Contended)
    }

    async fn change(&self, draft: &mut Draft, order: &Order<'_>) -> Result<(), Refusal> {
        match *order {
            Order::Terminate(impus, event) => self.deregister(draft, impus, event, true).await?,
            Order::Reject(impus) => self.deregister(draft, impus, ContactEvent::Rejected, false).await?,
            Order::Forget(impus) => {
                for set in draft.user.registrations.iter().filter(|set| names(impus, set)) {
                    self.watches.put(set.key(), Change::delete()).await?;
                }
                draft.user.registrations.retain(|set| !names(impus, set));
            }
            Order::Push(ppr) => self.take_push(draft, ppr).await?,
            Order::Watch(key) => draft.user.registrations.iter_mut().for_each(|set| set.is_watched |= set.key() == key),
            Order::Delivered(id) => draft.strike(id),
        }
        Ok(())
    }

    async fn deregister(
        &self,
        draft: &mut Draft,
        impus: &[String],
        event: ContactEvent,
        is_ordered: bool,
    ) -> Result<(), Refusal> {
        // §5.4.8.4: an emergency registration only ever expires.
        let ends = |set: &Registration, binding: &Binding| names(impus, set) && !binding.is_emergency;
        self.end_bindings(draft, ends, Ending { event, kind: AdministrativeDeregistration, is_ordered }).await?;
        // It must not keep a revoked password or address alive either (TS 33.203 §N.2.5).
        if draft.user.registrations.iter().all(|set| set.normal_bindings(draft.now).next().is_none()) {
            (draft.user.digest, draft.user.authenticated_at) = (None, 0);
            draft.user.locations.clear();
        }
        Ok(())
    }

    async fn end_bindings(
        &self,
        draft: &mut Draft,
        ends: impl Fn(&Registration, &Binding) -> bool,
        ending: Ending,
    ) -> Result<(), Refusal> {
        for old in std::mem::take(&mut draft.user.registrations) {
            let (mut ended, bindings): (Vec<_>, _) = old.bindings.iter().cloned().partition(|it| ends(&old, it));
            if ended.is_empty() {
                draft.user.registrations.push(old);
                continue;
            }
            let mut set = Registration { bindings, ..old.clone() };
            let kind = if set.bindings.is_empty() { ending.kind } else { ReRegistration };
            let sharers = match self.report_change(draft, &mut set, kind, ending.is_ordered).await {
                Err(Refusal::Behind(_)) if ending.is_ordered => {
                    draft.user.registrations.push(old);
                    continue;
                }
                // The user lives on at another pool, whose watchers must not hear of this.
                Err(Refusal::Elsewhere) if !ending.is_ordered => {
                    self.watches.put(set.key(), Change::delete()).await?;
                    continue;
                }
                Err(Refusal::Elsewhere) => Vec::new(),
                outcome => outcome?,
            };
            let event = ending.event;
            tracing::debug!(impi = draft.impi, impu = set.default_identity(), ?event, "the network ended a binding");
            draft.ended = Some(ending.cause());
            ended.retain(|it| !it.is_emergency);
            if !ended.is_empty() {
                let ended = ended.into_iter().map(|it| it.ended_by(event)).collect();
                let third_party = self.plan_departure(&set, draft.now);
                self.notice(&set, ended, sharers, third_party).into_iter().for_each(|notice| draft.post(notice));
            }
            draft.user.registrations.extend(Some(set).filter(|set| !set.bindings.is_empty()));
        }
        Ok(())
    }

    /// If the HSS has deleted the user or ended the registration, an RTR is on its way, and that is no error here.
    async fn report_change(
        &self,
        draft: &Draft,
        set: &mut Registration,
        kind: ServerAssignmentType,
        expects_none: bool,
    ) -> Result<Sharers, Refusal> {
        let revision = Self::next_revision(set);
        let mut report = self.report_of(&draft.user, set, (set.default_identity(), kind), revision);
        if expects_none {
            report.if_revision = Some(0);
        }
        match self.hss.report(&draft.impi, report).await {
            Ok((_, sharers)) => {
                set.revision = revision;
                Ok(sharers)
            }
            Err(Refusal::Behind(backup)) if backup.info.is_none() => Ok(backup.sharers),
            Err(Refusal::HssRefused(_)) => Ok(Vec::new()),
            Err(refusal) => Err(refusal),
        }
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
                match self.report_change(draft, &mut set, ReRegistration, false).await {
                    Ok(_) | Err(Refusal::Elsewhere) => is_news = true,
                    Err(refusal) => return Err(refusal),
                }
            }
            notice.take_if(|_| is_news).into_iter().for_each(|notice| draft.post(notice));
            draft.user.registrations.push(set);
        }
        Ok(())
    }
}

fn names(impus: &[String], set: &Registration) -> bool {
    impus.is_empty() || impus.iter().any(|it| set.covers(it))
}

#[async_trait]
impl PushReceiver for Replica {
    async fn registration_termination(&self, rtr: RegistrationTerminationRequest) -> Result<ResultCode, CxError> {
        let impus = &rtr.public_identities;
        let order = match rtr.reason() {
            DeregistrationReason::PermanentTermination => Order::Terminate(impus, ContactEvent::Rejected),
            DeregistrationReason::ServerChange => Order::Terminate(impus, ContactEvent::Deactivated),
            DeregistrationReason::NewServerAssigned => Order::Forget(impus),
            // We keep no profile of an unregistered user.
            DeregistrationReason::RemoveScscf => return Ok(ResultCode::Success),
        };
        self.0.carry_out(&rtr.private_identity, order).await.map(|()| ResultCode::Success).map_err(CxError::new)
    }

    async fn push_profile(&self, ppr: PushProfileRequest) -> Result<ResultCode, CxError> {
        // After a move it is how this pool learns of the user, and starts the timers of their bindings.
        for profile in ppr.user_data.iter().filter(|_| self.0.cscf.settings.restoration) {
            let Some(public) = profile.identities().next() else { continue };
            match self.0.restore(&ppr.private_identity, &public.identity).await {
                Ok(_) | Err(Refusal::Elsewhere) => {}
                Err(refusal) => return Err(CxError::new(refusal)),
            }
        }
        let done = self.0.carry_out(&ppr.private_identity, Order::Push(&ppr)).await;
        done.map(|()| ResultCode::Success).map_err(CxError::new)
    }
}
