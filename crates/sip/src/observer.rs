//! What an endpoint reports, from which its owner makes metrics and ladder diagrams.

use crate::{DropReason, Flow, Method, ParseError, SendError, Status};

/// Called on the signalling path with no lock held. It must not block.
pub trait Observer: Send + Sync {
    fn observe(&self, event: Event<'_>);

    /// A message did not reach the peer of `flow`, or a request went unanswered.
    fn unreachable(&self, _flow: Flow, _cause: SendError) {}

    /// A response was dropped: for this fault, or with `None` because it matches no transaction.
    fn dropped_response(&self, _flow: Flow, _fault: Option<ParseError>) {}
}

/// It has no `Debug`, because the bytes of a message can hold credentials and keys.
#[derive(Clone, Copy)]
pub enum Event<'a> {
    /// A well-formed message that is neither a retransmission nor a stray. A request has no `status`.
    /// Each CANCEL, 2xx to an INVITE and ACK of one counts as new.
    Received { method: &'a Method, status: Option<Status>, bytes: &'a [u8], flow: Flow },
    /// A message sent for the first time. A request has no `status`.
    Sent { method: &'a Method, status: Option<Status>, bytes: &'a [u8], flow: Flow },
    /// A message received again, or sent again.
    Retransmission { direction: Direction, flow: Flow },
    /// A message or a connection was dropped without an answer.
    Dropped { reason: DropReason, flow: Flow },
    /// The endpoint answered a request itself, as malformed, too large, unwanted or abandoned. `Sent` follows.
    Refused { status: Status, flow: Flow },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    Received,
    Sent,
}

impl Direction {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Received => "received",
            Self::Sent => "sent",
        }
    }
}
