//! Sequential failover: a proxy branch that tries one address at a time until one takes the request (RFC 3263 §4.3).

use std::future::pending;

use async_trait::async_trait;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use ims_sip::proxy::{Branch, NEXT_HOP};
use ims_sip::{ClientTransaction, Method, Response, Status, TransactionError};

use super::targets::Targets;

pub(super) enum FailoverBranch {
    Resolving(BoxFuture<'static, Result<Targets, NoTarget>>),
    Searching(Box<Search>),
    /// The transaction is with the last address, or with one that has taken the request.
    Settled(ClientTransaction),
    Failed(NoTarget),
    /// Holds why it failed, if it did.
    Over(Option<NoTarget>),
}

/// Why a request has no target. The sender is told, so it holds no name or address.
#[derive(Clone, Copy)]
pub(super) struct NoTarget {
    pub status: Status,
    pub peer: &'static str,
    pub cause: &'static str,
}

pub(super) struct Search {
    targets: Targets,
    transaction: ClientTransaction,
    /// Completes if the current target is found dead.
    death: BoxFuture<'static, ()>,
}

enum SearchEvent {
    Trying(Response),
    Taken(Option<Result<Response, Status>>),
    MoveOn,
}

impl NoTarget {
    pub fn unavailable(peer: &'static str, cause: &'static str) -> Self {
        Self { status: Status::SERVICE_UNAVAILABLE, peer, cause }
    }
}

impl FailoverBranch {
    pub(super) fn start(resolving: impl Future<Output = Result<Targets, NoTarget>> + Send + 'static) -> Self {
        let mut resolving = resolving.boxed();
        match (&mut resolving).now_or_never() {
            Some(resolved) => resolved.map_or_else(Self::Failed, Self::send),
            None => Self::Resolving(resolving),
        }
    }

    fn send(mut targets: Targets) -> Self {
        let Some(transaction) = targets.send_next() else {
            return Self::Failed(NoTarget::unavailable(targets.peer, "no address is left to try"));
        };
        if !targets.has_next() {
            return Self::Settled(transaction);
        }
        let death = if targets.are_replicas { targets.death_of_current().boxed() } else { pending().boxed() };
        Self::Searching(Box::new(Search { targets, transaction, death }))
    }

    fn move_on(&mut self) {
        if let Self::Searching(search) = std::mem::replace(self, Self::Over(None)) {
            let mut targets = search.targets;
            if targets.are_replicas && targets.has_next() {
                targets.health.suspect(targets.current());
                targets.health.sort(&mut targets.addresses[targets.tried..]);
            }
            *self = Self::send(targets);
        }
    }

    /// Takes one step of a branch that has not settled. `None` if there is nothing for the caller yet.
    async fn search(&mut self) -> Option<Option<Result<Response, Status>>> {
        match self {
            Self::Resolving(resolving) => *self = resolving.await.map_or_else(Self::Failed, Self::send),
            Self::Searching(search) => match search.next().await {
                SearchEvent::Trying(response) => return Some(Some(Ok(response))),
                SearchEvent::Taken(outcome) => {
                    if let Self::Searching(search) = std::mem::replace(self, Self::Over(None)) {
                        *self = Self::Settled(search.transaction);
                    }
                    return Some(outcome);
                }
                SearchEvent::MoveOn => self.move_on(),
            },
            Self::Settled(_) | Self::Failed(_) | Self::Over(_) => {}
        }
        None
    }
}

#[async_trait]
impl Branch for FailoverBranch {
    async fn next_response(&mut self) -> Option<Result<Response, Status>> {
        loop {
            match self {
                Self::Resolving(..) | Self::Searching(_) => {
                    // Boxed, or each accepted INVITE would hold the memory of this future.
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
            Self::Resolving(..) => {
                let cause = "the request was cancelled first";
                *self = Self::Failed(NoTarget { status: Status::REQUEST_TERMINATED, peer: NEXT_HOP, cause });
            }
            Self::Searching(search) => {
                search.transaction.cancel(reason);
                search.targets.addresses.truncate(search.targets.tried);
            }
            Self::Settled(transaction) => transaction.cancel(reason),
            Self::Failed(_) | Self::Over(_) => {}
        }
    }

    fn peer(&self) -> &'static str {
        match self {
            Self::Searching(search) => search.targets.peer,
            Self::Settled(transaction) => transaction.peer(),
            Self::Failed(failure) | Self::Over(Some(failure)) => failure.peer,
            Self::Resolving(..) | Self::Over(None) => NEXT_HOP,
        }
    }

    fn cause(&self) -> Option<String> {
        match self {
            Self::Settled(transaction) => transaction.cause(),
            Self::Failed(failure) | Self::Over(Some(failure)) => Some(failure.cause.into()),
            Self::Resolving(..) | Self::Searching(_) | Self::Over(None) => None,
        }
    }
}

impl Search {
    async fn next(&mut self) -> SearchEvent {
        let outcome = tokio::select! {
            biased;
            outcome = self.transaction.next_response() => outcome,
            () = &mut self.death => return SearchEvent::MoveOn,
        };
        let (targets, has_other) = (&self.targets, self.targets.has_next());
        let is_invite = || targets.request.as_ref().is_some_and(|request| request.method() == Method::Invite);
        if let Some(Ok(_)) = outcome {
            targets.health.heard_from(targets.current());
        }
        match outcome {
            Some(Ok(response)) if response.status() == Status::TRYING => SearchEvent::Trying(response),
            Some(Ok(response)) if has_other && response.status() == Status::SERVICE_UNAVAILABLE => SearchEvent::MoveOn,
            Some(Err(TransactionError::Transport)) if has_other => SearchEvent::MoveOn,
            // Only an INVITE moves on after a timeout. The sender of any other request has reached its own Timer F.
            Some(Err(TransactionError::Timeout)) if has_other && !targets.are_replicas && is_invite() => {
                SearchEvent::MoveOn
            }
            // Nothing answers an ACK, so only a probe can tell that it was lost.
            None if targets.are_replicas && !targets.health.probe(targets.current()).await.is_alive() => {
                SearchEvent::MoveOn
            }
            outcome => SearchEvent::Taken(outcome.map(|outcome| outcome.map_err(TransactionError::status))),
        }
    }
}
