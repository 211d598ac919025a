//! Cutting a byte stream into messages (RFC 3261 §18.3) and keep-alives (RFC 5626 §3.5.1).

use bytes::{Buf, Bytes, BytesMut};

use super::parse::end_of_head;
use super::{HeaderName, ParseError};
use crate::view::text::{is_space, number};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    /// The bytes of one message, not yet parsed.
    Message(Bytes),
    /// A double CRLF, which asks for a single one in return.
    Ping,
}

/// The end of a message cannot be told, so nothing after it on the stream can be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{error}")]
pub struct Unframed {
    pub error: ParseError,
    /// The start of the message, from which an answer may still be addressed.
    pub head: Bytes,
}

/// Yields the same frames however the stream is chunked, and looks at each byte a bounded number of times.
pub struct Framer {
    buffer: BytesMut,
    max_bytes: usize,
    /// How much of the buffer is known to hold no empty line.
    searched: usize,
    /// The length of the message at the front, once its headers are in.
    length: Option<usize>,
    half_ping: bool,
}

impl Framer {
    pub fn new(max_bytes: usize) -> Self {
        Self { buffer: BytesMut::new(), max_bytes, searched: 0, length: None, half_ping: false }
    }

    /// Where to append what the stream delivers.
    pub fn buffer(&mut self) -> &mut BytesMut {
        &mut self.buffer
    }

    /// The next whole frame, or `None` until more bytes come.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, Unframed> {
        while self.buffer.starts_with(b"\r\n") {
            self.buffer.advance(2);
            self.searched = 0;
            self.half_ping = !self.half_ping;
            if !self.half_ping {
                return Ok(Some(Frame::Ping));
            }
        }
        if self.length.is_none() {
            self.length = self.measure()?;
        }
        let Some(length) = self.length.take_if(|length| *length <= self.buffer.len()) else { return Ok(None) };
        (self.searched, self.half_ping) = (0, false);
        Ok(Some(Frame::Message(self.buffer.split_to(length).freeze())))
    }

    fn measure(&mut self) -> Result<Option<usize>, Unframed> {
        let too_large = ParseError::TooLarge { limit: self.max_bytes };
        let window = &self.buffer[..self.buffer.len().min(self.max_bytes)];
        let from = self.searched.saturating_sub(3);
        let Some(head) = end_of_head(&window[from..]).map(|end| &window[..from + end]) else {
            self.searched = window.len();
            if window.len() < self.max_bytes {
                return Ok(None);
            }
            return Err(Unframed { error: too_large, head: Bytes::copy_from_slice(window) });
        };
        content_length(head)
            .and_then(|body| head.len().checked_add(body).filter(|&total| total <= self.max_bytes).ok_or(too_large))
            .map(Some)
            .map_err(|error| Unframed { error, head: Bytes::copy_from_slice(head) })
    }
}

/// Reads Content-Length alone, so that a message with some other fault costs its answer and not the connection.
fn content_length(head: &[u8]) -> Result<usize, ParseError> {
    const NAME: HeaderName = HeaderName::CONTENT_LENGTH;
    let mut start = 0;
    let mut values = memchr::memchr_iter(b'\n', head)
        .filter(|&at| head[..at].ends_with(b"\r") && !head.get(at + 1).is_some_and(|&next| is_space(next)))
        .map(|at| &head[std::mem::replace(&mut start, at + 1)..at])
        .skip(1)
        .filter(|line| line.first().is_some_and(|first| b"cClL".contains(first)))
        .filter_map(|line| str::from_utf8(line).ok()?.split_once(':'))
        .filter(|(name, _)| NAME.is(name.trim_ascii_end()));
    match (values.next(), values.next()) {
        (Some((_, value)), None) => number(value.trim_ascii()).map_err(|fault| ParseError::Header(NAME, fault)),
        (Some(_), Some(_)) => Err(ParseError::Duplicate(NAME)),
        (None, _) => Err(ParseError::Missing(NAME)),
    }
}
