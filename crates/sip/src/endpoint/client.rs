//! The handle of a client transaction (RFC 3261 §17.1), from which the responses are read.

use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::time::timeout_at;

use super::mailbox::{self, ResponseResult, is_final};
use super::outgoing::{Destination, OutgoingRequest};
use super::{Stack, invite};
use crate::{Method, Request, Response, SendError};

/// What a Warning calls a peer of which nothing more is known.
pub const NEXT_HOP: &str = "next hop";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TransactionError {
    /// Timer B or F fired, or a cancelled INVITE was never answered.
    #[error("no final response in time")]
    Timeout,
    /// The request could not be sent, its connection ended before the answer came, or the endpoint stopped.
    #[error("the peer cannot be reached")]
    Transport,
    /// One of our own limits was reached, and the request was not sent.
    #[error("too many requests are under way")]
    Overloaded,
}

impl From<SendError> for TransactionError {
    fn from(cause: SendError) -> Self {
        match cause {
            SendError::Timeout => Self::Timeout,
            SendError::QueueFull | SendError::ConnectionLimit | SendError::TransactionLimit => Self::Overloaded,
            _ => Self::Transport,
        }
    }
}

/// A request under way. Dropping it ends the transaction, and cancels an INVITE that has no final response.
///
/// An INVITE runs in a task of its own. Any other request is retransmitted only while its responses are awaited.
#[must_use = "dropping the transaction abandons the request"]
pub struct ClientTransaction {
    state: State,
    /// The result that [`final_response`](Self::final_response) returns on later calls.
    outcome: Option<Box<Result<Response, TransactionError>>>,
    failure: Option<SendError>,
    pub(crate) peer: &'static str,
}

enum State {
    Unsent(SendError),
    Waiting(Box<OutgoingRequest>),
    Inviting {
        /// The responses from the INVITE's task, up to the final one.
        responses: mailbox::Receiver,
        cancel: Option<oneshot::Sender<Option<String>>>,
        accepted: oneshot::Receiver<invite::Accepted>,
    },
    Accepted(invite::Accepted),
    Over,
}

impl ClientTransaction {
    pub(super) fn start(stack: Arc<Stack>, mut request: Request, destination: Destination) -> Self {
        let state = match OutgoingRequest::start(stack, &mut request, destination) {
            Err(error) => State::Unsent(error),
            Ok(outgoing) if request.method() == Method::Ack => {
                outgoing.finish_ack();
                State::Over
            }
            Ok(outgoing) if request.method() == Method::Invite => {
                let ((sender, responses), (cancel, cancelled)) = (mailbox::open(), oneshot::channel());
                let accepted = invite::spawn(outgoing, request, sender, cancelled);
                State::Inviting { responses, cancel: Some(cancel), accepted }
            }
            Ok(outgoing) => State::Waiting(Box::new(outgoing)),
        };
        Self { state, outcome: None, failure: None, peer: NEXT_HOP }
    }

    /// Names the kind of peer, such as "phone", for the Warning that a proxy sends if it is unreachable.
    pub fn towards(self, peer: &'static str) -> Self {
        Self { peer, ..self }
    }

    /// The cause of the [`TransactionError`], once one has been returned.
    pub fn failure(&self) -> Option<SendError> {
        self.failure
    }

    /// Yields each provisional response, then the final response or an error, then for an INVITE each further 2xx until
    /// Timer M, and then `None`. An ACK yields an error if it could not be sent, and otherwise nothing. Cancel-safe.
    ///
    /// Our Via is still on top: [`proxy::relay`](crate::proxy::relay) takes it off.
    pub async fn next_response(&mut self) -> Option<Result<Response, TransactionError>> {
        let outcome = self.next_result().await?;
        self.failure = outcome.as_ref().err().copied();
        Some(outcome.map_err(TransactionError::from))
    }

    async fn next_result(&mut self) -> Option<ResponseResult> {
        let outcome = match &mut self.state {
            State::Unsent(error) => Err(*error),
            // Boxed, so that this future stays small for the accepted INVITEs that hold it until Timer M.
            State::Waiting(outgoing) => Box::pin(outgoing.next()).await,
            State::Inviting { responses, accepted, .. } => {
                let outcome = responses.next().await.unwrap_or(Err(SendError::Stopped));
                if is_final(&outcome) {
                    self.state = accepted.try_recv().map_or(State::Over, State::Accepted);
                }
                return Some(outcome);
            }
            State::Accepted(invite::Accepted { responses, timer_m }) => {
                let further = timeout_at(*timer_m, responses.next()).await.ok().flatten();
                if further.is_none() {
                    self.state = State::Over;
                }
                return further;
            }
            State::Over => return None,
        };
        if is_final(&outcome) {
            self.state = State::Over;
        }
        Some(outcome)
    }

    /// Reads on to the final response. It is cancel-safe, and repeats the outcome once it has returned one.
    ///
    /// If no final response can come, as for an ACK or after [`next_response`](Self::next_response) took it, the result
    /// is a timeout.
    pub async fn final_response(&mut self) -> Result<Response, TransactionError> {
        loop {
            if let Some(outcome) = &self.outcome {
                return Result::clone(outcome);
            }
            let outcome = self.next_response().await.unwrap_or(Err(TransactionError::Timeout));
            self.outcome = is_final(&outcome).then(|| Box::new(outcome));
        }
    }

    /// Like [`final_response`](Self::final_response), but consumes the transaction and so avoids copying the response.
    pub async fn into_final_response(mut self) -> Result<Response, TransactionError> {
        if let (None, State::Waiting(outgoing)) = (&self.outcome, &mut self.state) {
            loop {
                let outcome = outgoing.next().await;
                if is_final(&outcome) {
                    return outcome.map_err(TransactionError::from);
                }
            }
        }
        Box::pin(self.final_response()).await
    }

    /// Cancels an INVITE as soon as it has had a provisional response (RFC 3261 §9.1). `reason` is the value of a
    /// Reason header (RFC 3326). The final response, which may yet be a 2xx, is read as usual.
    ///
    /// It does nothing to another request, after the final response, or a second time.
    pub fn cancel(&mut self, reason: Option<&str>) {
        if let State::Inviting { cancel, .. } = &mut self.state
            && let Some(cancel) = cancel.take()
        {
            let _already_answered = cancel.send(reason.map(String::from));
        }
    }
}
