//! Why a message was dropped, or a peer was not reached.

use std::io;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DropReason {
    /// A malformed response or ACK, or bytes to which no answer can be addressed.
    Malformed,
    /// A response that matches no transaction.
    StrayResponse,
    /// A connection beyond [`Limits::connections`](crate::Limits), or beyond the limit on handshakes.
    ConnectionLimit,
    /// A message begun and not finished, in time or at all.
    IncompleteMessage,
    /// A message that did not fit the socket buffer or the connection's write queue, or an ACK beyond the limit.
    QueueFull,
    /// The peer could not be reached, or did not take what we wrote.
    SendFailed,
    /// A TLS handshake that failed or took too long.
    HandshakeFailed,
}

impl DropReason {
    pub const ALL: [Self; 7] = [
        Self::Malformed,
        Self::StrayResponse,
        Self::ConnectionLimit,
        Self::IncompleteMessage,
        Self::QueueFull,
        Self::SendFailed,
        Self::HandshakeFailed,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::StrayResponse => "stray_response",
            Self::ConnectionLimit => "connection_limit",
            Self::IncompleteMessage => "incomplete_message",
            Self::QueueFull => "queue_full",
            Self::SendFailed => "send_failed",
            Self::HandshakeFailed => "handshake_failed",
        }
    }
}

/// The text names no address, so it can go into a Warning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    #[error("no response in time")]
    Timeout,
    #[error("connecting failed ({0})")]
    Connect(io::ErrorKind),
    #[error("the TLS handshake failed")]
    Handshake,
    #[error("sending failed ({0})")]
    Send(io::ErrorKind),
    #[error("the connection closed before the response")]
    ConnectionLost,
    #[error("there is no open flow to it by this transport")]
    NoFlow,
    #[error("the queue of messages for it is full")]
    QueueFull,
    #[error("too many connections are open")]
    ConnectionLimit,
    #[error("too many requests are under way")]
    TransactionLimit,
    #[error("this node is stopping")]
    Stopped,
}

impl SendError {
    pub(crate) fn drop_reason(self) -> DropReason {
        match self {
            Self::Handshake => DropReason::HandshakeFailed,
            Self::QueueFull => DropReason::QueueFull,
            Self::ConnectionLimit => DropReason::ConnectionLimit,
            _ => DropReason::SendFailed,
        }
    }
}

impl From<DropReason> for SendError {
    fn from(reason: DropReason) -> Self {
        match reason {
            DropReason::HandshakeFailed => Self::Handshake,
            DropReason::QueueFull => Self::QueueFull,
            DropReason::ConnectionLimit => Self::ConnectionLimit,
            _ => Self::NoFlow,
        }
    }
}
