//! Why a REGISTER is turned down before it has changed anything, and the response for each cause.

use ims_cscf::{BadRegister, Cscf};
use ims_cx::{CxError, ResultCode};
use ims_sip::{HeaderName, Request, Response, Status};
use ims_store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Identity(#[from] BadRegister),
    #[error("{0}")]
    Malformed(&'static str),
    #[error("Bad {name} header: longer than {limit} bytes")]
    TooLong { name: HeaderName, limit: usize },
    #[error("Unsupported extension")]
    Unsupported(String),
    #[error("Interval too brief")]
    TooBrief { minimum: u32 },
    #[error("The HSS refused these identities")]
    HssRefused(ResultCode),
    #[error("No authentication scheme in common")]
    NoScheme,
    #[error("The HSS is unavailable")]
    HssUnavailable(#[from] CxError),
    #[error("The state store is unavailable")]
    Store(#[from] StoreError),
    #[error("Too many requests at once for this user")]
    Contended,
}

impl Refusal {
    pub fn response(self, cscf: &Cscf, request: &Request) -> Response {
        tracing::debug!(refusal = ?self, "refused a REGISTER");
        match &self {
            Self::Identity(_) | Self::Malformed(_) | Self::TooLong { .. } => {
                request.response(Status::BAD_REQUEST).with_reason(self)
            }
            Self::Unsupported(tags) => {
                request.response(Status::BAD_EXTENSION).with_header(HeaderName::UNSUPPORTED, tags)
            }
            Self::TooBrief { minimum } => {
                request.response(Status::INTERVAL_TOO_BRIEF).with_header(HeaderName::MIN_EXPIRES, minimum)
            }
            Self::HssRefused(_) | Self::NoScheme => cscf.refuse(request, Status::FORBIDDEN, self),
            // No other replica would do better, so this is not a 503.
            Self::HssUnavailable(_) => cscf.defer(request, Status::SERVER_TIMEOUT, self),
            Self::Store(StoreError::Unavailable { .. }) => cscf.defer(request, Status::SERVICE_UNAVAILABLE, self),
            Self::Store(error) => {
                tracing::error!(%error, "cannot serve a user");
                cscf.refuse(request, Status::SERVER_INTERNAL_ERROR, "The user's stored state cannot be used")
            }
            Self::Contended => cscf.defer(request, Status::SERVER_INTERNAL_ERROR, self),
        }
    }
}
