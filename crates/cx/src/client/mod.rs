//! The CSCFs' side of Cx. A call goes to a replica of the HSS that holds the user, and fails over to a second.

mod calls;
mod pushes;
mod replica;
mod slf;

use std::pin::pin;
use std::sync::Arc;

use ims_runtime::metrics::{self, Counter, Histogram};
use ims_runtime::tls::MutualTls;
use ims_runtime::{Context, Shutdown, directory, trace};
use tokio::time::Instant;

use self::slf::{Hss, Slf, no_replica};
use crate::call::Request;
use crate::call_answer::Answer;
use crate::*;

/// Starts at once, whether or not an HSS is there, and reconnects for ever.
#[derive(Clone)]
pub struct Client {
    slf: Arc<Slf>,
    durations: Histogram,
    failures: Counter,
}

impl Client {
    pub fn new(context: &Context, directory: directory::Live, tls: Option<MutualTls>) -> Self {
        Self {
            slf: Slf::start(context, directory, tls),
            durations: context.metrics.series(metrics::CX_CALL_SECONDS, []),
            failures: context.metrics.series(metrics::CX_CALL_FAILURES, []),
        }
    }

    async fn call(&self, hss: &Hss, command: &'static str, request: Request) -> Result<Answer, CxError> {
        let mut failure = None;
        let candidates = hss.candidates();
        for (position, replica) in candidates.iter().enumerate() {
            let started = Instant::now();
            let call = pin!(async {
                trace::attribute("server.address", || replica.address.to_string());
                let answer = tokio::select! {
                    biased;
                    () = replica.hanging(), if holds_up_session(&request) => {
                        Err(CxError(format!("{}: no answer to its last probe", replica.address)))
                    }
                    answer = replica.ask(&request) => answer,
                    () = replica.fell_silent.notified(), if position + 1 < candidates.len() => {
                        Err(CxError(format!("{}: no answer to a probe", replica.address)))
                    }
                };
                answer.inspect_err(|error| trace::error(error))
            });
            match trace::client(command, call).await {
                Ok(answer) => {
                    self.durations.observe(started.elapsed().as_secs_f64());
                    return Ok(answer);
                }
                Err(error) => {
                    self.failures.inc();
                    tracing::warn!(peer = %replica.address, command, cause = error.0, "a Cx call failed");
                    failure = Some(error);
                }
            }
        }
        Err(failure.unwrap_or_else(no_replica))
    }
}

/// Whether a call or a message waits for this request. Most can go on without the HSS, so they do not wait for a
/// replica that is known to hang. A REGISTER cannot, and gives it the whole deadline.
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

#[async_trait]
impl Cx for Client {
    async fn user_authorization(&self, request: UserAuthorizationRequest) -> Result<UserAuthorizationAnswer, CxError> {
        let Some(hss) = self.slf.locate(&request.private_identity, &request.public_identity) else {
            return Ok(UserAuthorizationAnswer { result: ResultCode::UserUnknown.into(), ..Default::default() });
        };
        match self.call(&hss, "UAR", Request::UserAuthorization(request)).await? {
            Answer::UserAuthorization(answer) => Ok(answer),
            _ => Err(mismatch()),
        }
    }

    async fn multimedia_auth(&self, request: MultimediaAuthRequest) -> Result<MultimediaAuthAnswer, CxError> {
        let Some(hss) = self.slf.locate(&request.private_identity, &request.public_identity) else {
            return Ok(MultimediaAuthAnswer { result: ResultCode::UserUnknown.into(), ..Default::default() });
        };
        match self.call(&hss, "MAR", Request::MultimediaAuth(request)).await? {
            Answer::MultimediaAuth(answer) => Ok(answer),
            _ => Err(mismatch()),
        }
    }

    async fn server_assignment(&self, request: ServerAssignmentRequest) -> Result<ServerAssignmentAnswer, CxError> {
        let Some(hss) = self.slf.locate(&request.private_identity, &request.public_identity) else {
            return Ok(ServerAssignmentAnswer { result: ResultCode::UserUnknown.into(), ..Default::default() });
        };
        match self.call(&hss, "SAR", Request::ServerAssignment(request)).await? {
            Answer::ServerAssignment(answer) => Ok(answer),
            _ => Err(mismatch()),
        }
    }

    async fn location_info(&self, request: LocationInfoRequest) -> Result<LocationInfoAnswer, CxError> {
        let Some(hss) = self.slf.locate("", &request.public_identity) else {
            return Ok(LocationInfoAnswer { result: ResultCode::UserUnknown.into(), ..Default::default() });
        };
        match self.call(&hss, "LIR", Request::LocationInfo(request)).await? {
            Answer::LocationInfo(answer) => Ok(answer),
            _ => Err(mismatch()),
        }
    }

    async fn serve_pushes(&self, server_name: &str, receiver: Arc<dyn PushReceiver>, shutdown: &Shutdown) {
        pushes::PushListener { slf: &self.slf, server_name, receiver, shutdown }.run().await;
    }
}
