//! SIP (RFC 3261): messages, transactions, transports and proxying. Nothing here knows of IMS.
//!
//! A [`Message`] is the text that arrived plus the position of each header line. Views such as [`Uri`] and [`Via`]
//! borrow from that text when asked for, and lines that nobody edits leave as they came.

mod message;
mod view;

pub use message::{
    Edit, Frame, Framer, HeaderName, Headers, Message, Method, ParseError, Request, Response, Status, Unframed,
};
pub use view::{
    AuthParams, CSeq, Contact, HostPort, NameAddr, Param, Params, Scheme, SyntaxError, Uri, Via, quote, unquote,
};
