//! The S-CSCF as a user agent client: building and sending the requests that it starts itself.

use std::sync::Arc;
use std::time::Duration;

use ims_cscf::{Hop, Hops, header};
use ims_runtime::trace;
use ims_sip::proxy::Branch;
use ims_sip::{HeaderName, Method, Request, Resolver, SendOptions, Status, TransactionError, Uri};

use crate::Config;
use crate::route::{Routes, top_route};

/// How long the delivery of a notice waits for a final response.
pub const RESPONSE_TIMEOUT: Duration = Duration::from_secs(8);
const MAX_TARGETS: usize = 3;
/// The pause before each retry. Together they last as long as retransmissions over UDP would.
const PAUSE_SECONDS: [u64; 4] = [2, 4, 8, 16];

/// The headers that place a request in its dialog or registration.
pub struct DialogHeaders<'a> {
    pub from: &'a str,
    pub to: &'a str,
    pub call_id: &'a str,
    pub cseq: u32,
}

impl DialogHeaders<'_> {
    pub fn request(&self, method: Method, target: Uri<'_>) -> Request {
        let cseq = format!("{} {method}", self.cseq);
        Request::new(method, target)
            .with_header(HeaderName::MAX_FORWARDS, 70)
            .with_header(HeaderName::FROM, self.from)
            .with_header(HeaderName::TO, self.to)
            .with_header(HeaderName::CALL_ID, self.call_id)
            .with_header(HeaderName::CSEQ, cseq)
    }
}

pub struct Uac {
    pub config: Arc<Config>,
    pub hops: Hops,
    pub routes: Routes,
    pub resolver: Resolver,
}

impl Uac {
    /// Retries after a 503 or a broken connection, which most often means that a P-CSCF is restarting.
    pub async fn send_until_served(&self, request: Request) -> Option<Status> {
        for pause in PAUSE_SECONDS.map(Duration::from_secs) {
            let status = self.send(request.clone()).await?;
            if status != Status::SERVICE_UNAVAILABLE {
                return Some(status);
            }
            tokio::time::timeout(pause, self.config.cscf.context.shutdown.stopping()).await.err()?;
        }
        self.send(request).await
    }

    /// Sends to the first Route or else the Request-URI, as RFC 3263 finds it. Silence counts as 408 and a
    /// failed transport as 503 (RFC 3261 §8.1.3.1). `None` means that we were too busy or stopping, which is not to
    /// be held against the peer.
    pub async fn send(&self, mut request: Request) -> Option<Status> {
        let next_hop = top_route(&request).unwrap_or(request.uri());
        if next_hop.host().and_then(|host| host.strip_prefix("icscf.")) == Some(self.config.cscf.domain.as_str()) {
            return self.send_to_icscf(request).await;
        }
        let options = SendOptions::for_uri(&next_hop);
        let targets = match self.hops.pcscfs_for(&request).await {
            Some(replicas) => Ok(replicas),
            None => self.resolver.resolve(&next_hop).await,
        };
        let targets = targets
            .inspect_err(|error| tracing::warn!(peer = %next_hop, cause = %error, "cannot resolve the next hop"))
            .unwrap_or_default();
        // Our trace context is for our own CSCFs.
        let is_ours = targets.iter().all(|target| self.config.cscf.trusts(target.addr.ip()));
        if let Some(traceparent) = trace::traceparent().filter(|_| is_ours && request.method() == Method::Notify) {
            request.headers_mut().set(header::TRACEPARENT, traceparent);
        }
        let mut status = Status::REQUEST_TIMEOUT;
        for target in targets.into_iter().take(MAX_TARGETS) {
            let sent = self.routes.endpoint.send_with(request.clone(), target, options);
            status = match sent.into_final_response().await {
                Ok(response) => response.status(),
                Err(TransactionError::Overloaded) => return None,
                Err(TransactionError::Transport) if self.config.cscf.context.shutdown.is_stopping() => return None,
                Err(TransactionError::Transport) => Status::SERVICE_UNAVAILABLE,
                Err(TransactionError::Timeout) => Status::REQUEST_TIMEOUT,
            };
            if ![Status::REQUEST_TIMEOUT, Status::SERVICE_UNAVAILABLE].contains(&status) {
                break;
            }
        }
        Some(status)
    }

    /// An I-CSCF that does THIG is in the Path under a name that only the directory resolves.
    async fn send_to_icscf(&self, request: Request) -> Option<Status> {
        let (mut branch, mut status) = (self.hops.branch(request, Hop::Icscf), None);
        while let Some(response) = branch.next_response().await {
            status = Some(response.map_or_else(|failure| failure, |response| response.status()));
        }
        status
    }
}
