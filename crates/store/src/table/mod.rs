//! A table holds the records of one kind. `records` has the single operations, on which the two loops build.

mod recent;
mod records;
mod timers;
mod update;

pub use records::{Loaded, Page, Surveyed, Table};
pub use timers::Due;
