//! SIP over ESP in user space (TS 33.203 §7 and Annex M), the same for a P-CSCF and for a phone.
//!
//! An [`Esp`] holds sets of security associations ([`SaSet`]) and carries one [`ims_sip::Endpoint`] over them. Packets
//! use raw sockets, so the kernel only routes, fragments and reassembles. It never sees the UDP and TCP inside them. So
//! no TUN device, route or ESP module is needed, and a [`SequenceStore`] can store all the changing state of an SA set.

mod backlog;
mod carrier;
mod config;
mod deprecated;
mod error;
mod esp;
mod inbound;
mod packet;
mod plane;
mod sa_set;
mod sad;
mod sequence_store;
mod sequencer;
mod socket;
mod sockets;
mod tcp;

pub use config::{Config, OnDrop};
pub use deprecated::*;
pub use error::{BindError, Discard, InstallError};
pub use esp::Esp;
pub use packet::udp_datagram;
pub use sa_set::SaSet;
pub use sequence_store::{SequenceNumbers, SequenceStore};
pub use socket::MEMORY_PORT;
