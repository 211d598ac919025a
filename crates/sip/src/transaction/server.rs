//! Non-INVITE server transactions (RFC 3261 §17.2.2) and how requests match them (§17.2.3).
//!
//! An INVITE runs through the same machine, which is enough to refuse it: with no provisional response, its sender
//! retransmits until the refusal arrives.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};

use bytes::Bytes;
use tokio::time::Instant;

use super::MAGIC_COOKIE;
use super::completed::Completed;
use crate::{Flow, Limits, Request, Timers, Via};

/// A keyed 128-bit digest of what identifies a transaction. Its size is not the sender's to choose, and without the
/// hash keys nobody can make two collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key([u64; 2]);

#[derive(Default)]
pub(crate) struct Matcher([RandomState; 2]);

impl Matcher {
    /// The source is part of the key, so that a stranger who repeats a branch cannot fetch another's answer.
    pub(crate) fn key(&self, request: &Request, via: &Via<'_>, flow: Flow) -> Key {
        let common = (flow.transport, flow.remote, flow.channel, request.method());
        match via.branch().and_then(|branch| branch.strip_prefix(MAGIC_COOKIE)) {
            // A cookie with nothing after it identifies nothing (RFC 4475 §3.2.1).
            Some(branch) if !branch.is_empty() => self.digest((common, branch, via.host(), via.port())),
            _ => {
                let dialog = (request.call_id(), request.from().tag(), request.to().tag());
                self.digest((common, request.uri().as_str(), dialog, request.cseq().number, via.as_str()))
            }
        }
    }

    fn digest(&self, identity: impl Hash) -> Key {
        Key(self.0.each_ref().map(|hasher| hasher.hash_one(&identity)))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Arrival {
    New,
    /// To be answered with the last response, if there has been one.
    Retransmission(Option<Bytes>),
    Overloaded,
}

enum Open {
    Trying,
    Proceeding(Bytes),
}

pub(crate) struct ServerTransactions {
    open: HashMap<Key, Open>,
    completed: Completed<Key>,
    max_open: usize,
}

impl ServerTransactions {
    pub(crate) fn new(timers: &Timers, limits: &Limits) -> Self {
        let timer_j = timers.transaction();
        Self { open: HashMap::new(), completed: Completed::new(timer_j, limits), max_open: limits.open_transactions }
    }

    pub(crate) fn on_request(&mut self, key: Key, now: Instant) -> Arrival {
        if let Some(response) = self.completed.get(key, now) {
            return Arrival::Retransmission(Some(response.clone()));
        }
        match self.open.get(&key) {
            Some(Open::Trying) => Arrival::Retransmission(None),
            Some(Open::Proceeding(response)) => Arrival::Retransmission(Some(response.clone())),
            None if self.open.len() >= self.max_open => Arrival::Overloaded,
            None => {
                self.open.insert(key, Open::Trying);
                Arrival::New
            }
        }
    }

    pub(crate) fn on_provisional(&mut self, key: Key, response: &Bytes) {
        if let Some(state) = self.open.get_mut(&key) {
            *state = Open::Proceeding(response.clone());
        }
    }

    pub(crate) fn on_final(&mut self, key: Key, response: &Bytes, reliable: bool, now: Instant) {
        // Timer J is zero on a reliable transport.
        if self.open.remove(&key).is_some() && !reliable {
            self.completed.insert(key, response.clone(), now);
        }
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        self.completed.expire(now);
    }

    pub(crate) fn open(&self) -> usize {
        self.open.len()
    }
}
