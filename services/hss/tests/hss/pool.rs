//! A replica of an S-CSCF pool that only writes down what the HSS asks of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ims_cx::push::Request;
use ims_cx::*;
use ims_runtime::Shutdown;
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinHandle;
use tokio::time::timeout;

/// Only a failing test waits this long on a real clock.
pub const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Replica {
    inbox: Arc<Inbox>,
    requests: mpsc::UnboundedReceiver<Request>,
    task: JoinHandle<()>,
}

pub struct Inbox {
    requests: mpsc::UnboundedSender<Request>,
    pub failing: AtomicBool,
    /// Answers wait while a test holds this.
    pub gate: Mutex<()>,
}

impl Replica {
    pub fn of(pool: &'static str, cx: &(impl Cx + Clone)) -> Self {
        let (sender, requests) = mpsc::unbounded_channel();
        let inbox = Arc::new(Inbox { requests: sender, failing: AtomicBool::new(false), gate: Mutex::new(()) });
        let (cx, receiver) = (cx.clone(), inbox.clone());
        let task = tokio::spawn(async move { cx.serve_pushes(pool, receiver, &Shutdown::default()).await });
        Self { inbox, requests, task }
    }

    pub fn inbox(&self) -> Arc<Inbox> {
        self.inbox.clone()
    }

    /// `None` after [`TIMEOUT`].
    pub async fn next(&mut self) -> Option<Request> {
        timeout(TIMEOUT, self.requests.recv()).await.ok().flatten()
    }

    pub async fn rtr(&mut self) -> (String, Vec<String>, DeregistrationReason) {
        match self.next().await {
            Some(Request::RegistrationTermination(rtr)) => {
                (rtr.private_identity.clone(), rtr.public_identities.clone(), rtr.reason())
            }
            other => panic!("no RTR: {other:?}"),
        }
    }

    pub async fn ppr(&mut self) -> PushProfileRequest {
        match self.next().await {
            Some(Request::PushProfile(ppr)) => ppr,
            other => panic!("no PPR: {other:?}"),
        }
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Inbox {
    async fn take(&self, request: Request) -> Result<ResultCode, CxError> {
        self.requests.send(request).map_err(CxError::new)?;
        drop(self.gate.lock().await);
        if self.failing.load(Ordering::Relaxed) { Err(CxError::new("no store")) } else { Ok(ResultCode::Success) }
    }
}

#[async_trait]
impl PushReceiver for Inbox {
    async fn registration_termination(&self, rtr: RegistrationTerminationRequest) -> Result<ResultCode, CxError> {
        self.take(Request::RegistrationTermination(rtr)).await
    }

    async fn push_profile(&self, ppr: PushProfileRequest) -> Result<ResultCode, CxError> {
        self.take(Request::PushProfile(ppr)).await
    }
}
