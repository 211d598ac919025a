//! Sending a request and waiting for its answer. The future that waits also runs the timers, so there is no task.

use std::future::pending;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::Stack;
use crate::transaction::client::{Branch, Expiry};
use crate::transport::{Connection, canonical};
use crate::{Direction, DropReason, Event, Flow, HeaderName, HostPort, Method, Request, Response, Target, Transport};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TransactionError {
    /// Timer F fired.
    #[error("no final response in time")]
    Timeout,
    /// The request could not be sent, its connection ended before the answer came, or the endpoint stopped.
    #[error("the peer cannot be reached")]
    Transport,
    /// One of our own limits was reached, and the request was not sent.
    #[error("too many requests are under way")]
    Overloaded,
}

/// A request under way. Dropping it ends the transaction.
#[must_use = "dropping the transaction abandons the request"]
pub struct ClientTransaction(State);

enum State {
    Waiting(Attempt),
    Done(Result<Response, TransactionError>),
}

impl ClientTransaction {
    pub(super) fn start(stack: Arc<Stack>, request: Request, target: Target) -> Self {
        Self(Attempt::start(stack, request, target).map_or_else(|error| State::Done(Err(error)), State::Waiting))
    }

    pub(super) fn start_over(stack: Arc<Stack>, request: Request, flow: Flow) -> Self {
        Self(Attempt::start_over(stack, request, flow).map_or_else(|error| State::Done(Err(error)), State::Waiting))
    }

    /// The final response, with our Via still on top: [`proxy::relay`](crate::proxy::relay) takes it off.
    ///
    /// Retransmissions go out only while this is polled. It is cancel-safe, and repeats the outcome once there is one.
    pub async fn final_response(&mut self) -> Result<Response, TransactionError> {
        let outcome = match &mut self.0 {
            State::Waiting(attempt) => attempt.outcome().await,
            State::Done(outcome) => return outcome.clone(),
        };
        self.0 = State::Done(outcome.clone());
        outcome
    }
}

struct Attempt {
    stack: Arc<Stack>,
    branch: Branch,
    method: Method,
    /// The peer. Size can change the transport.
    flow: Flow,
    sent_by: Arc<HostPort>,
    response: oneshot::Receiver<Response>,
    /// The request as it goes by UDP. Beside a connection, it is the fallback.
    datagram: Option<Bytes>,
    connection: Option<Arc<Connection>>,
}

impl Attempt {
    fn new(stack: Arc<Stack>, request: &Request, flow: Flow) -> Result<Self, TransactionError> {
        if stack.is_stopped() {
            return Err(TransactionError::Transport);
        }
        let flow = Flow { remote: canonical(flow.remote), ..flow };
        let Some(sent_by) = stack.sent_by(flow) else {
            stack.observe(Event::Dropped { reason: DropReason::SendFailed, flow });
            return Err(TransactionError::Transport);
        };
        let (branch, method, (waiter, response)) =
            (Branch(stack.random()), request.method().clone(), oneshot::channel());
        // A channel need not be encrypted, so its branches are no secret from other phones.
        let only_from = flow.channel.map(|_| flow.remote.ip());
        if !stack.clients.lock().begin(branch, method.clone(), Arc::clone(&sent_by), only_from, waiter, Instant::now())
        {
            return Err(TransactionError::Overloaded);
        }
        Ok(Self { stack, branch, method, flow, sent_by, response, datagram: None, connection: None })
    }

    fn start_over(stack: Arc<Stack>, mut request: Request, flow: Flow) -> Result<Self, TransactionError> {
        let mut attempt = Self::new(stack, &request, flow)?;
        let bytes = attempt.with_via(&mut request, flow.transport);
        let (stack, flow) = (&attempt.stack, attempt.flow);
        let connection = match flow.transport {
            Transport::Udp => {
                attempt.datagram = Some(bytes);
                return attempt.use_udp().map(|()| attempt);
            }
            Transport::Tcp if flow.channel.is_some() => stack.connect(flow),
            Transport::Tcp => stack.connection(Flow { connection: None, ..flow }),
            Transport::Tls => stack.connection(flow),
        };
        attempt.use_connection(connection, flow, &bytes)?;
        Ok(attempt)
    }

    fn start(stack: Arc<Stack>, mut request: Request, target: Target) -> Result<Self, TransactionError> {
        let mut attempt = Self::new(stack, &request, Flow::new(target.transport, target.addr))?;
        if target.transport == Transport::Udp {
            let datagram = attempt.with_via(&mut request, Transport::Udp);
            let fits = datagram.len() <= attempt.stack.limits.udp_request_bytes || attempt.stack.streams.is_none();
            attempt.datagram = Some(datagram);
            if fits {
                return attempt.use_udp().map(|()| attempt);
            }
            request.headers_mut().remove_first_element(HeaderName::VIA);
        }
        let flow = if target.transport == Transport::Udp { attempt.by(Transport::Tcp) } else { attempt.flow };
        let bytes = attempt.with_via(&mut request, flow.transport);
        match attempt.use_connection(attempt.stack.connect(flow), flow, &bytes) {
            Err(_) if attempt.datagram.is_some() => attempt.use_udp(),
            sent => sent,
        }
        .map(|()| attempt)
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
        self.stack.clients.lock().on_sent_unreliably(self.branch, Instant::now());
        self.transmit(Event::Sent { method: &self.method, status: None, bytes, flow: self.by(Transport::Udp) })
    }

    fn transmit(&self, event: Event<'_>) -> Result<(), TransactionError> {
        let bytes = self.datagram.as_ref().ok_or(TransactionError::Transport)?;
        self.stack.observe(event);
        let flow = self.by(Transport::Udp);
        match self.stack.send_datagram(bytes, flow).map_err(|reason| self.failed(reason, flow)) {
            // A full socket buffer is a loss like any other, which Timer E repairs.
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

    async fn outcome(&mut self) -> Result<Response, TransactionError> {
        loop {
            // With no deadline the transaction has left the table, and the channel is about to say why.
            let Some(deadline) = self.stack.clients.lock().deadline(self.branch) else {
                return (&mut self.response).await.map_err(|_| TransactionError::Transport);
            };
            tokio::select! {
                biased;
                response = &mut self.response => return response.map_err(|_| TransactionError::Transport),
                established = ended(self.connection.as_deref()) => {
                    // RFC 3261 §18.1.1: back to UDP only if size alone chose TCP and the peer does not speak it.
                    if established {
                        return Err(TransactionError::Transport);
                    }
                    self.use_udp()?;
                }
                () = sleep_until(deadline) => self.on_timer()?,
            }
        }
    }

    fn on_timer(&self) -> Result<(), TransactionError> {
        let expiry = self.stack.clients.lock().on_timer(self.branch, Instant::now());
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
        self.stack.clients.lock().abandon(self.branch);
    }
}

/// Waits for the connection, if there is one, to end. Returns whether it had ever been up.
async fn ended(connection: Option<&Connection>) -> bool {
    let Some(connection) = connection else { return pending().await };
    connection.ended().await;
    connection.was_established()
}
