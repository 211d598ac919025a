//! Overload control between the phones and the core.
//!
//! Only a [`window`] of requests is in the core at once. The rest queue in [`admission`] control, where waiting costs
//! nothing and retransmissions are absorbed. The [`scheduler`] serves work that has begun first. When new attempts keep
//! queueing there is a [`storm`], and most are refused before they have a transaction. Password [`guessing`] is limited
//! here too.

mod admission;
mod bounded;
mod challenges;
mod guessing;
mod scheduler;
mod storm;
mod window;

pub use self::admission::{AdmissionControl, Permit, Priority};
pub(crate) use self::admission::{AdmittedRequest, QueuedRequest};
pub use self::bounded::{RateLimiter, SourcePrefix};
