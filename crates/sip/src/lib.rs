//! SIP (RFC 3261): messages, transactions, transports and proxying. Nothing here knows of IMS.
//!
//! A [`Message`] is the text that arrived plus the position of each header line. Views such as [`Uri`] and [`Via`]
//! borrow from that text when asked for, and lines that nobody edits leave as they came.
//!
//! An [`Endpoint`] owns one address, on real sockets, on an in-memory [`Network`] or on a [`Carrier`] such as ESP. It
//! delivers requests as [`ServerTransaction`]s and sends them as [`ClientTransaction`]s. The [`proxy`] functions join
//! the two, and a [`Resolver`] finds the next hop.

mod deprecated;
mod endpoint;
mod limits;
mod message;
mod observer;
pub mod proxy;
mod resolver;
mod transaction;
mod transport;
mod view;

pub use deprecated::*;
pub use endpoint::{
    AcceptedInvite, AdmissionCheck, AdmissionPermit, ClientTransaction, Config, Endpoint, Incoming, Intake,
    SendOptions, ServerTransaction, TransactionError,
};
pub use limits::{Limits, Timers};
pub use message::{
    Edit, Frame, Framer, HeaderName, Headers, Message, Method, ParseError, Request, Response, Status, Unframed,
};
pub use observer::{Direction, Event, Observer};
pub use resolver::{Dns, Naptr, ResolveError, Resolver, Srv};
pub use transport::{
    Carrier, Channel, Connecting, ConnectionId, DEFAULT_PORT, DEFAULT_TLS_PORT, Datagram, DropReason, Flow, Network,
    Port, ReceiveBatching, SendError, Stream, Tap, Target, Transport,
};
pub use view::{
    AuthParams, CSeq, Contact, HostPort, NameAddr, Param, Params, Scheme, SyntaxError, Uri, Via, list_elements, quote,
    unquote,
};
