//! The connection to one HSS replica, with a deadline on every call, and what its probes have shown.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use hyper_util::rt::TokioIo;
use ims_runtime::directory::Address;
use ims_runtime::tls::MutualTls;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::calls::Calls;
use crate::call::Request;
use crate::call_answer::Answer;
use crate::hss_client::HssClient;
use crate::interface::{CxError, health_of, probe_lir};
use crate::limits::{CAUSE, MAX_MESSAGE_SIZE};

/// Longer than the HSS waits for its store, so that its own diagnosis arrives.
pub(super) const DEADLINE: Duration = Duration::from_millis(1500);
/// The DNS name in the certificate of every HSS replica, whose addresses come and go.
const TLS_NAME: &str = "hss";
/// If a replica answers nothing for this long after a probe, the calls that wait for it move to another.
const SILENCE: Duration = Duration::from_millis(500);
const KEEP_ALIVE: Duration = Duration::from_secs(5);

pub(super) struct Replica {
    pub address: Address,
    pub grpc: HssClient<Channel>,
    health: HealthClient<Channel>,
    calls: Calls,
    /// Its last call or probe succeeded.
    pub is_healthy: AtomicBool,
    answered: AtomicUsize,
    pub fell_silent: Notify,
    /// Its last probe was slow and then failed, and it has answered nothing since that probe began.
    hangs: watch::Sender<bool>,
}

async fn connect(address: String, tls: MutualTls) -> io::Result<TokioIo<impl AsyncRead + AsyncWrite>> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    tls.connect(TLS_NAME, stream).await.map(TokioIo::new)
}

impl Replica {
    pub fn new(address: &Address, tls: Option<MutualTls>) -> Option<Arc<Self>> {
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
        let grpc = HssClient::new(channel.clone()).max_decoding_message_size(MAX_MESSAGE_SIZE);
        Some(Arc::new(Self {
            address: address.clone(),
            health: HealthClient::new(channel),
            calls: Calls::new(grpc.clone()),
            grpc,
            is_healthy: AtomicBool::new(true),
            answered: AtomicUsize::new(0),
            fell_silent: Notify::new(),
            hangs: watch::Sender::new(false),
        }))
    }

    /// The gRPC health check. An HSS of the first release lacks it, and is sent a LIR.
    async fn check_health(&self) -> Result<(), Status> {
        match self.health.clone().check(HealthCheckRequest::default()).await {
            Ok(response) if response.get_ref().status() == ServingStatus::Serving => Ok(()),
            Ok(response) => {
                let cause = response.metadata().get_bin(CAUSE).and_then(|cause| cause.to_bytes().ok());
                Err(Status::unavailable(String::from_utf8_lossy(cause.as_deref().unwrap_or(b"not serving"))))
            }
            Err(status) if status.code() == Code::Unimplemented => {
                let lia = self.grpc.clone().location_info(probe_lir()).await?;
                health_of(lia.get_ref()).map_err(|CxError(cause)| Status::unavailable(cause))
            }
            Err(status) => Err(status),
        }
    }

    /// Checks the replica's health, and notes whether it is silent or hangs.
    pub async fn probe(&self) -> Result<(), CxError> {
        let answered = self.answered.load(Ordering::Relaxed);
        let mut probe = pin!(self.await_answer(self.check_health()));
        if let Ok(outcome) = timeout(SILENCE, &mut probe).await {
            // A replica that fails promptly does not hang.
            self.set_hanging(false);
            return outcome;
        }
        // A replica that is only busy still answers other calls.
        let is_silent = || self.answered.load(Ordering::Relaxed) == answered;
        if is_silent() {
            self.is_healthy.store(false, Ordering::Relaxed);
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
    pub async fn hanging(&self) {
        self.hangs.subscribe().wait_for(|hangs| *hangs).await.ok();
    }

    pub async fn ask(&self, request: &Request) -> Result<Answer, CxError> {
        let asking = pin!(async {
            match self.calls.ask(request).await? {
                Answer::Unavailable(cause) => Err(Status::unavailable(cause)),
                answer => Ok(answer),
            }
        });
        self.await_answer(asking).await
    }

    pub async fn await_answer<A>(&self, call: impl Future<Output = Result<A, Status>>) -> Result<A, CxError> {
        let answer = match timeout(DEADLINE, call).await {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(status)) => Err(CxError(format!("{}: {}", self.address, status.message()))),
            Err(_) => Err(CxError(format!("{}: no answer within {DEADLINE:?}", self.address))),
        };
        self.is_healthy.store(answer.is_ok(), Ordering::Relaxed);
        if answer.is_ok() {
            self.answered.fetch_add(1, Ordering::Relaxed);
            self.set_hanging(false);
        }
        answer
    }
}
