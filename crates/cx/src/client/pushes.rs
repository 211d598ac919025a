//! Receives RTR and PPR at the S-CSCF: one stream to each HSS, kept open to whichever of its replicas answers.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{self, FuturesUnordered};
use ims_runtime::Shutdown;
use tokio::sync::mpsc;
use tokio::time::{interval, sleep, timeout};

use super::replica::{DEADLINE, Replica};
use super::slf::{PROBE_INTERVAL, Slf};
use crate::limits::{MAX_PUSHES, PUSH_DEADLINE};
use crate::{CxError, Push, PushAnswer, PushReceiver, ResultCode, push};

const RECONNECT_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct PushListener<'a> {
    pub slf: &'a Slf,
    pub server_name: &'a str,
    pub receiver: Arc<dyn PushReceiver>,
    pub shutdown: &'a Shutdown,
}

impl PushListener<'_> {
    /// Listens to every HSS that the directory lists, now or later.
    pub async fn run(&self) {
        let (mut heard, mut listening) = (HashSet::new(), FuturesUnordered::new());
        let mut review = interval(PROBE_INTERVAL);
        loop {
            tokio::select! {
                () = self.shutdown.stopping() => break,
                Some(name) = listening.next() => drop(heard.remove(&name)),
                _ = review.tick() => {
                    let all = self.slf.hsss.read().clone();
                    let new = all.iter().map(|hss| hss.name().to_owned()).filter(|name| heard.insert(name.clone()));
                    listening.extend(new.map(|name| self.listen(name)));
                }
            }
        }
        while listening.next().await.is_some() {}
    }

    /// Returns `name` once that HSS is no longer listed.
    async fn listen(&self, name: String) -> String {
        while let Some(hss) = self.slf.named(&name).filter(|_| !self.shutdown.is_stopping()) {
            if let Some(replica) = hss.candidates().first()
                && let Err(CxError(cause)) = self.stream(&name, replica).await
            {
                // The probes report an outage, once.
                tracing::debug!(cause, "the stream of RTRs and PPRs ended");
            }
            tokio::select! {
                () = self.shutdown.stopping() => {}
                () = sleep(RECONNECT_PAUSE) => {}
            }
        }
        name
    }

    async fn stream(&self, name: &str, replica: &Arc<Replica>) -> Result<(), CxError> {
        let (answers, mut outgoing) = mpsc::channel(MAX_PUSHES);
        let hello = PushAnswer { server_name: self.server_name.into(), ..Default::default() };
        let outgoing = stream::iter([hello]).chain(stream::poll_fn(move |task| outgoing.poll_recv(task)));
        let mut pushes = replica.await_answer(replica.grpc.clone().pushes(outgoing)).await?.into_inner();

        let is_usable = || {
            let listed = self.slf.named(name).is_some_and(|hss| hss.replicas.iter().any(|it| Arc::ptr_eq(it, replica)));
            listed && replica.is_healthy.load(Ordering::Relaxed)
        };
        let (mut in_progress, mut review) = (FuturesUnordered::new(), interval(PROBE_INTERVAL));
        let end = loop {
            tokio::select! {
                () = self.shutdown.stopping() => break Ok(()),
                _ = review.tick() => if !is_usable() { break Ok(()) },
                Some(()) = in_progress.next() => {}
                push = pushes.message(), if in_progress.len() < MAX_PUSHES => match push {
                    Ok(Some(push)) => in_progress.push(self.answer(push, answers.clone())),
                    Ok(None) => break Ok(()),
                    Err(status) => break Err(CxError(format!("{}: {}", replica.address, status.message()))),
                },
            }
        };
        // Work that has begun is finished, and the HSS is given time to read the answers before the stream is reset.
        while in_progress.next().await.is_some() {}
        drop(answers);
        timeout(DEADLINE, async { while let Ok(Some(_)) = pushes.message().await {} }).await.ok();
        end
    }

    async fn answer(&self, Push { id, request }: Push, answers: mpsc::Sender<PushAnswer>) {
        let deciding = async {
            match request {
                Some(push::Request::RegistrationTermination(rtr)) => self.receiver.registration_termination(rtr).await,
                Some(push::Request::PushProfile(ppr)) => self.receiver.push_profile(ppr).await,
                None => Ok(ResultCode::UnableToComply),
            }
        };
        let result =
            timeout(PUSH_DEADLINE, deciding).await.ok().and_then(Result::ok).unwrap_or(ResultCode::Unspecified);
        // If the answer cannot be sent, the HSS repeats the request.
        answers.try_send(PushAnswer { id, result: result.into(), ..Default::default() }).ok();
    }
}
