//! Serves any [`Cx`] over gRPC, with a span and a count for each call.

mod calls;
mod pushes;

use std::collections::BTreeMap;
use std::future::ready;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use ims_runtime::Context;
use ims_runtime::metrics::{self, Counter};
use ims_runtime::tls::MutualTls;
use ims_runtime::trace::{self, Parent, TRACEPARENT};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tonic::metadata::MetadataMap;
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
    let service = HssServer::new(Arc::new(Service { context: context.clone(), hss, answers: Mutex::default() }))
        .max_decoding_message_size(MAX_MESSAGE_SIZE);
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
    /// By command and result.
    answers: Mutex<BTreeMap<(Command, Option<ResultCode>), Counter>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Command {
    Uar,
    Mar,
    Sar,
    Lir,
}

impl Command {
    fn name(self) -> &'static str {
        match self {
            Self::Uar => "UAR",
            Self::Mar => "MAR",
            Self::Sar => "SAR",
            Self::Lir => "LIR",
        }
    }
}

impl Service {
    async fn uar(
        &self,
        parent: Option<&str>,
        uar: UserAuthorizationRequest,
    ) -> Result<UserAuthorizationAnswer, CxError> {
        self.answer(Command::Uar, parent, self.hss.user_authorization(uar), UserAuthorizationAnswer::result).await
    }

    async fn mar(&self, parent: Option<&str>, mar: MultimediaAuthRequest) -> Result<MultimediaAuthAnswer, CxError> {
        self.answer(Command::Mar, parent, self.hss.multimedia_auth(mar), MultimediaAuthAnswer::result).await
    }

    async fn sar(&self, parent: Option<&str>, sar: ServerAssignmentRequest) -> Result<ServerAssignmentAnswer, CxError> {
        self.answer(Command::Sar, parent, self.hss.server_assignment(sar), ServerAssignmentAnswer::result).await
    }

    async fn lir(&self, parent: Option<&str>, lir: LocationInfoRequest) -> Result<LocationInfoAnswer, CxError> {
        self.answer(Command::Lir, parent, self.hss.location_info(lir), LocationInfoAnswer::result).await
    }

    async fn answer<A>(
        &self,
        command: Command,
        traceparent: Option<&str>,
        deciding: impl Future<Output = Result<A, CxError>>,
        result: fn(&A) -> ResultCode,
    ) -> Result<A, CxError> {
        let answering = async {
            let answer = deciding.await.inspect_err(|error| trace::error(error));
            let result = answer.as_ref().ok().map(result);
            let name = result.map_or("UNAVAILABLE", ResultCode::name);
            trace::attribute("cx.result", || name);
            let labels = [command.name(), name];
            let register = || self.context.metrics.series(metrics::CX_ANSWERS, labels);
            self.answers.lock().entry((command, result)).or_insert_with(register).inc();
            answer
        };
        self.context.tracer.server(command.name(), Parent::Peer(traceparent), answering).await
    }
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
