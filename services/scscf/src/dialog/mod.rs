//! Dialogs (TS 24.229 §5.4.5). A request inside a dialog enters at `routing`.
//!
//! `tracker` stores a call among the calls of each served user's private identity, so that `release` can end it.
//! Routing needs no record, so a call can still be ended while the store is unreachable.

mod calls;
mod release;
mod routing;
mod tracker;

pub use self::calls::CallRecords;
pub use self::release::CallRelease;
pub use self::routing::DialogRouter;
pub use self::tracker::DialogTracker;
