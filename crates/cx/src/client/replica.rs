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
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use super::calls::Calls;
use crate::call::Request;
use crate::call_answer::Answer;
use crate::hss_client::HssClient;
use crate::limits::MAX_MESSAGE_SIZE;
use crate::{CxError, LocationInfoRequest, ResultCode};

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
        let grpc = HssClient::new(channel).max_decoding_message_size(MAX_MESSAGE_SIZE);
        Some(Arc::new(Self {
            address: address.clone(),
            calls: Calls::new(grpc.clone()),
            grpc,
            is_healthy: AtomicBool::new(true),
            answered: AtomicUsize::new(0),
            fell_silent: Notify::new(),
            hangs: watch::Sender::new(false),
        }))
    }

    /// Sends a LIR for a user who does not exist. Any answer but UNABLE_TO_COMPLY shows that the replica and its store
    /// work.
    pub async fn probe(&self) -> Result<(), CxError> {
        let nobody = LocationInfoRequest { public_identity: "sip:probe@cx.invalid".into(), ..Default::default() };
        let (mut grpc, answered) = (self.grpc.clone(), self.answered.load(Ordering::Relaxed));
        let mut probe = pin!(self.await_answer(async {
            match grpc.location_info(nobody).await?.into_inner().result() {
                ResultCode::UnableToComply => Err(Status::unavailable(ResultCode::UnableToComply.name())),
                _ => Ok(()),
            }
        }));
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
