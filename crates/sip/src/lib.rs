//! SIP (RFC 3261): messages, transactions, transports and proxying. Nothing here knows of IMS.
//!
//! A [`Message`] is the text that arrived plus the position of each header line. Views such as [`Uri`] and [`Via`]
//! borrow from that text when asked for, and lines that nobody edits leave as they came.
//!
//! An [`Endpoint`] owns one address, on real sockets, on an in-memory [`Network`] or on a [`Carrier`]. It hands
//! requests up as [`ServerTransaction`]s and sends them as [`ClientTransaction`]s. The [`proxy`] functions join
//! the two, and a [`Resolver`] finds the next hop.

mod config;
mod endpoint;
mod message;
mod observer;
pub mod proxy;
mod resolver;
mod transaction;
mod transport;
mod view;

pub use config::{Config, Limits, Timers};
pub use endpoint::{
    AcceptedInvite, ClientTransaction, Endpoint, Incoming, Intake, Pass, Screen, SendOptions, ServerTransaction,
    TransactionError,
};
pub use message::{
    Edit, Frame, Framer, HeaderName, Headers, Message, Method, ParseError, Request, Response, Status, Unframed,
};
pub use observer::{Direction, DropReason, Event, Observer};
pub use resolver::{Dns, Naptr, ResolveError, Resolver, Srv};
pub use transport::{
    Carrier, Channel, Connecting, ConnectionId, DEFAULT_PORT, DEFAULT_TLS_PORT, Datagram, Flow, Gathering, Network,
    Port, SendError, Stream, Tap, Target, Transport,
};
pub use view::{
    AuthParams, CSeq, Contact, HostPort, NameAddr, Param, Params, Scheme, SyntaxError, Uri, Via, quote, unquote,
};
