//! A branch that tries its addresses one at a time until one takes the request (RFC 3263 §4.3).

use std::future::pending;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use ims_sip::proxy::{Branch, NEXT_HOP};
use ims_sip::{ClientTransaction, Method, Request, Response, SendOptions, Status, Target, TransactionError};

use super::{NoTarget, Plan};
use crate::roster::Roster;

pub(super) enum Sent {
    Planning(Arc<Roster>, BoxFuture<'static, Result<Plan, NoTarget>>),
    Searching(Box<Search>),
    /// With the only address left, or with one that has taken the request.
    Settled(ClientTransaction),
    Failed(NoTarget),
    /// With why it failed, if it did.
    Over(Option<NoTarget>),
}

pub(super) struct Search {
    roster: Arc<Roster>,
    request: Request,
    replicas: bool,
    options: SendOptions,
    peer: &'static str,
    target: Target,
    others: std::vec::IntoIter<Target>,
    transaction: ClientTransaction,
    /// Completes if the target is found dead.
    death: BoxFuture<'static, ()>,
}

/// What a search has come to.
enum Finding {
    Trying(Response),
    Taken(Option<Result<Response, Status>>),
    MoveOn,
}

impl Sent {
    pub(super) fn start(
        roster: Arc<Roster>,
        plan: impl Future<Output = Result<Plan, NoTarget>> + Send + 'static,
    ) -> Self {
        let mut plan = plan.boxed();
        match (&mut plan).now_or_never() {
            Some(plan) => Self::follow(roster, plan),
            None => Self::Planning(roster, plan),
        }
    }

    fn follow(roster: Arc<Roster>, plan: Result<Plan, NoTarget>) -> Self {
        plan.map_or_else(Self::Failed, |plan| Self::send(roster, plan))
    }

    fn send(roster: Arc<Roster>, Plan { request, targets, replicas, options, peer }: Plan) -> Self {
        let mut others = targets.into_iter();
        let Some(target) = others.next() else {
            return Self::Failed(NoTarget {
                status: Status::SERVICE_UNAVAILABLE,
                peer,
                cause: "no address is left to try",
            });
        };
        if others.len() == 0 {
            return Self::Settled(roster.endpoint.send_with(request, target, options).towards(peer));
        }
        let transaction = roster.endpoint.send_with(request.clone(), target, options).towards(peer);
        let death = match replicas {
            true => Arc::clone(&roster).death(vec![target], others.as_slice().into()).boxed(),
            false => pending().boxed(),
        };
        Self::Searching(Box::new(Search {
            roster,
            request,
            replicas,
            options,
            peer,
            target,
            others,
            transaction,
            death,
        }))
    }

    fn move_on(&mut self) {
        if let Self::Searching(search) = std::mem::replace(self, Self::Over(None)) {
            let Search { roster, request, replicas, options, peer, target, others, .. } = *search;
            let mut targets: Vec<_> = others.collect();
            if replicas && !targets.is_empty() {
                roster.suspect(target);
                roster.count_failover();
                targets = roster.by_trust(targets);
            }
            *self = Self::send(roster, Plan { request, targets, replicas, options, peer });
        }
    }

    fn settle(&mut self) {
        if let Self::Searching(search) = std::mem::replace(self, Self::Over(None)) {
            *self = Self::Settled(search.transaction);
        }
    }

    /// Everything before the branch has settled. `None` if it has yet to yield something.
    async fn search(&mut self) -> Option<Option<Result<Response, Status>>> {
        match self {
            Self::Planning(roster, plan) => *self = Self::follow(Arc::clone(roster), plan.await),
            Self::Searching(search) => match search.next().await {
                Finding::Trying(response) => return Some(Some(Ok(response))),
                Finding::Taken(outcome) => {
                    self.settle();
                    return Some(outcome);
                }
                Finding::MoveOn => self.move_on(),
            },
            Self::Settled(_) | Self::Failed(_) | Self::Over(_) => {}
        }
        None
    }
}

#[async_trait]
impl Branch for Sent {
    async fn next_response(&mut self) -> Option<Result<Response, Status>> {
        loop {
            match self {
                Self::Planning(..) | Self::Searching(_) => {
                    // Boxed, or each accepted INVITE would hold room for it.
                    if let Some(outcome) = Box::pin(self.search()).await {
                        return outcome;
                    }
                }
                Self::Settled(transaction) => {
                    return Some(transaction.next_response().await?.map_err(TransactionError::status));
                }
                &mut Self::Failed(failure) => {
                    *self = Self::Over(Some(failure));
                    return Some(Err(failure.status));
                }
                Self::Over(_) => return None,
            }
        }
    }

    fn cancel(&mut self, reason: Option<&str>) {
        match self {
            Self::Planning(..) => {
                let cause = "the request was cancelled first";
                *self = Self::Failed(NoTarget { status: Status::REQUEST_TERMINATED, peer: NEXT_HOP, cause });
            }
            Self::Searching(search) => {
                search.transaction.cancel(reason);
                search.others = Vec::new().into_iter();
            }
            Self::Settled(transaction) => transaction.cancel(reason),
            Self::Failed(_) | Self::Over(_) => {}
        }
    }

    fn peer(&self) -> &'static str {
        match self {
            Self::Searching(search) => search.peer,
            Self::Settled(transaction) => transaction.peer(),
            Self::Failed(failure) | Self::Over(Some(failure)) => failure.peer,
            Self::Planning(..) | Self::Over(None) => NEXT_HOP,
        }
    }

    fn cause(&self) -> Option<String> {
        match self {
            Self::Settled(transaction) => transaction.cause(),
            Self::Failed(failure) | Self::Over(Some(failure)) => Some(failure.cause.into()),
            Self::Planning(..) | Self::Searching(_) | Self::Over(None) => None,
        }
    }
}

impl Search {
    async fn next(&mut self) -> Finding {
        let outcome = tokio::select! {
            biased;
            outcome = self.transaction.next_response() => outcome,
            () = &mut self.death => return Finding::MoveOn,
        };
        let has_other = self.others.len() > 0;
        if let Some(Ok(_)) = outcome {
            self.roster.heard_from(self.target);
        }
        match outcome {
            Some(Ok(response)) if response.status() == Status::TRYING => Finding::Trying(response),
            Some(Ok(response)) if has_other && response.status() == Status::SERVICE_UNAVAILABLE => Finding::MoveOn,
            Some(Err(TransactionError::Transport)) if has_other => Finding::MoveOn,
            // After Timer F the sender of any other request has stopped waiting too.
            Some(Err(TransactionError::Timeout))
                if has_other && !self.replicas && self.request.method() == Method::Invite =>
            {
                Finding::MoveOn
            }
            // Nothing answers an ACK, so only a probe can tell that it was lost.
            None if self.replicas && !self.roster.probe(self.target).await => Finding::MoveOn,
            outcome => Finding::Taken(outcome.map(|outcome| outcome.map_err(TransactionError::status))),
        }
    }
}
