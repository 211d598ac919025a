//! The data plane through its public interface, in memory and on a paused clock.
#![allow(clippy::unwrap_used)]

mod datagrams;
mod encapsulation;
mod ledger;
mod ports;
mod refusals;
mod streams;
mod support;
