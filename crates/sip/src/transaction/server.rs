//! Server transactions (RFC 3261 §17.2, RFC 6026 §7.1) and how requests match them (§17.2.3).

use std::hash::{BuildHasher, Hash, RandomState};

use bytes::Bytes;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::MAGIC_COOKIE;
use super::completed::{Completed, capacity_for};
use crate::{Flow, Limits, Method, Request, Timers, Transport, Via};

/// A keyed 128-bit hash of what identifies a transaction. Its size is fixed, and a sender cannot cause a collision
/// without the hash keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key([u64; 2]);

#[derive(Default)]
pub(crate) struct Matcher([RandomState; 2]);

impl Matcher {
    /// The source IP address is part of the key, so that a third party who copies a branch can neither cancel the
    /// request nor get its response. The source port is not, since a NAT may change it at any time. Over TLS the port
    /// is included, because another connection is not authenticated. The Call-ID separates two phones behind one NAT
    /// that chose the same branch.
    ///
    /// With INVITE as the `method`, an ACK or a CANCEL gives the key of the INVITE that it belongs to.
    pub(crate) fn key(&self, request: &Request, method: &Method, via: &Via<'_>, flow: Flow) -> Key {
        let port = (flow.transport == Transport::Tls).then_some(flow.remote.port());
        let common = (flow.transport, flow.remote.ip(), port, flow.channel, method, request.call_id());
        match via.branch().and_then(|branch| branch.strip_prefix(MAGIC_COOKIE)) {
            // A cookie with nothing after it identifies nothing (RFC 4475 §3.2.1).
            Some(branch) if !branch.is_empty() => self.digest((common, branch, via.host(), via.port())),
            _ => {
                // An ACK has the To tag of the response.
                let to_tag = request.to().tag().filter(|_| method != Method::Invite);
                let dialog = (request.from().tag(), to_tag);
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

/// What an ACK turns out to be.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Ack {
    OfFailure,
    Retransmission,
    /// The ACK of a 2xx. It counts against the limit until [`ServerTransactions::release_ack`].
    EndToEnd,
    Overloaded,
}

/// What a CANCEL finds.
pub(crate) enum Cancelled<C> {
    Open(C),
    Answered,
    Unknown,
}

/// The Trying and Proceeding states.
struct Open<C, P> {
    provisional: Option<Bytes>,
    cancellation: Option<C>,
    latest_path: Option<Box<P>>,
}

/// An INVITE whose final response may have to be sent again.
struct Answered<P> {
    failure: Option<Bytes>,
    latest_path: Option<Box<P>>,
}

/// `C` is whatever the caller needs to pass a CANCEL on, and `P` what it needs to address a response.
pub(crate) struct ServerTransactions<C, P> {
    open: FxHashMap<Key, Open<C, P>>,
    /// Timer J.
    completed: Completed<Key, Bytes>,
    /// Timer H.
    failed: Completed<Key, Answered<P>>,
    /// Timer I.
    confirmed: Completed<Key, ()>,
    /// Timer L.
    accepted: Completed<Key, Answered<P>>,
    acks: usize,
    max_open: usize,
}

impl<C: Clone, P: Copy> ServerTransactions<C, P> {
    pub(crate) fn new(timers: &Timers, limits: &Limits) -> Self {
        Self {
            open: FxHashMap::default(),
            completed: Completed::new(timers.transaction(), limits, Bytes::len),
            failed: Completed::new(timers.transaction(), limits, |it| it.failure.as_ref().map_or(0, Bytes::len)),
            confirmed: Completed::new(timers.t4, limits, |()| 0),
            accepted: Completed::new(timers.transaction(), limits, |_| 0),
            acks: 0,
            max_open: limits.open_transactions,
        }
    }

    /// An INVITE, and nothing else, comes with a `cancellation`.
    pub(crate) fn on_request(&mut self, key: Key, cancellation: Option<C>, now: Instant) -> Arrival {
        let is_invite = cancellation.is_some();
        if let Some(response) =
            if is_invite { self.unacknowledged(key, now) } else { self.completed.get(key, now).cloned() }
        {
            return Arrival::Retransmission(Some(response));
        }
        if is_invite && self.is_settled(key, now) {
            return Arrival::Retransmission(None);
        }
        match self.open.get(&key) {
            Some(open) => Arrival::Retransmission(open.provisional.clone()),
            None if self.open.len() >= self.max_open => Arrival::Overloaded,
            None => {
                self.open.insert(key, Open { provisional: None, cancellation, latest_path: None });
                Arrival::New
            }
        }
    }

    /// Records the reply path of a retransmission or a CANCEL, which may have come from another port than the request.
    pub(crate) fn set_latest_path(&mut self, key: Key, path: P, now: Instant) {
        if let Some(latest) = self.latest_path_mut(key, now) {
            *latest = Some(Box::new(path));
        }
    }

    pub(crate) fn latest_path(&mut self, key: Key, now: Instant) -> Option<P> {
        self.latest_path_mut(key, now)?.as_deref().copied()
    }

    fn latest_path_mut(&mut self, key: Key, now: Instant) -> Option<&mut Option<Box<P>>> {
        if let Some(open) = self.open.get_mut(&key) {
            return Some(&mut open.latest_path);
        }
        let answered = self.failed.get_mut(key, now).or(self.accepted.get_mut(key, now))?;
        Some(&mut answered.latest_path)
    }

    /// Undoes the arrival of a new request.
    pub(crate) fn forget(&mut self, key: Key) {
        self.open.remove(&key);
    }

    pub(crate) fn on_ack(&mut self, invite: Key, reliable: bool, now: Instant) -> Ack {
        if self.failed.get(invite, now).is_some() {
            self.failed.remove(invite);
            // Timer I is zero on a reliable transport.
            if !reliable {
                self.confirmed.insert(invite, (), now);
            }
            Ack::OfFailure
        } else if self.confirmed.get(invite, now).is_some() {
            Ack::Retransmission
        } else if self.acks < self.max_open {
            self.acks += 1;
            Ack::EndToEnd
        } else {
            Ack::Overloaded
        }
    }

    pub(crate) fn release_ack(&mut self) {
        self.acks -= 1;
    }

    pub(crate) fn on_cancel(&mut self, invite: Key, now: Instant) -> Cancelled<C> {
        match self.open.get(&invite).and_then(|open| open.cancellation.clone()) {
            Some(cancellation) => Cancelled::Open(cancellation),
            None if self.failed.get(invite, now).is_some() || self.is_settled(invite, now) => Cancelled::Answered,
            None => Cancelled::Unknown,
        }
    }

    pub(crate) fn on_provisional(&mut self, key: Key, response: &Bytes) {
        if let Some(open) = self.open.get_mut(&key) {
            open.provisional = Some(response.clone());
        }
    }

    /// The final response to a request other than INVITE.
    pub(crate) fn on_final(&mut self, key: Key, response: &Bytes, reliable: bool, now: Instant) {
        // Timer J is zero on a reliable transport.
        if self.open.remove(&key).is_some() && !reliable {
            self.completed.insert(key, response.clone(), now);
        }
    }

    pub(crate) fn on_accepted(&mut self, invite: Key, now: Instant) {
        if let Some(Open { latest_path, .. }) = self.open.remove(&invite) {
            self.accepted.insert(invite, Answered { failure: None, latest_path }, now);
        }
    }

    pub(crate) fn on_failed(&mut self, invite: Key, response: &Bytes, now: Instant) {
        if let Some(Open { latest_path, .. }) = self.open.remove(&invite) {
            self.failed.insert(invite, Answered { failure: Some(response.clone()), latest_path }, now);
        }
    }

    pub(crate) fn unacknowledged(&mut self, invite: Key, now: Instant) -> Option<Bytes> {
        self.failed.get(invite, now)?.failure.clone()
    }

    pub(crate) fn sweep(&mut self, now: Instant) {
        self.open.shrink_to(capacity_for(self.open.len()));
        self.completed.sweep(now);
        self.failed.sweep(now);
        self.confirmed.sweep(now);
        self.accepted.sweep(now);
    }

    pub(crate) fn open(&self) -> usize {
        self.open.len()
    }

    fn is_settled(&mut self, invite: Key, now: Instant) -> bool {
        self.accepted.get(invite, now).is_some() || self.confirmed.get(invite, now).is_some()
    }
}
