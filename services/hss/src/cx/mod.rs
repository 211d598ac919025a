//! The HSS's side of Cx (TS 29.228), where UAR, MAR, SAR and LIR enter. Each procedure is a pure function in its own
//! module, and this one does their reads and writes. [`push`] sends RTR and PPR.

mod decision;
mod lir;
mod mar;
mod ppr;
mod push;
mod rtr;
mod sar;
mod uar;
mod user;

use std::sync::Arc;

use ims_auth::Rand;
use ims_cx::{
    Cx, CxError, LocationInfoAnswer, LocationInfoRequest, MultimediaAuthAnswer, MultimediaAuthRequest, PushReceiver,
    ServerAssignmentAnswer, ServerAssignmentRequest, ServerAssignmentType, UserAuthorizationAnswer,
    UserAuthorizationRequest, UserAuthorizationType, async_trait,
};
use ims_runtime::Shutdown;

use self::decision::{Decision, Failure};
use crate::record::Outbox;
use crate::subscribers::{StoredSubscription, Subscribers};
use crate::{Hss, expiry, restoration};

/// `refusal` makes the answer that holds only a result code.
fn answer<A>(decided: Result<A, Failure>, refusal: fn(i32) -> A) -> Result<A, CxError> {
    decided.or_else(|failure| match failure {
        Failure::Refused(result) => Ok(refusal(result.into())),
        Failure::Unavailable(cause) => Err(CxError::new(cause)),
    })
}

impl Hss {
    /// Reads, decides and writes, and starts again if another request has written first. The answer of a lost race is
    /// dropped, because the winner may have used the SQN of its vector.
    async fn change<A, F>(&self, read_and_decide: impl Fn() -> F) -> Result<A, Failure>
    where
        F: Future<Output = Result<(StoredSubscription, Decision<A>, Outbox), Failure>>,
    {
        let attempt = || async {
            let (stored, Decision { answer, next }, outbox) = read_and_decide().await?;
            let next = next.or_else(|| (outbox != stored.version.outbox).then(|| stored.subscription.clone()));
            let Some(next) = next else { return Ok(Some(answer)) };
            Ok(self.subscribers.replace(&stored, next, outbox).await?.then_some(answer))
        };
        self.subscribers.until_stored(attempt).await
    }

    /// For MAR and SAR, which usually write. The UAR before them has just read the subscription, so the first attempt
    /// decides on the cached record and saves a read.
    async fn change_from_guess<'a, A, F>(&'a self, read_and_decide: impl Fn(&'a Subscribers) -> F) -> Result<A, Failure>
    where
        F: Future<Output = Result<(StoredSubscription, Decision<A>, Outbox), Failure>>,
    {
        match read_and_decide(&self.guessed).await {
            Ok((stored, Decision { answer, next: Some(next) }, outbox)) => {
                if self.subscribers.replace(&stored, next, outbox).await? {
                    return Ok(answer);
                }
            }
            Err(Failure::Unavailable(cause)) => return Err(cause.into()),
            Ok(_) | Err(Failure::Refused(_)) => {}
        }
        Box::pin(self.change(|| read_and_decide(&self.subscribers))).await
    }

    /// Allows another S-CSCF to take over if the I-CSCF asks for capabilities, which it does when it cannot use the
    /// assigned one.
    fn with_reassignment<A>(
        &self,
        stored: StoredSubscription,
        answer: A,
        kind: UserAuthorizationType,
    ) -> (StoredSubscription, Decision<A>, Outbox) {
        let next = (kind == UserAuthorizationType::RegistrationAndCapabilities).then(|| {
            let mut next = stored.subscription.clone();
            restoration::allow_reassignment(&mut next, self.clock.now());
            next
        });
        let (next, outbox) = (next.filter(|next| *next != stored.subscription), stored.version.outbox.clone());
        (stored, Decision { answer, next }, outbox)
    }
}

#[async_trait]
impl Cx for Hss {
    async fn check_health(&self) -> Result<(), CxError> {
        // Any read shows whether the store answers.
        self.subscribers.find("probe").await.map(drop).map_err(CxError::new)
    }

    async fn user_authorization(&self, uar: UserAuthorizationRequest) -> Result<UserAuthorizationAnswer, CxError> {
        let decided = self.change(|| async {
            let (impi, impu) = (&uar.private_identity, &uar.public_identity);
            let (stored, user) = user::find_user(&self.subscribers, impi, impu, uar.private_identity_derived).await?;
            let answer = uar::decide(&stored.subscription, user, &uar, &self.domain, self.clock.now())?;
            Ok(self.with_reassignment(stored, answer, uar.r#type()))
        });
        answer(decided.await, |result| UserAuthorizationAnswer { result, ..Default::default() })
    }

    async fn multimedia_auth(&self, mar: MultimediaAuthRequest) -> Result<MultimediaAuthAnswer, CxError> {
        let mar = &mar;
        let decided = self.change_from_guess(|subscribers| async move {
            let (impi, impu) = (&mar.private_identity, &mar.public_identity);
            let (stored, user) = user::find_user(subscribers, impi, impu, mar.private_identity_derived).await?;
            let mut decision = mar::decide(&stored.subscription, user, mar, Rand(self.entropy.bytes()), self.ind)?;
            decision.next.iter_mut().for_each(|next| expiry::limit_pending(next, self.clock.now()));
            let impi = &decision.answer.private_identity;
            let outbox = self.subscribers.outbox_with(&stored, |it| it.moved(&mar.server_name, Some((impi, user.set))));
            Ok((stored, decision, outbox))
        });
        answer(decided.await, |result| MultimediaAuthAnswer { result, ..Default::default() })
    }

    async fn server_assignment(&self, sar: ServerAssignmentRequest) -> Result<ServerAssignmentAnswer, CxError> {
        let sar = &sar;
        let read_and_decide = |subscribers| async move {
            let (impi, impu) = (&sar.private_identity, &sar.public_identity);
            let (stored, named) = match sar.r#type() {
                ServerAssignmentType::NoAssignment => user::find_served(subscribers, impi, impu).await?,
                _ => user::find_named(subscribers, impi, impu).await?,
            };
            let decision = sar::decide(&stored.subscription, named, sar, self.clock.now())?;
            let had_another = !["", &sar.server_name].contains(&&*stored.subscription.server_name);
            let has_moved = had_another && decision.next.as_ref().is_some_and(|it| it.server_name == sar.server_name);
            let mut outbox = match has_moved {
                true => self.subscribers.outbox_with(&stored, |it| it.moved(&sar.server_name, None)),
                false => stored.version.outbox.clone(),
            };
            if let Some((impi, set)) = sar::registered(&stored.subscription, named, sar, &decision.answer) {
                outbox.registered(impi, set, &sar.server_name);
            }
            Ok((stored, decision, outbox))
        };
        let decided = match sar.r#type() == ServerAssignmentType::NoAssignment && sar.subscription_info.is_none() {
            true => self.change(|| read_and_decide(&self.subscribers)).await,
            false => self.change_from_guess(read_and_decide).await,
        };
        answer(decided, |result| ServerAssignmentAnswer { result, ..Default::default() })
    }

    async fn location_info(&self, lir: LocationInfoRequest) -> Result<LocationInfoAnswer, CxError> {
        let decided = self.change(|| async {
            let (stored, key) = user::find_public(&self.subscribers, &lir.public_identity).await?;
            let answer = lir::decide(&stored.subscription, &key, &lir)?;
            Ok(self.with_reassignment(stored, answer, lir.r#type()))
        });
        answer(decided.await, |result| LocationInfoAnswer { result, ..Default::default() })
    }

    async fn serve_pushes(&self, server_name: &str, receiver: Arc<dyn PushReceiver>, shutdown: &Shutdown) {
        push::serve(&self.subscribers, server_name, receiver.as_ref(), shutdown).await;
    }
}
