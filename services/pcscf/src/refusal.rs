//! Why the P-CSCF answers a request itself, and with which status.

use ims_cscf::{BadRegister, Cscf, Unanswered};
use ims_sip::{HeaderName, Request, Response, Status};
use ims_store::StoreError;

use crate::reginfo::BadRegInfo;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Malformed(#[from] BadRegister),
    #[error(transparent)]
    BadRegInfo(#[from] BadRegInfo),
    #[error("The Request-URI is not this network's domain")]
    ForeignDomain,
    #[error("A request must come straight from the phone, with one Via")]
    Relayed,
    #[error("A phone behind NAT must use outbound")]
    NatWithoutOutbound,
    #[error("Nobody is registered at this address")]
    NotRegistered,
    #[error("The route is not one that this P-CSCF gave")]
    ForeignRoute,
    #[error("No such subscription")]
    NoSubscription,
    #[error("The flow to the phone has gone")]
    FlowFailed,
    #[error("The phone did not answer")]
    PhoneSilent,
    #[error("Too many requests are under way")]
    Overloaded,
    #[error("The state store is unavailable")]
    Store(#[from] StoreError),
    #[error("No {0} answered")]
    Silent(&'static str),
    #[error("The {0} is unavailable")]
    Unavailable(&'static str),
}

impl Refusal {
    pub fn unanswered(role: &'static str, failure: Unanswered) -> Self {
        match failure {
            Unanswered::Silent => Self::Silent(role),
            Unanswered::Unavailable => Self::Unavailable(role),
        }
    }

    pub fn response(self, cscf: &Cscf, request: &Request) -> Response {
        match &self {
            Self::Malformed(fault) => fault.response(request),
            Self::BadRegInfo(_) => cscf.refuse(request, Status::BAD_REQUEST, self),
            Self::ForeignDomain => cscf.refuse(request, Status::NOT_FOUND, self),
            Self::Relayed | Self::NotRegistered | Self::ForeignRoute => cscf.refuse(request, Status::FORBIDDEN, self),
            Self::NatWithoutOutbound => {
                cscf.refuse(request, Status::EXTENSION_REQUIRED, self).with_header(HeaderName::REQUIRE, "outbound")
            }
            Self::NoSubscription => cscf.refuse(request, Status::CALL_DOES_NOT_EXIST, self),
            Self::FlowFailed => cscf.refuse(request, Status::FLOW_FAILED, self),
            Self::Store(error) => {
                tracing::debug!(%error, "cannot use the IP address check table");
                cscf.defer(request, Status::SERVICE_UNAVAILABLE, self)
            }
            Self::Overloaded => cscf.defer(request, Status::SERVICE_UNAVAILABLE, self),
            Self::Silent(_) | Self::PhoneSilent => cscf.refuse(request, Status::SERVER_TIMEOUT, self),
            Self::Unavailable(_) => cscf.defer(request, Status::SERVER_INTERNAL_ERROR, self),
        }
    }
}
