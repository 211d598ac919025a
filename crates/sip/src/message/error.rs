//! Why bytes are not a SIP message.

use super::{HeaderName, Status};
use crate::view::SyntaxError;

/// The text names the fault and holds nothing that the sender wrote, so it can go into a reason phrase.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("Message larger than {limit} bytes")]
    TooLarge { limit: usize },
    #[error("More than {limit} headers")]
    TooManyHeaders { limit: usize },
    /// No longer returned: bytes that are not UTF-8 pass unchanged.
    #[error("Headers are not UTF-8")]
    NotUtf8,
    #[error("CR or LF outside a CRLF")]
    BareLineBreak,
    #[error("No empty line after the headers")]
    Unterminated,
    #[error("Bad start line: {0}")]
    StartLine(SyntaxError),
    #[error("Bad Request-URI: {0}")]
    RequestUri(SyntaxError),
    #[error("Version is not SIP/2.0")]
    Version,
    #[error("Header line without a name and a colon")]
    HeaderLine,
    #[error("Missing {0} header")]
    Missing(HeaderName),
    #[error("More than one {0} header")]
    Duplicate(HeaderName),
    #[error("Bad {0} header: {1}")]
    Header(HeaderName, SyntaxError),
    #[error("Body shorter than Content-Length")]
    ShortBody,
}

impl ParseError {
    /// The answer that a request with this fault gets.
    pub fn status(&self) -> Status {
        match self {
            Self::TooLarge { .. } => Status::MESSAGE_TOO_LARGE,
            Self::Version => Status::VERSION_NOT_SUPPORTED,
            _ => Status::BAD_REQUEST,
        }
    }
}
