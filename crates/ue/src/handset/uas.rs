//! The UAS: answering calls, messages and requests within a call (RFC 3261 §8.2, §13.3, §14.2, §15.1.2, RFC 3262 §3).

use ims_sip::{HeaderName, Method, Request, Response, ServerTransaction, Status};

use super::agent::UserAgent;
use super::calls::{ALLOW, Calls, MAX_LEGS, RACK, RELIABLE, RSEQ, Stage, Unacknowledged, sender};
use super::event::{Ending, Event};
use crate::dialog::Dialog;
use crate::driver::now;
use crate::sdp::{self, Session};

/// A failure response.
type Refusal = Box<Response>;

pub(super) struct Uas<'a> {
    pub agent: &'a mut UserAgent,
    pub calls: &'a mut Calls,
}

impl Uas<'_> {
    pub fn on_request(&mut self, transaction: ServerTransaction) {
        let request = transaction.request();
        let leg = self.calls.legs.iter().position(|leg| leg.dialog.owns(request));
        if leg.is_none() && self.calls.available.is_none() {
            return self.agent.report(Event::Request(transaction));
        }
        if request.method() == Method::Ack {
            return leg.into_iter().for_each(|at| self.on_ack(at, request));
        }
        if let Err(refusal) = self.validate(request, leg) {
            return transaction.respond(*refusal);
        }
        let ok = request.response(Status::OK);
        match (request.method(), leg) {
            (Method::Invite, None) => self.on_invite(transaction),
            (Method::Invite | Method::Update, Some(at)) => self.on_change(at, transaction),
            (Method::Prack, Some(at)) => self.on_prack(at, &transaction),
            (Method::Bye, Some(at)) => {
                transaction.respond(ok);
                let reason = request.headers().get(HeaderName::REASON).map(String::from);
                self.end(at, Status::REQUEST_TERMINATED, Ending::Bye(reason));
            }
            (Method::Message, _) => {
                transaction.respond(ok);
                self.agent.report(Event::Message(request.clone()));
            }
            (Method::Options, _) => transaction.respond(ok.with_header(HeaderName::ALLOW, ALLOW)),
            _ => transaction.respond(request.response(Status::CALL_DOES_NOT_EXIST)),
        }
    }

    /// The checks of §8.2 and §12.2.2.
    fn validate(&mut self, request: &Request, leg: Option<usize>) -> Result<(), Refusal> {
        let (method, refuse) = (request.method(), |status| request.response(status));
        if !ALLOW.split(", ").any(|allowed| allowed == method.as_str()) {
            return Err(refuse(Status::METHOD_NOT_ALLOWED).with_header(HeaderName::ALLOW, ALLOW).into());
        }
        let required = request.headers().list(HeaderName::REQUIRE);
        let unknown: Vec<_> = required.filter(|tag| !tag.eq_ignore_ascii_case(RELIABLE)).collect();
        if !unknown.is_empty() {
            return Err(refuse(Status::BAD_EXTENSION).with_header(HeaderName::UNSUPPORTED, unknown.join(", ")).into());
        }
        let (legs, is_invite) = (&mut self.calls.legs, method == Method::Invite);
        let is_busy = self.calls.available == Some(false);
        let status = match leg {
            Some(at) if legs[at].dialog.admit(request) => return Ok(()),
            Some(_) => Status::SERVER_INTERNAL_ERROR,
            None if request.to().tag().is_some() => Status::CALL_DOES_NOT_EXIST,
            // §8.2.2.2: a merged request, which has reached us by two forks.
            None if is_invite && legs.iter().any(|leg| leg.dialog.is_with_sender_of(request)) => Status::LOOP_DETECTED,
            None if is_invite && legs.len() >= MAX_LEGS => Status::BUSY_HERE,
            None if matches!(method, Method::Invite | Method::Message) && is_busy => Status::BUSY_HERE,
            None => return Ok(()),
        };
        Err(refuse(status).into())
    }

    fn on_invite(&mut self, transaction: ServerTransaction) {
        let (invite, mut session) = (transaction.request(), self.agent.new_session());
        if transaction.is_cancelled() {
            return transaction.respond(invite.response(Status::REQUEST_TERMINATED));
        }
        let Some(dialog) = Dialog::of_callee(invite, &format!("{:016x}", self.agent.phone.random())) else {
            return transaction.respond(invite.response(Status::BAD_REQUEST).with_reason("No Contact"));
        };
        let description = match answer_offer(&mut session, invite) {
            Ok(answer) => answer.unwrap_or_else(|| session.offer()),
            Err(refusal) => return transaction.respond(*refusal),
        };
        let at = self.calls.add(sender(invite), dialog, session, Stage::Answering);
        let ringing = self.response_in(at, invite, Status::RINGING);
        // RFC 3262 §5: the session description goes in the first reliable response.
        let mut first = if invite.headers().has_token(HeaderName::REQUIRE, RELIABLE) {
            let rseq = self.agent.phone.random() % (1 << 30) + 1;
            ringing.with_header(HeaderName::REQUIRE, RELIABLE).with_header(RSEQ, rseq)
        } else {
            transaction.respond(ringing);
            self.response_in(at, invite, Status::OK)
        };
        first.set_body(sdp::CONTENT_TYPE, description.into());
        self.respond_reliably(at, transaction, first);
    }

    /// A re-INVITE, or an UPDATE (RFC 3311 §5.2).
    fn on_change(&mut self, at: usize, transaction: ServerTransaction) {
        let (request, leg) = (transaction.request(), &mut self.calls.legs[at]);
        let invites = request.method() == Method::Invite;
        if invites && (leg.unacked.is_some() || leg.stage != Stage::Confirmed) {
            return transaction.respond(request.response(Status::REQUEST_PENDING));
        }
        let description = match answer_offer(&mut leg.session, request) {
            Ok(answer) => answer.or_else(|| invites.then(|| leg.session.offer())),
            Err(refusal) => return transaction.respond(*refusal),
        };
        leg.dialog.retarget(request.contacts());
        let mut ok = self.response_in(at, request, Status::OK);
        description.into_iter().for_each(|description| ok.set_body(sdp::CONTENT_TYPE, description.into()));
        if invites { self.respond_reliably(at, transaction, ok) } else { transaction.respond(ok) }
    }

    fn on_prack(&mut self, at: usize, transaction: &ServerTransaction) {
        let (prack, leg) = (transaction.request(), &mut self.calls.legs[at]);
        let is_named = |unacked: &mut Unacknowledged| {
            let (rseq, cseq) = (unacked.response.headers().get(RSEQ), unacked.response.cseq().number.to_string());
            let rack = prack.headers().get(RACK).unwrap_or_default();
            rseq.is_some_and(|rseq| rack.split_whitespace().eq([rseq, &cseq, "INVITE"]))
        };
        let Some(Unacknowledged { transaction: invite, .. }) = leg.unacked.take_if(is_named) else {
            return transaction.respond(prack.response(Status::CALL_DOES_NOT_EXIST));
        };
        let mut ok = prack.response(Status::OK);
        // After an INVITE without an offer, the body of a PRACK is the answer to ours.
        if !invite.request().body().is_empty()
            && let Ok(Some(answer)) = answer_offer(&mut leg.session, prack)
        {
            ok.set_body(sdp::CONTENT_TYPE, answer.into());
        }
        transaction.respond(ok);
        let answer = self.response_in(at, invite.request(), Status::OK);
        self.respond_reliably(at, invite, answer);
    }

    fn on_ack(&mut self, at: usize, ack: &Request) {
        let leg = &mut self.calls.legs[at];
        let is_named = |unacked: &mut Unacknowledged| {
            unacked.response.status().is_success() && unacked.response.cseq().number == ack.cseq().number
        };
        if leg.unacked.take_if(is_named).is_some() && leg.stage == Stage::Answering {
            leg.stage = Stage::Confirmed;
            let call = leg.call.clone();
            self.agent.report(Event::Answered(call));
        }
    }

    pub fn on_cancel(&mut self, at: usize) {
        self.end(at, Status::REQUEST_TERMINATED, Ending::Cancelled);
    }

    /// Repeats the responses that are due, and ends the calls whose response was never acknowledged.
    pub fn repeat_responses(&mut self) {
        for at in (0..self.calls.legs.len()).rev() {
            let Some(unacked) = &mut self.calls.legs[at].unacked else { continue };
            if unacked.until <= now() {
                self.end(at, Status::SERVER_INTERNAL_ERROR, Ending::Unacknowledged);
            } else if unacked.again_at <= now() {
                unacked.transaction.respond(unacked.response.clone());
                unacked.interval *= 2;
                if unacked.response.status().is_final() {
                    unacked.interval = unacked.interval.min(self.agent.timers.t2);
                }
                unacked.again_at = now() + unacked.interval;
            }
        }
    }

    /// `status` is for the INVITE, if it still rings.
    fn end(&mut self, at: usize, status: Status, ending: Ending) {
        let mut leg = self.calls.legs.remove(at);
        match leg.unacked.take() {
            Some(Unacknowledged { transaction, response, .. }) if !response.status().is_final() => {
                let mut refusal = transaction.request().response(status);
                refusal.headers_mut().set(HeaderName::TO, &leg.dialog.local);
                transaction.respond(refusal);
            }
            _ if ending == Ending::Unacknowledged => {
                let bye = self.agent.request_in(&mut leg.dialog, Method::Bye, None);
                self.calls.send_in_background(self.agent, bye);
            }
            _ => {}
        }
        if !matches!(leg.stage, Stage::Early(_)) {
            self.agent.report(Event::Ended(leg.call, ending));
        }
    }

    fn respond_reliably(&mut self, at: usize, transaction: ServerTransaction, response: Response) {
        transaction.respond(response.clone());
        let (interval, until) = (self.agent.timers.t1, now() + self.agent.timers.transaction());
        self.calls.legs[at].unacked =
            Some(Unacknowledged { transaction, response, interval, again_at: now() + interval, until });
    }

    /// A response that makes the dialog or refreshes its target (§12.1.1).
    fn response_in(&self, at: usize, request: &Request, status: Status) -> Response {
        let mut response = request.response(status);
        let headers = response.headers_mut();
        headers.set(HeaderName::TO, &self.calls.legs[at].dialog.local);
        for route in request.headers().all(HeaderName::RECORD_ROUTE) {
            headers.append(HeaderName::RECORD_ROUTE, route);
        }
        headers.append(HeaderName::CONTACT, format_args!("<{}>", self.agent.phone.contact()));
        headers.append(HeaderName::ALLOW, ALLOW);
        response
    }
}

/// `None` if the request has no offer.
fn answer_offer(session: &mut Session, request: &Request) -> Result<Option<String>, Refusal> {
    if request.body().is_empty() {
        return Ok(None);
    }
    let kind = request.headers().get(HeaderName::CONTENT_TYPE).and_then(|value| value.split(';').next());
    if !kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case(sdp::CONTENT_TYPE)) {
        let refusal = request.response(Status::UNSUPPORTED_MEDIA_TYPE);
        return Err(refusal.with_header(HeaderName::ACCEPT, sdp::CONTENT_TYPE).into());
    }
    session.answer(request.body()).map(Some).ok_or_else(|| request.response(Status::NOT_ACCEPTABLE_HERE).into())
}
