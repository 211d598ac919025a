//! The calls to one HSS replica, which share a stream. It is opened by the first call after it has ended.

use std::collections::HashMap;
use std::future::ready;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use ims_runtime::trace::{self, TRACEPARENT};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{mpsc, oneshot};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use crate::call::Request;
use crate::call_answer::Answer;
use crate::hss_client::HssClient;
use crate::limits::MAX_MESSAGE_SIZE;
use crate::{Call, CallAnswer};

/// Calls that have yet to be written.
const MAX_QUEUED: usize = 8192;

type AnswerSender = oneshot::Sender<Result<Answer, Status>>;

pub(super) struct Calls {
    grpc: HssClient<Channel>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// Dropping it ends the stream.
    open: Option<mpsc::Sender<Call>>,
    waiting: HashMap<u64, AnswerSender>,
    last_id: u64,
    /// The server does not implement `Calls`.
    is_unary: bool,
}

/// Cancels a call that is dropped unanswered, so that a replica that was stalled does not do the work.
struct Pending<'a> {
    calls: &'a Calls,
    id: u64,
    answer: oneshot::Receiver<Result<Answer, Status>>,
}

impl Calls {
    pub fn new(grpc: HssClient<Channel>) -> Self {
        Self { grpc, state: Arc::default() }
    }

    pub async fn ask(&self, request: &Request) -> Result<Answer, Status> {
        if let Some(mut pending) = self.send(request)? {
            match (&mut pending.answer).await.unwrap_or_else(|_| Err(ended())) {
                Err(status) if status.code() == Code::Unimplemented => {}
                answer => return answer,
            }
        }
        Box::pin(ask_unary(self.grpc.clone(), request.clone())).await
    }

    /// `None` if this must be a unary call.
    fn send(&self, request: &Request) -> Result<Option<Pending<'_>>, Status> {
        let mut state = self.state.lock();
        if state.is_unary {
            return Ok(None);
        }
        let (id, traceparent) = (state.last_id + 1, trace::traceparent().unwrap_or_default());
        let call = Call { id, traceparent, request: Some(request.clone()) };
        // The server refuses a message that is too large by ending its stream.
        if call.encoded_len() > MAX_MESSAGE_SIZE {
            return Ok(None);
        }
        let open = state.open.get_or_insert_with(|| {
            let (calls, queued) = mpsc::channel(MAX_QUEUED);
            tokio::spawn(run(self.grpc.clone(), queued, self.state.clone()));
            calls
        });
        open.try_send(call).map_err(|_| Status::unavailable("the stream of calls takes no more"))?;
        let (sender, answer) = oneshot::channel();
        state.last_id = id;
        state.waiting.insert(id, sender);
        Ok(Some(Pending { calls: self, id, answer }))
    }
}

impl Drop for Calls {
    fn drop(&mut self) {
        self.state.lock().open = None;
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        let mut state = self.calls.state.lock();
        if let Some((_, open)) = state.waiting.remove(&self.id).zip(state.open.as_ref()) {
            open.try_send(Call { id: self.id, ..Call::default() }).ok();
        }
    }
}

/// Hands out answers until the stream ends, and then fails the calls that have none.
async fn run(mut grpc: HssClient<Channel>, mut queued: mpsc::Receiver<Call>, state: Arc<Mutex<State>>) {
    let asked = state.clone();
    let is_wanted = move |call: &Call| ready(call.request.is_none() || asked.lock().waiting.contains_key(&call.id));
    let calls = stream::poll_fn(move |task| queued.poll_recv(task)).filter(is_wanted);
    let reading = async {
        let mut answers = grpc.calls(calls).await?.into_inner();
        while let Some(CallAnswer { id, answer }) = answers.message().await? {
            let answer = answer.ok_or_else(|| Status::unavailable("the answer is empty"));
            if let Some(sender) = state.lock().waiting.remove(&id) {
                sender.send(answer).ok();
            }
        }
        Ok(())
    };
    let end: Status = reading.await.err().unwrap_or_else(ended);
    let mut state = state.lock();
    (state.open, state.is_unary) = (None, end.code() == Code::Unimplemented);
    for (_, sender) in state.waiting.drain() {
        sender.send(Err(end.clone())).ok();
    }
}

fn ended() -> Status {
    Status::unavailable("the stream of calls has ended")
}

async fn ask_unary(mut grpc: HssClient<Channel>, request: Request) -> Result<Answer, Status> {
    let answer = match request {
        Request::UserAuthorization(uar) => grpc.user_authorization(traced(uar)).await?.map(Answer::UserAuthorization),
        Request::MultimediaAuth(mar) => grpc.multimedia_auth(traced(mar)).await?.map(Answer::MultimediaAuth),
        Request::ServerAssignment(sar) => grpc.server_assignment(traced(sar)).await?.map(Answer::ServerAssignment),
        Request::LocationInfo(lir) => grpc.location_info(traced(lir)).await?.map(Answer::LocationInfo),
    };
    Ok(Response::into_inner(answer))
}

fn traced<Q>(message: Q) -> tonic::Request<Q> {
    let mut request = tonic::Request::new(message);
    if let Some(parent) = trace::traceparent().and_then(|parent| parent.parse().ok()) {
        request.metadata_mut().insert(TRACEPARENT, parent);
    }
    request
}
