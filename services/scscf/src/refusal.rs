//! Why a request is turned down before it has changed anything, and the response for each cause.

use ims_cscf::{BadRegister, Cscf, OutcomeHeader};
use ims_cx::{CxError, ResultCode};
use ims_history::{Cause, Role};
use ims_sip::{HeaderName, Request, Response, Status};
use ims_store::StoreError;

pub type Result<T, E = Refusal> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Identity(#[from] BadRegister),
    #[error("{0}")]
    Malformed(&'static str),
    #[error("Bad {name} header: longer than {limit} bytes")]
    TooLong { name: HeaderName, limit: usize },
    #[error("Unsupported extension: {0}")]
    Unsupported(String),
    #[error("A registration must last at least {minimum} s")]
    TooBrief { minimum: u32 },
    #[error("The HSS refused these identities")]
    HssRefused(ResultCode),
    #[error("No authentication scheme in common")]
    NoScheme,
    #[error("The HSS is unavailable")]
    HssUnavailable(#[from] CxError),
    #[error("The HSS is unavailable, and the user is not known to be registered")]
    CannotLocate,
    #[error("The state store is unavailable")]
    Store(#[from] StoreError),
    #[error("Another S-CSCF serves the user")]
    Elsewhere,
    #[error("The request was held up and is out of date, or the clocks of the CSCFs differ")]
    Overtaken,
    #[error("The S-CSCF has no registration of this user")]
    UnknownRegistration,
    #[error("The S-CSCF has lost the registration")]
    LostRegistration,
    #[error("Too many wrong passwords")]
    TooManyGuesses { seconds: u64 },
    #[error("An authentication is in progress")]
    ChallengeOpen { seconds: u64 },
    #[error("Too many authentications in progress")]
    TooManyChallenges,
    #[error("The contact would route back to the user")]
    LoopingContact,
    #[error("The phone asks for outbound, and its P-CSCF has put no ob in Path")]
    NoOutbound,
    #[error("An emergency registration cannot be removed")]
    EmergencyDeregistration,
    #[error("Only the reg event package is served")]
    BadEvent,
    #[error("Only application/reginfo+xml is sent")]
    NotAcceptable,
    #[error("The user is not registered")]
    NotRegistered,
    #[error("Not allowed to see this user's registrations")]
    NotAllowedToSubscribe,
    #[error("Too many subscriptions to this user")]
    TooManySubscriptions,
    #[error("No such subscription")]
    NoSuchSubscription,
    #[error("The CSeq is below the last one")]
    OutOfOrder,
    #[error("The request has been here before")]
    Loop,
    #[error("The route is not one that this network gave")]
    ForeignRoute,
    #[error("The request has no route of a dialog")]
    NoSuchDialog,
    #[error("No identity is asserted")]
    NoAssertedIdentity,
    #[error("The sender is not registered")]
    UnknownSender,
    #[error("The asserted identity is not the sender's")]
    ForeignIdentity,
    #[error("The identity is barred")]
    Barred,
    #[error("Proxy authentication is required")]
    ProxyChallenge(Vec<String>),
    #[error("Authentication failed")]
    WrongProxyAuthorization,
    #[error("No such user")]
    UnknownUser,
    #[error("No subscriber has this number, and no trunk takes it")]
    NoTrunk,
    #[error("The Request-URI is not the far end of this dialog")]
    ForeignTarget,
    #[error("No registered device matches the caller's Accept-Contact and Reject-Contact")]
    NoMatchingContact,
    #[error("Accept-Contact and Reject-Contact have more than {limit} {what}")]
    TooManyPreferences { limit: usize, what: &'static str },
    #[error("The caller has too many calls")]
    TooManyCalls,
    #[error("The user has too many calls")]
    Busy,
    #[error("An application server did not answer")]
    ServerSilent,
    #[error("The request has gone on without this application server")]
    LateReturn,
}

impl Refusal {
    /// RFC 3261 §8.2.2.3.
    pub fn check_extensions(request: &Request, supported: &[&str]) -> Result<(), Self> {
        let is_unknown = |tag: &&str| !supported.iter().any(|known| known.eq_ignore_ascii_case(tag));
        let unknown: Vec<_> = request.headers().list(HeaderName::REQUIRE).filter(is_unknown).collect();
        if unknown.is_empty() { Ok(()) } else { Err(Self::Unsupported(unknown.join(", "))) }
    }

    pub fn check_lengths(request: &Request, limits: &[(HeaderName, usize)]) -> Result<(), Self> {
        let length = |name| request.headers().all(name).map(str::len).sum::<usize>();
        let over = limits.iter().find(|&&(name, limit)| length(name) > limit);
        over.map_or(Ok(()), |&(name, limit)| Err(Self::TooLong { name, limit }))
    }

    /// For an answer of the HSS that is not a success.
    pub fn from_hss(result: ResultCode) -> Self {
        match result {
            ResultCode::UserUnknown
            | ResultCode::IdentitiesDontMatch
            | ResultCode::IdentityNotRegistered
            | ResultCode::RoamingNotAllowed
            | ResultCode::ErrorInAssignmentType
            | ResultCode::AuthorizationRejected => Self::HssRefused(result),
            ResultCode::IdentityAlreadyRegistered => Self::Elsewhere,
            ResultCode::AuthSchemeNotSupported => Self::NoScheme,
            ResultCode::Overtaken => Self::Overtaken,
            // The HSS's own failure, or a code that does not belong to the request, says nothing against the user.
            ResultCode::UnableToComply
            | ResultCode::Unspecified
            | ResultCode::Success
            | ResultCode::FirstRegistration
            | ResultCode::SubsequentRegistration
            | ResultCode::UnregisteredService
            | ResultCode::SuccessServerNameNotStored => CxError::new(format!("it answered {}", result.name())).into(),
        }
    }

    /// For a request to a user: an unreachable HSS gets the answer that an I-CSCF would give (TS 24.229 §5.3.2.1).
    pub fn for_caller(self) -> Self {
        if matches!(self, Self::HssUnavailable(_)) { Self::CannotLocate } else { self }
    }

    pub fn response(self, cscf: &Cscf, request: &Request) -> Response {
        tracing::debug!(refusal = ?self, "refused a request");
        OutcomeHeader::new(Role::Scscf, self.cause()).attach(request, self.sip_response(cscf, request))
    }

    fn cause(&self) -> Cause {
        match self {
            Self::Identity(_) | Self::Malformed(_) | Self::TooLong { .. } => Cause::Malformed,
            Self::HssRefused(result) => OutcomeHeader::cause_of(*result),
            Self::NoScheme => Cause::NoScheme,
            Self::HssUnavailable(_) | Self::CannotLocate => Cause::HssUnreachable,
            Self::Store(StoreError::Unavailable { .. }) => Cause::StoreUnreachable,
            Self::TooManyGuesses { .. } => Cause::TooManyGuesses,
            _ => Cause::Refused,
        }
    }

    fn sip_response(self, cscf: &Cscf, request: &Request) -> Response {
        let refuse = |status| cscf.refuse(request, status, &self);
        let defer = |status| cscf.defer(request, status, &self);
        match &self {
            Self::Identity(_) | Self::Malformed(_) | Self::TooLong { .. } => {
                refuse(Status::BAD_REQUEST).with_reason(&self)
            }
            Self::TooManyPreferences { .. } => refuse(Status::BAD_REQUEST),
            Self::Unsupported(tags) => refuse(Status::BAD_EXTENSION).with_header(HeaderName::UNSUPPORTED, tags),
            Self::TooBrief { minimum } => {
                refuse(Status::INTERVAL_TOO_BRIEF).with_header(HeaderName::MIN_EXPIRES, minimum)
            }
            Self::HssRefused(_)
            | Self::NoScheme
            | Self::TooManyChallenges
            | Self::LoopingContact
            | Self::ForeignRoute
            | Self::ForeignTarget
            | Self::NoAssertedIdentity
            | Self::UnknownSender
            | Self::ForeignIdentity
            | Self::Barred
            | Self::WrongProxyAuthorization
            | Self::TooManyCalls
            | Self::NotAllowedToSubscribe
            | Self::TooManySubscriptions => refuse(Status::FORBIDDEN),
            Self::ChallengeOpen { seconds } | Self::TooManyGuesses { seconds } => {
                refuse(Status::SERVER_INTERNAL_ERROR).with_header(HeaderName::RETRY_AFTER, seconds)
            }
            Self::NoOutbound => {
                refuse(Status::FIRST_HOP_LACKS_OUTBOUND_SUPPORT).with_reason("First Hop Lacks Outbound Support")
            }
            Self::EmergencyDeregistration => refuse(Status::NOT_IMPLEMENTED),
            Self::BadEvent => refuse(Status::BAD_EVENT).with_header(HeaderName::new("Allow-Events"), "reg"),
            Self::NotAcceptable => refuse(Status::NOT_ACCEPTABLE),
            Self::NotRegistered | Self::NoMatchingContact => refuse(Status::TEMPORARILY_UNAVAILABLE),
            Self::Loop => refuse(Status::LOOP_DETECTED),
            Self::UnknownUser | Self::NoTrunk => refuse(Status::NOT_FOUND),
            Self::Busy => refuse(Status::BUSY_HERE),
            Self::ServerSilent | Self::LostRegistration => refuse(Status::SERVER_TIMEOUT),
            Self::ProxyChallenge(offers) => {
                let challenge = refuse(Status::PROXY_AUTHENTICATION_REQUIRED);
                offers.iter().fold(challenge, |it, offer| it.with_header(HeaderName::PROXY_AUTHENTICATE, offer))
            }
            Self::NoSuchSubscription | Self::NoSuchDialog | Self::LateReturn => refuse(Status::CALL_DOES_NOT_EXIST),
            Self::OutOfOrder | Self::UnknownRegistration => refuse(Status::SERVER_INTERNAL_ERROR),
            // No other replica would do better, so this is not a 503.
            Self::HssUnavailable(_) => defer(Status::SERVER_TIMEOUT),
            Self::Store(StoreError::Unavailable { .. }) => defer(Status::SERVICE_UNAVAILABLE),
            Self::CannotLocate => defer(Status::TEMPORARILY_UNAVAILABLE),
            Self::Store(StoreError::Contended { .. }) => {
                cscf.defer(request, Status::SERVER_INTERNAL_ERROR, "Too many requests at once for this user")
            }
            Self::Store(error) => {
                tracing::error!(%error, "cannot serve a user");
                cscf.refuse(request, Status::SERVER_INTERNAL_ERROR, "The user's stored state cannot be used")
            }
            Self::Elsewhere | Self::Overtaken => defer(Status::SERVER_INTERNAL_ERROR),
        }
    }
}
