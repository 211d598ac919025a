//! Serves any [`Cx`] over gRPC, with a span and a count for each call.

mod pushes;

use std::future::ready;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use ims_runtime::Context;
use ims_runtime::tls::MutualTls;
use ims_runtime::trace::{self, Parent, TRACEPARENT};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tonic::transport::Server;
use tonic::transport::server::Connected;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

use crate::hss_server::{Hss, HssServer};
use crate::*;

const MAX_CALLS_PER_CONNECTION: u32 = 4096;
const MAX_HANDSHAKES: usize = 256;
const HANDSHAKE_TIME: Duration = Duration::from_secs(2);
const KEEP_ALIVE: Duration = Duration::from_secs(30);

/// Serves in the background. In a drain it finishes the calls in hand and tells clients to go elsewhere.
pub fn serve(context: &Context, listener: TcpListener, hss: Arc<dyn Cx>, tls: Option<MutualTls>) {
    let service = HssServer::new(Service { context: context.clone(), hss }).max_decoding_message_size(MAX_MESSAGE_SIZE);
    let shutdown = context.shutdown.clone();
    context.shutdown.spawn(async move {
        let server = Server::builder()
            .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
            .http2_keepalive_interval(Some(KEEP_ALIVE));
        let (plain, stop) = (TcpIncoming::from(listener).with_nodelay(Some(true)), shutdown.stopping());
        let served = match tls {
            None => server.serve_with_incoming_shutdown(service, plain, stop).await,
            Some(tls) => {
                let handshakes = plain.map(move |stream| handshake(stream, tls.clone()));
                let secured =
                    handshakes.buffer_unordered(MAX_HANDSHAKES).filter_map(|done| ready(done.map(io::Result::Ok)));
                server.serve_with_incoming_shutdown(service, secured, stop).await
            }
        };
        if let Err(error) = served {
            tracing::error!(%error, "the Cx server stopped");
        }
    });
}

async fn handshake(stream: io::Result<TcpStream>, tls: MutualTls) -> Option<impl AsyncRead + AsyncWrite + Connected> {
    let secured = async { timeout(HANDSHAKE_TIME, tls.accept(stream?)).await? };
    secured.await.inspect_err(|error| tracing::info!(%error, "refused a Cx connection")).ok()
}

struct Service {
    context: Context,
    hss: Arc<dyn Cx>,
}

impl Service {
    async fn answer<Q, A, F: Future<Output = Result<A, CxError>>>(
        &self,
        command: &'static str,
        request: Request<Q>,
        decide: impl FnOnce(Q) -> F,
        result: fn(&A) -> ResultCode,
    ) -> Result<Response<A>, Status> {
        let (metadata, _, request) = request.into_parts();
        let parent = Parent::Peer(metadata.get(TRACEPARENT).and_then(|value| value.to_str().ok()));
        let answering = async {
            let answer = decide(request).await.inspect_err(|error| trace::error(error));
            let result = answer.as_ref().map_or("UNAVAILABLE", |answer| result(answer).name());
            trace::attribute("cx.result", || result);
            let labels = [("command", command), ("result", result)];
            self.context.metrics.counter("cx_answers", "Cx requests answered, by command and result", &labels).inc();
            answer.map(Response::new).map_err(|CxError(cause)| Status::unavailable(cause))
        };
        self.context.tracer.server(command, parent, answering).await
    }
}

#[async_trait]
impl Hss for Service {
    async fn user_authorization(
        &self,
        request: Request<UserAuthorizationRequest>,
    ) -> Result<Response<UserAuthorizationAnswer>, Status> {
        self.answer("UAR", request, |uar| self.hss.user_authorization(uar), UserAuthorizationAnswer::result).await
    }

    async fn multimedia_auth(
        &self,
        request: Request<MultimediaAuthRequest>,
    ) -> Result<Response<MultimediaAuthAnswer>, Status> {
        self.answer("MAR", request, |mar| self.hss.multimedia_auth(mar), MultimediaAuthAnswer::result).await
    }

    async fn server_assignment(
        &self,
        request: Request<ServerAssignmentRequest>,
    ) -> Result<Response<ServerAssignmentAnswer>, Status> {
        self.answer("SAR", request, |sar| self.hss.server_assignment(sar), ServerAssignmentAnswer::result).await
    }

    async fn location_info(
        &self,
        request: Request<LocationInfoRequest>,
    ) -> Result<Response<LocationInfoAnswer>, Status> {
        self.answer("LIR", request, |lir| self.hss.location_info(lir), LocationInfoAnswer::result).await
    }

    type PushesStream = pushes::Pushes;

    async fn pushes(&self, request: Request<Streaming<PushAnswer>>) -> Result<Response<Self::PushesStream>, Status> {
        pushes::open(&self.context, self.hss.clone(), request.into_inner()).await.map(Response::new)
    }
}
