//! The HSS's side of Cx. Each procedure is a pure function in its own module; this one reads and writes for them.

mod lir;
mod mar;
mod sar;
mod uar;
mod user;

use std::sync::Arc;

use ims_auth::Rand;
use ims_cx::{
    Cx, CxError, LocationInfoAnswer, LocationInfoRequest, MAX_SERVER_NAME, MultimediaAuthAnswer, MultimediaAuthRequest,
    PushReceiver, ResultCode, ServerAssignmentAnswer, ServerAssignmentRequest, ServerAssignmentType,
    UserAuthorizationAnswer, UserAuthorizationRequest, UserAuthorizationType, async_trait,
};
use ims_runtime::Shutdown;

use crate::Hss;
use crate::model::{Outbox, Subscription};
use crate::subscribers::{Held, Subscribers, Unavailable};

/// An answer, and what must be stored before it may leave.
struct Decision<A> {
    answer: A,
    next: Option<Subscription>,
}

impl<A> Decision<A> {
    fn new(answer: A, current: &Subscription, next: Subscription) -> Self {
        Self { answer, next: (next != *current).then_some(next) }
    }
}

enum Failure {
    /// The answer is this code and nothing else.
    Refused(ResultCode),
    /// There is no answer.
    Unavailable(Unavailable),
}

impl From<ResultCode> for Failure {
    fn from(result: ResultCode) -> Self {
        Self::Refused(result)
    }
}

impl From<Unavailable> for Failure {
    fn from(cause: Unavailable) -> Self {
        Self::Unavailable(cause)
    }
}

fn check_server_name(name: &str) -> Result<(), ResultCode> {
    if (1..=MAX_SERVER_NAME).contains(&name.len()) { Ok(()) } else { Err(ResultCode::UnableToComply) }
}

/// `refusal` makes the answer that holds only a result code.
fn answer<A>(outcome: Result<A, Failure>, refusal: fn(i32) -> A) -> Result<A, CxError> {
    outcome.or_else(|failure| match failure {
        Failure::Refused(result) => Ok(refusal(result.into())),
        Failure::Unavailable(cause) => Err(CxError::new(cause)),
    })
}

impl Hss {
    /// Reads and decides again for as long as another request writes first. The answer of a lost race is dropped,
    /// and with it a vector whose SQN the winner may have used.
    async fn change<A, F>(&self, read_and_decide: impl Fn() -> F) -> Result<A, Failure>
    where
        F: Future<Output = Result<(Held, Decision<A>, Outbox), Failure>>,
    {
        let attempt = || async {
            let (held, Decision { answer, next }, outbox) = read_and_decide().await?;
            let next = next.or_else(|| (outbox != *held.outbox()).then(|| held.subscription.clone()));
            let Some(next) = next else { return Ok(Some(answer)) };
            if self.subscribers.replace_with_outbox(&held, next, outbox).await? {
                return Ok(Some(answer));
            }
            Ok(None)
        };
        self.subscribers.until_stored(attempt).await
    }

    /// For a request that mostly writes. The UAR before it has read the subscription, so that is tried first.
    async fn change_known<'a, A, F>(&'a self, read_and_decide: impl Fn(&'a Subscribers) -> F) -> Result<A, Failure>
    where
        F: Future<Output = Result<(Held, Decision<A>, Outbox), Failure>>,
    {
        match read_and_decide(&self.guessed).await {
            Ok((held, Decision { answer, next: Some(next) }, outbox)) => {
                if self.subscribers.replace_with_outbox(&held, next, outbox).await? {
                    return Ok(answer);
                }
            }
            Err(Failure::Unavailable(cause)) => return Err(cause.into()),
            Ok(_) | Err(Failure::Refused(_)) => {}
        }
        Box::pin(self.change(|| read_and_decide(&self.subscribers))).await
    }

    /// An I-CSCF asks for capabilities because it has given the assigned S-CSCF up.
    fn located<A>(&self, held: Held, answer: A, kind: UserAuthorizationType) -> (Held, Decision<A>, Outbox) {
        let next = (kind == UserAuthorizationType::RegistrationAndCapabilities).then(|| {
            let mut next = held.subscription.clone();
            next.allow_reassignment(self.clock.now());
            next
        });
        let (next, outbox) = (next.filter(|next| *next != held.subscription), held.outbox().clone());
        (held, Decision { answer, next }, outbox)
    }
}

#[async_trait]
impl Cx for Hss {
    async fn check_health(&self) -> Result<(), CxError> {
        // Any read shows whether the store answers.
        self.subscribers.find("probe").await.map(drop).map_err(CxError::new)
    }

    async fn user_authorization(&self, uar: UserAuthorizationRequest) -> Result<UserAuthorizationAnswer, CxError> {
        let outcome = self.change(|| async {
            let (impi, impu) = (&uar.private_identity, &uar.public_identity);
            let (held, user) = user::find_user(&self.subscribers, impi, impu, uar.private_identity_derived).await?;
            let answer = uar::decide(&held.subscription, user, &uar, &self.domain, self.clock.now())?;
            Ok(self.located(held, answer, uar.r#type()))
        });
        answer(outcome.await, |result| UserAuthorizationAnswer { result, ..Default::default() })
    }

    async fn multimedia_auth(&self, mar: MultimediaAuthRequest) -> Result<MultimediaAuthAnswer, CxError> {
        let mar = &mar;
        let outcome = self.change_known(|subscribers| async move {
            let (impi, impu) = (&mar.private_identity, &mar.public_identity);
            let (held, user) = user::find_user(subscribers, impi, impu, mar.private_identity_derived).await?;
            let mut decision = mar::decide(&held.subscription, user, mar, Rand(self.entropy.bytes()), self.ind)?;
            decision.next.iter_mut().for_each(|next| next.limit_pending(self.clock.now()));
            let impi = &decision.answer.private_identity;
            let outbox = self.subscribers.outbox_with(&held, |it| it.moved(&mar.server_name, Some((impi, user.set))));
            Ok((held, decision, outbox))
        });
        answer(outcome.await, |result| MultimediaAuthAnswer { result, ..Default::default() })
    }

    async fn server_assignment(&self, sar: ServerAssignmentRequest) -> Result<ServerAssignmentAnswer, CxError> {
        let sar = &sar;
        let read_and_decide = |subscribers| async move {
            let (impi, impu) = (&sar.private_identity, &sar.public_identity);
            let (held, named) = match sar.r#type() {
                ServerAssignmentType::NoAssignment => user::find_served(subscribers, impi, impu).await?,
                _ => user::find_named(subscribers, impi, impu).await?,
            };
            let decision = sar::decide(&held.subscription, named, sar, self.clock.now())?;
            let had_another = !["", &sar.server_name].contains(&&*held.subscription.server_name);
            let has_moved = had_another && decision.next.as_ref().is_some_and(|it| it.server_name == sar.server_name);
            let mut outbox = match has_moved {
                true => self.subscribers.outbox_with(&held, |it| it.moved(&sar.server_name, None)),
                false => held.outbox().clone(),
            };
            if let Some((impi, set)) = sar::registered(&held.subscription, named, sar, &decision.answer) {
                outbox.registered(impi, set, &sar.server_name);
            }
            Ok((held, decision, outbox))
        };
        let outcome = match sar.r#type() == ServerAssignmentType::NoAssignment && sar.subscription_info.is_none() {
            true => self.change(|| read_and_decide(&self.subscribers)).await,
            false => self.change_known(read_and_decide).await,
        };
        answer(outcome, |result| ServerAssignmentAnswer { result, ..Default::default() })
    }

    async fn location_info(&self, lir: LocationInfoRequest) -> Result<LocationInfoAnswer, CxError> {
        let outcome = self.change(|| async {
            let (held, key) = user::find_public(&self.subscribers, &lir.public_identity).await?;
            let answer = lir::decide(&held.subscription, &key, &lir)?;
            Ok(self.located(held, answer, lir.r#type()))
        });
        answer(outcome.await, |result| LocationInfoAnswer { result, ..Default::default() })
    }

    async fn serve_pushes(&self, server_name: &str, receiver: Arc<dyn PushReceiver>, shutdown: &Shutdown) {
        self.push_to(server_name, receiver.as_ref(), shutdown).await;
    }
}
