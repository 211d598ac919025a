//! The handle through which a request is answered.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::time::Instant;

use super::Stack;
use super::reply::{ReplyPath, ensure_to_tag};
use crate::transaction::server::Key;
use crate::{Event, Flow, Request, Response, Status};

/// A request that awaits its answer. Dropped without a final response, it answers 500.
pub struct ServerTransaction {
    stack: Arc<Stack>,
    key: Key,
    request: Request,
    path: ReplyPath,
    answered: AtomicBool,
}

impl ServerTransaction {
    pub(super) fn new(stack: Arc<Stack>, key: Key, request: Request, path: ReplyPath) -> Self {
        Self { stack, key, request, path, answered: AtomicBool::new(false) }
    }

    /// The request, with its true source in the `received` and `rport` of the top Via.
    pub fn request(&self) -> &Request {
        &self.request
    }

    pub fn flow(&self) -> Flow {
        self.path.flow
    }

    /// Sends a response and never blocks. A final one gets a To tag if it has none, and any after it is ignored.
    pub fn respond(&self, mut response: Response) {
        let status = response.status();
        if self.answered.fetch_or(status.is_final(), Ordering::AcqRel) {
            return;
        }
        if status.is_final() {
            ensure_to_tag(&mut response, || self.stack.random());
        }
        let bytes = response.to_bytes();
        if status.is_final() {
            self.stack.servers.lock().on_final(self.key, &bytes, self.flow().transport.is_reliable(), Instant::now());
        } else {
            self.stack.servers.lock().on_provisional(self.key, &bytes);
        }
        if self.can_be_answered() {
            let method = self.request.method();
            self.path.send(&self.stack, &bytes, |flow| Event::Sent {
                method,
                status: Some(status),
                bytes: &bytes,
                flow,
            });
        }
    }

    pub(super) fn can_be_answered(&self) -> bool {
        !self.stack.is_stopped()
    }
}

impl Drop for ServerTransaction {
    fn drop(&mut self) {
        if !*self.answered.get_mut() {
            let status = Status::SERVER_INTERNAL_ERROR;
            if self.can_be_answered() {
                self.stack.observe(Event::Refused { status, flow: self.flow() });
            }
            self.respond(self.request.response(status));
        }
    }
}

impl fmt::Debug for ServerTransaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerTransaction").field("request", &self.request).field("flow", &self.flow()).finish()
    }
}
