//! The crate as its callers and its peers see it.

#![allow(clippy::unwrap_used)]

mod carried;
mod corpus;
mod forking;
mod interop;
mod invited;
mod inviting;
mod messages;
mod party;
mod properties;
mod proxying;
mod resolving;
mod screening;
mod sockets;
mod support;
mod tls;
mod transactions;
mod views;
