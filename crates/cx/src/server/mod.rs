//! Serves any [`Cx`] over gRPC.

mod calls;
mod health;
mod pushes;
mod service;

use std::future::ready;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use ims_runtime::Context;
use ims_runtime::tls::MutualTls;
use ims_runtime::trace::TRACEPARENT;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tonic::metadata::MetadataMap;
use tonic::transport::Server;
use tonic::transport::server::Connected;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};
use tonic_health::pb::health_server::HealthServer;

use self::calls::MAX_CALLS_PER_CONNECTION;
use self::health::HealthCheck;
use self::service::Service;
use crate::hss_server::{Hss, HssServer};
use crate::limits::MAX_MESSAGE_SIZE;
use crate::*;

const MAX_HANDSHAKES: usize = 256;
const HANDSHAKE_TIME: Duration = Duration::from_secs(2);
const KEEP_ALIVE: Duration = Duration::from_secs(30);

/// Serves in the background. In a drain it finishes the calls in progress and tells clients to go elsewhere.
pub fn serve(context: &Context, listener: TcpListener, hss: Arc<dyn Cx>, tls: Option<MutualTls>) {
    let health = HealthServer::new(HealthCheck(hss.clone()));
    let service = HssServer::new(Service::new(context, hss)).max_decoding_message_size(MAX_MESSAGE_SIZE);
    let shutdown = context.shutdown.clone();
    context.shutdown.spawn(async move {
        let server = Server::builder()
            .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
            .http2_keepalive_interval(Some(KEEP_ALIVE))
            .add_service(service)
            .add_service(health);
        let (plain, stop) = (TcpIncoming::from(listener).with_nodelay(Some(true)), shutdown.stopping());
        let served = match tls {
            None => server.serve_with_incoming_shutdown(plain, stop).await,
            Some(tls) => {
                let handshakes = plain.map(move |stream| handshake(stream, tls.clone()));
                let secured =
                    handshakes.buffer_unordered(MAX_HANDSHAKES).filter_map(|done| ready(done.map(io::Result::Ok)));
                server.serve_with_incoming_shutdown(secured, stop).await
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

fn traceparent(metadata: &MetadataMap) -> Option<&str> {
    metadata.get(TRACEPARENT)?.to_str().ok()
}

fn respond<A>(answer: Result<A, CxError>) -> Result<Response<A>, Status> {
    answer.map(Response::new).map_err(|CxError(cause)| Status::unavailable(cause))
}

#[async_trait]
impl Hss for Arc<Service> {
    async fn user_authorization(
        &self,
        request: Request<UserAuthorizationRequest>,
    ) -> Result<Response<UserAuthorizationAnswer>, Status> {
        let (metadata, _, uar) = request.into_parts();
        respond(self.uar(traceparent(&metadata), uar).await)
    }

    async fn multimedia_auth(
        &self,
        request: Request<MultimediaAuthRequest>,
    ) -> Result<Response<MultimediaAuthAnswer>, Status> {
        let (metadata, _, mar) = request.into_parts();
        respond(self.mar(traceparent(&metadata), mar).await)
    }

    async fn server_assignment(
        &self,
        request: Request<ServerAssignmentRequest>,
    ) -> Result<Response<ServerAssignmentAnswer>, Status> {
        let (metadata, _, sar) = request.into_parts();
        respond(self.sar(traceparent(&metadata), sar).await)
    }

    async fn location_info(
        &self,
        request: Request<LocationInfoRequest>,
    ) -> Result<Response<LocationInfoAnswer>, Status> {
        let (metadata, _, lir) = request.into_parts();
        respond(self.lir(traceparent(&metadata), lir).await)
    }

    type CallsStream = calls::Answers;

    async fn calls(&self, request: Request<Streaming<Call>>) -> Result<Response<Self::CallsStream>, Status> {
        Ok(Response::new(calls::Answers::to(request.into_inner(), self.clone())))
    }

    type PushesStream = pushes::Pushes;

    async fn pushes(&self, request: Request<Streaming<PushAnswer>>) -> Result<Response<Self::PushesStream>, Status> {
        pushes::open(&self.context, self.hss.clone(), request.into_inner()).await.map(Response::new)
    }
}
