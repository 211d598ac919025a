//! SIP over ESP in user space (TS 33.203 §7 and Annex M), the same for a P-CSCF and for a phone.
//!
//! An [`Esp`] holds [`Set`]s of security associations and carries one [`ims_sip::Endpoint`] over them. Packets come
//! and go by raw sockets, so the kernel only routes, fragments and reassembles. The UDP and TCP inside them never
//! reach it, which is why no TUN device, route or ESP module is needed, and why a [`Ledger`] can store all there is
//! to know about a set.

mod carrier;
mod config;
mod error;
mod esp;
mod inbound;
mod ledger;
mod packet;
mod plane;
mod set;
mod socket;
mod tcp;
mod wire;

pub use config::{Config, OnDrop};
pub use error::{BindError, Discard, InstallError};
pub use esp::Esp;
pub use ledger::Ledger;
pub use set::{Progress, Set};

/// An in-memory network has only UDP, so there this port stands for IP protocol 50.
pub const MEMORY_PORT: u16 = 50;
