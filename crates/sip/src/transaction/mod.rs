//! The transactions of RFC 3261 §17, as state machines that take the time as an argument and do no I/O.

pub(crate) mod branch;
pub(crate) mod client;
mod completed;
pub(crate) mod server;

/// The prefix of a branch that is unique (RFC 3261 §8.1.1.7).
const MAGIC_COOKIE: &str = "z9hG4bK";
