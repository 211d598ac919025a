//! Transactions in the Completed state.
//!
//! All of one kind live equally long, so they expire in the order they came, from one queue and with no timer each.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use crate::Limits;

pub(super) struct Completed<K> {
    responses: HashMap<K, Bytes>,
    expiries: VecDeque<(Instant, K)>,
    bytes: usize,
    lifetime: Duration,
    max_count: usize,
    max_bytes: usize,
}

impl<K: Copy + Eq + Hash> Completed<K> {
    pub(super) fn new(lifetime: Duration, limits: &Limits) -> Self {
        Self {
            responses: HashMap::new(),
            expiries: VecDeque::new(),
            bytes: 0,
            lifetime,
            max_count: limits.completed_transactions,
            max_bytes: limits.completed_bytes,
        }
    }

    pub(super) fn get(&mut self, key: K, now: Instant) -> Option<&Bytes> {
        self.expire(now);
        self.responses.get(&key)
    }

    /// `key` is not present: a transaction completes once, and none opens under the key of a completed one.
    pub(super) fn insert(&mut self, key: K, response: Bytes, now: Instant) {
        self.expire(now);
        self.bytes += response.len();
        self.responses.insert(key, response);
        self.expiries.push_back((now + self.lifetime, key));
        while self.expiries.len() > self.max_count || self.bytes > self.max_bytes {
            self.forget_oldest();
        }
    }

    pub(super) fn expire(&mut self, now: Instant) {
        while self.expiries.front().is_some_and(|&(expiry, _)| expiry <= now) {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        let response = self.expiries.pop_front().and_then(|(_, key)| self.responses.remove(&key));
        self.bytes -= response.map_or(0, |response| response.len());
    }
}
