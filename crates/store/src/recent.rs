//! The values that this process has lately read or written. They are guesses, which only a swap can prove right.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::names::fnv;

/// With the two limits below, a table keeps at most 8 MiB of ids and values.
const SLOTS: usize = 4096;
const MAX_BYTES: usize = 2048;
/// An older value has too often been replaced by another replica, and a wrong guess costs more than a read.
const MAX_AGE: Duration = Duration::from_secs(2);

/// Each id has one slot, and takes it from whichever had it.
pub(crate) struct Recent(Mutex<Vec<Option<Seen>>>);

struct Seen {
    id: String,
    value: Vec<u8>,
    at: Instant,
}

impl Recent {
    pub fn new() -> Self {
        Self(Mutex::new(std::iter::repeat_with(|| None).take(SLOTS).collect()))
    }

    pub fn get(&self, id: &str) -> Option<Vec<u8>> {
        let slots = self.0.lock();
        let seen = slots[slot_of(id)].as_ref().filter(|seen| seen.id == id && seen.at.elapsed() < MAX_AGE)?;
        Some(seen.value.clone())
    }

    /// Without a value, the id is forgotten.
    pub fn set(&self, id: &str, value: Option<&[u8]>) {
        let slot = &mut self.0.lock()[slot_of(id)];
        match value.filter(|value| id.len() + value.len() <= MAX_BYTES) {
            Some(value) => *slot = Some(Seen { id: id.into(), value: value.into(), at: Instant::now() }),
            None => drop(slot.take_if(|seen| seen.id == id)),
        }
    }
}

fn slot_of(id: &str) -> usize {
    let hash = fnv(id);
    (hash ^ (hash >> 16)) as usize % SLOTS
}
