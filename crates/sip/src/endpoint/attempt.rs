//! Sending a request and waiting for its responses. The future that waits also runs the timers.

use std::future::pending;
use std::sync::Arc;

use bytes::Bytes;
use tokio::time::{Instant, sleep_until, timeout};

use super::mailbox::{self, Outcome};
use super::{Stack, TransactionError};
use crate::transaction::branch::BranchId;
use crate::transaction::client::{Expectation, Expiry, Key};
use crate::transport::{Connection, canonical};
use crate::{Direction, DropReason, Event, Flow, HeaderName, HostPort, Method, Request, Target, Transport};

/// What a proxy holds for an accepted INVITE besides its headers, roughly.
const ACCEPTED_OVERHEAD: usize = 1024;

#[derive(Clone, Copy)]
pub(super) enum Way {
    /// By TCP if it is too large for UDP.
    To(Target),
    /// By this flow or not at all.
    Over(Flow),
}

pub(super) struct Attempt {
    stack: Arc<Stack>,
    branch: BranchId,
    method: Method,
    /// The peer. Size can change the transport.
    flow: Flow,
    sent_by: Arc<HostPort>,
    /// An ACK has none.
    responses: Option<mailbox::Receiver>,
    /// The request as it goes by UDP. Beside a connection, it is the fallback.
    datagram: Option<Bytes>,
    connection: Option<Arc<Connection>>,
}

impl Attempt {
    /// Adds our Via to `request` and sends it.
    pub(super) fn start(stack: Arc<Stack>, request: &mut Request, way: Way) -> Result<Self, TransactionError> {
        if stack.is_stopped() {
            return Err(TransactionError::Transport);
        }
        let flow = match way {
            Way::To(target) => Flow::new(target.transport, target.addr),
            Way::Over(flow) => Flow { remote: canonical(flow.remote), ..flow },
        };
        let Some(sent_by) = stack.sent_by(flow) else {
            stack.observe(Event::Dropped { reason: DropReason::SendFailed, flow });
            return Err(TransactionError::Transport);
        };
        let branch = BranchId { random: stack.random(), loop_mark: request.loop_mark };
        let mut attempt = Self::begin(stack, request, flow, branch, sent_by)?;
        match way {
            Way::To(_) => attempt.send_to(request),
            Way::Over(_) => attempt.send_over(request),
        }
        .map(|()| attempt)
    }

    fn begin(
        stack: Arc<Stack>,
        request: &Request,
        flow: Flow,
        branch: BranchId,
        sent_by: Arc<HostPort>,
    ) -> Result<Self, TransactionError> {
        let method = request.method().clone();
        let mut attempt =
            Self { stack, branch, method, flow, sent_by, responses: None, datagram: None, connection: None };
        let bytes = match attempt.method {
            Method::Ack => return Ok(attempt),
            Method::Invite => request.headers().wire_len() + ACCEPTED_OVERHEAD,
            _ => 0,
        };
        let (waiter, responses) = mailbox::open();
        attempt.responses = Some(responses);
        // A channel need not be encrypted, so its branches are no secret from other phones.
        let only_from = flow.channel.map(|_| flow.remote.ip());
        let (method, sent_by) = (attempt.method.clone(), Arc::clone(&attempt.sent_by));
        let expected = Expectation { method, sent_by, only_from, waiter, bytes };
        let admitted = attempt.stack.clients.lock().begin(attempt.key(), expected, Instant::now());
        if admitted { Ok(attempt) } else { Err(TransactionError::Overloaded) }
    }

    fn send_over(&mut self, request: &mut Request) -> Result<(), TransactionError> {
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

    fn send_to(&mut self, request: &mut Request) -> Result<(), TransactionError> {
        let mut flow = self.flow;
        if flow.transport == Transport::Udp {
            let datagram = self.with_via(request, Transport::Udp);
            let fits = datagram.len() <= self.stack.limits.udp_request_bytes || self.stack.streams.is_none();
            self.datagram = Some(datagram);
            if fits {
                return self.use_udp();
            }
            request.headers_mut().remove_first_element(HeaderName::VIA);
            flow = self.by(Transport::Tcp);
        }
        let bytes = self.with_via(request, flow.transport);
        match self.use_connection(self.stack.connect(flow), flow, &bytes) {
            Err(_) if self.datagram.is_some() => self.use_udp(),
            sent => sent,
        }
    }

    /// Sends a CANCEL or an ACK with this INVITE's Via, the way that the INVITE went.
    fn follow_with(&self, mut request: Request) -> Result<Self, TransactionError> {
        let (stack, sent_by) = (Arc::clone(&self.stack), Arc::clone(&self.sent_by));
        let mut next = Self::begin(stack, &request, self.flow, self.branch, sent_by)?;
        match &self.connection {
            Some(connection) => {
                let bytes = next.with_via(&mut request, connection.flow.transport);
                next.use_connection(Ok(Arc::clone(connection)), connection.flow, &bytes)?;
            }
            None => {
                next.datagram = Some(next.with_via(&mut request, Transport::Udp));
                next.use_udp()?;
            }
        }
        Ok(next)
    }

    pub(super) fn cancel(&self, cancel: Request) -> Result<Self, TransactionError> {
        self.stack.clients.lock().on_cancelled(self.key(), Instant::now());
        self.follow_with(cancel)
    }

    pub(super) fn acknowledge(&self, ack: Request) {
        // Timer D is zero on a reliable transport.
        if let Some(datagram) = self.follow_with(ack).ok().and_then(|mut sent| sent.datagram.take()) {
            self.stack.clients.lock().on_acknowledged(self.key(), datagram, self.by(Transport::Udp), Instant::now());
        }
    }

    /// Nobody waits on an ACK, so a task sees to its fallback while the connection is still being opened.
    pub(super) fn see_off(mut self) {
        if self.datagram.is_some() && self.connection.as_ref().is_some_and(|connection| !connection.was_established()) {
            Arc::clone(&self.stack).spawn(async move {
                if timeout(self.stack.limits.connect_time * 2, ended(self.connection.as_deref())).await == Ok(false) {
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

    pub(super) fn stack(&self) -> &Arc<Stack> {
        &self.stack
    }

    fn key(&self) -> Key {
        Key::new(self.branch, self.method.as_str())
    }

    fn by(&self, transport: Transport) -> Flow {
        Flow { transport, connection: None, ..self.flow }
    }

    fn with_via(&self, request: &mut Request, transport: Transport) -> Bytes {
        let (sent_by, branch) = (&self.sent_by, self.branch);
        request
            .headers_mut()
            .prepend(HeaderName::VIA, format_args!("SIP/2.0/{transport} {sent_by};branch={branch};rport"));
        request.to_bytes()
    }

    fn use_connection(
        &mut self,
        connection: Result<Arc<Connection>, DropReason>,
        flow: Flow,
        bytes: &[u8],
    ) -> Result<(), TransactionError> {
        let sent = connection.and_then(|connection| {
            self.stack.observe(Event::Sent { method: &self.method, status: None, bytes, flow: connection.flow });
            connection.send(bytes).map(|()| self.connection = Some(connection))
        });
        sent.map_err(|reason| self.failed(reason, flow))
    }

    fn use_udp(&mut self) -> Result<(), TransactionError> {
        self.connection = None;
        let bytes = self.datagram.as_ref().ok_or(TransactionError::Transport)?;
        self.stack.clients.lock().on_sent_unreliably(self.key(), Instant::now());
        self.transmit(Event::Sent { method: &self.method, status: None, bytes, flow: self.by(Transport::Udp) })
    }

    fn transmit(&self, event: Event<'_>) -> Result<(), TransactionError> {
        let bytes = self.datagram.as_ref().ok_or(TransactionError::Transport)?;
        self.stack.observe(event);
        let flow = self.by(Transport::Udp);
        match self.stack.send_datagram(bytes, flow).map_err(|reason| self.failed(reason, flow)) {
            // A full socket buffer is a loss like any other, which Timer A or E repairs.
            Err(TransactionError::Overloaded) => Ok(()),
            sent => sent,
        }
    }

    fn failed(&self, reason: DropReason, flow: Flow) -> TransactionError {
        self.stack.observe(Event::Dropped { reason, flow });
        match reason {
            DropReason::QueueFull | DropReason::ConnectionLimit => TransactionError::Overloaded,
            _ => TransactionError::Transport,
        }
    }

    /// The next response. Cancel-safe.
    pub(super) async fn next(&mut self) -> Outcome {
        loop {
            let responses = self.responses.as_ref().ok_or(TransactionError::Timeout)?;
            let deadline = self.stack.clients.lock().deadline(self.key());
            tokio::select! {
                biased;
                response = responses.next() => return response.unwrap_or(Err(TransactionError::Transport)),
                established = ended(self.connection.as_deref()) => {
                    // RFC 3261 §18.1.1: back to UDP only if size alone chose TCP and the peer does not speak it.
                    if established {
                        return Err(TransactionError::Transport);
                    }
                    self.use_udp()?;
                }
                () = until(deadline) => self.on_timer()?,
            }
        }
    }

    fn on_timer(&self) -> Result<(), TransactionError> {
        let expiry = self.stack.clients.lock().on_timer(self.key(), Instant::now());
        match expiry {
            Some(Expiry::TimedOut) => Err(TransactionError::Timeout),
            Some(Expiry::Retransmit) => {
                self.transmit(Event::Retransmission { direction: Direction::Sent, flow: self.by(Transport::Udp) })
            }
            None => Ok(()),
        }
    }
}

impl Drop for Attempt {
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

/// Waits for the connection, if there is one, to end. Returns whether it had ever been up.
async fn ended(connection: Option<&Connection>) -> bool {
    let Some(connection) = connection else { return pending().await };
    connection.ended().await;
    connection.was_established()
}
