//! The HSS's end of a stream of calls.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use prost::Message;
use tokio::task::{AbortHandle, Id, JoinSet};
use tonic::{Status, Streaming};

use super::service::Service;
use crate::call::Request;
use crate::call_answer::Answer;
use crate::limits::MAX_MESSAGE_SIZE;
use crate::{Call, CallAnswer, CxError};

pub(super) const MAX_CALLS_PER_CONNECTION: u32 = 4096;

/// Ends once no more calls come and those in progress are answered. Dropping it aborts them.
pub struct Answers {
    service: Arc<Service>,
    calls: Option<BoxStream<'static, Result<Call, Status>>>,
    in_progress: JoinSet<CallAnswer>,
    tasks: HashMap<u64, AbortHandle>,
}

impl Answers {
    pub(super) fn to(calls: Streaming<Call>, service: Arc<Service>) -> Self {
        let shutdown = service.context.shutdown.clone();
        let calls = calls.take_until(async move { shutdown.stopping().await }).boxed();
        Self { service, calls: Some(calls), in_progress: JoinSet::new(), tasks: HashMap::new() }
    }

    fn begin(&mut self, Call { id, traceparent, request }: Call) {
        let Some(request) = request else { return self.tasks.remove(&id).iter().for_each(AbortHandle::abort) };
        let answering = Box::pin(answer(self.service.clone(), id, traceparent, request));
        self.tasks.insert(id, self.in_progress.spawn(answering));
    }

    fn forget(&mut self, task: Id) {
        self.tasks.retain(|_, handle| handle.id() != task);
    }
}

impl Stream for Answers {
    type Item = Result<CallAnswer, Status>;

    fn poll_next(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            match self.in_progress.poll_join_next(task) {
                Poll::Ready(Some(Ok(answer))) => {
                    self.tasks.remove(&answer.id);
                    return Poll::Ready(Some(Ok(answer)));
                }
                Poll::Ready(Some(Err(error))) if error.is_panic() => self.forget(error.id()),
                Poll::Ready(Some(Err(_))) => {}
                Poll::Ready(None) if self.calls.is_none() => return Poll::Ready(None),
                Poll::Ready(None) | Poll::Pending => {
                    let has_room = self.in_progress.len() < MAX_CALLS_PER_CONNECTION as usize;
                    let Some(calls) = self.calls.as_mut().filter(|_| has_room) else { return Poll::Pending };
                    match std::task::ready!(calls.poll_next_unpin(task)) {
                        Some(Ok(call)) => self.begin(call),
                        Some(Err(status)) => return Poll::Ready(Some(Err(status))),
                        None => self.calls = None,
                    }
                }
            }
        }
    }
}

async fn answer(service: Arc<Service>, id: u64, traceparent: String, request: Request) -> CallAnswer {
    let parent = Some(traceparent.as_str()).filter(|it| !it.is_empty());
    let decided = match request {
        Request::UserAuthorization(uar) => service.uar(parent, uar).await.map(Answer::UserAuthorization),
        Request::MultimediaAuth(mar) => service.mar(parent, mar).await.map(Answer::MultimediaAuth),
        Request::ServerAssignment(sar) => service.sar(parent, sar).await.map(Answer::ServerAssignment),
        Request::LocationInfo(lir) => service.lir(parent, lir).await.map(Answer::LocationInfo),
    };
    let answer = CallAnswer { id, answer: Some(decided.unwrap_or_else(|CxError(cause)| Answer::Unavailable(cause))) };
    // The client would refuse an answer that is too large by ending the stream, and all other calls with it.
    match answer.encoded_len() {
        ..=MAX_MESSAGE_SIZE => answer,
        size => CallAnswer { id, answer: Some(Answer::Unavailable(format!("the answer is too large: {size} bytes"))) },
    }
}
