//! sec-agree and ESP through the public interface.
#![allow(clippy::unwrap_used)]

mod agreement;
mod packets;
mod properties;
mod support;
mod tshark;
