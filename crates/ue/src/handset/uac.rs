//! The UAC: making and ending a call (RFC 3261 §13.2, §15.1.1, RFC 3262 §4), and sending a MESSAGE (RFC 3428).

use std::pin::pin;

use bytes::Bytes;
use ims_sip::{HeaderName, Method, Request, Response, TransactionError, Uri};
use tokio::time::{Instant, sleep_until};

use super::calls::{ALLOW, Answered, Leg, RELIABLE, Stage, identity};
use super::{Call, Handset};
use crate::sdp::{self, Session};
use crate::{Failure, PhoneError};

impl Handset {
    /// Calls, and returns once the answer is acknowledged. When `give_up` is ready, or 64 × T1 are over, it cancels.
    pub async fn call(&mut self, to: Uri<'_>, give_up: impl Future<Output = ()>) -> Result<Call, Failure> {
        let (mut session, mut give_up) = (self.agent.new_session(), pin!(give_up));
        let mut invite = self.request(Method::Invite, to);
        invite.headers_mut().append(HeaderName::ALLOW, ALLOW);
        invite.headers_mut().append(HeaderName::SUPPORTED, RELIABLE);
        invite.set_body(sdp::CONTENT_TYPE, session.offer().into());
        let mut may_authorize = true;
        loop {
            // Drop the early dialogs of the last call. They were kept so that a fork that answers late continues their
            // CSeq.
            self.calls.legs.retain(|leg| !matches!(leg.stage, Stage::Early(_)));
            let refusal = match self.invite(&invite, &session, &mut give_up).await? {
                Ok(call) => return Ok(call),
                Err(refusal) => refusal,
            };
            let again = self.agent.phone.authorize(&invite, &refusal).filter(|_| may_authorize);
            (invite, may_authorize) = (again.ok_or_else(|| PhoneError::refused(&refusal))?, false);
        }
    }

    /// Offers the session again (RFC 3261 §14.1), and returns once the answer is acknowledged. Any status but a 2xx is
    /// the error, and the call goes on all the same.
    pub async fn reinvite(&mut self, call: &Call) -> Result<(), Failure> {
        // No INVITE may begin while one in the other direction awaits its ACK.
        let at = self.wait_for(call, |leg| leg.unacked.is_none()).await?;
        let leg = &mut self.calls.legs[at];
        let mut invite = self.agent.request_in(&mut leg.dialog, Method::Invite, None);
        invite.headers_mut().append(HeaderName::CONTACT, format_args!("<{}>", self.agent.phone.contact()));
        invite.set_body(sdp::CONTENT_TYPE, leg.session.offer().into());

        let (mut transaction, set) = self.agent.start(self.agent.outgoing(invite.clone()))?;
        // After a provisional response the transaction has no timer of its own.
        let deadline = Instant::now() + self.agent.timers.transaction();
        let answer = loop {
            tokio::select! {
                biased;
                answer = transaction.final_response() => break answer,
                () = sleep_until(deadline) => break Err(TransactionError::Timeout),
                () = self.serve(None) => {}
            }
        };
        let answer = answer.map_err(|cause| Failure::NoAnswer { pcscf: self.agent.link.pcscf, cause })?;
        self.agent.phone.on_received(set);
        if !answer.status().is_success() {
            return Err(PhoneError::refused(&answer).into());
        }
        let at = self.calls.position(call).ok_or(Failure::NoSuchCall)?;
        let leg = &mut self.calls.legs[at];
        leg.dialog.retarget(answer.contacts());
        let ack = self.agent.request_in(&mut leg.dialog, Method::Ack, Some(invite.cseq().number));
        self.calls.send_in_background(&mut self.agent, ack.clone());
        self.calls.keep_running(transaction, Some(Answered { invite, acks: vec![ack] }));
        Ok(())
    }

    /// Ends a call with BYE. Any status but a 2xx is the error, and the call is over all the same.
    pub async fn hang_up(&mut self, call: &Call) -> Result<(), Failure> {
        // RFC 3261 §15: a callee waits for the ACK first, or for its time to run out.
        let at = self.wait_for(call, |leg| leg.stage == Stage::Confirmed).await?;
        let mut leg = self.calls.legs.remove(at);
        let bye = self.agent.request_in(&mut leg.dialog, Method::Bye, None);
        self.succeed(bye).await.map(drop)
    }

    /// Sends a MESSAGE. Any status but a 2xx is the error.
    pub async fn message(&mut self, to: Uri<'_>, content_type: &str, body: Bytes) -> Result<Response, Failure> {
        let mut request = self.request(Method::Message, to);
        request.set_body(content_type, body);
        self.succeed(request).await
    }

    /// Serves until the call is ready, and returns its index.
    async fn wait_for(&mut self, call: &Call, is_ready: fn(&Leg) -> bool) -> Result<usize, Failure> {
        loop {
            let at = self.calls.position(call).ok_or(Failure::NoSuchCall)?;
            if is_ready(&self.calls.legs[at]) {
                return Ok(at);
            }
            self.serve(None).await;
        }
    }

    /// One INVITE transaction, which ends in a call or a refusal.
    async fn invite(
        &mut self,
        invite: &Request,
        session: &Session,
        mut give_up: impl Future<Output = ()> + Unpin,
    ) -> Result<Result<Call, Response>, Failure> {
        let (mut transaction, set) = self.agent.start(self.agent.outgoing(invite.clone()))?;
        let (pcscf, time_limit) = (self.agent.link.pcscf, self.agent.timers.transaction());
        let (mut deadline, mut has_response, mut cancelled) = (Instant::now() + time_limit, false, false);
        let last = loop {
            let timed_out = async {
                tokio::select! {
                    biased;
                    () = &mut give_up, if !cancelled => {}
                    () = sleep_until(deadline) => {}
                }
            };
            let next = tokio::select! {
                biased;
                next = transaction.next_response() => next.unwrap_or(Err(TransactionError::Transport)),
                () = timed_out => {
                    if cancelled || (!has_response && Instant::now() < deadline) {
                        return Err(Failure::Unanswered);
                    }
                    if !has_response {
                        return Err(Failure::NoAnswer { pcscf, cause: TransactionError::Timeout });
                    }
                    transaction.cancel(None);
                    (cancelled, deadline) = (true, Instant::now() + time_limit);
                    continue;
                }
                () = self.serve(None) => continue,
            };
            let response = next.map_err(|cause| Failure::NoAnswer { pcscf, cause })?;
            has_response = true;
            self.agent.phone.on_received(set);
            if response.status().is_final() {
                break response;
            }
            self.calls.on_progress(&mut self.agent, invite, session, &response);
        };
        if !last.status().is_success() {
            self.calls.legs.retain(|leg| !matches!(leg.stage, Stage::Early(_)));
            return if cancelled { Err(Failure::Unanswered) } else { Ok(Err(last)) };
        }
        let mut answered = Answered { invite: invite.clone(), acks: Vec::new() };
        let (mut dialog, early) = self.calls.confirm(&mut self.agent, &mut answered, &last);
        self.calls.keep_running(transaction, Some(answered));
        if cancelled {
            // §9.1: the answer has crossed the CANCEL.
            let bye = self.agent.request_in(&mut dialog, Method::Bye, None);
            return self.send(bye).await.and(Err(Failure::Unanswered));
        }
        let session = early.unwrap_or_else(|| session.clone());
        let at = self.calls.add(identity(last.headers(), last.to()), dialog, session, Stage::Confirmed);
        Ok(Ok(self.calls.legs[at].call.clone()))
    }
}
