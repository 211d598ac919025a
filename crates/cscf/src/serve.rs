//! The loop that takes each request through trust, tracing and the drain to a role's handler.

use std::sync::Arc;

use ims_runtime::metrics::Histogram;
use ims_runtime::trace::{self, Parent};
use ims_sip::{Flow, HeaderName, Method, Request, Response, ServerTransaction, Status};
use tokio::time::Instant;

use crate::{Cscf, Listener, Side, header};

const ALLOW: &str = "REGISTER, SUBSCRIBE, NOTIFY, OPTIONS";

/// A role's procedures for the requests that arrive at one endpoint.
pub trait Handler: Send + Sync + 'static {
    fn handle(&self, request: &Request, flow: Flow) -> impl Future<Output = Response> + Send;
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
        let help = "Time from a SIP request to its final response";
        let labels = [("side", side.label())];
        let duration = self.context.metrics.histogram("sip_request_duration_seconds", help, &labels);
        let server = Arc::new(Server { cscf: self.clone(), side, handler, duration });
        tokio::spawn(async move {
            while let Some(transaction) = incoming.next().await {
                match server.turn_away(&transaction) {
                    Some(refusal) => transaction.respond(refusal),
                    None => server.cscf.context.shutdown.spawn(server.clone().answer(transaction)),
                }
            }
            drop(endpoint);
        });
    }
}

impl<H: Handler> Server<H> {
    fn turn_away(&self, transaction: &ServerTransaction) -> Option<Response> {
        let (request, source) = (transaction.request(), transaction.flow().remote);
        if self.side == Side::Core && !self.cscf.trusts(source.ip()) {
            tracing::debug!(%source, "refused a request from outside the trusted peers");
            return Some(self.cscf.refuse(request, Status::FORBIDDEN, "Not a trusted peer"));
        }
        let stopping = self.cscf.context.shutdown.is_stopping();
        stopping.then(|| self.cscf.defer(request, Status::SERVICE_UNAVAILABLE, "Shutting down"))
    }

    async fn answer(self: Arc<Self>, transaction: ServerTransaction) {
        let (request, flow, began) = (transaction.request(), transaction.flow(), Instant::now());
        let parent = match self.side {
            Side::Access => Parent::None,
            Side::Core => Parent::Peer(request.headers().get(header::TRACEPARENT)),
        };
        let method = request.method().label();
        let handling = async {
            let response = self.handler.handle(request, flow).await;
            describe(request, &response);
            response
        };
        let response = self.cscf.context.tracer.server(method, parent, handling).await;
        tracing::debug!(
            role = self.cscf.context.role,
            method,
            to = request.to().uri().as_str(),
            call_id = request.call_id(),
            source = %flow.remote,
            status = response.status().code(),
            warning = response.headers().get(HeaderName::WARNING),
            "answered",
        );
        transaction.respond(response);
        self.duration.observe(began.elapsed().as_secs_f64());
    }
}

fn describe(request: &Request, response: &Response) {
    trace::attribute("sip.to", || request.to().uri().as_str().to_owned());
    trace::attribute("sip.call_id", || request.call_id().to_owned());
    trace::attribute("sip.status_code", || i64::from(response.status().code()));
    if let Some(warning) = response.headers().get(HeaderName::WARNING) {
        trace::attribute("sip.warning", || warning.to_owned());
    }
    if response.status() >= Status::SERVER_INTERNAL_ERROR {
        trace::error(&response.reason());
    }
}

/// The answer to a request that a CSCF does not route. An OPTIONS for no user is a probe of the node itself.
pub fn other_method(request: &Request) -> Response {
    let status = match request.method() {
        Method::Options if request.uri().user().is_none() => Status::OK,
        Method::Options => Status::NOT_FOUND,
        Method::Cancel => Status::CALL_DOES_NOT_EXIST,
        _ => Status::METHOD_NOT_ALLOWED,
    };
    request.response(status).with_header(HeaderName::ALLOW, ALLOW)
}
