//! Turning a request away before it has cost a transaction.

use std::any::Any;
use std::time::Duration;

use crate::{Flow, Request, Response};

/// What a screen gives a request that it lets in. It stays with the transaction until it is taken.
pub type Pass = Box<dyn Any + Send + Sync>;

/// Sees each request that would open a server transaction: not a retransmission, an ACK or a CANCEL.
///
/// It is called on the signalling path with no lock held, and must not block.
pub trait Screen: Send + Sync {
    /// A refusal is sent once and forgotten, so a retransmission of the request is screened again.
    ///
    /// `backlog` is how long the endpoint has been reading its UDP socket without finding it empty.
    fn screen(&self, request: &Request, flow: Flow, backlog: Duration) -> Result<Option<Pass>, Response>;
}
