//! What must be stored for an SA set to survive a restart, and the interface to the store.

use std::net::IpAddr;
use std::pin::Pin;

use ims_sip::Channel;

/// The changing state of an SA set: its sequence numbers and, behind NAT, its tunnel addresses. Stored beside the keys,
/// it lets the SA set continue after a restart.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub struct SequenceNumbers {
    /// The highest sequence number accepted at each of our ports, indexed by [`Port`](ims_ipsec::Port).
    pub received: [u32; 2],
    /// The highest sequence number that each of our ports may have sent. An SA set continues above the installed
    /// values.
    pub send_limit: [u32; 2],
    /// The peer's port for UDP encapsulation. A phone configures it, and a P-CSCF learns it from packets.
    pub outer_port: Option<u16>,
    /// Our address and the peer's inside the tunnel. A phone sets its public address and the P-CSCF's, and a P-CSCF
    /// learns both.
    pub inner: Option<(IpAddr, IpAddr)>,
}

pub trait SequenceStore: Send + Sync + 'static {
    /// Returns true once `numbers` is stored. On false, or after 5 s, the packets that waited for it are dropped.
    ///
    /// An SA set has at most one call in flight, and none begins after its removal. If a write that timed out can still
    /// complete, it must not lower the numbers of a later one.
    fn record(&self, channel: Channel, numbers: SequenceNumbers) -> Pin<Box<dyn Future<Output = bool> + Send>>;

    /// Whether received packets are delivered even though their write has failed. They can then be replayed once, to a
    /// process that starts before a later write has succeeded. Outbound numbers are never used without being stored.
    fn delivers_unrecorded(&self) -> bool {
        false
    }
}
