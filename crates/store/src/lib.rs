//! Versioned records and their timers, shared by replicas through Redis or kept by one process in a file or in memory.
//!
//! A [`Store`] hands out one [`Table`] for each kind of [`Record`]. Callers read a record with its [`Revision`], decide,
//! and [`swap`](Table::swap) it only if nobody else has written since. A record, its timer and its share of the table's
//! tally change in that one step.

mod backend;
mod change;
mod damage;
mod embedded;
mod envelope;
mod epoch;
mod error;
mod key_check;
mod names;
mod recent;
mod redis;
mod store;
mod table;
mod timers;
mod update;

pub use self::redis::{InvalidRedisUrl, RedisUrl};
pub use change::{Change, Revision, Swap, Update};
pub use embedded::Snapshot;
pub use envelope::{Cover, InvalidSealingKey, SealingKey};
pub use epoch::Epoch;
pub use error::{Fault, OpenError, StoreError};
pub use store::{Options, Store};
pub use table::{Loaded, Page, Record, Surveyed, Table};
pub use timers::Due;
