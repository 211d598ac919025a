//! A request that a CSCF proxies statefully: its branches, and the role's edits to the responses on their way back.

#[cfg(test)]
mod tests;

use async_trait::async_trait;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use ims_sip::proxy::{self, Branch, Fork, Progress};
use ims_sip::{AcceptedInvite, Method, Request, Response, ServerTransaction, Status};

use crate::Cscf;

#[async_trait]
pub trait Editor: Send + 'static {
    /// Sees each response that goes upstream once, also a failure that we generated for a branch. Our Via is still on
    /// top. `request` is as it was received, except that it has no body by the time of a further 2xx.
    async fn edit(&mut self, request: &Request, branch: usize, response: &mut Response);
}

struct Plain<F>(F);

#[async_trait]
impl<F: FnMut(&Request, &mut Response) + Send + 'static> Editor for Plain<F> {
    async fn edit(&mut self, request: &Request, _: usize, response: &mut Response) {
        self.0(request, response);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RelayEvent {
    /// Includes 100, which is not forwarded.
    Provisional(usize, Status),
    /// A 2xx has gone upstream.
    Answered,
    Failed(usize, Status),
    /// No branch waits for a final response.
    Exhausted,
}

type Editors = Vec<Box<dyn Editor>>;

/// Dropping it cancels its branches.
pub struct Relay {
    fork: Fork,
    editors: Editors,
    /// A response that is being edited. The future is kept here so that a step that is dropped halfway can be resumed.
    editing: Option<(RelayEvent, BoxFuture<'static, (Editors, Response)>)>,
}

impl Relay {
    pub fn new(cscf: &Cscf) -> Self {
        Self { fork: Fork::new(cscf.settings.ring_time), editors: Vec::new(), editing: None }
    }

    #[must_use]
    pub fn editing(self, edit: impl FnMut(&Request, &mut Response) + Send + 'static) -> Self {
        self.with_editor(Plain(edit))
    }

    /// Editors run in the order in which they were given. Give them all before the first step.
    #[must_use]
    pub fn with_editor(mut self, editor: impl Editor) -> Self {
        self.editors.push(Box::new(editor));
        self
    }

    #[must_use]
    pub fn with(mut self, branch: impl Branch) -> Self {
        self.add(branch);
        self
    }

    /// Returns the branch's number, counting from 0.
    pub fn add(&mut self, branch: impl Branch) -> usize {
        self.fork.add(branch)
    }

    /// Cancels a branch, or forgets how it failed, so that it has no part in the answer.
    pub fn abandon(&mut self, branch: usize) {
        self.fork.abandon(branch);
    }

    /// Whether a step has seen a CANCEL, a 2xx or a 6xx, so that no new branch should start.
    pub fn is_closed(&self) -> bool {
        self.fork.is_closed()
    }

    /// Passes a response from 101 to 299 upstream, or a CANCEL downstream. Failures are kept for the best one.
    /// Cancel-safe.
    pub async fn step(&mut self, transaction: &ServerTransaction) -> RelayEvent {
        let request = transaction.request();
        loop {
            if let Some((step, editing)) = &mut self.editing {
                let (step, (editors, response)) = (*step, editing.await);
                (self.editors, self.editing) = (editors, None);
                let response = proxy::relay(request, response);
                // A provisional response without the request's Vias is dropped. It must not end the request as a 502.
                if step == RelayEvent::Answered || !response.status().is_final() {
                    transaction.respond(response);
                } else {
                    let (peer, cause) = (transaction.flow().remote, "it lacks the Via headers of the request");
                    tracing::warn!(%peer, cause, "dropped a provisional response on its way to a peer");
                }
                return step;
            }
            let progress = tokio::select! {
                biased;
                () = transaction.cancelled(), if !self.fork.is_cancelled() => {
                    self.fork.cancel(transaction.cancel_reason());
                    continue;
                }
                progress = self.fork.next(request.method()) => progress,
            };
            let (step, branch, mut response) = match progress {
                Progress::Provisional(branch, response) => {
                    let step = RelayEvent::Provisional(branch, response.status());
                    // RFC 4320 §4.1 leaves other requests no provisional response but 100.
                    let goes_upstream = response.status() != Status::TRYING && request.method() == Method::Invite;
                    if !goes_upstream || transaction.final_status().is_some() {
                        return step;
                    }
                    (step, branch, response)
                }
                Progress::Success(branch, response) => (RelayEvent::Answered, branch, response),
                Progress::Failed(branch, status) => return RelayEvent::Failed(branch, status),
                Progress::Exhausted => return RelayEvent::Exhausted,
            };
            let (mut editors, request) = (std::mem::take(&mut self.editors), request.clone());
            let editing = async move {
                edit(&mut editors, &request, branch, &mut response).await;
                (editors, response)
            };
            self.editing = Some((step, editing.boxed()));
        }
    }

    /// Steps until a 2xx has gone upstream, or else returns the failure to answer with.
    pub(crate) async fn conclude(&mut self, transaction: &ServerTransaction) -> Option<Response> {
        let request = transaction.request();
        while transaction.final_status().is_none() || self.editing.is_some() {
            if self.step(transaction).await != RelayEvent::Exhausted {
                continue;
            }
            if request.method() == Method::Ack {
                break;
            }
            return Some(match self.fork.best(request) {
                Some((branch, mut response)) => {
                    edit(&mut self.editors, request, branch, &mut response).await;
                    proxy::relay(request, response)
                }
                None if transaction.is_cancelled() => request.response(Status::REQUEST_TERMINATED),
                // RFC 3261 §16.5: the target set is empty.
                None => request.refusal(Status::TEMPORARILY_UNAVAILABLE, "There is no target left to try"),
            });
        }
        None
    }

    /// After the answer: relays each further 2xx to an INVITE, and lets the other branches of any request finish.
    pub(crate) fn linger(self, transaction: &ServerTransaction) {
        let (Self { mut fork, mut editors, .. }, method) = (self, transaction.request().method().clone());
        if fork.is_over() || !transaction.final_status().is_some_and(Status::is_success) {
            return;
        }
        let invite = transaction.accepted();
        editors.shrink_to_fit();
        tokio::spawn(async move {
            while let Some((branch, response)) = fork.next_success(&method).await {
                if let Some(invite) = &invite {
                    Box::pin(relay_further_2xx(invite, &mut editors, branch, response)).await;
                }
            }
        });
    }
}

async fn relay_further_2xx(invite: &AcceptedInvite, editors: &mut Editors, branch: usize, mut response: Response) {
    if let Some(request) = invite.request() {
        edit(editors, &request, branch, &mut response).await;
        invite.respond(&proxy::relay(&request, response));
    }
}

async fn edit(editors: &mut Editors, request: &Request, branch: usize, response: &mut Response) {
    for editor in editors {
        editor.edit(request, branch, response).await;
    }
}
