//! Why the P-CSCF answers a request itself, and with which status.

mod sec_agree;

use std::fmt::Display;

use ims_cscf::{BadRegister, Cscf};
use ims_history::Cause;
use ims_sip::{HeaderName, Response, ServerTransaction, Status};
use ims_store::StoreError;

pub use self::sec_agree::{SEC_AGREE, SecAgreeError, requires_sec_agree};

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Malformed(#[from] BadRegister),
    #[error("{0}")]
    BadRegInfo(String),
    #[error(transparent)]
    SecAgree(#[from] SecAgreeError),
    #[error("This security association is not in use")]
    NoAssociation,
    #[error("The P-CSCF is still reading its security associations")]
    Resuming,
    #[error("The P-CSCF cannot find out just now who is registered at this address")]
    Restoring,
    #[error("The P-CSCF has no room for another protected phone")]
    TooManyPhones,
    #[error("The Request-URI is not this network's domain")]
    ForeignDomain,
    #[error("A request must come straight from the phone, with one Via")]
    Relayed,
    #[error("A phone behind NAT must use outbound")]
    NatWithoutOutbound,
    #[error("Nobody is registered at this address")]
    NotRegistered,
    #[error("Several users share this address: send from the port that registered, or along the Service-Route")]
    SharedAddress,
    #[error("The route is not one that this P-CSCF gave")]
    ForeignRoute,
    #[error("No such subscription")]
    NoSubscription,
    #[error("The flow to the phone has gone")]
    FlowFailed,
    #[error("This method needs a dialog")]
    NoDialog,
    #[error("An emergency registration serves emergency calls only")]
    EmergencyOnly,
    #[error("This network takes no emergency registration of another network's subscriber")]
    Roamer,
    #[error("Another network's subscriber gets no IPsec here: register without sec-agree, or call without registering")]
    RoamerRequiresIpsec,
    #[error("An unregistered phone's emergency call has no use for this method")]
    NotForUnregistered,
    #[error("Too many emergency requests from unregistered phones at this address")]
    TooManyUnregistered,
    #[error("{}", describe(.0))]
    Store(#[from] StoreError),
    #[error("No {0} answered")]
    Silent(&'static str),
    #[error("The {0} is unavailable")]
    Unavailable(&'static str),
}

impl Refusal {
    /// Whether the P-CSCF could not look the sender up. The sender may still be registered.
    pub fn leaves_sender_unknown(&self) -> bool {
        matches!(self, Self::Store(_) | Self::Restoring)
    }

    /// The cause that the registration log gives for a refused REGISTER.
    pub fn cause(&self) -> Cause {
        match self {
            Self::Malformed(_) => Cause::Malformed,
            Self::SecAgree(SecAgreeError::Off) => Cause::IpsecOff,
            Self::SecAgree(SecAgreeError::Required) => Cause::IpsecRequired,
            Self::SecAgree(SecAgreeError::NoAlgorithm { .. }) => Cause::NoCommonAlgorithm,
            Self::SecAgree(SecAgreeError::Nat(_)) => Cause::NatBeforeEsp,
            Self::SecAgree(_) | Self::NoAssociation => Cause::SecAgreeFault,
            Self::ForeignDomain | Self::Roamer | Self::RoamerRequiresIpsec => Cause::ForeignDomain,
            Self::Store(StoreError::Unavailable { .. }) => Cause::StoreUnreachable,
            Self::Silent(_) | Self::Unavailable(_) => Cause::IcscfUnreachable,
            _ => Cause::Refused,
        }
    }

    pub fn response(self, cscf: &Cscf, transaction: &ServerTransaction) -> Response {
        let (request, flow) = (transaction.request(), transaction.flow());
        match &self {
            Self::SecAgree(cause) => cause.response(cscf, request, flow),
            Self::Malformed(fault) => fault.response(request),
            Self::BadRegInfo(_) => cscf.refuse(request, Status::BAD_REQUEST, self),
            Self::ForeignDomain => cscf.refuse(request, Status::NOT_FOUND, self),
            Self::NoAssociation
            | Self::Relayed
            | Self::NotRegistered
            | Self::SharedAddress
            | Self::ForeignRoute
            | Self::EmergencyOnly => cscf.refuse(request, Status::FORBIDDEN, self),
            Self::Roamer | Self::NotForUnregistered => cscf.refuse(request, Status::FORBIDDEN, self),
            Self::RoamerRequiresIpsec => {
                cscf.refuse(request, Status::BAD_EXTENSION, self).with_header(HeaderName::UNSUPPORTED, SEC_AGREE)
            }
            Self::NatWithoutOutbound => {
                cscf.refuse(request, Status::EXTENSION_REQUIRED, self).with_header(HeaderName::REQUIRE, "outbound")
            }
            Self::NoSubscription | Self::NoDialog => cscf.refuse(request, Status::CALL_DOES_NOT_EXIST, self),
            Self::FlowFailed => cscf.refuse(request, Status::FLOW_FAILED, self),
            // A 503 would take this replica out of service, though it can serve every other phone.
            Self::Store(error @ (StoreError::Unreadable { .. } | StoreError::TooLarge { .. })) => {
                tracing::warn!(peer = %flow.remote, %error, "cannot use a phone's record");
                cscf.defer(request, Status::SERVER_INTERNAL_ERROR, self)
            }
            Self::Store(error) => {
                tracing::debug!(%error, "cannot use the IP address check table");
                cscf.defer(request, Status::SERVICE_UNAVAILABLE, self)
            }
            Self::Resuming | Self::Restoring | Self::TooManyPhones | Self::TooManyUnregistered => {
                cscf.defer(request, Status::SERVICE_UNAVAILABLE, self)
            }
            Self::Silent(_) => cscf.refuse(request, Status::SERVER_TIMEOUT, self),
            Self::Unavailable(_) => cscf.defer(request, Status::SERVER_INTERNAL_ERROR, self),
        }
    }
}

/// Adds the 3GPP XML body that tells a phone how else to make its emergency call (TS 24.229 §7.6).
pub fn add_alternative_service(response: &mut Response, reason: impl Display, action: Option<&'static str>) {
    let reason = reason.to_string().replace('&', "&amp;").replace('<', "&lt;");
    let action = action.map(|action| format!("<action>{action}</action>")).unwrap_or_default();
    let document = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<ims-3gpp version=\"1\"><alternative-service>\
         <type>emergency</type><reason>{reason}</reason>{action}</alternative-service></ims-3gpp>\n"
    );
    response.headers_mut().set(HeaderName::CONTENT_DISPOSITION, "3gpp-alternative-service");
    response.set_body("application/3gpp-ims+xml", document.into());
}

/// Leaves out the record's id, which can identify another phone. Only the log has it.
fn describe(error: &StoreError) -> String {
    match error {
        StoreError::Unavailable { .. } => "The state store is unavailable".into(),
        StoreError::Unreadable { kind, fault, .. } => format!("The P-CSCF's {kind} record for this phone {fault}"),
        StoreError::Contended { kind, .. } => {
            format!("Too many requests are changing the P-CSCF's {kind} record at once")
        }
        other => format!("The P-CSCF cannot store its record: {other}"),
    }
}
