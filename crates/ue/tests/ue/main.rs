//! The phone against a scripted network.

mod aka;
mod digest;
mod driver;
mod registering;
mod support;
