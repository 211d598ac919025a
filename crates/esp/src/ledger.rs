//! Storing a set's numbers before they matter, so that after a restart none is accepted or used a second time.
//!
//! Numbers to send are set aside in large blocks. Numbers received cannot be: a floor stored ahead of the peer would
//! refuse its next packets. So each packet waits for a write, and those that arrive during one share the next.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use ims_ipsec::Port;
use ims_sip::Channel;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::packet::Protocol;
use crate::plane::Plane;
use crate::set::{Entry, Life, State};
use crate::{Discard, Progress};

/// What one set may have waiting in each direction.
const SET_PACKETS: usize = 128;
const SET_BYTES: usize = 256 << 10;
/// What all sets together may have waiting. A packet counts as its bytes and `BOOKKEEPING_BYTES`.
pub(crate) const TOTAL_BYTES: usize = 64 << 20;
const BOOKKEEPING_BYTES: usize = 512;
const WRITE_TIME: Duration = Duration::from_secs(5);

pub trait Ledger: Send + Sync + 'static {
    /// Gives true once `progress` is stored. On false, or after 5 s, the packets that waited for it are dropped.
    ///
    /// A set has one call in flight, and none begins after its removal. If a write that was given up can still land,
    /// it must not lower the numbers of a later one.
    fn record(&self, channel: Channel, progress: Progress) -> Pin<Box<dyn Future<Output = bool> + Send>>;

    /// Whether packets received are delivered even though their write has failed. They can then be replayed once, to a
    /// process that starts before a later write has succeeded. Numbers to send are never used without being stored.
    fn delivers_unrecorded(&self) -> bool {
        false
    }
}

pub(crate) enum Bound {
    In { sequence: u32 },
    Out,
}

/// A datagram or segment that waits for the ledger.
struct Held {
    port: Port,
    protocol: Protocol,
    bytes: Vec<u8>,
    _room: OwnedSemaphorePermit,
}

#[derive(Default)]
pub(crate) struct Waiting {
    /// With their sequence numbers.
    inbound: Vec<(u32, Held)>,
    outbound: Vec<Held>,
    /// Something has asked for a write since the last one began. So a failing ledger is tried no more often than
    /// packets come.
    asked: bool,
}

impl Waiting {
    /// False if there is no room.
    pub(crate) fn hold(
        &mut self,
        room: &Arc<Semaphore>,
        bound: Bound,
        port: Port,
        protocol: Protocol,
        bytes: Vec<u8>,
    ) -> bool {
        let count = |(packets, bytes), held: &Held| (packets + 1, bytes + held.bytes.len());
        let (packets, total) = match bound {
            Bound::In { .. } => self.inbound.iter().map(|(_, held)| held).fold((1, bytes.len()), count),
            Bound::Out => self.outbound.iter().fold((1, bytes.len()), count),
        };
        if packets > SET_PACKETS || total > SET_BYTES {
            return false;
        }
        let Ok(room) = Arc::clone(room).try_acquire_many_owned((bytes.len() + BOOKKEEPING_BYTES) as u32) else {
            return false;
        };
        let held = Held { port, protocol, bytes, _room: room };
        match bound {
            Bound::In { sequence } => self.inbound.push((sequence, held)),
            Bound::Out => self.outbound.push(held),
        }
        true
    }
}

impl Plane {
    /// Sees that a write begins after this call, and gives the queues that it will release.
    pub(crate) fn ask_ledger<'a>(self: &Arc<Self>, entry: &Arc<Entry>, state: &'a mut State) -> &'a mut Waiting {
        let waiting = state.waiting.get_or_insert_with(|| {
            self.spawn(Arc::clone(self).write(Arc::clone(entry)));
            Box::default()
        });
        waiting.asked = true;
        waiting
    }

    async fn write(self: Arc<Self>, entry: Arc<Entry>) {
        while let Some(progress) = next_write(&entry) {
            let Some(ledger) = self.ledger.read().clone() else { return };
            let stored = timeout(WRITE_TIME, ledger.record(entry.channel(), progress)).await.unwrap_or(false);
            for held in self.settle(&entry, &progress, stored) {
                let outcome = match stored || ledger.delivers_unrecorded() {
                    true => self.deliver(&entry, held.port, held.protocol, &held.bytes),
                    false => Err(Discard::Unrecorded),
                };
                outcome.unwrap_or_else(|reason| self.discard(reason, entry.peer));
            }
        }
    }

    /// Sends or drops what waited to leave, and gives the packets received that the write was to cover.
    fn settle(&self, entry: &Entry, progress: &Progress, stored: bool) -> Vec<Held> {
        let mut state = entry.state.lock();
        let Some(waiting) = &mut state.waiting else { return Vec::new() };
        let is_covered = |(sequence, held): &mut (u32, Held)| *sequence <= progress.received[held.port as usize];
        let covered = waiting.inbound.extract_if(.., is_covered).map(|(_, held)| held).collect();
        let outbound = std::mem::take(&mut waiting.outbound);
        if stored {
            state.recorded(progress);
        }
        for mut held in outbound {
            if !state.is_at_limit(held.port) {
                // Its sender has been told that it left, so a failure is a loss on the way.
                let _ = self.emit(entry, &mut state, held.port, held.protocol, &mut held.bytes);
            }
        }
        covered
    }
}

/// With nothing to write, the queues are given back in the same step, so that the next packet starts a new task.
fn next_write(entry: &Entry) -> Option<Progress> {
    let mut state = entry.state.lock();
    let asked = std::mem::take(&mut state.waiting.as_mut()?.asked);
    let progress = state.unrecorded().filter(|_| asked && state.life == Life::Open);
    if progress.is_none() {
        state.waiting = None;
    }
    progress
}
