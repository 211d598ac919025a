//! The two ends of Cx as traits, so that a role can run against a client, an HSS in its own process, or a test double.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use ims_runtime::Shutdown;

use crate::messages::*;

/// The HSS, as a CSCF sees it. A refusal is an answer with a result code, not an error.
#[async_trait]
pub trait Cx: Send + Sync + 'static {
    async fn user_authorization(&self, request: UserAuthorizationRequest) -> Result<UserAuthorizationAnswer, CxError>;
    async fn multimedia_auth(&self, request: MultimediaAuthRequest) -> Result<MultimediaAuthAnswer, CxError>;
    async fn server_assignment(&self, request: ServerAssignmentRequest) -> Result<ServerAssignmentAnswer, CxError>;
    async fn location_info(&self, request: LocationInfoRequest) -> Result<LocationInfoAnswer, CxError>;
    /// Gives `receiver` its share of the RTRs and PPRs for the pool `server_name`, until `shutdown` is stopping. It
    /// goes on through any outage of the HSS.
    async fn serve_pushes(&self, server_name: &str, receiver: Arc<dyn PushReceiver>, shutdown: &Shutdown);

    /// Whether this HSS can decide requests now. It answers gRPC health checks. The default finds out with a LIR.
    async fn check_health(&self) -> Result<(), CxError> {
        health_of(&self.location_info(probe_lir()).await?)
    }
}

/// A LIR for a user who does not exist, which checks an HSS that has no health check of its own.
pub(crate) fn probe_lir() -> LocationInfoRequest {
    LocationInfoRequest { public_identity: "sip:probe@cx.invalid".into(), ..Default::default() }
}

/// Any answer to that LIR but UNABLE_TO_COMPLY shows that the HSS and its store work.
pub(crate) fn health_of(lia: &LocationInfoAnswer) -> Result<(), CxError> {
    if lia.result() == ResultCode::UnableToComply { Err(CxError::new(lia.result().name())) } else { Ok(()) }
}

/// An S-CSCF, as the HSS sees it. Any result code ends a request. After an error, or if the answer is lost, the
/// HSS sends the request again, perhaps to another replica.
#[async_trait]
pub trait PushReceiver: Send + Sync + 'static {
    async fn registration_termination(&self, rtr: RegistrationTerminationRequest) -> Result<ResultCode, CxError>;
    async fn push_profile(&self, ppr: PushProfileRequest) -> Result<ResultCode, CxError>;
}

/// No decision was reached, and the request may be repeated.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the HSS is unavailable: {0}")]
pub struct CxError(pub String);

impl CxError {
    pub fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string())
    }
}
