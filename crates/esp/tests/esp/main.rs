//! The data plane through its public interface, in memory and on a paused clock.
#![allow(clippy::unwrap_used)]

mod datagrams;
mod encapsulation;
mod ports;
mod refusals;
mod sequence_store;
mod streams;
mod support;
