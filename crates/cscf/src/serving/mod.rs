//! Where every request enters a CSCF: admission control, screening, the drain and tracing, then the role's [`Handler`].

mod handler;
mod meter;
mod relay;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use ims_runtime::metrics::{self, Histogram};
use ims_runtime::trace::{self, Parent};
use ims_sip::{
    AdmissionCheck, AdmissionPermit, Config, Endpoint, Flow, HeaderName, HostPort, Incoming, Limits, Method, Request,
    Response, ServerTransaction, Status,
};
use tokio::time::Instant;

pub use self::handler::{Answer, Handler, other_method};
pub use self::relay::{Editor, Relay, RelayEvent};
use crate::failover::refuse_probe;
use crate::overload::{AdmittedRequest, QueuedRequest};
use crate::screening::{Sender, screen};
use crate::{Cscf, Side, header, is_probe};

/// An endpoint, and the requests that arrive at it.
pub type Listener = (Endpoint, Incoming);

struct Server<H> {
    cscf: Cscf,
    side: Side,
    handler: H,
    duration: Histogram,
}

impl Cscf {
    /// An endpoint's configuration, with the limits of the settings and an observer that keeps the metrics.
    pub fn endpoint_config(&self, side: Side, bind: SocketAddr, advertised: Option<HostPort>) -> Config {
        let (settings, observer) = (&self.settings, Arc::new(meter::Meter::new(&self.context.metrics, side)));
        let limits = Limits {
            headers: settings.max_headers.into(),
            open_transactions: settings.max_transactions as usize,
            connections: settings.max_connections as usize,
            message_time: settings.message_timeout,
            gather_time: if side == Side::Access { settings.gather_time } else { Duration::ZERO },
            // A phone's network is slower to connect than the core's.
            fallback_time: if side == Side::Access { Duration::from_secs(1) } else { Limits::default().fallback_time },
            ..Limits::default()
        };
        Config { advertised, limits, observer: Some(observer), ..Config::new(bind) }
    }

    /// Serves in the background until the endpoint is closed.
    pub fn serve<H: Handler>(&self, side: Side, (endpoint, mut incoming): Listener, handler: H) {
        endpoint.set_warn_agent(self.domain.as_str());
        let duration = self.context.metrics.series(metrics::SIP_REQUEST_DURATION_SECONDS, [side.label()]);
        let server = Arc::new(Server { cscf: self.clone(), side, handler, duration });
        if server.handler.admission_control().is_some() {
            endpoint.set_admission_check(Arc::<Server<H>>::downgrade(&server));
        }
        tokio::spawn(async move {
            let shutdown = &server.cscf.context.shutdown;
            while let Some(mut transaction) = incoming.next().await {
                let queued = transaction.take_permit().and_then(|permit| permit.downcast().ok());
                match (server.admit(&transaction), queued) {
                    (Ok(sender), Some(queued)) => shutdown.spawn(server.clone().queue(transaction, sender, *queued)),
                    (Ok(sender), None) => shutdown.spawn(Box::pin(server.clone().answer(transaction, sender, None))),
                    (Err(refusal), _) => transaction.respond(refusal),
                }
            }
            drop(endpoint);
        });
    }
}

impl<H: Handler> AdmissionCheck for Server<H> {
    fn screen(&self, request: &Request, flow: Flow, backlog: Duration) -> Result<Option<AdmissionPermit>, Response> {
        // A probe costs the core nothing, and a balancer that saw it fail would move the storm to the next replica.
        let Some(control) = self.handler.admission_control().filter(|_| !is_probe(request)) else { return Ok(None) };
        Ok(Some(Box::new(control.arrive(request, flow, backlog, || self.handler.priority(request))?)))
    }
}

impl<H: Handler> Server<H> {
    fn admit(&self, transaction: &ServerTransaction) -> Result<Sender, Response> {
        let (request, source) = (transaction.request(), transaction.flow().remote.ip());
        let is_trunk = || {
            (self.cscf.is_trunk(source) && self.handler.admits_trunk(request))
                || self.handler.admits_former_trunk(request, source)
        };
        let sender = screen(&self.cscf, self.side, source, is_trunk)
            .ok_or_else(|| self.cscf.refuse(request, Status::FORBIDDEN, "Not a trusted peer"))?;
        // A request inside a dialog may have no other route, and a call that is ringing needs its PRACK.
        if self.cscf.context.shutdown.is_stopping() && request.to().tag().is_none() {
            return Err(self.cscf.defer(request, Status::SERVICE_UNAVAILABLE, "Shutting down"));
        }
        Ok(sender)
    }

    async fn queue(self: Arc<Self>, mut transaction: ServerTransaction, sender: Sender, queued: QueuedRequest) {
        match self.await_permit(&mut transaction, queued).await {
            // Boxed, so that a queued request does not yet hold the memory that its handling needs.
            Ok(admitted) => Box::pin(self.answer(transaction, sender, Some(admitted))).await,
            Err(refusal) => transaction.respond(refusal),
        }
    }

    async fn await_permit(
        &self,
        transaction: &mut ServerTransaction,
        queued: QueuedRequest,
    ) -> Result<AdmittedRequest, Response> {
        let admitted = queued.wait(transaction).await?;
        match admitted.throttle() {
            // A user who is already registered from this address is not held to account for others' failures there.
            Some(throttle) if !Box::pin(self.handler.is_registered(transaction)).await => {
                admitted.apply(throttle, transaction.request_mut())
            }
            _ => Ok(admitted),
        }
    }

    async fn answer(
        self: Arc<Self>,
        transaction: ServerTransaction,
        sender: Sender,
        admitted: Option<AdmittedRequest>,
    ) {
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
                let answer = match is_core_probe.then(|| refuse_probe(&self.cscf, request)).flatten() {
                    Some(refusal) => refusal.into(),
                    None => self.handler.handle(&transaction).await,
                };
                let (response, relay) = match answer {
                    Answer::Final(response) => (Some(response), None),
                    Answer::Relay(mut relay) => {
                        admitted.iter().for_each(AdmittedRequest::relayed);
                        (Box::pin(relay.conclude(&transaction)).await, Some(relay))
                    }
                };
                self.describe(&transaction, response.as_ref());
                (response, relay)
            });
            self.cscf.context.tracer.server(request.method().label(), parent, handling).await
        };
        if let Some(admitted) = admitted {
            admitted.end(&transaction, response.as_ref());
        }
        if let Some(response) = response {
            transaction.respond(response);
        }
        if let Some(relay) = relay {
            relay.linger(&transaction);
        }
        // An INVITE lasts as long as the phone rings, which says nothing about the core.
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
        // Only a 5xx marks the span as failed: a 6xx is the callee's decision.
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
