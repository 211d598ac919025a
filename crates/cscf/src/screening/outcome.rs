//! The Outcome header, in which the core tells the P-CSCF why it refused a REGISTER.
//!
//! A phone must not learn this: it tells a stranger which subscribers exist, and what was wrong with a guess.

use ims_cx::ResultCode;
use ims_history::{Cause, Role};
use ims_sip::{Method, Params, Request, Response, quote, unquote};

use crate::header;

pub struct OutcomeHeader {
    pub role: Role,
    pub cause: Cause,
    /// Details that must stay out of the Warning header, which the phone sees.
    pub detail: String,
}

impl OutcomeHeader {
    pub fn new(role: Role, cause: Cause) -> Self {
        Self { role, cause, detail: String::new() }
    }

    /// What a refusal by the HSS means.
    pub fn cause_of(result: ResultCode) -> Cause {
        match result {
            ResultCode::UserUnknown => Cause::UnknownSubscriber,
            ResultCode::IdentitiesDontMatch => Cause::IdentitiesMismatch,
            ResultCode::IdentityNotRegistered => Cause::NothingToDeregister,
            ResultCode::AuthorizationRejected => Cause::Barred,
            ResultCode::UnableToComply => Cause::HssUnreachable,
            _ => Cause::Refused,
        }
    }

    /// Adds the header only if the REGISTER has Received-At, and so came from our own P-CSCF, which removes it again.
    pub fn attach(&self, request: &Request, mut response: Response) -> Response {
        if request.method() == Method::Register && request.headers().contains(header::RECEIVED_AT) {
            let (role, cause, detail) = (self.role.name(), self.cause.label(), quote(&self.detail));
            response.headers_mut().set(header::OUTCOME, format_args!("{role};cause={cause};detail={detail}"));
        }
        response
    }

    /// Removes the header, whether or not it can be read.
    pub fn take(response: &mut Response) -> Option<Self> {
        let outcome = Self::parse(response.headers().get(header::OUTCOME)?);
        response.headers_mut().remove(header::OUTCOME);
        outcome
    }

    /// Whether `role` itself refused the REGISTER, because it could not reach the HSS.
    pub(crate) fn is_hss_unreachable(response: &Response, role: Role) -> bool {
        let outcome = response.headers().get(header::OUTCOME).and_then(Self::parse);
        outcome.is_some_and(|outcome| outcome.role == role && outcome.cause == Cause::HssUnreachable)
    }

    fn parse(value: &str) -> Option<Self> {
        let (role, params) = Params::split(value).ok()?;
        Some(Self {
            role: Role::ALL.into_iter().find(|known| known.name() == role)?,
            cause: Cause::from_label(params.get("cause")?).unwrap_or(Cause::Refused),
            detail: unquote(params.get("detail").unwrap_or_default()).into_owned(),
        })
    }
}
