//! The task that takes an INVITE to its final response, with the CANCEL and the ACK that belong to it.
//!
//! It outlives the caller's handle, so that a phone never goes on ringing for a caller who has gone.

use std::future::pending;
use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::mailbox::{self, ResponseResult, is_final};
use super::outgoing::OutgoingRequest;
use crate::{HeaderName, Method, Request};

/// The Accepted state (RFC 6026 §7.2). Further 2xx are queued here, so it needs no task.
pub(super) struct Accepted {
    pub(super) responses: mailbox::Receiver,
    pub(super) timer_m: Instant,
}

/// `cancelled` yields the Reason for a CANCEL, or an error if the handle was dropped. The returned receiver is filled
/// before a 2xx is queued in `responses`.
pub(super) fn spawn(
    mut outgoing: OutgoingRequest,
    invite: Request,
    responses: mailbox::Sender,
    cancelled: oneshot::Receiver<Option<String>>,
) -> oneshot::Receiver<Accepted> {
    let (accept, accepted) = oneshot::channel();
    let stack = Arc::clone(&outgoing.stack);
    stack.spawn(async move {
        let mut cancel = None;
        let outcome = run(&mut outgoing, &invite, &responses, cancelled, &mut cancel).await;
        match &outcome {
            Ok(response) if response.status().is_success() => {
                let timer_m = Instant::now() + outgoing.stack.limits.client_timeout(&outgoing.stack.timers);
                let _handle_dropped = accept.send(Accepted { responses: outgoing.take_responses(), timer_m });
            }
            Ok(failure) => outgoing.acknowledge(cancel_or_ack(&invite, Method::Ack, failure.to().as_str())),
            Err(_) => {}
        }
        drop(outgoing);
        responses.send(outcome);
        if cancel.is_some() {
            finish(&mut cancel).await;
        }
    });
    accepted
}

async fn run(
    outgoing: &mut OutgoingRequest,
    invite: &Request,
    responses: &mailbox::Sender,
    mut cancelled: oneshot::Receiver<Option<String>>,
    cancel: &mut Option<Box<OutgoingRequest>>,
) -> ResponseResult {
    let (mut proceeding, mut asked, mut due) = (false, false, None);
    loop {
        tokio::select! {
            biased;
            outcome = outgoing.next() => {
                if is_final(&outcome) {
                    return outcome;
                }
                proceeding = true;
                responses.send(outcome);
            }
            reason = &mut cancelled, if !asked => {
                if reason.is_err() {
                    // A retransmission could only start a call that the caller has abandoned.
                    outgoing.stop_retransmitting();
                }
                (asked, due) = (true, Some(reason.ok().flatten()));
            }
            () = finish(cancel) => *cancel = None,
        }
        if let Some(reason) = due.take_if(|_| proceeding) {
            let mut request = cancel_or_ack(invite, Method::Cancel, invite.to().as_str());
            if let Some(reason) = reason {
                request.headers_mut().append(HeaderName::REASON, reason);
            }
            *cancel = outgoing.cancel(request).ok().map(Box::new);
        }
    }
}

/// Runs the CANCEL transaction, if there is one. Its response is ignored: the INVITE's response decides the call.
async fn finish(cancel: &mut Option<Box<OutgoingRequest>>) {
    let Some(cancel) = cancel else { return pending().await };
    while !is_final(&Box::pin(cancel.next()).await) {}
}

/// A CANCEL (RFC 3261 §9.1) or the ACK of a failure (§17.1.1.3), still without its Via.
fn cancel_or_ack(invite: &Request, method: Method, to: &str) -> Request {
    let cseq = format!("{} {method}", invite.cseq().number);
    let mut request = Request::new(method, invite.uri()).with_header(HeaderName::MAX_FORWARDS, 70);
    invite.headers().all(HeaderName::ROUTE).for_each(|route| request.headers_mut().append(HeaderName::ROUTE, route));
    request
        .with_header(HeaderName::FROM, invite.from())
        .with_header(HeaderName::TO, to)
        .with_header(HeaderName::CALL_ID, invite.call_id())
        .with_header(HeaderName::CSEQ, cseq)
}
