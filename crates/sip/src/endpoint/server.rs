//! The handle of a server transaction (RFC 3261 §17.2), through which a request is answered.

use std::fmt;
use std::future::pending;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::AdmissionPermit;
use super::reply::{ReplyPath, ensure_to_tag};
use super::stack::{Cancellation, Stack};
use crate::message::parse::parse;
use crate::transaction::server::Key;
use crate::{Direction, Event, Flow, Method, Request, Response, Status};

/// A request that awaits its answer. Dropped without a final response, it answers 500, or 487 if it was cancelled.
///
/// The ACK of a 2xx is delivered in this type too. No response is ever sent to it.
pub struct ServerTransaction {
    stack: Arc<Stack>,
    /// An ACK has none.
    key: Option<Key>,
    request: Request,
    path: ReplyPath,
    cancellation: Option<Cancellation>,
    /// The first final status, and the To tag for responses that come without one.
    answer: OnceLock<(Status, u64)>,
    pub(super) permit: Option<AdmissionPermit>,
}

impl ServerTransaction {
    pub(super) fn new(
        stack: Arc<Stack>,
        key: Option<Key>,
        request: Request,
        path: ReplyPath,
        cancellation: Option<Cancellation>,
    ) -> Self {
        Self { stack, key, request, path, cancellation, answer: OnceLock::new(), permit: None }
    }

    /// The request, with its true source in the `received` and `rport` of the top Via.
    pub fn request(&self) -> &Request {
        &self.request
    }

    /// For edits that later handlers must see. Do not change the method, or the headers that a response copies.
    pub fn request_mut(&mut self) -> &mut Request {
        &mut self.request
    }

    /// The permit from the endpoint's [`AdmissionCheck`](super::AdmissionCheck).
    pub fn take_permit(&mut self) -> Option<AdmissionPermit> {
        self.permit.take()
    }

    pub fn flow(&self) -> Flow {
        self.path.flow
    }

    /// Completes when a CANCEL for this INVITE arrives before the final response. The endpoint has answered the
    /// CANCEL, and the 487 is the caller's to send. Cancel-safe.
    pub async fn cancelled(&self) {
        let Some(cancellation) = &self.cancellation else { return pending().await };
        cancellation.wait().await;
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancellation.as_ref().is_some_and(|cancellation| cancellation.initialized())
    }

    /// The Reason of the CANCEL (RFC 3326).
    pub fn cancel_reason(&self) -> Option<&str> {
        self.cancellation.as_ref()?.get()?.as_deref()
    }

    /// The status of the first final response, once there has been one.
    pub fn final_status(&self) -> Option<Status> {
        self.answer.get().map(|&(status, _)| status)
    }

    /// Sends a response and never blocks. A final one gets a To tag if it has none, and any after it is ignored.
    ///
    /// The exception is a 2xx to an INVITE, which more may follow. Retransmitting it is up to the caller.
    pub fn respond(&self, mut response: Response) {
        let Some(key) = self.key else { return };
        let (status, is_invite) = (response.status(), self.request.method() == Method::Invite);
        let mut is_first = false;
        if status.is_final() {
            let &(first, tag) = self.answer.get_or_init(|| {
                is_first = true;
                (status, self.stack.random())
            });
            if !(is_first || is_invite && first.is_success() && status.is_success()) {
                return;
            }
            ensure_to_tag(&mut response, || tag);
        } else if self.answer.get().is_some() {
            return;
        }
        let (bytes, reliable) = (response.to_bytes(), self.flow().transport.is_reliable());
        let latest = self.stack.servers.lock().latest_path(key, Instant::now());
        if !status.is_final() {
            self.stack.servers.lock().on_provisional(key, &bytes);
        } else if !is_invite {
            self.stack.servers.lock().on_final(key, &bytes, reliable, Instant::now());
        } else if status.is_success() {
            self.stack.servers.lock().on_accepted(key, Instant::now());
        } else {
            self.stack.servers.lock().on_failed(key, &bytes, Instant::now());
            if !reliable {
                self.stack.spawn(retransmit_failure(Arc::clone(&self.stack), key, self.path));
            }
        }
        send(&self.stack, self.path, latest, self.request.method(), status, &bytes);
    }

    /// A small handle for relaying further 2xx, if this is an INVITE that was answered with one.
    pub fn accepted(&self) -> Option<AcceptedInvite> {
        let key = self.key?;
        (self.request.method() == Method::Invite && self.final_status()?.is_success()).then(|| AcceptedInvite {
            stack: Arc::clone(&self.stack),
            key,
            path: self.path,
            head: self.request.head_to_bytes(),
        })
    }

    pub(super) fn can_be_answered(&self) -> bool {
        !self.stack.is_stopped()
    }
}

impl Drop for ServerTransaction {
    fn drop(&mut self) {
        if self.key.is_none() {
            self.stack.servers.lock().release_ack();
        } else if self.answer.get().is_none() {
            let response = match self.is_cancelled() {
                true => self.request.response(Status::REQUEST_TERMINATED),
                false => {
                    self.request.refusal(Status::SERVER_INTERNAL_ERROR, "The request was abandoned without an answer")
                }
            };
            if self.can_be_answered() {
                self.stack.observe(Event::Refused { status: response.status(), flow: self.flow() });
            }
            self.respond(response);
        }
    }
}

impl fmt::Debug for ServerTransaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerTransaction").field("request", &self.request).field("flow", &self.flow()).finish()
    }
}

/// An INVITE in the Accepted state (RFC 6026 §7.1), as a proxy keeps it for 64*T1.
pub struct AcceptedInvite {
    stack: Arc<Stack>,
    key: Key,
    path: ReplyPath,
    head: Bytes,
}

impl AcceptedInvite {
    /// The INVITE without its body, parsed anew.
    pub fn request(&self) -> Option<Request> {
        // Stamping the Via may have taken it past the endpoint's limits.
        let mut request = parse(&self.head, self.head.len(), self.stack.limits.headers + 1).ok()?.into_request()?;
        request.warn_agent = self.stack.warn_agent.get().cloned();
        Some(request)
    }

    /// Sends a 2xx, and ignores any other response.
    pub fn respond(&self, response: &Response) {
        if response.status().is_success() {
            let latest = self.stack.servers.lock().latest_path(self.key, Instant::now());
            send(&self.stack, self.path, latest, &Method::Invite, response.status(), &response.to_bytes());
        }
    }
}

fn send(stack: &Stack, path: ReplyPath, latest: Option<ReplyPath>, method: &Method, status: Status, bytes: &Bytes) {
    if !stack.is_stopped() {
        stack.send_response_also(path, latest, bytes, |flow| Event::Sent { method, status: Some(status), bytes, flow });
    }
}

/// Timer G, until the ACK or Timer H takes the failure out of the table.
async fn retransmit_failure(stack: Arc<Stack>, key: Key, path: ReplyPath) {
    let mut interval = stack.timers.t1;
    loop {
        sleep(interval).await;
        let Some(failure) = stack.servers.lock().unacknowledged(key, Instant::now()) else { return };
        let latest = stack.servers.lock().latest_path(key, Instant::now());
        stack.send_response_also(path, latest, &failure, |flow| Event::Retransmission {
            direction: Direction::Sent,
            flow,
        });
        interval = stack.timers.t2.min(interval * 2);
    }
}
