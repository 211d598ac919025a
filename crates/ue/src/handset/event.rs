//! What a handset reports to its user.

use ims_sip::{Request, ServerTransaction};

use crate::{Failure, Notification, Registration};

#[derive(Debug)]
pub enum Event {
    Notified(Notification),
    /// The handset has refreshed its registration, or made a new one.
    Registered(Registration),
    /// A REGISTER or SUBSCRIBE that the handset began has failed. It will try again.
    Failed(Failure),
    /// The contact is no longer bound. This is the network's event for it, or `expired`.
    Deregistered(String),
    /// A call that the handset answered has had its ACK.
    Answered(Call),
    Ended(Call, Ending),
    /// A MESSAGE, which has had its 200.
    Message(Request),
    /// A request that the user must answer.
    Request(ServerTransaction),
}

/// Names one call of one handset.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    pub(super) number: u64,
    /// The other party, as [`sender`](crate::sender) finds it.
    pub peer: String,
}

/// Why a call ended, if the user did not hang up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    /// With the Reason header, if it had one.
    Bye(Option<String>),
    Cancelled,
    /// No ACK came for our 2xx, or no PRACK for our reliable 180.
    Unacknowledged,
}
