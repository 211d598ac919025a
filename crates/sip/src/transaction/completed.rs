//! Transactions that have had their final response: Completed, Confirmed or Accepted.
//!
//! All of one kind live equally long, so they expire in the order they came, from one queue and with no timer each.
//! No sender can choose the key of a transaction, so the tables need no keyed hash.

use std::collections::VecDeque;
use std::hash::Hash;
use std::time::Duration;

use bytes::Bytes;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use crate::Limits;

/// The room that a table of this many entries keeps when it is swept. There is no minimum: a table of middling size
/// would keep a whole page of the allocator, which is up to 4 MiB.
pub(super) fn room_for(entries: usize) -> usize {
    entries * 2
}

/// What a transaction still holds.
pub(super) trait Remains {
    /// Its share of [`Limits::completed_bytes`].
    fn bytes(&self) -> usize;
}

impl Remains for () {
    fn bytes(&self) -> usize {
        0
    }
}

impl Remains for Bytes {
    fn bytes(&self) -> usize {
        self.len()
    }
}

pub(super) struct Completed<K, V> {
    remains: FxHashMap<K, V>,
    expiries: VecDeque<(Instant, K)>,
    bytes: usize,
    lifetime: Duration,
    max_count: usize,
    max_bytes: usize,
}

impl<K: Copy + Eq + Hash, V: Remains> Completed<K, V> {
    pub(super) fn new(lifetime: Duration, limits: &Limits) -> Self {
        Self {
            remains: FxHashMap::default(),
            expiries: VecDeque::new(),
            bytes: 0,
            lifetime,
            max_count: limits.completed_transactions,
            max_bytes: limits.completed_bytes,
        }
    }

    pub(super) fn get(&mut self, key: K, now: Instant) -> Option<&V> {
        self.expire(now);
        self.remains.get(&key)
    }

    /// The caller must leave [`Remains::bytes`] as it is.
    pub(super) fn get_mut(&mut self, key: K, now: Instant) -> Option<&mut V> {
        self.expire(now);
        self.remains.get_mut(&key)
    }

    /// `key` is not present: a transaction completes once, and none opens under the key of a completed one.
    pub(super) fn insert(&mut self, key: K, remains: V, now: Instant) {
        self.expire(now);
        self.bytes += remains.bytes();
        self.remains.insert(key, remains);
        self.expiries.push_back((now + self.lifetime, key));
        while self.expiries.len() > self.max_count || self.bytes > self.max_bytes {
            self.forget_oldest();
        }
    }

    /// Its place in the queue stays until its time is up.
    pub(super) fn remove(&mut self, key: K) -> Option<V> {
        self.remains.remove(&key).inspect(|remains| self.bytes -= remains.bytes())
    }

    pub(super) fn clear(&mut self) {
        while !self.expiries.is_empty() {
            self.forget_oldest();
        }
    }

    /// Forgets what has expired, and gives back the room that a burst has left empty.
    pub(super) fn sweep(&mut self, now: Instant) {
        self.expire(now);
        let room = room_for(self.expiries.len());
        self.remains.shrink_to(room);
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
