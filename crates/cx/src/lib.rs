//! The Cx interface over gRPC: the messages of `proto/cx.proto`, a client that fails over, and a server.

mod client;
mod interface;
mod limits;
mod messages;
mod server;
#[cfg(test)]
mod tests;

pub use async_trait::async_trait;

pub use crate::client::Client;
pub use crate::interface::{Cx, CxError, PushReceiver};
pub use crate::limits::{MAX_PUSHES, MAX_SERVER_NAME};
pub use crate::messages::*;
pub use crate::server::serve;
