//! The CSCFs' side of Cx: one connection to each HSS replica of the directory, a deadline on every call, and a second
//! try on another replica.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use hyper_util::rt::TokioIo;
use ims_runtime::directory::{self, Address};
use ims_runtime::metrics::{Counter, Histogram};
use ims_runtime::tls::MutualTls;
use ims_runtime::trace::{self, TRACEPARENT};
use ims_runtime::{Condition, Context};
use parking_lot::RwLock;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Response, Status};

use crate::hss_client::HssClient;
use crate::*;

/// Longer than the HSS waits for its store, so that its own diagnosis arrives.
const DEADLINE: Duration = Duration::from_millis(1500);
/// The DNS name in the certificate of every HSS replica, whose addresses come and go.
const TLS_NAME: &str = "hss";
const TRIES: usize = 2;
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// Starts at once, whether or not an HSS is there, and reconnects for ever.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    replicas: RwLock<Arc<[Arc<Replica>]>>,
    tls: Option<MutualTls>,
    turn: AtomicUsize,
    durations: Histogram,
    failures: Counter,
}

struct Replica {
    address: Address,
    grpc: HssClient<Channel>,
    answers: AtomicBool,
}

impl Client {
    pub fn new(context: &Context, mut directory: directory::Live, tls: Option<MutualTls>) -> Self {
        let client = Self(Arc::new(Shared {
            replicas: RwLock::default(),
            tls,
            turn: AtomicUsize::new(0),
            durations: context.metrics.histogram("cx_call_seconds", "Time that an HSS replica took to answer", &[]),
            failures: context.metrics.counter("cx_call_failures", "Cx calls that an HSS replica left undecided", &[]),
        }));
        client.follow(&directory.borrow_and_update().hss);
        tokio::spawn(client.clone().follow_changes(directory));
        tokio::spawn(client.clone().probe(context.health.condition("HSS")));
        client
    }

    async fn follow_changes(self, mut directory: directory::Live) {
        while directory.changed().await.is_ok() {
            self.follow(&directory.borrow_and_update().hss);
        }
    }

    /// Keeps the connections to replicas that are still listed.
    fn follow(&self, addresses: &[Address]) {
        let mut replicas = self.0.replicas.write();
        let existing = |address: &Address| replicas.iter().find(|replica| replica.address == *address).cloned();
        *replicas = addresses
            .iter()
            .filter_map(|address| existing(address).or_else(|| Replica::new(address, self.0.tls.clone())))
            .collect();
    }

    /// Finds out when a replica goes and when it is back, also while there is no traffic.
    async fn probe(self, reachable: Condition) {
        let mut reported = false;
        loop {
            let replicas = self.0.replicas.read().clone();
            let probes = join_all(replicas.iter().map(|replica| replica.probe())).await;
            let any = probes.iter().any(Result::is_ok);
            if reachable.set(any) && any {
                tracing::info!("the HSS answers");
            }
            let failure = probes.into_iter().find_map(Result::err).filter(|_| !any);
            if let Some(CxError(cause)) = failure.as_ref().filter(|_| !reported) {
                tracing::warn!(cause, "no HSS replica answers");
            }
            reported = failure.is_some();
            tokio::time::sleep(if any { PROBE_INTERVAL } else { PROBE_INTERVAL / 5 }).await;
        }
    }

    async fn call<Q: Clone, A, F: Future<Output = Result<Response<A>, Status>>>(
        &self,
        command: &'static str,
        message: Q,
        send: impl Fn(HssClient<Channel>, Request<Q>) -> F,
    ) -> Result<A, CxError> {
        let mut failure = None;
        for replica in self.candidates() {
            let started = Instant::now();
            let call = async {
                trace::attribute("server.address", || replica.address.to_string());
                let answer = replica.await_answer(send(replica.grpc.clone(), traced(message.clone()))).await;
                answer.inspect_err(|error| trace::error(error))
            };
            match trace::client(command, call).await {
                Ok(answer) => {
                    self.0.durations.observe(started.elapsed().as_secs_f64());
                    return Ok(answer);
                }
                Err(error) => {
                    self.0.failures.inc();
                    failure = Some(error);
                }
            }
        }
        Err(failure.unwrap_or_else(|| CxError::new("the directory lists no replica")))
    }

    /// The replicas in turn, those that answered last time first.
    fn candidates(&self) -> Vec<Arc<Replica>> {
        let mut replicas = self.0.replicas.read().to_vec();
        let first = self.0.turn.fetch_add(1, Ordering::Relaxed).checked_rem(replicas.len()).unwrap_or(0);
        replicas.rotate_left(first);
        let (mut answering, silent): (Vec<_>, Vec<_>) =
            replicas.into_iter().partition(|replica| replica.answers.load(Ordering::Relaxed));
        answering.extend(silent);
        answering.truncate(TRIES);
        answering
    }
}

fn traced<Q>(message: Q) -> Request<Q> {
    let mut request = Request::new(message);
    if let Some(parent) = trace::traceparent().and_then(|parent| parent.parse().ok()) {
        request.metadata_mut().insert(TRACEPARENT, parent);
    }
    request
}

async fn connect(address: String, tls: MutualTls) -> io::Result<TokioIo<impl AsyncRead + AsyncWrite>> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    tls.connect(TLS_NAME, stream).await.map(TokioIo::new)
}

impl Replica {
    fn new(address: &Address, tls: Option<MutualTls>) -> Option<Arc<Self>> {
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .inspect_err(|error| tracing::error!(%address, %error, "the directory's HSS address is unusable"))
            .ok()?
            .connect_timeout(DEADLINE)
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE);
        let channel = match tls {
            None => endpoint.connect_lazy(),
            Some(tls) => {
                let address = address.to_string();
                endpoint.connect_with_connector_lazy(tower::service_fn(move |_| connect(address.clone(), tls.clone())))
            }
        };
        let grpc = HssClient::new(channel).max_decoding_message_size(MAX_MESSAGE_SIZE);
        Some(Arc::new(Self { address: address.clone(), grpc, answers: AtomicBool::new(true) }))
    }

    /// Asks where nobody is. Any answer shows that the replica and its store work.
    async fn probe(&self) -> Result<(), CxError> {
        let nobody = LocationInfoRequest { public_identity: "sip:probe@cx.invalid".into(), ..Default::default() };
        self.await_answer(self.grpc.clone().location_info(nobody)).await.map(drop)
    }

    async fn await_answer<A>(&self, call: impl Future<Output = Result<Response<A>, Status>>) -> Result<A, CxError> {
        let answer = match timeout(DEADLINE, call).await {
            Ok(Ok(answer)) => Ok(answer.into_inner()),
            Ok(Err(status)) => Err(CxError(format!("{}: {}", self.address, status.message()))),
            Err(_) => Err(CxError(format!("{}: no answer within {DEADLINE:?}", self.address))),
        };
        self.answers.store(answer.is_ok(), Ordering::Relaxed);
        answer
    }
}

#[async_trait]
impl Cx for Client {
    async fn user_authorization(&self, request: UserAuthorizationRequest) -> Result<UserAuthorizationAnswer, CxError> {
        self.call("UAR", request, |mut hss, uar| async move { hss.user_authorization(uar).await }).await
    }

    async fn multimedia_auth(&self, request: MultimediaAuthRequest) -> Result<MultimediaAuthAnswer, CxError> {
        self.call("MAR", request, |mut hss, mar| async move { hss.multimedia_auth(mar).await }).await
    }

    async fn server_assignment(&self, request: ServerAssignmentRequest) -> Result<ServerAssignmentAnswer, CxError> {
        self.call("SAR", request, |mut hss, sar| async move { hss.server_assignment(sar).await }).await
    }

    async fn location_info(&self, request: LocationInfoRequest) -> Result<LocationInfoAnswer, CxError> {
        self.call("LIR", request, |mut hss, lir| async move { hss.location_info(lir).await }).await
    }

    async fn serve_pushes(&self, server_name: &str, receiver: Arc<dyn PushReceiver>, shutdown: &Shutdown) {
        let _ = (server_name, receiver);
        shutdown.stopping().await;
    }
}
