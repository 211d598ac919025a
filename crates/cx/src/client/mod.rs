//! The CSCFs' side of Cx: the choice of an HSS by identity, one connection to each of its replicas, a deadline on every
//! call, and a second try on another replica.

mod calls;
mod pushes;

use std::collections::HashSet;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use hyper_util::rt::TokioIo;
use ims_runtime::directory::{self, Address, Directory, RangedHss};
use ims_runtime::metrics::{self, Counter, Histogram};
use ims_runtime::tls::MutualTls;
use ims_runtime::{Condition, Context, trace};
use parking_lot::RwLock;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use self::calls::Calls;
use crate::call::Request;
use crate::call_answer::Answer;
use crate::hss_client::HssClient;
use crate::*;

/// Longer than the HSS waits for its store, so that its own diagnosis arrives.
const DEADLINE: Duration = Duration::from_millis(1500);
/// The DNS name in the certificate of every HSS replica, whose addresses come and go.
const TLS_NAME: &str = "hss";
const TRIES: usize = 2;
const PROBE_INTERVAL: Duration = Duration::from_millis(250);
/// A replica that answers nothing for this long after a probe is given up, also by the calls that wait for it.
const SILENCE: Duration = Duration::from_millis(500);
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// Starts at once, whether or not an HSS is there, and reconnects for ever.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    /// Those with ranges first.
    hsss: RwLock<Arc<[Arc<Hss>]>>,
    tls: Option<MutualTls>,
    durations: Histogram,
    failures: Counter,
}

/// The replicas that share one subscriber store.
struct Hss {
    /// `None` for the HSS of all other identities.
    listing: Option<RangedHss>,
    replicas: Vec<Arc<Replica>>,
    turn: AtomicUsize,
}

struct Replica {
    address: Address,
    grpc: HssClient<Channel>,
    calls: Calls,
    answers: AtomicBool,
    answered: AtomicUsize,
    fell_silent: Notify,
    /// Its last probe was slow and then failed, and it has answered nothing since that probe began.
    hangs: watch::Sender<bool>,
}

impl Client {
    pub fn new(context: &Context, mut directory: directory::Live, tls: Option<MutualTls>) -> Self {
        let client = Self(Arc::new(Shared {
            hsss: RwLock::default(),
            tls,
            durations: context.metrics.series(metrics::CX_CALL_SECONDS, []),
            failures: context.metrics.series(metrics::CX_CALL_FAILURES, []),
        }));
        client.follow(&directory.borrow_and_update());
        tokio::spawn(client.clone().follow_changes(directory));
        tokio::spawn(client.clone().probe(context.health.condition("HSS")));
        client
    }

    async fn follow_changes(self, mut directory: directory::Live) {
        while directory.changed().await.is_ok() {
            self.follow(&directory.borrow_and_update());
        }
    }

    /// Keeps the connections to replicas that are still listed.
    fn follow(&self, directory: &Directory) {
        let mut hsss = self.0.hsss.write();
        let replica = |address: &Address| {
            let existing = hsss.iter().flat_map(|hss| &hss.replicas).find(|replica| replica.address == *address);
            existing.cloned().or_else(|| Replica::new(address, self.0.tls.clone()))
        };
        let hss = |listing, addresses: &[Address]| {
            let replicas = addresses.iter().filter_map(replica).collect();
            Arc::new(Hss { listing, replicas, turn: AtomicUsize::new(0) })
        };
        let ranged = directory.slf.iter().map(|listing| hss(Some(listing.clone()), &listing.replicas));
        // With no SLF, an empty list is an outage and does not make anyone unknown.
        let rest = (directory.slf.is_empty() || !directory.hss.is_empty()).then(|| hss(None, &directory.hss));
        *hsss = ranged.chain(rest).collect();
    }

    fn named(&self, name: &str) -> Option<Arc<Hss>> {
        self.0.hsss.read().iter().find(|hss| hss.name() == name).cloned()
    }

    /// The SLF. The private identity counts first, as it is the same for all of a phone's public ones.
    fn locate(&self, private: &str, public: &str) -> Option<Arc<Hss>> {
        let hsss = self.0.hsss.read();
        let holder = |identity: &str| hsss.iter().find(|hss| hss.listing.as_ref().is_some_and(|it| it.holds(identity)));
        let ranged = [private, public].into_iter().filter(|identity| !identity.is_empty()).find_map(holder);
        ranged.or_else(|| hsss.iter().find(|hss| hss.listing.is_none())).cloned()
    }

    /// Finds out when a replica goes and when it is back, also while there is no traffic. One HSS that answers makes
    /// the process ready: the loss of another must not put the users of this one out of service.
    async fn probe(self, reachable: Condition) {
        let mut reported = HashSet::new();
        loop {
            let hsss = self.0.hsss.read().clone();
            let probes = join_all(hsss.iter().map(|hss| hss.probe())).await;
            let any = probes.iter().any(Result::is_ok);
            let became_ready = reachable.set(any) && any;
            let mut silent = HashSet::new();
            for (hss, probe) in hsss.iter().zip(probes) {
                let (name, was_silent) =
                    (hss.listing.as_ref().map(|it| it.name.as_str()), reported.contains(hss.name()));
                match &probe {
                    Ok(()) if was_silent || became_ready => tracing::info!(hss = name, "the HSS answers"),
                    Err(CxError(cause)) if !was_silent => tracing::warn!(hss = name, cause, "no HSS replica answers"),
                    _ => {}
                }
                silent.extend(probe.is_err().then(|| hss.name().to_owned()));
            }
            reported = silent;
            tokio::time::sleep(if any { PROBE_INTERVAL } else { PROBE_INTERVAL / 2 }).await;
        }
    }

    async fn call(&self, hss: &Hss, command: &'static str, request: Request) -> Result<Answer, CxError> {
        let mut failure = None;
        let candidates = hss.candidates();
        for (turn, replica) in candidates.iter().enumerate() {
            let started = Instant::now();
            let call = pin!(async {
                trace::attribute("server.address", || replica.address.to_string());
                let answer = tokio::select! {
                    biased;
                    () = replica.hanging(), if holds_up_session(&request) => {
                        Err(CxError(format!("{}: no answer to its last probe", replica.address)))
                    }
                    answer = replica.ask(&request) => answer,
                    () = replica.fell_silent.notified(), if turn + 1 < candidates.len() => {
                        Err(CxError(format!("{}: no answer to a probe", replica.address)))
                    }
                };
                answer.inspect_err(|error| trace::error(error))
            });
            match trace::client(command, call).await {
                Ok(answer) => {
                    self.0.durations.observe(started.elapsed().as_secs_f64());
                    return Ok(answer);
                }
                Err(error) => {
                    self.0.failures.inc();
                    tracing::warn!(peer = %replica.address, command, cause = error.0, "a Cx call failed");
                    failure = Some(error);
                }
            }
        }
        Err(failure.unwrap_or_else(no_replica))
    }
}

/// Whether a call or a message waits for this request. Most can go on without the HSS, so they do not wait for a replica
/// that is known to hang. A REGISTER cannot, and gives it the whole deadline.
fn holds_up_session(request: &Request) -> bool {
    match request {
        Request::LocationInfo(_) => true,
        Request::ServerAssignment(sar) => {
            matches!(sar.r#type(), ServerAssignmentType::NoAssignment | ServerAssignmentType::UnregisteredUser)
        }
        Request::UserAuthorization(_) | Request::MultimediaAuth(_) => false,
    }
}

fn mismatch() -> CxError {
    CxError::new("the answer is to another command")
}

fn no_replica() -> CxError {
    CxError::new("the directory lists no replica")
}

impl Hss {
    /// Empty for the HSS that has no ranges.
    fn name(&self) -> &str {
        self.listing.as_ref().map_or("", |listing| &listing.name)
    }

    async fn probe(&self) -> Result<(), CxError> {
        let probes = join_all(self.replicas.iter().map(|replica| replica.probe())).await;
        // The loss of them all has a line of its own.
        if probes.iter().any(Result::is_ok) {
            for (replica, probe) in self.replicas.iter().zip(&probes) {
                if let Err(CxError(cause)) = probe {
                    tracing::warn!(peer = %replica.address, cause, "cannot reach an HSS replica");
                }
            }
        }
        probes.into_iter().reduce(Result::or).unwrap_or_else(|| Err(no_replica()))
    }

    /// The replicas in turn, those that answered last time first.
    fn candidates(&self) -> Vec<Arc<Replica>> {
        let mut replicas = self.replicas.clone();
        let first = self.turn.fetch_add(1, Ordering::Relaxed).checked_rem(replicas.len()).unwrap_or(0);
        replicas.rotate_left(first);
        replicas.sort_by_cached_key(|replica| !replica.answers.load(Ordering::Relaxed));
        replicas.truncate(TRIES);
        replicas
    }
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
        Some(Arc::new(Self {
            address: address.clone(),
            calls: Calls::new(grpc.clone()),
            grpc,
            answers: AtomicBool::new(true),
            answered: AtomicUsize::new(0),
            fell_silent: Notify::new(),
            hangs: watch::Sender::new(false),
        }))
    }

    /// Asks where nobody is. Any answer but UNABLE_TO_COMPLY shows that the replica and its store work.
    async fn probe(&self) -> Result<(), CxError> {
        let nobody = LocationInfoRequest { public_identity: "sip:probe@cx.invalid".into(), ..Default::default() };
        let (mut grpc, answered) = (self.grpc.clone(), self.answered.load(Ordering::Relaxed));
        let mut probe = pin!(self.await_answer(async {
            match grpc.location_info(nobody).await?.into_inner().result() {
                ResultCode::UnableToComply => Err(Status::unavailable(ResultCode::UnableToComply.name())),
                _ => Ok(()),
            }
        }));
        if let Ok(outcome) = timeout(SILENCE, &mut probe).await {
            // A prompt failure keeps nobody waiting.
            self.set_hanging(false);
            return outcome;
        }
        // One that is only busy still answers others.
        let is_silent = || self.answered.load(Ordering::Relaxed) == answered;
        if is_silent() {
            self.answers.store(false, Ordering::Relaxed);
            self.fell_silent.notify_waiters();
        }
        let outcome = probe.await;
        self.set_hanging(is_silent());
        outcome
    }

    fn set_hanging(&self, hangs: bool) {
        self.hangs.send_if_modified(|known| std::mem::replace(known, hangs) != hangs);
    }

    /// Completes as soon as the replica is known to hang.
    async fn hanging(&self) {
        self.hangs.subscribe().wait_for(|hangs| *hangs).await.ok();
    }

    async fn ask(&self, request: &Request) -> Result<Answer, CxError> {
        let asking = pin!(async {
            match self.calls.ask(request).await? {
                Answer::Unavailable(cause) => Err(Status::unavailable(cause)),
                answer => Ok(answer),
            }
        });
        self.await_answer(asking).await
    }

    async fn await_answer<A>(&self, call: impl Future<Output = Result<A, Status>>) -> Result<A, CxError> {
        let answer = match timeout(DEADLINE, call).await {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(status)) => Err(CxError(format!("{}: {}", self.address, status.message()))),
            Err(_) => Err(CxError(format!("{}: no answer within {DEADLINE:?}", self.address))),
        };
        self.answers.store(answer.is_ok(), Ordering::Relaxed);
        if answer.is_ok() {
            self.answered.fetch_add(1, Ordering::Relaxed);
            self.set_hanging(false);
        }
        answer
    }
}

#[async_trait]
impl Cx for Client {
    async fn user_authorization(&self, request: UserAuthorizationRequest) -> Result<UserAuthorizationAnswer, CxError> {
        let Some(hss) = self.locate(&request.private_identity, &request.public_identity) else {
            return Ok(UserAuthorizationAnswer { result: ResultCode::UserUnknown.into(), ..Default::default() });
        };
        match self.call(&hss, "UAR", Request::UserAuthorization(request)).await? {
            Answer::UserAuthorization(answer) => Ok(answer),
            _ => Err(mismatch()),
        }
    }

    async fn multimedia_auth(&self, request: MultimediaAuthRequest) -> Result<MultimediaAuthAnswer, CxError> {
        let Some(hss) = self.locate(&request.private_identity, &request.public_identity) else {
            return Ok(MultimediaAuthAnswer { result: ResultCode::UserUnknown.into(), ..Default::default() });
        };
        match self.call(&hss, "MAR", Request::MultimediaAuth(request)).await? {
            Answer::MultimediaAuth(answer) => Ok(answer),
            _ => Err(mismatch()),
        }
    }

    async fn server_assignment(&self, request: ServerAssignmentRequest) -> Result<ServerAssignmentAnswer, CxError> {
        let Some(hss) = self.locate(&request.private_identity, &request.public_identity) else {
            return Ok(ServerAssignmentAnswer { result: ResultCode::UserUnknown.into(), ..Default::default() });
        };
        match self.call(&hss, "SAR", Request::ServerAssignment(request)).await? {
            Answer::ServerAssignment(answer) => Ok(answer),
            _ => Err(mismatch()),
        }
    }

    async fn location_info(&self, request: LocationInfoRequest) -> Result<LocationInfoAnswer, CxError> {
        let Some(hss) = self.locate("", &request.public_identity) else {
            return Ok(LocationInfoAnswer { result: ResultCode::UserUnknown.into(), ..Default::default() });
        };
        match self.call(&hss, "LIR", Request::LocationInfo(request)).await? {
            Answer::LocationInfo(answer) => Ok(answer),
            _ => Err(mismatch()),
        }
    }

    async fn serve_pushes(&self, server_name: &str, receiver: Arc<dyn PushReceiver>, shutdown: &Shutdown) {
        pushes::Listener { client: self, server_name, receiver, shutdown }.run().await;
    }
}
