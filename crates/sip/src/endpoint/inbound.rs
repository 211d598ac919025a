//! Where received messages enter (RFC 3261 §18.1.2, §18.2.1). Each opens a transaction, matches one, is rejected or is
//! dropped.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;
use tokio::time::Instant;

use super::reply::{ReplyPath, ensure_to_tag, stamp_via};
use super::stack::{Cancellation, Stack};
use super::{AdmissionCheck, AdmissionPermit, ServerTransaction};
use crate::message::parse::{parse, salvage};
use crate::transaction::client::Match;
use crate::transaction::server::{Ack, Arrival, Cancelled, Matcher};
use crate::transport::{Receiver, stun};
use crate::{
    Channel, Direction, DropReason, Event, Flow, HeaderName, Message, Method, ParseError, Request, Response, SendError,
    Status, Stream, Transport, Unframed, Via,
};

/// Short, because a proxy that is told to wait sends us nothing at all meanwhile (RFC 3261 §21.5.4).
const RETRY_AFTER_SECONDS: u32 = 1;

pub(super) struct Inbound {
    pub(super) stack: Arc<Stack>,
    pub(super) admission: OnceLock<Weak<dyn AdmissionCheck>>,
    matcher: Matcher,
    /// Since when datagrams have come faster than they are read.
    behind_since: Mutex<Option<Instant>>,
    /// Each item is an open server transaction or an ACK, so their limits bound this queue. `None` once stopped.
    requests: Mutex<Option<UnboundedSender<ServerTransaction>>>,
}

impl Receiver for Inbound {
    fn receive(&self, bytes: &[u8], flow: Flow) {
        // Phones keep NAT bindings open with datagrams of line breaks or zeros.
        if bytes.iter().all(|byte| matches!(byte, b'\r' | b'\n' | b' ' | 0)) {
            return;
        }
        if !flow.transport.is_reliable() && stun::is_stun(bytes) {
            let Some(answer) = stun::answer(bytes, flow.remote) else {
                return self.dropped(DropReason::Malformed, flow);
            };
            return self
                .stack
                .send_datagram(&answer.into(), flow)
                .unwrap_or_else(|cause| self.send_failed(cause, flow));
        }
        match parse(bytes, self.stack.limits.message_bytes, self.stack.limits.headers) {
            Ok(Message::Request(request)) => self.on_request(request, bytes, flow),
            Ok(Message::Response(response)) => self.on_response(response, bytes, flow),
            Err(error) => self.on_malformed(error, bytes, flow),
        }
    }

    fn unframed(&self, unframed: &Unframed, flow: Flow) {
        self.on_malformed(unframed.error, &unframed.head, flow);
    }

    fn dropped(&self, reason: DropReason, flow: Flow) {
        self.stack.dropped(reason, flow);
    }

    fn send_failed(&self, cause: SendError, flow: Flow) {
        self.stack.send_failed(cause, flow);
    }

    fn set_behind(&self, is_behind: bool) {
        *self.behind_since.lock() = is_behind.then(Instant::now);
    }
}

impl Inbound {
    pub(super) fn new(stack: Arc<Stack>, requests: UnboundedSender<ServerTransaction>) -> Self {
        let (admission, matcher, behind_since) = Default::default();
        Self { stack, admission, matcher, behind_since, requests: Mutex::new(Some(requests)) }
    }

    /// Stops the whole endpoint.
    pub(super) fn stop(&self) {
        self.stack.stop();
        let requests = self.requests.lock().take();
        drop(requests);
    }

    fn deliver(&self, transaction: ServerTransaction) {
        let requests = self.requests.lock().clone();
        if let Some(requests) = requests {
            // If `Incoming` was dropped, the transaction is dropped too, which answers it with 500.
            let _ = requests.send(transaction);
        }
    }

    fn on_request(&self, mut request: Request, bytes: &[u8], flow: Flow) {
        request.warn_agent = self.stack.warn_agent.get().cloned();
        let cancellation = match request.method() {
            Method::Ack => return self.on_ack(request, bytes, flow),
            Method::Cancel => return self.on_cancel(request, bytes, flow),
            Method::Invite => Some(Cancellation::default()),
            _ => None,
        };
        let via = request.top_via();
        let (key, path) = (self.matcher.key(&request, request.method(), &via, flow), ReplyPath::new(&via, flow));
        let arrival = self.stack.servers.lock().on_request(key, cancellation.clone(), Instant::now());
        if let Arrival::Retransmission(last_response) = arrival {
            self.stack.servers.lock().set_latest_path(key, path, Instant::now());
            self.stack.observe(Event::Retransmission { direction: Direction::Received, flow });
            if let Some(response) = last_response {
                self.stack
                    .send_response(path, &response, |flow| Event::Retransmission { direction: Direction::Sent, flow });
            }
            return;
        }
        self.stack.observe(Event::Received { method: request.method(), status: None, bytes, flow });
        stamp_via(&mut request, flow.remote);
        if arrival == Arrival::Overloaded {
            let response = request.refusal(Status::SERVICE_UNAVAILABLE, "Too many requests are in progress");
            return self.refuse(&request, response.with_header(HeaderName::RETRY_AFTER, RETRY_AFTER_SECONDS), path);
        }
        let permit = match self.admit(&request, flow) {
            Ok(permit) => permit,
            Err(refusal) => {
                self.stack.servers.lock().forget(key);
                return self.refuse(&request, refusal, path);
            }
        };
        let mut transaction = ServerTransaction::new(Arc::clone(&self.stack), Some(key), request, path, cancellation);
        transaction.permit = permit;
        if transaction.request().method() == Method::Invite {
            transaction.respond(trying(transaction.request()));
        }
        self.deliver(transaction);
    }

    fn admit(&self, request: &Request, flow: Flow) -> Result<Option<AdmissionPermit>, Response> {
        let Some(check) = self.admission.get().and_then(Weak::upgrade) else { return Ok(None) };
        let backlog = self.behind_since.lock().map_or(Duration::ZERO, |since| since.elapsed());
        check.screen(request, flow, backlog)
    }

    fn on_ack(&self, mut request: Request, bytes: &[u8], flow: Flow) {
        let received = Event::Received { method: &Method::Ack, status: None, bytes, flow };
        let tag = request.to().tag().and_then(|tag| u64::from_str_radix(tag, 16).ok());
        if tag.is_some_and(|tag| tag == stateless_tag(&request)) {
            return self.stack.observe(received);
        }
        let via = request.top_via();
        let (invite, path) = (self.matcher.key(&request, &Method::Invite, &via, flow), ReplyPath::new(&via, flow));
        let ack = self.stack.servers.lock().on_ack(invite, flow.transport.is_reliable(), Instant::now());
        match ack {
            Ack::OfFailure => self.stack.observe(received),
            Ack::Retransmission => self.stack.observe(Event::Retransmission { direction: Direction::Received, flow }),
            Ack::Overloaded => self.stack.dropped(DropReason::QueueFull, flow),
            Ack::EndToEnd => {
                self.stack.observe(received);
                stamp_via(&mut request, flow.remote);
                self.deliver(ServerTransaction::new(Arc::clone(&self.stack), None, request, path, None));
            }
        }
    }

    /// RFC 3261 §9.2. A CANCEL is answered from the INVITE's state and needs no transaction, so no limit applies to it.
    fn on_cancel(&self, mut request: Request, bytes: &[u8], flow: Flow) {
        self.stack.observe(Event::Received { method: &Method::Cancel, status: None, bytes, flow });
        let via = request.top_via();
        let (invite, path) = (self.matcher.key(&request, &Method::Invite, &via, flow), ReplyPath::new(&via, flow));
        let found = self.stack.servers.lock().on_cancel(invite, Instant::now());
        self.stack.servers.lock().set_latest_path(invite, path, Instant::now());
        stamp_via(&mut request, flow.remote);
        let response = match found {
            Cancelled::Unknown => {
                request.refusal(Status::CALL_DOES_NOT_EXIST, "No INVITE from this sender matches the CANCEL")
            }
            Cancelled::Open(_) | Cancelled::Answered => request.response(Status::OK),
        };
        self.answer_statelessly(&request, response, path);
        if let Cancelled::Open(cancellation) = found {
            let reason = request.headers().all(HeaderName::REASON).collect::<Vec<_>>().join(", ");
            let _repeated = cancellation.set((!reason.is_empty()).then(|| reason.into()));
        }
    }

    fn on_response(&self, response: Response, bytes: &[u8], flow: Flow) {
        let matched = self.stack.clients.lock().on_response(&response, flow.remote.ip(), Instant::now());
        match matched {
            Match::Deliver(method, waiter) => {
                self.stack.observe(Event::Received { method: &method, status: Some(response.status()), bytes, flow });
                waiter.send(Ok(response));
            }
            Match::Acknowledge(ack, ack_flow) => {
                self.stack.observe(Event::Retransmission { direction: Direction::Received, flow });
                self.stack.observe(Event::Retransmission { direction: Direction::Sent, flow: ack_flow });
                self.stack.send_datagram(&ack, ack_flow).unwrap_or_else(|cause| self.send_failed(cause, ack_flow));
            }
            Match::Retransmission => self.stack.observe(Event::Retransmission { direction: Direction::Received, flow }),
            Match::Stray => {
                self.stack.dropped(DropReason::StrayResponse, flow);
                self.stack.report_dropped_response(flow, None);
            }
        }
    }

    fn on_malformed(&self, error: ParseError, bytes: &[u8], flow: Flow) {
        tracing::debug!(remote = %flow.remote, %error, "malformed message");
        if bytes.trim_ascii_start().get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"SIP/")) {
            self.stack.report_dropped_response(flow, Some(error));
        }
        let addressed = salvage(bytes, self.stack.limits.headers).and_then(|request| {
            let top = request.headers().list(HeaderName::VIA).next()?;
            // The sent-by is enough to address an answer, even if the parameters after it are the fault.
            let via = Via::parse(top).ok().or_else(|| Via::parse(top.split(';').next()?).ok())?;
            let path = ReplyPath::new(&via, flow);
            Some((request, path))
        });
        let Some((mut request, path)) = addressed else { return self.stack.dropped(DropReason::Malformed, flow) };
        stamp_via(&mut request, flow.remote);
        request.warn_agent = self.stack.warn_agent.get().cloned();
        self.refuse(&request, request.refusal(error.status(), error).with_reason(error), path);
    }

    fn refuse(&self, request: &Request, response: Response, path: ReplyPath) {
        self.stack.observe(Event::Refused { status: response.status(), flow: path.flow });
        self.answer_statelessly(request, response, path);
    }

    /// Answers without a transaction, so that neither garbage nor overload costs memory (RFC 3261 §8.2.7).
    fn answer_statelessly(&self, request: &Request, mut response: Response, path: ReplyPath) {
        ensure_to_tag(&mut response, || stateless_tag(request));
        let (method, status, bytes) = (request.method(), response.status(), response.to_bytes());
        self.stack.send_response(path, &bytes, |flow| Event::Sent {
            method,
            status: Some(status),
            bytes: &bytes,
            flow,
        });
    }
}

/// The To tag of a stateless response. Deriving it from the request keeps it the same for retransmissions, and lets us
/// recognise the ACK.
fn stateless_tag(request: &Request) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one((request.top_via().branch(), request.call_id()))
}

/// RFC 3261 §8.2.6.1.
fn trying(invite: &Request) -> Response {
    let mut trying = invite.response(Status::TRYING);
    if let Some(timestamp) = invite.headers().get(HeaderName::TIMESTAMP) {
        trying.headers_mut().append(HeaderName::TIMESTAMP, timestamp);
    }
    trying
}

/// How a [`Carrier`](crate::Carrier) delivers what it has received. It does not keep the endpoint running. Once that
/// has stopped, what is handed in is dropped.
///
/// A call may re-enter the carrier, so the carrier must hold no lock across it.
#[derive(Clone)]
pub struct Intake(pub(super) Weak<Inbound>);

impl Intake {
    pub fn datagram(&self, channel: Channel, remote: SocketAddr, bytes: &[u8]) {
        if let Some(inbound) = self.running() {
            inbound.receive(bytes, Flow::carried(channel, Transport::Udp, remote));
        }
    }

    /// Serves a connection that the peer has opened. Call it inside a tokio runtime.
    pub fn stream(&self, channel: Channel, remote: SocketAddr, stream: Box<dyn Stream>) {
        if let Some(inbound) = self.running()
            && let Some(streams) = &inbound.stack.streams
        {
            let receiver: Arc<dyn Receiver> = inbound.clone();
            streams.adopt(Flow::carried(channel, Transport::Tcp, remote), stream, &receiver);
        }
    }

    fn running(&self) -> Option<Arc<Inbound>> {
        self.0.upgrade().filter(|inbound| !inbound.stack.is_stopped())
    }
}
