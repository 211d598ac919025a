//! Requests and responses (RFC 3261 §7).

mod error;
mod framing;
mod headers;
mod method;
mod name;
mod octets;
pub(crate) mod parse;
mod status;
mod validate;

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

pub use error::ParseError;
pub use framing::{Frame, Framer, Unframed};
pub use headers::{Edit, Headers};
use headers::{Span, write_on_one_line};
pub use method::Method;
pub use name::HeaderName;
pub use status::Status;

use crate::view::text::{delta_seconds, number};
use crate::view::{CSeq, Contact, NameAddr, Uri, Via, quote};

pub(crate) const DEFAULT_MAX_BYTES: usize = 64 * 1024;
pub(crate) const DEFAULT_MAX_HEADERS: usize = 128;

/// The default warn-agent. The endpoint's address is not used, because it may have to stay hidden from the sender.
const ANONYMOUS_AGENT: &str = "anonymous.invalid";

/// What every message must have, and a response repeats from its request (RFC 3261 §8.2.6.2).
const ECHOED: [HeaderName; 5] =
    [HeaderName::VIA, HeaderName::FROM, HeaderName::TO, HeaderName::CALL_ID, HeaderName::CSEQ];

#[derive(Clone, Debug)]
pub enum Message {
    Request(Request),
    Response(Response),
}

impl Message {
    pub fn headers(&self) -> &Headers {
        match self {
            Self::Request(request) => request.headers(),
            Self::Response(response) => response.headers(),
        }
    }

    pub fn to_bytes(&self) -> Bytes {
        match self {
            Self::Request(request) => request.to_bytes(),
            Self::Response(response) => response.to_bytes(),
        }
    }

    pub fn into_request(self) -> Option<Request> {
        match self {
            Self::Request(request) => Some(request),
            Self::Response(_) => None,
        }
    }

    pub fn into_response(self) -> Option<Response> {
        match self {
            Self::Request(_) => None,
            Self::Response(response) => Some(response),
        }
    }
}

#[derive(Clone)]
pub struct Request {
    method: Method,
    uri: Span,
    headers: Headers,
    body: Bytes,
    /// In a proxy's copy: the loop-detection hash of the request as received, which goes into the Via branch.
    pub(crate) loop_mark: Option<u32>,
    /// The warn-agent of the endpoint that received the request.
    pub(crate) warn_agent: Option<Arc<String>>,
}

impl Request {
    /// A request without headers. The endpoint adds Via, and Content-Length is added on the way out.
    pub fn new(method: Method, uri: Uri<'_>) -> Self {
        let mut headers = Headers::default();
        let uri = headers.store(uri.without_headers());
        Self { method, uri, headers, body: Bytes::new(), loop_mark: None, warn_agent: None }
    }

    pub fn method(&self) -> &Method {
        &self.method
    }

    pub fn uri(&self) -> Uri<'_> {
        Uri::parse(self.headers.text(self.uri)).unwrap_or(Uri::EMPTY)
    }

    pub fn set_uri(&mut self, uri: Uri<'_>) {
        self.uri = self.headers.store(uri.without_headers());
    }

    pub fn max_forwards(&self) -> Option<u8> {
        number(self.headers.get(HeaderName::MAX_FORWARDS)?).ok()
    }

    /// A response with this request's Via, From, To, Call-ID and CSeq. The endpoint adds the To tag.
    pub fn response(&self, status: Status) -> Response {
        Response { status, reason: None, headers: self.headers.only(&ECHOED), body: Bytes::new() }
    }

    /// A [`response`](Self::response) whose Warning gives the cause, in the name of the endpoint that received the
    /// request (RFC 3261 §20.43).
    pub fn refusal(&self, status: Status, cause: impl fmt::Display) -> Response {
        let (agent, text) = (self.warn_agent.as_deref().map_or(ANONYMOUS_AGENT, String::as_str), cause.to_string());
        self.response(status).with_header(HeaderName::WARNING, format_args!("399 {agent} {}", quote(&text)))
    }

    /// The message as it goes on the wire, with a Content-Length added if it has none.
    pub fn to_bytes(&self) -> Bytes {
        serialise(&[self.method.as_str(), " ", self.headers.text(self.uri), " SIP/2.0\r\n"], &self.headers, &self.body)
    }

    /// The message as it would go without its body.
    pub(crate) fn head_to_bytes(&self) -> Bytes {
        let mut head = Self { body: Bytes::new(), ..self.clone() };
        head.headers.remove(HeaderName::CONTENT_LENGTH);
        head.to_bytes()
    }
}

#[derive(Clone)]
pub struct Response {
    status: Status,
    /// Only where it differs from the usual phrase. A thin pointer, since a response is often an `Err`.
    reason: Option<Arc<String>>,
    headers: Headers,
    body: Bytes,
}

impl Response {
    pub fn status(&self) -> Status {
        self.status
    }

    /// Replaces the status, and the reason phrase with the usual one.
    pub fn set_status(&mut self, status: Status) {
        (self.status, self.reason) = (status, None);
    }

    pub fn reason(&self) -> &str {
        self.reason.as_deref().map_or(self.status.reason(), String::as_str)
    }

    /// Replaces the reason phrase. CR and LF become spaces.
    #[must_use]
    pub fn with_reason(self, reason: impl fmt::Display) -> Self {
        let mut phrase = String::new();
        write_on_one_line(&mut phrase, reason);
        Self { reason: Some(phrase.into()), ..self }
    }

    /// The message as it goes on the wire, with a Content-Length added if it has none.
    pub fn to_bytes(&self) -> Bytes {
        let digits = [100, 10, 1].map(|place| b'0' + (self.status.code() / place % 10) as u8);
        let code = str::from_utf8(&digits).expect("digits are ASCII");
        serialise(&["SIP/2.0 ", code, " ", self.reason(), "\r\n"], &self.headers, &self.body)
    }
}

/// What requests and responses have in common.
///
/// A parsed message has a valid Via, From, To, Call-ID and CSeq, so their accessors return no `Option`. On a message
/// built or edited to lack one, they return an empty view.
macro_rules! common_parts {
    ($message:ty) => {
        impl $message {
            pub fn headers(&self) -> &Headers {
                &self.headers
            }

            pub fn headers_mut(&mut self) -> &mut Headers {
                &mut self.headers
            }

            /// [`Headers::append`], for building a message in one expression.
            #[must_use]
            pub fn with_header(mut self, name: HeaderName, value: impl fmt::Display) -> Self {
                self.headers.append(name, value);
                self
            }

            pub fn body(&self) -> &Bytes {
                &self.body
            }

            pub fn set_body(&mut self, content_type: &str, body: Bytes) {
                self.headers.set(HeaderName::CONTENT_TYPE, content_type);
                self.headers.set(HeaderName::CONTENT_LENGTH, body.len());
                self.body = body;
            }

            pub fn from(&self) -> NameAddr<'_> {
                self.address(HeaderName::FROM)
            }

            pub fn to(&self) -> NameAddr<'_> {
                self.address(HeaderName::TO)
            }

            pub fn call_id(&self) -> &str {
                self.headers.get(HeaderName::CALL_ID).unwrap_or("")
            }

            pub fn cseq(&self) -> CSeq<'_> {
                self.headers.get(HeaderName::CSEQ).and_then(|value| CSeq::parse(value).ok()).unwrap_or(CSeq::EMPTY)
            }

            pub fn top_via(&self) -> Via<'_> {
                self.vias().next().unwrap_or(Via::EMPTY)
            }

            pub fn vias(&self) -> impl Iterator<Item = Via<'_>> {
                self.headers.list(HeaderName::VIA).map_while(|value| Via::parse(value).ok())
            }

            pub fn contacts(&self) -> impl Iterator<Item = Contact<'_>> {
                self.headers.list(HeaderName::CONTACT).filter_map(|value| Contact::parse_any_params(value).ok())
            }

            /// The Expires header, in seconds.
            pub fn expires(&self) -> Option<u32> {
                delta_seconds(self.headers.get(HeaderName::EXPIRES)?).ok()
            }

            fn address(&self, name: HeaderName) -> NameAddr<'_> {
                self.headers.get(name).and_then(|value| NameAddr::parse(value).ok()).unwrap_or(NameAddr::EMPTY)
            }
        }

        /// The whole message, with any credentials and keys in it. `Debug` leaves header values out.
        impl fmt::Display for $message {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&String::from_utf8_lossy(&self.to_bytes()))
            }
        }
    };
}

common_parts!(Request);
common_parts!(Response);

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {:?}", self.method, self.uri(), self.headers)
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {:?}", self.status.code(), self.reason(), self.headers)
    }
}

/// Allocates the exact size, because a response is then held for the length of Timer J.
fn serialise(start_line: &[&str], headers: &Headers, body: &[u8]) -> Bytes {
    let with_length;
    let ending = match (headers.contains(HeaderName::CONTENT_LENGTH), body.len()) {
        (true, _) => "\r\n",
        (false, 0) => "Content-Length: 0\r\n\r\n",
        (false, length) => {
            with_length = format!("Content-Length: {length}\r\n\r\n");
            &with_length
        }
    };
    let start_len: usize = start_line.iter().map(|part| part.len()).sum();
    let mut wire = Vec::with_capacity(start_len + headers.wire_len() + ending.len() + body.len());
    let head = start_line.iter().copied().chain(headers.wire()).chain([ending]);
    head.for_each(|part| wire.extend_from_slice(part.as_bytes()));
    octets::encode(&mut wire);
    wire.extend_from_slice(body);
    wire.into()
}
