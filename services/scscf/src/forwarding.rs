//! A request outside a dialog while the S-CSCF serves it, and the record-routed copy that each next hop gets.

use std::sync::Arc;
use std::time::Duration;

use ims_cscf::{FarEnd, Hop, Hops, Relay, RelayEvent};
use ims_cx::SessionCase;
use ims_sip::{HeaderName, Method, Request, ServerTransaction, Status};
use tokio::time::{Instant, timeout, timeout_at};

use crate::Config;
use crate::dialog::{CallRecords, DialogTracker};
use crate::location::{LocationService, ServedUser};
use crate::route::{Device, Neighbours, Routes};

/// How long to wait for progress after a 100, which may come from a transaction layer alone.
const AFTER_TRYING: Duration = Duration::from_secs(15);

pub struct Forwarder {
    pub config: Arc<Config>,
    pub routes: Routes,
    pub hops: Hops,
    pub calls: Arc<CallRecords>,
    pub location: Arc<LocationService>,
}

/// An initial request whose served user is not known yet.
pub struct Inbound<'a> {
    pub forwarder: &'a Forwarder,
    pub transaction: &'a ServerTransaction,
    /// The request to forward: without our Route, and with Max-Forwards decremented.
    pub request: Request,
}

/// An initial or standalone request, in one session case of one served user.
pub struct InitialRequest<'a> {
    pub forwarder: &'a Forwarder,
    pub transaction: &'a ServerTransaction,
    pub request: Request,
    pub served: ServedUser,
    pub case: SessionCase,
    /// The priority of the last iFC that has been applied.
    pub last_priority: Option<u32>,
    /// The phone that has just sent it.
    pub caller: Option<Device>,
    /// Whether the hop before us in the dialog is one of our CSCFs, which know a pool by its name.
    pub follows_cscf: bool,
}

impl<'a> InitialRequest<'a> {
    pub fn new(inbound: Inbound<'a>, served: ServedUser, case: SessionCase) -> Self {
        let Inbound { forwarder, transaction, request } = inbound;
        Self { forwarder, transaction, request, served, case, last_priority: None, caller: None, follows_cscf: false }
    }

    pub fn is_terminating(&self) -> bool {
        matches!(self.case, SessionCase::TerminatingRegistered | SessionCase::TerminatingUnregistered)
    }

    /// The record-routed copy for one next hop. `device` is the served user's phone, if that is a neighbouring hop.
    pub fn copy(&self, device: Option<&Device>, is_for_cscf: bool) -> Request {
        self.record_routed(device, is_for_cscf, None)
    }

    /// The copy for a server or a trunk.
    pub fn copy_for_far_end(&self, next: Option<FarEnd>) -> Request {
        self.record_routed(self.caller.as_ref(), false, next)
    }

    fn record_routed(&self, device: Option<&Device>, is_for_cscf: bool, next: Option<FarEnd>) -> Request {
        let mut copy = self.request.clone();
        if ims_cscf::starts_dialog(&copy) {
            // The top Via is the I-CSCF's.
            let via = copy.vias().nth(1).filter(|_| !self.follows_cscf && self.is_terminating());
            let previous = via.and_then(|via| FarEnd::trunk_behind(&self.forwarder.config.cscf, &via));
            let neighbours = Neighbours { device, previous, next, are_cscfs: self.follows_cscf && is_for_cscf };
            let entry = self.forwarder.routes.record_route(&copy, self.case, neighbours);
            copy.headers_mut().prepend(HeaderName::RECORD_ROUTE, entry);
        }
        copy
    }

    /// Sends to one next hop that is not a phone. A call that comes of it is stored among the caller's calls.
    pub fn relay(&self, request: Request, hop: Hop) -> Relay {
        let relay = Relay::new(&self.forwarder.config.cscf).with(self.forwarder.hops.branch(request, hop));
        match self.caller.as_ref().filter(|_| self.request.method() == Method::Invite) {
            Some(caller) => relay.with_editor(DialogTracker::of_caller(&self.forwarder.calls, &self.served, caller)),
            None => relay,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NextHopResult {
    /// It has made progress, or given an answer of its own, or the caller has given up.
    Accepted,
    /// With 408 or 5xx.
    Failed,
    /// No response came in time. The transaction is still running.
    Silent,
}

impl NextHopResult {
    /// For the log.
    pub fn cause(self) -> &'static str {
        match self {
            Self::Accepted => "it took the request",
            Self::Failed => "it answered 408 or 5xx, or could not be reached",
            Self::Silent => "it gave no answer within --server-timeout",
        }
    }
}

/// Waits to see whether an application server or a trunk accepts a request, while there is another to try.
/// A 100 shows that the next hop is alive, and so ends the wait of `first_timeout`. It can still fail after that.
pub async fn await_next_hop(
    relay: &mut Relay,
    transaction: &ServerTransaction,
    first_timeout: Duration,
) -> NextHopResult {
    let mut step = timeout(first_timeout, relay.step(transaction)).await.ok();
    let deadline = Instant::now() + AFTER_TRYING.max(first_timeout);
    while matches!(step, Some(RelayEvent::Provisional(_, Status::TRYING))) {
        step = timeout_at(deadline, relay.step(transaction)).await.ok();
    }
    match step {
        _ if relay.is_closed() => NextHopResult::Accepted,
        None => NextHopResult::Silent,
        Some(RelayEvent::Failed(_, status)) if status == Status::REQUEST_TIMEOUT || status.code() / 100 == 5 => {
            NextHopResult::Failed
        }
        Some(_) => NextHopResult::Accepted,
    }
}
