//! Requests other than REGISTER (TS 24.229 §5.4.3).
//!
//! A request passes the S-CSCF once for the caller and once for the callee, and again after each application server.
//! Our entry in its Route says which pass it is and holds all that the last one knew, so any replica can make the next.

mod attempt;
mod hosted;
mod onward;
mod originating;
mod proxy_authentication;
mod recall;
pub mod route;
mod served;
mod servers;
mod service;
mod terminating;

use std::sync::Arc;

use ims_cscf::{Answer, FarEnd, Hop, Relay, header};
use ims_cx::SessionCase;
use ims_sip::{HeaderName, Method, Request, ServerTransaction, proxy};

pub use self::onward::keep_inside;
pub use self::proxy_authentication::drop_credentials;
use self::route::{Device, Entry, Neighbours};
pub use self::served::Served;
use crate::dialog::Keeper;
use crate::refusal::Refusal;
use crate::{Scscf, reg_event};

/// One pass of a request outside a dialog.
struct Pass<'a> {
    scscf: &'a Arc<Scscf>,
    transaction: &'a ServerTransaction,
    /// What goes on: without our Route, and with one hop fewer left.
    request: Request,
    served: Served,
    case: SessionCase,
    /// The phone that has just sent it.
    caller: Option<Device>,
    /// Whether the hop before us in the dialog is one of our CSCFs, which know a pool by its name.
    follows_cscf: bool,
}

impl Scscf {
    pub(crate) async fn route(self: &Arc<Self>, transaction: &ServerTransaction) -> Result<Answer, Refusal> {
        let received = transaction.request();
        if let Err(refusal) = proxy::check(received, &["pref"]) {
            return Ok(refusal.into());
        }
        if proxy::has_looped(&self.endpoint, received) {
            return Err(Refusal::Loop);
        }
        let mut request = proxy::forward(received);
        [header::TRACEPARENT, header::TRACESTATE].into_iter().for_each(|name| request.headers_mut().remove(name));
        let entry = self.own_entry(received)?;
        if entry.is_some() {
            request.headers_mut().remove_first_element(HeaderName::ROUTE);
        }
        let is_in_dialog = received.to().tag().is_some();
        let is_returning = matches!(entry, Some(Entry::Returning(_)));
        let answer = match entry.unwrap_or(Entry::Terminating) {
            Entry::Dialog(token) if is_in_dialog => Box::pin(self.continue_dialog(transaction, request, token)).await,
            _ if reg_event::is_ours(received) => {
                Box::pin(self.subscribe(received)).await.map(Answer::from).map_err(Refusal::for_caller)
            }
            _ if is_in_dialog || received.method() == Method::Ack => Err(Refusal::NoSuchDialog),
            Entry::Dialog(_) => Err(Refusal::ForeignRoute),
            Entry::Originating(device) => Box::pin(self.originate(transaction, request, device)).await,
            Entry::Terminating if let Some(is_genuine) = ims_cscf::recall::is_genuine(&self.cscf, received) => {
                Box::pin(self.recall(received, is_genuine)).await.map(Answer::from).map_err(Refusal::for_caller)
            }
            Entry::Terminating => Box::pin(self.terminate(transaction, request)).await,
            Entry::Returning(position) => Box::pin(self.resume(transaction, request, position)).await,
        };
        match answer {
            // The user has been moved, and the phone's Service-Route or an I-CSCF's answer is from before that.
            Err(Refusal::Elsewhere) if !is_returning => {
                Ok(Relay::new(&self.cscf).with(self.hops.branch(proxy::forward(received), Hop::Icscf)).into())
            }
            answer => answer,
        }
    }
}

impl Pass<'_> {
    /// Offers the request to the servers whose priority comes `after` this one, and if none takes it, routes it.
    async fn run(mut self, after: Option<u32>) -> Result<Answer, Refusal> {
        self.request.headers_mut().remove(header::P_SERVED_USER);
        if let Some(answer) = self.visit_servers(after).await? {
            return Ok(answer);
        }
        if self.is_terminating() { self.fork().await } else { self.send_onward().await }
    }

    fn is_terminating(&self) -> bool {
        matches!(self.case, SessionCase::TerminatingRegistered | SessionCase::TerminatingUnregistered)
    }

    /// The copy for one next hop, with us on the route of its dialog. `device` is the phone beside us, if one is.
    fn copy(&self, device: Option<&Device>, is_for_cscf: bool) -> Request {
        self.record_routed(device, is_for_cscf, None)
    }

    /// The copy for a server or a trunk.
    fn copy_for_far_end(&self, next: Option<FarEnd>) -> Request {
        self.record_routed(self.caller.as_ref(), false, next)
    }

    fn record_routed(&self, device: Option<&Device>, is_for_cscf: bool, next: Option<FarEnd>) -> Request {
        let mut copy = self.request.clone();
        if ims_cscf::starts_dialog(&copy) {
            // The top Via is the I-CSCF's.
            let via = copy.vias().nth(1).filter(|_| !self.follows_cscf && self.is_terminating());
            let previous = via.and_then(|via| FarEnd::trunk_behind(&self.scscf.cscf, &via));
            let neighbours = Neighbours { device, previous, next, are_cscfs: self.follows_cscf && is_for_cscf };
            let entry = self.scscf.record_route(&copy, self.case, neighbours);
            copy.headers_mut().prepend(HeaderName::RECORD_ROUTE, entry);
        }
        copy
    }

    /// Sends to one next hop that is not a phone. A call that comes of it is kept as the caller's.
    fn relay(&self, request: Request, hop: Hop) -> Relay {
        let relay = Relay::new(&self.scscf.cscf).with(self.scscf.hops.branch(request, hop));
        match self.caller.as_ref().filter(|_| self.request.method() == Method::Invite) {
            Some(caller) => relay.with_editor(Keeper::of_caller(self.scscf, &self.served, caller)),
            None => relay,
        }
    }
}
