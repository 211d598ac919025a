//! What becomes of bytes that arrive: a new transaction, a match with an old one, a refusal, or a count.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use tokio::time::Instant;

use super::reply::{ReplyPath, ensure_to_tag, stamp_via};
use super::{ServerTransaction, Stack};
use crate::message::{parse, salvage};
use crate::transaction::client::Match;
use crate::transaction::server::Arrival;
use crate::transport::{Receiver, stun};
use crate::{
    Direction, DropReason, Event, Flow, HeaderName, Message, Method, ParseError, Request, Response, Status, Unframed,
    Via,
};

/// Short, because a proxy that is told to wait sends us nothing at all meanwhile (RFC 3261 §21.5.4).
const RETRY_AFTER_SECONDS: u32 = 1;

impl Receiver for Stack {
    fn receive(self: Arc<Self>, bytes: &[u8], flow: Flow) {
        // Phones keep NAT bindings open with datagrams of line breaks or zeros.
        if bytes.iter().all(|byte| matches!(byte, b'\r' | b'\n' | b' ' | 0)) {
            return;
        }
        if !flow.transport.is_reliable() && stun::is_stun(bytes) {
            let answer = stun::answer(bytes, flow.remote).ok_or(DropReason::Malformed);
            let sent = answer.and_then(|answer| self.send_datagram(&answer.into(), flow));
            return sent.unwrap_or_else(|reason| self.dropped(reason, flow));
        }
        match parse(bytes, self.limits.message_bytes, self.limits.headers) {
            Ok(Message::Request(request)) => self.on_request(request, bytes, flow),
            Ok(Message::Response(response)) => self.on_response(response, bytes, flow),
            Err(error) => self.on_malformed(error, bytes, flow),
        }
    }

    fn unframed(self: Arc<Self>, unframed: &Unframed, flow: Flow) {
        self.on_malformed(unframed.error, &unframed.head, flow);
    }

    fn dropped(&self, reason: DropReason, flow: Flow) {
        self.observe(Event::Dropped { reason, flow });
    }
}

impl Stack {
    fn on_request(self: &Arc<Self>, mut request: Request, bytes: &[u8], flow: Flow) {
        let received = Event::Received { method: request.method(), status: None, bytes, flow };
        if request.method() == Method::Ack {
            return self.observe(received);
        }
        let via = request.top_via();
        let (key, path) = (self.matcher.key(&request, &via, flow), ReplyPath::new(&via, flow));
        let arrival = self.servers.lock().on_request(key, Instant::now());
        if let Arrival::Retransmission(last_response) = arrival {
            self.observe(Event::Retransmission { direction: Direction::Received, flow });
            if let Some(response) = last_response {
                path.send(self, &response, |flow| Event::Retransmission { direction: Direction::Sent, flow });
            }
            return;
        }
        self.observe(received);
        stamp_via(&mut request, flow.remote);
        if arrival == Arrival::Overloaded {
            let response = request.response(Status::SERVICE_UNAVAILABLE);
            return self.refuse(&request, response.with_header(HeaderName::RETRY_AFTER, RETRY_AFTER_SECONDS), path);
        }
        self.hand_up(ServerTransaction::new(Arc::clone(self), key, request, path));
    }

    fn on_response(&self, response: Response, bytes: &[u8], flow: Flow) {
        let (status, matched) =
            (response.status(), self.clients.lock().on_response(&response, flow.remote.ip(), Instant::now()));
        let report = |method: &Method| self.observe(Event::Received { method, status: Some(status), bytes, flow });
        match matched {
            Match::Provisional(method) => report(&method),
            Match::Final(method, waiter) => {
                report(&method);
                // The transaction may have been dropped since it matched.
                let _ = waiter.send(response);
            }
            Match::Retransmission => self.observe(Event::Retransmission { direction: Direction::Received, flow }),
            Match::Stray => self.dropped(DropReason::StrayResponse, flow),
        }
    }

    fn on_malformed(self: &Arc<Self>, error: ParseError, bytes: &[u8], flow: Flow) {
        tracing::debug!(remote = %flow.remote, %error, "malformed message");
        let addressed = salvage(bytes, self.limits.headers).and_then(|request| {
            let top = request.headers().list(HeaderName::VIA).next()?;
            // The sent-by is enough to address an answer, even if the parameters after it are the fault.
            let via = Via::parse(top).ok().or_else(|| Via::parse(top.split(';').next()?).ok())?;
            let path = ReplyPath::new(&via, flow);
            Some((request, path))
        });
        let Some((mut request, path)) = addressed else { return self.dropped(DropReason::Malformed, flow) };
        stamp_via(&mut request, flow.remote);
        self.refuse(&request, request.response(error.status()).with_reason(error), path);
    }

    /// Answers without a transaction, so that neither garbage nor overload costs memory (RFC 3261 §8.2.7).
    fn refuse(self: &Arc<Self>, request: &Request, mut response: Response, path: ReplyPath) {
        // With nothing remembered, only a tag derived from the request stays the same for its retransmissions.
        let identity = (request.headers().get(HeaderName::VIA), request.call_id());
        ensure_to_tag(&mut response, || BuildHasherDefault::<DefaultHasher>::new().hash_one(identity));
        let (method, status, bytes) = (request.method(), response.status(), response.to_bytes());
        self.observe(Event::Refused { status, flow: path.flow });
        path.send(self, &bytes, |flow| Event::Sent { method, status: Some(status), bytes: &bytes, flow });
    }
}
