//! A branch of a proxied request: the client transaction towards one target.

use async_trait::async_trait;

use super::NEXT_HOP;
use crate::{ClientTransaction, Response, Status, TransactionError};

/// Dropping a branch cancels it.
#[async_trait]
pub trait Branch: Send + 'static {
    /// As [`ClientTransaction::next_response`], and as cancel-safe. The error is the status that stands in for a
    /// response (RFC 3261 §16.8, §16.9).
    async fn next_response(&mut self) -> Option<Result<Response, Status>>;

    /// As [`ClientTransaction::cancel`].
    fn cancel(&mut self, reason: Option<&str>);

    /// What the target is, such as "trunk". It goes into a Warning, so it is never an address.
    fn peer(&self) -> &'static str {
        NEXT_HOP
    }

    /// Why the branch has ended with a status in place of a response. It too names no address.
    fn cause(&self) -> Option<String> {
        None
    }
}

impl TransactionError {
    /// The response that a proxy acts as if it had received.
    pub fn status(self) -> Status {
        match self {
            Self::Timeout => Status::REQUEST_TIMEOUT,
            Self::Transport | Self::Overloaded => Status::SERVICE_UNAVAILABLE,
        }
    }
}

#[async_trait]
impl Branch for ClientTransaction {
    async fn next_response(&mut self) -> Option<Result<Response, Status>> {
        Some(ClientTransaction::next_response(self).await?.map_err(TransactionError::status))
    }

    fn cancel(&mut self, reason: Option<&str>) {
        ClientTransaction::cancel(self, reason);
    }

    fn peer(&self) -> &'static str {
        self.peer
    }

    fn cause(&self) -> Option<String> {
        self.failure().map(|cause| cause.to_string())
    }
}

/// A branch that fails with this status, and not with 503, if its peer cannot be reached.
pub struct OnFailure(pub ClientTransaction, pub Status);

#[async_trait]
impl Branch for OnFailure {
    async fn next_response(&mut self) -> Option<Result<Response, Status>> {
        let outcome = self.0.next_response().await?;
        Some(outcome.map_err(|error| if error == TransactionError::Transport { self.1 } else { error.status() }))
    }

    fn cancel(&mut self, reason: Option<&str>) {
        self.0.cancel(reason);
    }

    fn peer(&self) -> &'static str {
        self.0.peer
    }

    fn cause(&self) -> Option<String> {
        self.0.cause()
    }
}
