//! The I/O of a client transaction (RFC 3261 §17.1, §18.1.1). The future that awaits a response also runs the timers.

use std::future::pending;
use std::sync::Arc;

use bytes::Bytes;
use tokio::time::{Instant, sleep_until, timeout};

use super::Stack;
use super::mailbox::{self, ResponseResult};
use crate::transaction::branch::BranchId;
use crate::transaction::client::{Expectation, Expiry, Key};
use crate::transport::{Connection, DEFAULT_PORT, Offer, canonical};
use crate::{Direction, DropReason, Event, Flow, HeaderName, HostPort, Method, Request, SendError, Transport, Uri};

/// Roughly how many bytes a proxy holds for an accepted INVITE, besides its headers.
const ACCEPTED_OVERHEAD: usize = 1024;

/// What the sender of a request knows about its next hop beyond the address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SendOptions {
    /// A request for UDP stays on UDP however large it is.
    pub udp_only: bool,
    /// There is no NAT between us and the peer. Via then omits `rport` if its sent-by names our source port, which
    /// keeps messages shorter.
    pub no_nat: bool,
}

impl SendOptions {
    /// For a target that was resolved from `uri`.
    pub fn for_uri(uri: &Uri<'_>) -> Self {
        let udp_only = uri.unescaped_param("transport").is_some_and(|name| name.eq_ignore_ascii_case("udp"));
        Self { udp_only, no_nat: false }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Destination {
    /// The peer of this flow. A request that is too large for UDP may go by TCP.
    Peer(Flow, SendOptions),
    /// Exactly this flow.
    Flow(Flow),
}

pub(super) struct OutgoingRequest {
    pub(super) stack: Arc<Stack>,
    branch: BranchId,
    method: Method,
    /// The peer. A large request may use another transport than this flow's.
    flow: Flow,
    sent_by: Arc<HostPort>,
    asks_rport: bool,
    /// An ACK has none.
    responses: Option<mailbox::Receiver>,
    /// The request as it goes by UDP. If there is also a connection, this is the fallback.
    datagram: Option<Bytes>,
    connection: Option<Arc<Connection>>,
    /// The connection was still being opened when it was offered the request, and may yet decline it.
    is_held: bool,
    /// A response has come.
    is_proceeding: bool,
}

impl OutgoingRequest {
    /// Adds our Via to `request` and sends it.
    pub(super) fn start(stack: Arc<Stack>, request: &mut Request, destination: Destination) -> Result<Self, SendError> {
        if stack.is_stopped() {
            return Err(SendError::Stopped);
        }
        let (Destination::Peer(flow, _) | Destination::Flow(flow)) = destination;
        let flow = Flow { remote: canonical(flow.remote), ..flow };
        let Some(sent_by) = stack.sent_by(flow) else {
            stack.send_failed(SendError::NoFlow, flow);
            return Err(SendError::NoFlow);
        };
        let is_direct = matches!(destination, Destination::Peer(_, options) if options.no_nat)
            && sent_by.port().unwrap_or(DEFAULT_PORT) == stack.local.port();
        let branch = BranchId { random: stack.random(), loop_mark: request.loop_mark };
        let mut outgoing = Self::begin(stack, request, flow, branch, sent_by)?;
        outgoing.asks_rport = !is_direct;
        match destination {
            Destination::Peer(_, options) => outgoing.send_to(request, options),
            Destination::Flow(_) => outgoing.send_over(request),
        }
        .map(|()| outgoing)
    }

    fn begin(
        stack: Arc<Stack>,
        request: &Request,
        flow: Flow,
        branch: BranchId,
        sent_by: Arc<HostPort>,
    ) -> Result<Self, SendError> {
        let mut outgoing = Self {
            stack,
            branch,
            method: request.method().clone(),
            flow,
            sent_by,
            asks_rport: true,
            responses: None,
            datagram: None,
            connection: None,
            is_held: false,
            is_proceeding: false,
        };
        let bytes = match outgoing.method {
            Method::Ack => return Ok(outgoing),
            Method::Invite => request.headers().wire_len() + ACCEPTED_OVERHEAD,
            _ => 0,
        };
        let (waiter, responses) = mailbox::open();
        outgoing.responses = Some(responses);
        // ESP may be unencrypted, so other phones can read the branch. Accept responses from this peer only.
        let only_from = flow.channel.map(|_| flow.remote.ip());
        let (method, sent_by) = (outgoing.method.clone(), Arc::clone(&outgoing.sent_by));
        let expected = Expectation { method, sent_by, only_from, waiter, bytes };
        let admitted = outgoing.stack.clients.lock().begin(outgoing.key(), expected, Instant::now());
        if admitted { Ok(outgoing) } else { Err(outgoing.give_up(SendError::TransactionLimit)) }
    }

    fn send_over(&mut self, request: &mut Request) -> Result<(), SendError> {
        let (stack, flow) = (&self.stack, self.flow);
        let bytes = self.with_via(request, flow.transport);
        let connection = match flow.transport {
            Transport::Udp => {
                self.datagram = Some(bytes);
                return self.use_udp();
            }
            Transport::Tcp if flow.channel.is_some() => stack.connect(flow),
            Transport::Tcp => stack.connection(Flow { connection: None, ..flow }),
            Transport::Tls => stack.connection(flow),
        };
        self.use_connection(connection, flow, &bytes)
    }

    fn send_to(&mut self, request: &mut Request, options: SendOptions) -> Result<(), SendError> {
        let bytes = self.with_via(request, self.flow.transport);
        if self.flow.transport.is_reliable() {
            return self.use_connection(self.stack.connect(self.flow), self.flow, &bytes);
        }
        let (is_large, tcp) = (bytes.len() > self.stack.limits.udp_request_bytes, self.by(Transport::Tcp));
        self.datagram = Some(bytes);
        if !is_large || options.udp_only || self.stack.streams.as_ref().is_none_or(|streams| streams.is_udp_only(tcp)) {
            return self.use_udp();
        }
        let connection = match self.stack.connect(tcp) {
            Ok(connection) => connection,
            Err(reason) => {
                self.stack.send_failed(reason.into(), tcp);
                return self.use_udp();
            }
        };
        request.headers_mut().remove_first_element(HeaderName::VIA);
        let bytes = self.with_via(request, Transport::Tcp);
        self.is_held = match connection.offer(&bytes) {
            Offer::Queued => false,
            Offer::Held => true,
            Offer::Declined => return self.use_udp(),
        };
        self.stack.observe(Event::Sent { method: &self.method, status: None, bytes: &bytes, flow: connection.flow });
        self.connection = Some(connection);
        Ok(())
    }

    /// Sends a CANCEL or an ACK with this INVITE's Via, over the INVITE's transport.
    fn follow_with(&self, mut request: Request) -> Result<Self, SendError> {
        let (stack, sent_by) = (Arc::clone(&self.stack), Arc::clone(&self.sent_by));
        let mut next = Self::begin(stack, &request, self.flow, self.branch, sent_by)?;
        next.asks_rport = self.asks_rport;
        match &self.connection {
            Some(connection) => {
                let bytes = next.with_via(&mut request, connection.flow.transport);
                let flow = connection.flow;
                let connection = match self.outlives_connection() && !connection.is_open() {
                    true => self.stack.connect(self.by(flow.transport)),
                    false => Ok(Arc::clone(connection)),
                };
                next.use_connection(connection, flow, &bytes)?;
            }
            None => {
                next.datagram = Some(next.with_via(&mut request, Transport::Udp));
                next.use_udp()?;
            }
        }
        Ok(next)
    }

    pub(super) fn cancel(&self, cancel: Request) -> Result<Self, SendError> {
        self.stack.clients.lock().on_cancelled(self.key(), Instant::now());
        self.follow_with(cancel)
    }

    pub(super) fn acknowledge(&self, ack: Request) {
        // Timer D is zero on a reliable transport.
        if let Some(datagram) = self.follow_with(ack).ok().and_then(|mut sent| sent.datagram.take()) {
            self.stack.clients.lock().on_acknowledged(self.key(), datagram, self.by(Transport::Udp), Instant::now());
        }
    }

    /// No caller awaits an ACK. If its connection is still being opened, a task runs the fallback to UDP.
    pub(super) fn finish_ack(mut self) {
        if self.is_held {
            Arc::clone(&self.stack).spawn(async move {
                // By then the connection has taken the ACK or declined it.
                let declined = timeout(self.stack.limits.fallback_time * 2, self.connection_lost()).await;
                if declined == Ok(None) {
                    let _counted_as_dropped = self.use_udp();
                }
            });
        }
    }

    pub(super) fn stop_retransmitting(&self) {
        self.stack.clients.lock().stop_retransmitting(self.key());
    }

    pub(super) fn take_responses(&mut self) -> mailbox::Receiver {
        self.responses.take().unwrap_or_else(|| mailbox::open().1)
    }

    fn key(&self) -> Key {
        Key::new(self.branch, self.method.as_str())
    }

    fn by(&self, transport: Transport) -> Flow {
        Flow { transport, connection: None, ..self.flow }
    }

    fn with_via(&self, request: &mut Request, transport: Transport) -> Bytes {
        let (sent_by, branch, rport) = (&self.sent_by, self.branch, if self.asks_rport { ";rport" } else { "" });
        request
            .headers_mut()
            .prepend(HeaderName::VIA, format_args!("SIP/2.0/{transport} {sent_by};branch={branch}{rport}"));
        request.to_bytes()
    }

    fn use_connection(
        &mut self,
        connection: Result<Arc<Connection>, DropReason>,
        flow: Flow,
        bytes: &[u8],
    ) -> Result<(), SendError> {
        let sent = connection.and_then(|connection| {
            self.stack.observe(Event::Sent { method: &self.method, status: None, bytes, flow: connection.flow });
            connection.send(bytes).map(|()| self.connection = Some(connection))
        });
        sent.map_err(SendError::from).inspect_err(|&cause| self.stack.send_failed(cause, flow))
    }

    fn use_udp(&mut self) -> Result<(), SendError> {
        (self.connection, self.is_held) = (None, false);
        let bytes = self.datagram.as_ref().ok_or(SendError::NoFlow)?;
        self.stack.clients.lock().on_sent_unreliably(self.key(), Instant::now());
        self.transmit(Event::Sent { method: &self.method, status: None, bytes, flow: self.by(Transport::Udp) })
    }

    fn transmit(&self, event: Event<'_>) -> Result<(), SendError> {
        let bytes = self.datagram.as_ref().ok_or(SendError::NoFlow)?;
        self.stack.observe(event);
        let flow = self.by(Transport::Udp);
        match self.stack.send_datagram(bytes, flow).inspect_err(|&cause| self.stack.send_failed(cause, flow)) {
            // A full socket buffer is a loss like any other, which Timer A or E repairs.
            Err(SendError::QueueFull) => Ok(()),
            sent => sent,
        }
    }

    /// The next response. Cancel-safe.
    pub(super) async fn next(&mut self) -> ResponseResult {
        loop {
            let responses = self.responses.as_ref().ok_or(SendError::Timeout)?;
            let deadline = self.stack.clients.lock().deadline(self.key());
            tokio::select! {
                biased;
                response = responses.next() => {
                    self.is_proceeding = true;
                    return response.unwrap_or(Err(SendError::Stopped));
                }
                cause = self.connection_lost(), if !self.outlives_connection() => match cause {
                    None => self.use_udp()?,
                    // A connection that never came up has reported that itself.
                    Some(SendError::ConnectionLost) => return Err(self.give_up(SendError::ConnectionLost)),
                    Some(cause) => return Err(cause),
                },
                () = until(deadline) => self.on_timer()?,
            }
        }
    }

    /// Inside a channel either end can reconnect. So a phone that closes an idle connection while it rings can still
    /// answer, and can be sent a CANCEL.
    fn outlives_connection(&self) -> bool {
        self.is_proceeding && self.flow.channel.is_some()
    }

    /// Completes when the connection, if there is one, can no longer bring a response. `None` means that the request
    /// was never written, and must go by UDP (RFC 3261 §18.1.1).
    async fn connection_lost(&self) -> Option<SendError> {
        let Some(connection) = &self.connection else { return pending().await };
        if self.is_held && connection.declined().await {
            return None;
        }
        connection.ended().await;
        Some(connection.failure().unwrap_or(SendError::ConnectionLost))
    }

    fn on_timer(&self) -> Result<(), SendError> {
        let expiry = self.stack.clients.lock().on_timer(self.key(), Instant::now());
        match expiry {
            Some(Expiry::TimedOut) => {
                // UDP failed too, so the peer was down or cannot receive fragments. Try TCP again next time.
                self.stack.streams.iter().for_each(|streams| streams.forget_udp_only(self.by(Transport::Tcp)));
                Err(self.give_up(SendError::Timeout))
            }
            Some(Expiry::Retransmit) => {
                self.transmit(Event::Retransmission { direction: Direction::Sent, flow: self.by(Transport::Udp) })
            }
            None => Ok(()),
        }
    }

    fn give_up(&self, cause: SendError) -> SendError {
        self.stack.report_unreachable(self.connection.as_ref().map_or(self.flow, |connection| connection.flow), cause);
        cause
    }
}

impl Drop for OutgoingRequest {
    fn drop(&mut self) {
        if self.responses.is_some() {
            self.stack.clients.lock().abandon(self.key());
        }
    }
}

async fn until(deadline: Option<Instant>) {
    let Some(deadline) = deadline else { return pending().await };
    sleep_until(deadline).await;
}
