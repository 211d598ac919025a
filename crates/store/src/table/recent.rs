//! The values that this process has recently read or written. They may be stale, so they only serve to start a swap.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::keys::fnv;

/// With the two limits below, a table keeps at most 8 MiB of ids and values.
const SLOTS: usize = 4096;
const MAX_BYTES: usize = 2048;
/// An older value has too often been replaced by another replica, and a wrong guess costs more than a read.
const MAX_AGE: Duration = Duration::from_secs(2);

/// A direct-mapped cache: each id has one slot, and evicts whichever id was in it.
pub(crate) struct RecentValues {
    slots: Mutex<Vec<Option<RecentValue>>>,
    swept_at: Mutex<Instant>,
}

struct RecentValue {
    id: String,
    value: Vec<u8>,
    at: Instant,
}

impl RecentValues {
    pub fn new() -> Self {
        Self {
            slots: Mutex::new(std::iter::repeat_with(|| None).take(SLOTS).collect()),
            swept_at: Mutex::new(Instant::now()),
        }
    }

    pub fn get(&self, id: &str) -> Option<Vec<u8>> {
        let slots = self.slots.lock();
        let seen = slots[slot_of(id)].as_ref().filter(|seen| seen.id == id && seen.at.elapsed() < MAX_AGE)?;
        Some(seen.value.clone())
    }

    /// Frees the values that are too old to be used. Scattered over the heap, they would keep its pages resident after
    /// a burst of load.
    pub fn sweep(&self) {
        let (now, mut swept_at) = (Instant::now(), self.swept_at.lock());
        if now >= *swept_at + MAX_AGE {
            *swept_at = now;
            self.slots.lock().iter_mut().for_each(|slot| drop(slot.take_if(|seen| now >= seen.at + MAX_AGE)));
        }
    }

    /// Without a value, the id is forgotten.
    pub fn set(&self, id: &str, value: Option<&[u8]>) {
        let slot = &mut self.slots.lock()[slot_of(id)];
        match value.filter(|value| id.len() + value.len() <= MAX_BYTES) {
            Some(value) => *slot = Some(RecentValue { id: id.into(), value: value.into(), at: Instant::now() }),
            None => drop(slot.take_if(|seen| seen.id == id)),
        }
    }
}

fn slot_of(id: &str) -> usize {
    let hash = fnv(id);
    (hash ^ (hash >> 16)) as usize % SLOTS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_sweep_frees_only_what_is_too_old() {
        let recent = RecentValues::new();
        recent.set("old", Some(b"1"));
        tokio::time::sleep(MAX_AGE).await;
        recent.set("new", Some(b"2"));
        recent.sweep();
        assert_eq!(recent.slots.lock().iter().flatten().map(|seen| seen.id.clone()).collect::<Vec<_>>(), ["new"]);
    }
}
