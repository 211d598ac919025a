//! The packets of one SA set that wait for their sequence numbers to be stored.

use std::sync::Arc;

use ims_ipsec::Port;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::packet::Protocol;

/// The most that one SA set may have waiting in each direction.
const SET_PACKETS: usize = 128;
const SET_BYTES: usize = 256 << 10;
/// The most that all SA sets together may have waiting. A packet counts as its bytes and `BOOKKEEPING_BYTES`.
pub(crate) const TOTAL_BYTES: usize = 64 << 20;
const BOOKKEEPING_BYTES: usize = 512;

/// A datagram or segment that waits for a write.
pub(crate) struct HeldPacket {
    /// Only a received packet has its number yet.
    pub(crate) sequence: Option<u32>,
    pub(crate) port: Port,
    pub(crate) protocol: Protocol,
    pub(crate) bytes: Vec<u8>,
    _room: OwnedSemaphorePermit,
}

#[derive(Default)]
pub(crate) struct Backlog {
    pub(crate) inbound: Vec<HeldPacket>,
    pub(crate) outbound: Vec<HeldPacket>,
    /// A packet has needed a write since the last one began. So a failing store is retried only when packets come.
    pub(crate) needs_write: bool,
}

impl Backlog {
    /// Holds a received packet with its `sequence`, or an outbound one without. False if there is no room.
    pub(crate) fn hold(
        &mut self,
        room: &Arc<Semaphore>,
        sequence: Option<u32>,
        port: Port,
        protocol: Protocol,
        bytes: Vec<u8>,
    ) -> bool {
        let queue = if sequence.is_some() { &mut self.inbound } else { &mut self.outbound };
        let waiting: usize = queue.iter().map(|held| held.bytes.len()).sum();
        if queue.len() >= SET_PACKETS || waiting + bytes.len() > SET_BYTES {
            return false;
        }
        let Ok(room) = Arc::clone(room).try_acquire_many_owned((bytes.len() + BOOKKEEPING_BYTES) as u32) else {
            return false;
        };
        queue.push(HeldPacket { sequence, port, protocol, bytes, _room: room });
        true
    }
}
