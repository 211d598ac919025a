//! The crate as its callers and its peers see it.

#![allow(clippy::unwrap_used)]

mod carried;
mod corpus;
mod interop;
mod messages;
mod properties;
mod proxying;
mod resolving;
mod sockets;
mod support;
mod tls;
mod transactions;
mod views;
