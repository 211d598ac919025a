//! Making and ending a call (RFC 3261 §13.2, §15.1.1, RFC 3262 §4), and sending a message (RFC 3428).

use std::pin::pin;

use bytes::Bytes;
use ims_sip::{HeaderName, Method, Request, Response, TransactionError, Uri};
use tokio::time::{Instant, sleep_until};

use super::calls::{ALLOW, Answered, MAX_LEGS, RACK, RELIABLE, RSEQ, Stage, identity};
use super::{Call, Handset};
use crate::dialog::Dialog;
use crate::sdp::{self, Session};
use crate::{Failure, PhoneError};

impl Handset {
    /// Calls, and returns once the answer is acknowledged. When `give_up` is ready, or 64 × T1 are over, it cancels.
    pub async fn call(&mut self, to: Uri<'_>, give_up: impl Future<Output = ()>) -> Result<Call, Failure> {
        let (mut session, mut give_up) = (self.new_session(), pin!(give_up));
        let mut invite = self.request(Method::Invite, to);
        invite.headers_mut().append(HeaderName::ALLOW, ALLOW);
        invite.headers_mut().append(HeaderName::SUPPORTED, RELIABLE);
        invite.set_body(sdp::CONTENT_TYPE, session.offer().into());
        let mut may_authorize = true;
        loop {
            // The early dialogs of the last call were kept for forks that answer late, whose CSeq counts on.
            self.calls.legs.retain(|leg| !matches!(leg.stage, Stage::Early(_)));
            let refusal = match self.invite(&invite, &session, &mut give_up).await? {
                Ok(call) => return Ok(call),
                Err(refusal) => refusal,
            };
            let again = self.phone.authorize(&invite, &refusal).filter(|_| may_authorize);
            (invite, may_authorize) = (again.ok_or_else(|| PhoneError::refused(&refusal))?, false);
        }
    }

    /// Offers the session again (RFC 3261 §14.1), and returns once the answer is acknowledged. Any status but a 2xx is
    /// the error, and the call goes on all the same.
    pub async fn reinvite(&mut self, call: &Call) -> Result<(), Failure> {
        // No INVITE may begin while one in the other direction awaits its ACK.
        let at = loop {
            let at = self.calls.position(call).ok_or(Failure::NoSuchCall)?;
            if self.calls.legs[at].owed.is_none() {
                break at;
            }
            self.serve(None).await;
        };
        let mut leg = self.calls.legs.remove(at);
        let mut invite = self.request_in(&mut leg.dialog, Method::Invite, None);
        invite.headers_mut().append(HeaderName::CONTACT, format_args!("<{}>", self.phone.contact()));
        invite.set_body(sdp::CONTENT_TYPE, leg.session.offer().into());
        self.calls.legs.insert(at, leg);

        let (mut transaction, set) = self.start(self.outgoing(invite.clone()))?;
        // After a provisional response the transaction has no timer of its own.
        let deadline = Instant::now() + self.timers.transaction();
        let answer = loop {
            tokio::select! {
                biased;
                answer = transaction.final_response() => break answer,
                () = sleep_until(deadline) => break Err(TransactionError::Timeout),
                () = self.serve(None) => {}
            }
        };
        let answer = answer.map_err(|cause| Failure::NoAnswer { pcscf: self.link.pcscf, cause })?;
        self.phone.heard(set);
        if !answer.status().is_success() {
            return Err(PhoneError::refused(&answer).into());
        }
        let at = self.calls.position(call).ok_or(Failure::NoSuchCall)?;
        let mut leg = self.calls.legs.remove(at);
        leg.dialog.retarget(answer.contacts());
        let ack = self.request_in(&mut leg.dialog, Method::Ack, Some(invite.cseq().number));
        self.calls.legs.insert(at, leg);
        self.send_aside(ack.clone());
        self.calls.watch(transaction, Some(Answered { invite, acks: vec![ack] }));
        Ok(())
    }

    /// Ends a call with BYE. Any status but a 2xx is the error, and the call is over all the same.
    pub async fn hang_up(&mut self, call: &Call) -> Result<(), Failure> {
        // RFC 3261 §15: a callee waits for the ACK first, or for its time to run out.
        let at = loop {
            let at = self.calls.position(call).ok_or(Failure::NoSuchCall)?;
            if self.calls.legs[at].stage == Stage::Confirmed {
                break at;
            }
            self.serve(None).await;
        };
        let mut leg = self.calls.legs.remove(at);
        let bye = self.request_in(&mut leg.dialog, Method::Bye, None);
        self.succeed(bye).await.map(drop)
    }

    /// Sends a MESSAGE. Any status but a 2xx is the error.
    pub async fn message(&mut self, to: Uri<'_>, content_type: &str, body: Bytes) -> Result<Response, Failure> {
        let mut request = self.request(Method::Message, to);
        request.set_body(content_type, body);
        self.succeed(request).await
    }

    /// One INVITE transaction, which ends in a call or a refusal.
    async fn invite(
        &mut self,
        invite: &Request,
        session: &Session,
        mut give_up: impl Future<Output = ()> + Unpin,
    ) -> Result<Result<Call, Response>, Failure> {
        let (mut transaction, set) = self.start(self.outgoing(invite.clone()))?;
        let (pcscf, patience) = (self.link.pcscf, self.timers.transaction());
        let (mut deadline, mut heard, mut cancelled) = (Instant::now() + patience, false, false);
        let last = loop {
            let enough = async {
                tokio::select! {
                    biased;
                    () = &mut give_up, if !cancelled => {}
                    () = sleep_until(deadline) => {}
                }
            };
            let next = tokio::select! {
                biased;
                next = transaction.next_response() => next.unwrap_or(Err(TransactionError::Transport)),
                () = enough => {
                    if cancelled || (!heard && Instant::now() < deadline) {
                        return Err(Failure::Unanswered);
                    }
                    if !heard {
                        return Err(Failure::NoAnswer { pcscf, cause: TransactionError::Timeout });
                    }
                    transaction.cancel(None);
                    (cancelled, deadline) = (true, Instant::now() + patience);
                    continue;
                }
                () = self.serve(None) => continue,
            };
            let response = next.map_err(|cause| Failure::NoAnswer { pcscf, cause })?;
            heard = true;
            self.phone.heard(set);
            if response.status().is_final() {
                break response;
            }
            self.on_progress(invite, session, &response);
        };
        if !last.status().is_success() {
            self.calls.legs.retain(|leg| !matches!(leg.stage, Stage::Early(_)));
            return if cancelled { Err(Failure::Unanswered) } else { Ok(Err(last)) };
        }
        let mut answered = Answered { invite: invite.clone(), acks: Vec::new() };
        let (mut dialog, early) = self.confirm(&mut answered, &last);
        self.calls.watch(transaction, Some(answered));
        if cancelled {
            // §9.1: the answer has crossed the CANCEL.
            let bye = self.request_in(&mut dialog, Method::Bye, None);
            return self.send(bye).await.and(Err(Failure::Unanswered));
        }
        let session = early.unwrap_or_else(|| session.clone());
        let at = self.calls.add(identity(last.headers(), last.to()), dialog, session, Stage::Confirmed);
        Ok(Ok(self.calls.legs[at].call.clone()))
    }

    /// Keeps an early dialog for each fork, and acknowledges each reliable response once and in order.
    fn on_progress(&mut self, invite: &Request, session: &Session, response: &Response) {
        if response.status().code() == 100 || response.to().tag().is_none() {
            return;
        }
        let at = match self.calls.legs.iter().position(|leg| leg.dialog.is_made_by(response)) {
            Some(at) => at,
            None if self.calls.legs.len() >= MAX_LEGS => return,
            None => {
                let (peer, dialog) = (identity(response.headers(), response.to()), Dialog::of_caller(invite, response));
                self.calls.add(peer, dialog, session.clone(), Stage::Early(None))
            }
        };
        let headers = response.headers();
        let rseq = headers.get(RSEQ).and_then(|value| value.parse::<u32>().ok());
        let Some(rseq) = rseq.filter(|_| headers.has_token(HeaderName::REQUIRE, RELIABLE)) else { return };
        let Stage::Early(last) = self.calls.legs[at].stage else { return };
        if last.is_some_and(|last| last.checked_add(1) != Some(rseq)) {
            return;
        }
        let mut leg = self.calls.legs.remove(at);
        leg.stage = Stage::Early(Some(rseq));
        leg.dialog.retarget(response.contacts());
        let prack = self.request_in(&mut leg.dialog, Method::Prack, None);
        self.calls.legs.push(leg);
        self.send_aside(prack.with_header(RACK, format_args!("{rseq} {} INVITE", invite.cseq().number)));
    }

    /// Acknowledges the first 2xx of a dialog (§13.2.2.4). Returns the dialog, and its session if it was early.
    fn confirm(&mut self, answered: &mut Answered, ok: &Response) -> (Dialog, Option<Session>) {
        let (invite, legs) = (&answered.invite, &mut self.calls.legs);
        let early = legs.iter().position(|leg| leg.dialog.is_made_by(ok)).map(|at| legs.remove(at));
        let (mut dialog, session) =
            early.map_or_else(|| (Dialog::of_caller(invite, ok), None), |leg| (leg.dialog, Some(leg.session)));
        dialog.follow(ok);
        let mut ack = self.request_in(&mut dialog, Method::Ack, Some(invite.cseq().number));
        for name in [HeaderName::AUTHORIZATION, HeaderName::PROXY_AUTHORIZATION] {
            invite.headers().all(name).for_each(|value| ack.headers_mut().append(name, value));
        }
        self.send_aside(ack.clone());
        answered.acks.push(ack);
        (dialog, session)
    }

    /// A repeated 2xx gets its ACK again. That of another fork gets an ACK and a BYE.
    pub(super) fn on_later_answer(&mut self, answered: &mut Answered, ok: &Response) {
        if let Some(ack) = answered.acks.iter().find(|ack| ack.to().tag() == ok.to().tag()) {
            self.send_aside(ack.clone());
        } else if answered.acks.len() < MAX_LEGS {
            let (mut dialog, _) = self.confirm(answered, ok);
            let bye = self.request_in(&mut dialog, Method::Bye, None);
            self.send_aside(bye);
        }
    }
}
