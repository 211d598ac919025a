//! The loop that takes each request through trust, the gate, tracing and the drain to a role's handler.

use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use ims_runtime::metrics::{self, Histogram};
use ims_runtime::trace::{self, Parent};
use ims_sip::{AdmissionPermit, Flow, HeaderName, Method, Request, Response, Screen, ServerTransaction, Status};
use tokio::time::Instant;

use crate::overload::{Turn, Visit};
use crate::{Claim, Cscf, Gate, Listener, Relay, Side, header, is_probe};

const ALLOW: &str =
    "INVITE, ACK, CANCEL, BYE, PRACK, UPDATE, INFO, MESSAGE, REFER, PUBLISH, REGISTER, SUBSCRIBE, NOTIFY, OPTIONS";

/// A role's procedures for the requests that arrive at one endpoint.
pub trait Handler: Send + Sync + 'static {
    fn handle(&self, transaction: &ServerTransaction) -> impl Future<Output = Answer> + Send;

    /// The trace that a request belongs to though it has no trusted header: from a token in its Route.
    fn traceparent(&self, _: &Request) -> Option<String> {
        None
    }

    /// Whether a trunk, which is not a trusted peer, may send this.
    fn admits_trunk(&self, _: &Request) -> bool {
        false
    }

    /// Whether this is the BYE of a trunk that has left the settings since its call began.
    fn admits_former_trunk(&self, _: &Request, _: IpAddr) -> bool {
        false
    }

    /// The gate that these requests must pass. The two methods below are asked only if there is one.
    fn gate(&self) -> Option<&Gate> {
        None
    }

    /// Why a request should go before new attempts. It is asked of every request of a storm, so it must be cheap.
    fn claim(&self, _: &Request) -> Option<Claim> {
        None
    }

    /// Whether the user of a REGISTER is registered from where it came.
    fn is_registered(&self, _: &ServerTransaction) -> impl Future<Output = bool> + Send {
        async { false }
    }
}

pub enum Answer {
    /// For an ACK, nothing is sent.
    Final(Response),
    /// It is stepped to its end, and its best response is the answer.
    Relay(Relay),
}

impl From<Response> for Answer {
    fn from(response: Response) -> Self {
        Self::Final(response)
    }
}

impl From<Relay> for Answer {
    fn from(relay: Relay) -> Self {
        Self::Relay(relay)
    }
}

struct Server<H> {
    cscf: Cscf,
    side: Side,
    handler: H,
    duration: Histogram,
}

impl Cscf {
    /// Serves in the background until the endpoint is closed.
    pub fn serve<H: Handler>(&self, side: Side, (endpoint, mut incoming): Listener, handler: H) {
        endpoint.set_warn_agent(self.domain.as_str());
        let duration = self.context.metrics.series(metrics::SIP_REQUEST_DURATION_SECONDS, [side.label()]);
        let server = Arc::new(Server { cscf: self.clone(), side, handler, duration });
        if server.handler.gate().is_some() {
            endpoint.set_admission_check(Arc::<Server<H>>::downgrade(&server));
        }
        tokio::spawn(async move {
            let shutdown = &server.cscf.context.shutdown;
            while let Some(mut transaction) = incoming.next().await {
                let turn = transaction.take_permit().and_then(|pass| pass.downcast().ok());
                match (server.admit(&transaction), turn) {
                    (Ok(sender), Some(turn)) => shutdown.spawn(server.clone().queue(transaction, sender, *turn)),
                    (Ok(sender), None) => shutdown.spawn(Box::pin(server.clone().answer(transaction, sender, None))),
                    (Err(refusal), _) => transaction.respond(refusal),
                }
            }
            drop(endpoint);
        });
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sender {
    TrustedPeer,
    /// A phone or a trunk.
    Outsider,
}

impl<H: Handler> Screen for Server<H> {
    fn screen(&self, request: &Request, flow: Flow, backlog: Duration) -> Result<Option<AdmissionPermit>, Response> {
        // A probe costs the core nothing, and a balancer that saw it fail would move the storm to the next replica.
        let Some(gate) = self.handler.gate().filter(|_| !is_probe(request)) else { return Ok(None) };
        Ok(Some(Box::new(gate.arrive(request, flow, backlog, || self.handler.claim(request))?)))
    }
}

impl<H: Handler> Server<H> {
    fn admit(&self, transaction: &ServerTransaction) -> Result<Sender, Response> {
        let (request, source) = (transaction.request(), transaction.flow().remote);
        let sender = match self.side {
            Side::Access => Sender::Outsider,
            Side::Core if self.cscf.trusts(source.ip()) => Sender::TrustedPeer,
            Side::Core if self.cscf.is_trunk(source.ip()) && self.handler.admits_trunk(request) => Sender::Outsider,
            Side::Core if self.handler.admits_former_trunk(request, source.ip()) => Sender::Outsider,
            Side::Core => {
                tracing::info!(peer = %source.ip(), "refused a request from outside the trusted peers");
                return Err(self.cscf.refuse(request, Status::FORBIDDEN, "Not a trusted peer"));
            }
        };
        // A request inside a dialog may have no other way to go, and a call that is ringing needs its PRACK.
        if self.cscf.context.shutdown.is_stopping() && request.to().tag().is_none() {
            return Err(self.cscf.defer(request, Status::SERVICE_UNAVAILABLE, "Shutting down"));
        }
        Ok(sender)
    }

    async fn queue(self: Arc<Self>, mut transaction: ServerTransaction, sender: Sender, turn: Turn) {
        match turn.wait(&mut transaction, &self.handler).await {
            // Boxed, so that a request that is still waiting does not hold the room that its handling will take.
            Ok(visit) => Box::pin(self.answer(transaction, sender, Some(visit))).await,
            Err(refusal) => transaction.respond(refusal),
        }
    }

    async fn answer(self: Arc<Self>, transaction: ServerTransaction, sender: Sender, visit: Option<Visit>) {
        let (request, began) = (transaction.request(), Instant::now());
        let header = request.headers().get(header::TRACEPARENT).filter(|_| sender == Sender::TrustedPeer);
        let from_route = header.is_none().then(|| self.handler.traceparent(request)).flatten();
        let parent = match (header.or(from_route.as_deref()), sender) {
            (None, Sender::Outsider) => Parent::None,
            (traceparent, _) => Parent::Peer(traceparent),
        };
        let (response, relay) = {
            // Pinned in place, or each layer around it would copy its kilobytes.
            let handling = pin!(async {
                let is_core_probe = self.side == Side::Core && is_probe(request);
                let answer = match is_core_probe.then(|| self.cscf.refuse_probe(request)).flatten() {
                    Some(refusal) => refusal.into(),
                    None => self.handler.handle(&transaction).await,
                };
                let (response, relay) = match answer {
                    Answer::Final(response) => (Some(response), None),
                    Answer::Relay(mut relay) => {
                        visit.iter().for_each(Visit::relayed);
                        (Box::pin(relay.conclude(&transaction)).await, Some(relay))
                    }
                };
                self.describe(&transaction, response.as_ref());
                (response, relay)
            });
            self.cscf.context.tracer.server(request.method().label(), parent, handling).await
        };
        if let Some(visit) = visit {
            visit.end(&transaction, response.as_ref());
        }
        if let Some(response) = response {
            transaction.respond(response);
        }
        if let Some(relay) = relay {
            relay.linger(&transaction);
        }
        // How long a phone rings says nothing about the core.
        if !matches!(request.method(), Method::Invite | Method::Ack) {
            self.duration.observe(began.elapsed().as_secs_f64());
        }
    }

    /// `response` is about to be sent. There is none if a 2xx has been relayed.
    fn describe(&self, transaction: &ServerTransaction, response: Option<&Response>) {
        let request = transaction.request();
        let status = transaction.final_status().or(response.map(Response::status));
        let warning = response.and_then(|response| response.headers().get(HeaderName::WARNING));
        trace::attribute("sip.to", || request.to().uri().as_str().to_owned());
        trace::attribute("sip.call_id", || request.call_id().to_owned());
        if let Some(status) = status.filter(|_| request.method() != Method::Ack) {
            trace::attribute("sip.status_code", || i64::from(status.code()));
        }
        if let Some(warning) = warning {
            trace::attribute("sip.warning", || warning.to_owned());
        }
        // A 6xx is the callee's own word.
        if let Some(response) = response.filter(|response| response.status().code() / 100 == 5) {
            trace::error(&response.reason());
        }
        tracing::debug!(
            role = self.cscf.context.role,
            method = request.method().label(),
            to = request.to().uri().as_str(),
            call_id = request.call_id(),
            source = %transaction.flow().remote,
            status = status.map(Status::code),
            warning,
            "answered",
        );
    }
}

/// The answer to a probe, and to any other request that a CSCF does not route.
pub fn other_method(request: &Request) -> Response {
    let response = match request.method() {
        _ if is_probe(request) => request.response(Status::OK),
        Method::Options => request.refusal(Status::NOT_FOUND, "The OPTIONS has no route to the user that it names"),
        _ => request.refusal(Status::METHOD_NOT_ALLOWED, "This method is not served here"),
    };
    response.with_header(HeaderName::ALLOW, ALLOW)
}
