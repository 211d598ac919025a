//! The task that takes an INVITE to its final response, with the CANCEL and the ACK that belong to it.
//!
//! It outlives the caller's handle, so that a phone never goes on ringing for a caller who has gone.

use std::future::pending;
use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::attempt::Attempt;
use super::mailbox::{self, Outcome, is_final};
use crate::{HeaderName, Method, Request};

/// Where further 2xx arrive, which takes no task (RFC 6026 §7.2).
pub(super) struct Accepted {
    pub(super) responses: mailbox::Receiver,
    pub(super) timer_m: Instant,
}

/// `cancelled` brings a reason, or an error if the handle was dropped. What is returned is ready before a 2xx is.
pub(super) fn spawn(
    mut attempt: Attempt,
    invite: Request,
    responses: mailbox::Sender,
    cancelled: oneshot::Receiver<Option<String>>,
) -> oneshot::Receiver<Accepted> {
    let (accept, accepted) = oneshot::channel();
    let stack = Arc::clone(attempt.stack());
    stack.spawn(async move {
        let mut cancel = None;
        let outcome = run(&mut attempt, &invite, &responses, cancelled, &mut cancel).await;
        match &outcome {
            Ok(response) if response.status().is_success() => {
                let timer_m = Instant::now() + attempt.stack().limits.client_timeout(&attempt.stack().timers);
                let _handle_dropped = accept.send(Accepted { responses: attempt.take_responses(), timer_m });
            }
            Ok(failure) => attempt.acknowledge(companion(&invite, Method::Ack, failure.to().as_str())),
            Err(_) => {}
        }
        drop(attempt);
        responses.send(outcome);
        if cancel.is_some() {
            finish(&mut cancel).await;
        }
    });
    accepted
}

async fn run(
    attempt: &mut Attempt,
    invite: &Request,
    responses: &mailbox::Sender,
    mut cancelled: oneshot::Receiver<Option<String>>,
    cancel: &mut Option<Box<Attempt>>,
) -> Outcome {
    let (mut proceeding, mut asked, mut due) = (false, false, None);
    loop {
        tokio::select! {
            biased;
            outcome = attempt.next() => {
                if is_final(&outcome) {
                    return outcome;
                }
                proceeding = true;
                responses.send(outcome);
            }
            reason = &mut cancelled, if !asked => {
                if reason.is_err() {
                    // Another copy could only start a call that nobody wants.
                    attempt.stop_retransmitting();
                }
                (asked, due) = (true, Some(reason.ok().flatten()));
            }
            () = finish(cancel) => *cancel = None,
        }
        if let Some(reason) = due.take_if(|_| proceeding) {
            let mut request = companion(invite, Method::Cancel, invite.to().as_str());
            if let Some(reason) = reason {
                request.headers_mut().append(HeaderName::REASON, reason);
            }
            *cancel = attempt.cancel(request).ok().map(Box::new);
        }
    }
}

/// Runs the CANCEL, if there is one. Only the INVITE's own response says what became of the call.
async fn finish(cancel: &mut Option<Box<Attempt>>) {
    let Some(cancel) = cancel else { return pending().await };
    while !is_final(&Box::pin(cancel.next()).await) {}
}

/// A CANCEL (RFC 3261 §9.1) or the ACK of a failure (§17.1.1.3), still without its Via.
fn companion(invite: &Request, method: Method, to: &str) -> Request {
    let cseq = format!("{} {method}", invite.cseq().number);
    let mut request = Request::new(method, invite.uri()).with_header(HeaderName::MAX_FORWARDS, 70);
    invite.headers().all(HeaderName::ROUTE).for_each(|route| request.headers_mut().append(HeaderName::ROUTE, route));
    request
        .with_header(HeaderName::FROM, invite.from())
        .with_header(HeaderName::TO, to)
        .with_header(HeaderName::CALL_ID, invite.call_id())
        .with_header(HeaderName::CSEQ, cseq)
}
