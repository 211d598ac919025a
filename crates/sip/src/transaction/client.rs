//! Client transactions (RFC 3261 §17.1, RFC 6026 §7.2) and how responses match them (§17.1.3).

use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::branch::BranchId;
use super::completed::{Completed, capacity_for};
use crate::view::host::same_host;
use crate::{Flow, HostPort, Limits, Method, Response, Timers, Via};

/// Timer D absorbs the peer's retransmissions, so a shorter T1 of our own must not shorten it.
const MIN_TIMER_D: Duration = Duration::from_secs(32);

/// A CANCEL has the branch of its INVITE.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    random: u64,
    is_cancel: bool,
}

impl Key {
    pub(crate) fn new(branch: BranchId, method: &str) -> Self {
        Self { random: branch.random, is_cancel: method == Method::Cancel.as_str() }
    }
}

pub(crate) enum Match<W> {
    /// The response is for this waiter.
    Deliver(Method, W),
    /// A failure response was retransmitted, so its ACK is retransmitted too.
    Acknowledge(Bytes, Flow),
    Retransmission,
    Stray,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Expiry {
    Retransmit,
    TimedOut,
}

/// What a response must match, and who waits for it.
pub(crate) struct Expectation<W> {
    pub(crate) method: Method,
    pub(crate) sent_by: Arc<HostPort>,
    /// The only address that may answer. It is set if the transport authenticates the sender.
    pub(crate) only_from: Option<IpAddr>,
    pub(crate) waiter: W,
    /// Roughly how many bytes the waiter holds while an INVITE is in the Accepted state.
    pub(crate) bytes: usize,
}

impl<W> Expectation<W> {
    /// RFC 3261 §18.1.2: the top Via must be the one that we wrote.
    fn is_met_by(&self, via: &Via<'_>, method: &str, from: IpAddr) -> bool {
        same_host(via.host(), self.sent_by.host())
            && via.port() == self.sent_by.port()
            && self.only_from.is_none_or(|peer| peer == from)
            && self.method.as_str() == method
    }
}

/// The Calling, Trying and Proceeding states.
struct Open<W> {
    expected: Expectation<W>,
    proceeding: bool,
    unreliable: bool,
    /// When Timer A or E fires and what it was set to. A reliable transport has none.
    retransmission: Option<(Instant, Duration)>,
    /// Timer B or F. An INVITE that is proceeding has none until it is cancelled.
    timeout: Option<Instant>,
}

/// `W` is whatever the caller needs to hand a response over. It is dropped when no more can come.
pub(crate) struct ClientTransactions<W> {
    open: FxHashMap<Key, Open<W>>,
    /// Timer K.
    completed: Completed<Key, ()>,
    /// Timer D, with the ACK.
    acknowledged: Completed<Key, (Bytes, Flow)>,
    /// Timer M.
    accepted: Completed<Key, Expectation<W>>,
    timers: Timers,
    /// Timer B or F.
    timeout: Duration,
    max_open: usize,
}

impl<W: Clone> ClientTransactions<W> {
    pub(crate) fn new(timers: &Timers, limits: &Limits) -> Self {
        Self {
            open: FxHashMap::default(),
            completed: Completed::new(timers.t4, limits, |()| 0),
            acknowledged: Completed::new(MIN_TIMER_D.max(timers.transaction()), limits, |(ack, _)| ack.len()),
            accepted: Completed::new(limits.client_timeout(timers), limits, |expected| expected.bytes),
            timers: *timers,
            timeout: limits.client_timeout(timers),
            max_open: limits.open_transactions,
        }
    }

    /// Starts Timer B or F. Returns false if too many are open. A CANCEL is always admitted, since it ends a
    /// transaction.
    pub(crate) fn begin(&mut self, key: Key, expected: Expectation<W>, now: Instant) -> bool {
        let admitted = key.is_cancel || self.open.len() < self.max_open;
        if admitted {
            let timeout = Some(now + self.timeout);
            let open = Open { expected, proceeding: false, unreliable: false, retransmission: None, timeout };
            self.open.insert(key, open);
        }
        admitted
    }

    /// Starts Timer A or E.
    pub(crate) fn on_sent_unreliably(&mut self, key: Key, now: Instant) {
        if let Some(open) = self.open.get_mut(&key) {
            (open.unreliable, open.retransmission) = (true, Some((now + self.timers.t1, self.timers.t1)));
        }
    }

    pub(crate) fn stop_retransmitting(&mut self, key: Key) {
        if let Some(open) = self.open.get_mut(&key) {
            open.retransmission = None;
        }
    }

    /// RFC 3261 §9.1: a cancelled INVITE waits 64*T1 for its final response.
    pub(crate) fn on_cancelled(&mut self, key: Key, now: Instant) {
        if let Some(open) = self.open.get_mut(&key) {
            open.timeout = Some(now + self.timeout);
        }
    }

    /// Starts Timer D.
    pub(crate) fn on_acknowledged(&mut self, key: Key, ack: Bytes, flow: Flow, now: Instant) {
        self.acknowledged.insert(key, (ack, flow), now);
    }

    /// When [`on_timer`](Self::on_timer) is next due.
    pub(crate) fn deadline(&self, key: Key) -> Option<Instant> {
        let open = self.open.get(&key)?;
        open.retransmission.map(|(due, _)| due).into_iter().chain(open.timeout).min()
    }

    pub(crate) fn on_timer(&mut self, key: Key, now: Instant) -> Option<Expiry> {
        let open = self.open.get_mut(&key)?;
        if open.timeout.is_some_and(|timeout| now >= timeout) {
            self.open.remove(&key);
            return Some(Expiry::TimedOut);
        }
        let (_, last) = open.retransmission.filter(|&(due, _)| now >= due)?;
        let interval = match open.expected.method {
            Method::Invite => last * 2,
            _ if open.proceeding => self.timers.t2,
            _ => self.timers.t2.min(last * 2),
        };
        open.retransmission = Some((now + interval, interval));
        Some(Expiry::Retransmit)
    }

    pub(crate) fn on_response(&mut self, response: &Response, from: IpAddr, now: Instant) -> Match<W> {
        let (via, status, method) = (response.top_via(), response.status(), response.cseq().method);
        let Some(branch) = via.branch().and_then(BranchId::parse) else { return Match::Stray };
        let key = Key::new(branch, method);
        let deliver = |expected: &Expectation<W>| Match::Deliver(expected.method.clone(), expected.waiter.clone());
        match self.open.entry(key) {
            Entry::Occupied(entry) if !entry.get().expected.is_met_by(&via, method, from) => Match::Stray,
            Entry::Occupied(entry) if !status.is_final() => {
                let open = entry.into_mut();
                if !std::mem::replace(&mut open.proceeding, true) && open.expected.method == Method::Invite {
                    (open.retransmission, open.timeout) = (None, None);
                }
                deliver(&open.expected)
            }
            Entry::Occupied(entry) => {
                let Open { expected, unreliable, .. } = entry.remove();
                let delivery = deliver(&expected);
                if expected.method == Method::Invite && status.is_success() {
                    self.accepted.insert(key, expected, now);
                } else if unreliable {
                    // For an INVITE, this absorbs retransmitted failures until its ACK has been sent.
                    self.completed.insert(key, (), now);
                }
                delivery
            }
            Entry::Vacant(_) => {
                if let Some(expected) = self.accepted.get(key, now) {
                    return match expected.is_met_by(&via, method, from) {
                        true if status.is_success() => deliver(expected),
                        true => Match::Retransmission,
                        false => Match::Stray,
                    };
                }
                match self.acknowledged.get(key, now) {
                    Some((ack, flow)) if status.code() >= 300 => Match::Acknowledge(ack.clone(), *flow),
                    Some(_) => Match::Retransmission,
                    None if self.completed.get(key, now).is_some() => Match::Retransmission,
                    None => Match::Stray,
                }
            }
        }
    }

    pub(crate) fn abandon(&mut self, key: Key) {
        self.open.remove(&key);
    }

    pub(crate) fn abandon_all(&mut self) {
        self.open.clear();
        self.accepted.clear();
    }

    pub(crate) fn sweep(&mut self, now: Instant) {
        self.open.shrink_to(capacity_for(self.open.len()));
        self.completed.sweep(now);
        self.acknowledged.sweep(now);
        self.accepted.sweep(now);
    }

    pub(crate) fn open(&self) -> usize {
        self.open.len()
    }
}
