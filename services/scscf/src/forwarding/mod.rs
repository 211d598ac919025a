//! A request outside a dialog while the S-CSCF serves it, and the record-routed copy that each next hop gets.

mod next_hop;

use std::sync::Arc;

use ims_cscf::{FarEnd, Hop, Hops, Relay};
use ims_cx::SessionCase;
use ims_sip::{HeaderName, Method, Request, ServerTransaction};

pub use self::next_hop::{NextHopResult, await_next_hop};
use crate::Config;
use crate::dialog::{CallRecords, DialogTracker};
use crate::location::ServedUser;
use crate::route::{Device, Neighbours, Routes};

pub struct Forwarder {
    pub config: Arc<Config>,
    pub routes: Routes,
    pub hops: Hops,
    pub calls: Arc<CallRecords>,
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
