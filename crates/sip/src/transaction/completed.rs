//! Transactions that have had their final response: Completed, Confirmed or Accepted.
//!
//! All transactions in one table have the same lifetime, so one queue expires them in order, with no timer each.
//! Senders cannot choose a transaction's key, so the tables need no keyed hash.

use std::collections::VecDeque;
use std::hash::Hash;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tokio::time::Instant;

use crate::Limits;

/// The capacity that a table keeps after a sweep. There is no minimum, because even a medium-sized table can pin a
/// whole allocator page of up to 4 MiB.
pub(super) fn capacity_for(entries: usize) -> usize {
    entries * 2
}

pub(super) struct Completed<K, V> {
    retained: FxHashMap<K, V>,
    expiries: VecDeque<(Instant, K)>,
    /// A value's share of [`Limits::completed_bytes`].
    bytes_of: fn(&V) -> usize,
    bytes: usize,
    lifetime: Duration,
    max_count: usize,
    max_bytes: usize,
}

impl<K: Copy + Eq + Hash, V> Completed<K, V> {
    pub(super) fn new(lifetime: Duration, limits: &Limits, bytes_of: fn(&V) -> usize) -> Self {
        Self {
            retained: FxHashMap::default(),
            expiries: VecDeque::new(),
            bytes_of,
            bytes: 0,
            lifetime,
            max_count: limits.completed_transactions,
            max_bytes: limits.completed_bytes,
        }
    }

    pub(super) fn get(&mut self, key: K, now: Instant) -> Option<&V> {
        self.expire(now);
        self.retained.get(&key)
    }

    /// The caller must not change what `bytes_of` counts.
    pub(super) fn get_mut(&mut self, key: K, now: Instant) -> Option<&mut V> {
        self.expire(now);
        self.retained.get_mut(&key)
    }

    /// `key` is not present: a transaction completes once, and none opens under the key of a completed one.
    pub(super) fn insert(&mut self, key: K, retained: V, now: Instant) {
        self.expire(now);
        self.bytes += (self.bytes_of)(&retained);
        self.retained.insert(key, retained);
        self.expiries.push_back((now + self.lifetime, key));
        while self.expiries.len() > self.max_count || self.bytes > self.max_bytes {
            self.forget_oldest();
        }
    }

    /// The key stays in the expiry queue until its time is up.
    pub(super) fn remove(&mut self, key: K) -> Option<V> {
        self.retained.remove(&key).inspect(|retained| self.bytes -= (self.bytes_of)(retained))
    }

    pub(super) fn clear(&mut self) {
        while !self.expiries.is_empty() {
            self.forget_oldest();
        }
    }

    /// Removes what has expired, and frees the capacity that a burst has left unused.
    pub(super) fn sweep(&mut self, now: Instant) {
        self.expire(now);
        let room = capacity_for(self.expiries.len());
        self.retained.shrink_to(room);
        self.expiries.shrink_to(room);
    }

    fn expire(&mut self, now: Instant) {
        while self.expiries.front().is_some_and(|&(expiry, _)| expiry <= now) {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        if let Some((_, key)) = self.expiries.pop_front() {
            self.remove(key);
        }
    }
}
