//! Why the I-CSCF answers a request itself (TS 24.229 §5.3.1.3, §5.3.2.2), and with which status.

use ims_cscf::{BadRegister, Cscf, OutcomeHeader, Unanswered};
use ims_cx::ResultCode;
use ims_history::{Cause, Role};
use ims_runtime::directory::Pool;
use ims_sip::{Request, Response, Status};

/// The texts for a REGISTER reach an unauthenticated phone, so they do not say whether a subscriber exists.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Malformed(#[from] BadRegister),
    #[error("Roaming not allowed from this network")]
    RoamingNotAllowed,
    #[error("The HSS refused these identities")]
    NotAuthorized(ResultCode),
    #[error("The HSS is unavailable")]
    HssUnavailable,
    #[error("No S-CSCF has the mandatory capabilities")]
    NoCapableScscf,
    #[error("No S-CSCF answered")]
    ScscfSilent,
    #[error("The S-CSCF is unavailable")]
    ScscfUnavailable,
    #[error("No such user")]
    UnknownUser,
    #[error("The user is not registered")]
    NotRegistered,
    #[error("The route names no S-CSCF")]
    NoSuchDialog,
    #[error("The route is not one that this network gave")]
    ForeignRoute,
    #[error("No S-CSCF has the capabilities for this user's services")]
    NoScscfForServices,
    #[error("Neither P-Served-User nor P-Asserted-Identity names a user")]
    NoServedUser,
    #[error("A trunk cannot send on a user's behalf")]
    TrunkOriginates,
    #[error("The request has been here before")]
    Loop,
}

impl From<Unanswered> for Refusal {
    fn from(failure: Unanswered) -> Self {
        match failure {
            Unanswered::Silent => Self::ScscfSilent,
            Unanswered::Unavailable => Self::ScscfUnavailable,
        }
    }
}

impl Refusal {
    pub fn response(self, cscf: &Cscf, request: &Request) -> Response {
        OutcomeHeader::new(Role::Icscf, self.cause(cscf)).attach(request, self.without_outcome(cscf, request))
    }

    fn cause(&self, cscf: &Cscf) -> Cause {
        match self {
            Self::Malformed(_) => Cause::Malformed,
            Self::RoamingNotAllowed => Cause::RoamingRefused,
            Self::NotAuthorized(result) => OutcomeHeader::cause_of(*result),
            Self::HssUnavailable => Cause::HssUnreachable,
            Self::NoCapableScscf if !cscf.current_directory().scscf.iter().any(Pool::can_serve) => {
                Cause::ScscfUnreachable
            }
            Self::NoCapableScscf => Cause::NoCapableScscf,
            Self::ScscfSilent | Self::ScscfUnavailable => Cause::ScscfUnreachable,
            _ => Cause::Refused,
        }
    }

    fn without_outcome(self, cscf: &Cscf, request: &Request) -> Response {
        let status = match &self {
            Self::Malformed(fault) => return fault.response(request),
            Self::HssUnavailable => return cscf.defer(request, Status::TEMPORARILY_UNAVAILABLE, self),
            // RFC 3261 §16.7: a 503 would say that this I-CSCF is the one out of service.
            Self::ScscfUnavailable => return cscf.defer(request, Status::SERVER_INTERNAL_ERROR, self),
            Self::RoamingNotAllowed | Self::NotAuthorized(_) | Self::ForeignRoute => Status::FORBIDDEN,
            Self::NoServedUser | Self::TrunkOriginates => Status::FORBIDDEN,
            Self::NoCapableScscf => Status::BUSY_EVERYWHERE,
            Self::ScscfSilent => Status::SERVER_TIMEOUT,
            Self::UnknownUser => Status::NOT_FOUND,
            Self::NotRegistered | Self::NoScscfForServices => Status::TEMPORARILY_UNAVAILABLE,
            Self::Loop => Status::LOOP_DETECTED,
            Self::NoSuchDialog => Status::CALL_DOES_NOT_EXIST,
        };
        cscf.refuse(request, status, self)
    }
}
