//! The hook for admission control: rejecting a request before it has a transaction.

use std::any::Any;
use std::time::Duration;

use crate::{Flow, Request, Response};

/// What an [`AdmissionCheck`] attaches to a request that it admits. The transaction holds it until it is taken.
pub type AdmissionPermit = Box<dyn Any + Send + Sync>;

/// Sees each request that would open a server transaction: not a retransmission, an ACK or a CANCEL.
///
/// It is called on the signalling path with no lock held, and must not block.
pub trait AdmissionCheck: Send + Sync {
    /// A rejection is sent statelessly, so a retransmission of the request is checked again.
    ///
    /// `backlog` is how long the endpoint has been reading its UDP socket without finding it empty.
    fn screen(&self, request: &Request, flow: Flow, backlog: Duration) -> Result<Option<AdmissionPermit>, Response>;
}
