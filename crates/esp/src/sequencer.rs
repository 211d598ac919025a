//! Storing ESP sequence numbers, so that after a restart none is accepted or sent a second time.
//!
//! Outbound numbers are reserved in large blocks. Inbound numbers cannot be, because a floor ahead of the peer would
//! reject its next packets. So each received packet waits for a write, and those that arrive during one write share the
//! next.

use std::sync::{Arc, Weak};
use std::time::Duration;

use ims_ipsec::Port;
use ims_sip::DropReason;
use parking_lot::RwLock;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::backlog::{Backlog, HeldPacket, TOTAL_BYTES};
use crate::packet::Protocol;
use crate::plane::DataPlane;
use crate::sa_set::{Accepted, InstalledSet, Lifecycle, SetState};
use crate::{Discard, SequenceNumbers, SequenceStore};

const WRITE_TIME: Duration = Duration::from_secs(5);

/// The layer above, which gets each received datagram or segment that has passed every check.
pub(crate) trait Deliver: Send + Sync {
    fn deliver(&self, set: &Arc<InstalledSet>, port: Port, protocol: Protocol, bytes: &[u8]) -> Result<(), Discard>;
}

/// Holds packets back, in both directions, until their sequence numbers are stored. Without a store it holds none.
pub(crate) struct Sequencer {
    pub(crate) plane: Arc<DataPlane>,
    pub(crate) store: RwLock<Option<Arc<dyn SequenceStore>>>,
    /// How many more bytes may wait, in all SA sets together.
    room: Arc<Semaphore>,
    inbound: Weak<dyn Deliver>,
}

impl Sequencer {
    pub(crate) fn new(plane: Arc<DataPlane>, inbound: Weak<dyn Deliver>) -> Self {
        Self { plane, store: RwLock::default(), room: Arc::new(Semaphore::new(TOTAL_BYTES)), inbound }
    }

    /// Sends a datagram or segment from our `port`. If no stored sequence number is left, it waits for the next write.
    pub(crate) fn send(
        self: &Arc<Self>,
        set: &Arc<InstalledSet>,
        port: Port,
        protocol: Protocol,
        mut bytes: Vec<u8>,
    ) -> Result<(), DropReason> {
        let mut state = set.state.lock();
        if state.lifecycle == Lifecycle::Gone || self.plane.is_stopped() {
            return Err(DropReason::SendFailed);
        }
        if state.needs_reservation(port) && self.store.read().is_some() {
            let must_wait = state.is_at_limit(port);
            let backlog = self.request_write(set, &mut state);
            if must_wait {
                let is_held = backlog.hold(&self.room, None, port, protocol, bytes);
                return if is_held { Ok(()) } else { Err(DropReason::QueueFull) };
            }
        }
        self.plane.emit(set, &mut state, port, protocol, &mut bytes)
    }

    /// Keeps a received packet until its sequence number is stored. False if it can be delivered at once.
    pub(crate) fn hold_received(
        self: &Arc<Self>,
        set: &Arc<InstalledSet>,
        state: &mut SetState,
        &Accepted { port, sequence, ref segment }: &Accepted<'_>,
    ) -> Result<bool, Discard> {
        // A removed SA set has no stored record. It delivers nothing to SIP, so a replay can do no harm.
        if state.lifecycle != Lifecycle::Open || state.is_recorded(port, sequence) || self.store.read().is_none() {
            return Ok(false);
        }
        let (backlog, bytes) = (self.request_write(set, state), segment.bytes.to_vec());
        let is_held = backlog.hold(&self.room, Some(sequence), port, segment.protocol, bytes);
        if is_held { Ok(true) } else { Err(Discard::Backlog) }
    }

    /// Makes sure that a write begins after this call, and returns the backlog that it will release.
    fn request_write<'a>(self: &Arc<Self>, set: &Arc<InstalledSet>, state: &'a mut SetState) -> &'a mut Backlog {
        let backlog = state.backlog.get_or_insert_with(|| {
            self.plane.spawn(Arc::clone(self).write(Arc::clone(set)));
            Box::default()
        });
        backlog.needs_write = true;
        backlog
    }

    async fn write(self: Arc<Self>, set: Arc<InstalledSet>) {
        while let Some(numbers) = next_write(&set) {
            let Some(store) = self.store.read().clone() else { return };
            let stored = timeout(WRITE_TIME, store.record(set.channel(), numbers)).await.unwrap_or(false);
            let Some(inbound) = self.inbound.upgrade() else { return };
            for held in self.release(&set, &numbers, stored) {
                let outcome = match stored || store.delivers_unrecorded() {
                    true => inbound.deliver(&set, held.port, held.protocol, &held.bytes),
                    false => Err(Discard::Unrecorded),
                };
                outcome.unwrap_or_else(|reason| self.plane.discard(reason, set.peer));
            }
        }
    }

    /// After a write: sends or drops the waiting outbound packets, and returns the inbound ones that the write covered.
    fn release(&self, set: &InstalledSet, numbers: &SequenceNumbers, stored: bool) -> Vec<HeldPacket> {
        let mut state = set.state.lock();
        let Some(backlog) = &mut state.backlog else { return Vec::new() };
        let is_covered = |held: &mut HeldPacket| held.sequence <= Some(numbers.received[held.port as usize]);
        let covered = backlog.inbound.extract_if(.., is_covered).collect();
        let outbound = std::mem::take(&mut backlog.outbound);
        if stored {
            state.recorded(numbers);
        }
        for mut held in outbound {
            if !state.is_at_limit(held.port) {
                // `send` has already returned success, so a failure here counts as packet loss.
                let _ = self.plane.emit(set, &mut state, held.port, held.protocol, &mut held.bytes);
            }
        }
        covered
    }
}

/// If there is nothing to write, the backlog is freed under the same lock, so the next packet starts a new task.
fn next_write(set: &InstalledSet) -> Option<SequenceNumbers> {
    let mut state = set.state.lock();
    let needs_write = std::mem::take(&mut state.backlog.as_mut()?.needs_write);
    let numbers = state.unrecorded().filter(|_| needs_write && state.lifecycle == Lifecycle::Open);
    if numbers.is_none() {
        state.backlog = None;
    }
    numbers
}
