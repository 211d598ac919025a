//! S-CSCF restoration, as far as the operator takes part: which pools have failed or are leaving, and whose users the
//! HSS moves next. Time is an argument.

mod emptying;
mod health;
pub mod report;
#[cfg(test)]
mod tests;
mod tracker;

pub use self::emptying::{MoveError, MoveResponse};
pub use self::tracker::{Batch, PoolTracker, Readiness, effective_spec, is_retained};
