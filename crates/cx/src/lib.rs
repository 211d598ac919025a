//! The Cx interface over gRPC: the messages of `proto/cx.proto`, a client that fails over, and a server.

mod client;
mod server;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub use async_trait::async_trait;
pub use client::Client;
pub use generated::*;
use ims_runtime::Shutdown;
pub use server::serve;

mod generated {
    tonic::include_proto!("kube_ims.cx.v1");
}

/// The HSS, as a CSCF sees it. A refusal is an answer with a result code, not an error.
#[async_trait]
pub trait Cx: Send + Sync + 'static {
    async fn user_authorization(&self, request: UserAuthorizationRequest) -> Result<UserAuthorizationAnswer, CxError>;
    async fn multimedia_auth(&self, request: MultimediaAuthRequest) -> Result<MultimediaAuthAnswer, CxError>;
    async fn server_assignment(&self, request: ServerAssignmentRequest) -> Result<ServerAssignmentAnswer, CxError>;
    async fn location_info(&self, request: LocationInfoRequest) -> Result<LocationInfoAnswer, CxError>;
    /// Hands `receiver` its share of the HSS's requests to the pool `server_name`, until `shutdown` is stopping. It
    /// outlasts any outage of the HSS.
    async fn serve_pushes(&self, server_name: &str, receiver: Arc<dyn PushReceiver>, shutdown: &Shutdown);
}

/// An S-CSCF, as the HSS sees it. Any result code ends a request. After an error it comes again, perhaps at another
/// replica, and so may a request whose answer was lost.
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

impl ResultCode {
    /// The name in TS 29.229, without its prefix.
    pub fn name(self) -> &'static str {
        self.as_str_name().trim_start_matches("RESULT_CODE_")
    }
}

impl UserData {
    /// The implicit registration set, the default identity first.
    pub fn identities(&self) -> impl Iterator<Item = &PublicIdentity> {
        self.service_profiles.iter().flat_map(|profile| &profile.public_identities)
    }
}

impl fmt::Debug for AkaVector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AkaVector").finish_non_exhaustive()
    }
}

impl fmt::Debug for DigestHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DigestHash").field("algorithm", &self.algorithm()).finish_non_exhaustive()
    }
}

/// The largest message in either direction.
const MAX_MESSAGE_SIZE: usize = 1 << 20;
/// The longest S-CSCF name, in bytes.
pub const MAX_SERVER_NAME: usize = 255;
/// The most requests of the HSS that may be open on one stream.
pub const MAX_PUSHES: usize = 64;
/// How long an S-CSCF has to answer one.
const PUSH_DEADLINE: Duration = Duration::from_secs(5);

impl Receipt {
    /// Two requests of one phone that come within this many milliseconds may pass each other on their way.
    const JITTER: u64 = 250;

    pub fn is_overtaken_by(&self, other: &Self) -> bool {
        self.way == other.way && self.at.saturating_add(Self::JITTER) < other.at
    }
}
