//! The phone against a scripted network.

mod aka;
mod conformance;
mod digest;
mod driver;
mod handset;
mod registering;
mod support;
