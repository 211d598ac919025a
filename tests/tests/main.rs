//! The whole core, seen from outside: `flows` in memory on a moved clock, `interop` as processes beside real tools.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod conformance;
mod flows;
mod interop;
mod released_names;
