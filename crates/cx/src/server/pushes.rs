//! Sends RTR and PPR from the HSS: the S-CSCF replica at the other end of a stream, as a [`PushReceiver`].

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use ims_runtime::{Context, Shutdown, metrics};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tonic::{Status, Streaming};

use crate::limits::PUSH_DEADLINE;
use crate::*;

const HELLO_TIME: Duration = Duration::from_secs(2);

pub type Pushes = BoxStream<'static, Result<Push, Status>>;

/// Reads which pool is calling, and serves it in the background until either side goes.
pub async fn open(context: &Context, hss: Arc<dyn Cx>, mut answers: Streaming<PushAnswer>) -> Result<Pushes, Status> {
    let hello = timeout(HELLO_TIME, answers.message()).await.ok().transpose()?.flatten();
    let server_name = hello.map(|hello| hello.server_name).filter(|name| (1..=MAX_SERVER_NAME).contains(&name.len()));
    let server_name = server_name.ok_or_else(|| {
        Status::invalid_argument(format!("the first message must have a server_name of 1 to {MAX_SERVER_NAME} bytes"))
    })?;

    let (pushes, mut outgoing) = mpsc::channel(MAX_PUSHES);
    let waiting = Mutex::new(Some(HashMap::new()));
    let peer = Arc::new(Peer { context: context.clone(), pushes, waiting, last_id: AtomicU64::new(0) });
    context.shutdown.spawn(async move {
        let stream = Shutdown::default();
        let reading = async {
            peer.read(answers).await;
            stream.drain(Duration::ZERO, Duration::ZERO).await;
        };
        tokio::join!(hss.serve_pushes(&server_name, peer.clone(), &stream), reading);
    });
    Ok(Box::pin(stream::poll_fn(move |task| outgoing.poll_recv(task).map(|push| push.map(Ok)))))
}

struct Peer {
    context: Context,
    pushes: mpsc::Sender<Push>,
    /// `None` once no more answers can come.
    waiting: Mutex<Option<HashMap<u64, oneshot::Sender<ResultCode>>>>,
    last_id: AtomicU64,
}

impl Peer {
    /// Hands out answers until the stream or this process ends, and then fails the requests that have none.
    async fn read(&self, mut answers: Streaming<PushAnswer>) {
        let reading = async {
            while let Ok(Some(answer)) = answers.message().await {
                let sender = self.waiting.lock().as_mut().and_then(|waiting| waiting.remove(&answer.id));
                sender.map(|sender| sender.send(answer.result()));
            }
        };
        tokio::select! {
            () = reading => {}
            () = self.pushes.closed() => {}
            () = self.context.shutdown.stopping() => {}
        }
        *self.waiting.lock() = None;
    }

    async fn ask(&self, command: &'static str, request: push::Request) -> Result<ResultCode, CxError> {
        let id = self.last_id.fetch_add(1, Ordering::Relaxed) + 1;
        let asking = async {
            let (sender, answer) = oneshot::channel();
            {
                let mut waiting = self.waiting.lock();
                let waiting = waiting.as_mut()?;
                waiting.retain(|_, sender| !sender.is_closed());
                waiting.insert(id, sender);
            }
            self.pushes.send(Push { id, request: Some(request) }).await.ok()?;
            answer.await.ok().filter(|result| *result != ResultCode::Unspecified)
        };
        let result = timeout(PUSH_DEADLINE, asking).await.ok().flatten();
        let labels = [command, result.map_or("UNAVAILABLE", ResultCode::name)];
        self.context.metrics.series(metrics::CX_PUSHES, labels).inc();
        result.ok_or_else(|| CxError::new("the S-CSCF reached no decision"))
    }
}

#[async_trait]
impl PushReceiver for Peer {
    async fn registration_termination(&self, rtr: RegistrationTerminationRequest) -> Result<ResultCode, CxError> {
        self.ask("RTR", push::Request::RegistrationTermination(rtr)).await
    }

    async fn push_profile(&self, ppr: PushProfileRequest) -> Result<ResultCode, CxError> {
        self.ask("PPR", push::Request::PushProfile(ppr)).await
    }
}
