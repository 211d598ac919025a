//! Why a peer was not reached.

use std::io;

use crate::DropReason;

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
