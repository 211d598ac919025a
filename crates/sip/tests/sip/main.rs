//! The crate as its callers and its peers see it.

#![allow(clippy::unwrap_used)]

mod admission;
mod carrier;
mod corpus;
mod forking;
mod interop;
mod invite_client;
mod invite_server;
mod messages;
mod party;
mod properties;
mod proxying;
mod resolving;
mod sockets;
mod support;
mod tls;
mod transactions;
mod views;
