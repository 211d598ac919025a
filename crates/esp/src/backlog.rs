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

pub(crate) enum Direction {
    In { sequence: u32 },
    Out,
}

/// A datagram or segment that waits for a write.
pub(crate) struct HeldPacket {
    pub(crate) port: Port,
    pub(crate) protocol: Protocol,
    pub(crate) bytes: Vec<u8>,
    _room: OwnedSemaphorePermit,
}

#[derive(Default)]
pub(crate) struct Backlog {
    /// With their sequence numbers.
    pub(crate) inbound: Vec<(u32, HeldPacket)>,
    pub(crate) outbound: Vec<HeldPacket>,
    /// A packet has needed a write since the last one began. So a failing store is retried only when packets come.
    pub(crate) needs_write: bool,
}

impl Backlog {
    /// False if there is no room.
    pub(crate) fn hold(
        &mut self,
        room: &Arc<Semaphore>,
        direction: Direction,
        port: Port,
        protocol: Protocol,
        bytes: Vec<u8>,
    ) -> bool {
        let count = |(packets, bytes), held: &HeldPacket| (packets + 1, bytes + held.bytes.len());
        let (packets, total) = match direction {
            Direction::In { .. } => self.inbound.iter().map(|(_, held)| held).fold((1, bytes.len()), count),
            Direction::Out => self.outbound.iter().fold((1, bytes.len()), count),
        };
        if packets > SET_PACKETS || total > SET_BYTES {
            return false;
        }
        let Ok(room) = Arc::clone(room).try_acquire_many_owned((bytes.len() + BOOKKEEPING_BYTES) as u32) else {
            return false;
        };
        let held = HeldPacket { port, protocol, bytes, _room: room };
        match direction {
            Direction::In { sequence } => self.inbound.push((sequence, held)),
            Direction::Out => self.outbound.push(held),
        }
        true
    }
}
