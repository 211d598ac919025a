//! Versioned records and their timers, shared by replicas through Redis or kept by one process in a file or in memory.
//!
//! A [`Store`] has one [`Table`] for each kind of [`Record`]. Callers read a record with its [`Revision`], decide, and
//! [`swap`](Table::swap) it only if nobody else has written since. That compare-and-swap changes the record, its timer
//! and the table's tally atomically. The tally is a counter, such as the number of registered users.

mod backend;
mod change;
mod embedded;
mod envelope;
mod epoch;
mod error;
mod key_check;
mod keys;
mod options;
mod raw;
mod record;
mod redis;
mod shared;
mod store;
mod table;

pub use self::redis::RedisUrl;
pub use change::{Change, Revision, Swap, Update};
pub use embedded::Snapshot;
pub use envelope::{Cover, InvalidSealingKey, SealingKey};
pub use epoch::Epoch;
pub use error::{Fault, InvalidRedisUrl, OpenError, StoreError};
pub use options::Options;
pub use record::Record;
pub use store::Store;
pub use table::{Due, Loaded, Page, Surveyed, Table};
