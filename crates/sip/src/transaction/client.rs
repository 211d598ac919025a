//! Non-INVITE client transactions (RFC 3261 §17.1.2) and how responses match them (§17.1.3).

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::MAGIC_COOKIE;
use super::completed::Completed;
use crate::view::host::same_host;
use crate::{HostPort, Limits, Method, Response, Timers};

/// A branch of ours: the cookie and 64 random bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Branch(pub(crate) u64);

impl Branch {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let digits = text.strip_prefix(MAGIC_COOKIE).filter(|digits| digits.len() == 16)?;
        u64::from_str_radix(digits, 16).ok().map(Self)
    }
}

impl fmt::Display for Branch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{MAGIC_COOKIE}{:016x}", self.0)
    }
}

pub(crate) enum Match<W> {
    Provisional(Method),
    /// The transaction is complete, and this is who waits for it.
    Final(Method, W),
    Retransmission,
    Stray,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Expiry {
    Retransmit,
    TimedOut,
}

/// The Trying and Proceeding states.
struct Open<W> {
    method: Method,
    sent_by: Arc<HostPort>,
    /// Who alone may answer, where the sender of a response is proven.
    only_from: Option<IpAddr>,
    waiter: W,
    proceeding: bool,
    /// When Timer E fires and what it was set to. A reliable transport has none.
    timer_e: Option<(Instant, Duration)>,
    timer_f: Instant,
}

/// `W` is whatever the caller needs to hand a final response over.
pub(crate) struct ClientTransactions<W> {
    open: HashMap<Branch, Open<W>>,
    completed: Completed<Branch>,
    timers: Timers,
    max_open: usize,
}

impl<W> ClientTransactions<W> {
    pub(crate) fn new(timers: &Timers, limits: &Limits) -> Self {
        let completed = Completed::new(timers.t4, limits);
        Self { open: HashMap::new(), completed, timers: *timers, max_open: limits.open_transactions }
    }

    /// Starts Timer F. Returns false if too many are open.
    pub(crate) fn begin(
        &mut self,
        branch: Branch,
        method: Method,
        sent_by: Arc<HostPort>,
        only_from: Option<IpAddr>,
        waiter: W,
        now: Instant,
    ) -> bool {
        let admitted = self.open.len() < self.max_open;
        if admitted {
            let timer_f = now + self.timers.transaction();
            self.open
                .insert(branch, Open { method, sent_by, only_from, waiter, proceeding: false, timer_e: None, timer_f });
        }
        admitted
    }

    /// Starts Timer E.
    pub(crate) fn on_sent_unreliably(&mut self, branch: Branch, now: Instant) {
        if let Some(open) = self.open.get_mut(&branch) {
            open.timer_e = Some((now + self.timers.t1, self.timers.t1));
        }
    }

    /// When [`on_timer`](Self::on_timer) is next due, if the transaction is open.
    pub(crate) fn deadline(&self, branch: Branch) -> Option<Instant> {
        self.open.get(&branch).map(|open| open.timer_e.map_or(open.timer_f, |(timer_e, _)| timer_e.min(open.timer_f)))
    }

    pub(crate) fn on_timer(&mut self, branch: Branch, now: Instant) -> Option<Expiry> {
        let open = self.open.get_mut(&branch)?;
        if now >= open.timer_f {
            self.open.remove(&branch);
            return Some(Expiry::TimedOut);
        }
        let (_, last) = open.timer_e.filter(|&(timer_e, _)| now >= timer_e)?;
        let interval = if open.proceeding { self.timers.t2 } else { self.timers.t2.min(last * 2) };
        open.timer_e = Some((now + interval, interval));
        Some(Expiry::Retransmit)
    }

    pub(crate) fn on_response(&mut self, response: &Response, from: IpAddr, now: Instant) -> Match<W> {
        let (via, status) = (response.top_via(), response.status());
        let Some(branch) = via.branch().and_then(Branch::parse) else { return Match::Stray };
        // RFC 3261 §18.1.2: the top Via must be the one that we wrote.
        let answers = |open: &Open<W>| {
            same_host(via.host(), open.sent_by.host())
                && via.port() == open.sent_by.port()
                && open.only_from.is_none_or(|peer| peer == from)
                && open.method.as_str() == response.cseq().method
        };
        match self.open.entry(branch) {
            Entry::Occupied(entry) if !answers(entry.get()) => Match::Stray,
            Entry::Occupied(mut entry) if !status.is_final() => {
                entry.get_mut().proceeding = true;
                Match::Provisional(entry.get().method.clone())
            }
            Entry::Occupied(entry) => {
                let open = entry.remove();
                // Timer K is zero on a reliable transport.
                if open.timer_e.is_some() {
                    self.completed.insert(branch, Bytes::new(), now);
                }
                Match::Final(open.method, open.waiter)
            }
            Entry::Vacant(_) if self.completed.get(branch, now).is_some() => Match::Retransmission,
            Entry::Vacant(_) => Match::Stray,
        }
    }

    pub(crate) fn abandon(&mut self, branch: Branch) {
        self.open.remove(&branch);
    }

    pub(crate) fn abandon_all(&mut self) {
        self.open.clear();
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        self.completed.expire(now);
    }

    pub(crate) fn open(&self) -> usize {
        self.open.len()
    }
}
