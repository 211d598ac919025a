//! Runs a registration: sends a phone's REGISTERs to a P-CSCF until it succeeds or fails.

use ims_sip::{Endpoint, Request, Target, TransactionError};

use crate::{Phone, PhoneError, Protection, Registration};

/// The most REGISTERs in one registration: room for a 423, a resynchronisation and a stale nonce together.
pub const MAX_ROUNDS: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Phone(#[from] PhoneError),
    #[error("{pcscf} gave no answer: {cause}")]
    NoAnswer { pcscf: Target, cause: TransactionError },
    #[error("the network still asks for another REGISTER after {MAX_ROUNDS}")]
    TooManyRounds,
    #[error("the phone has no set of security associations in the state {0:?}")]
    NoSuchSet(Protection),
    #[error("the security associations cannot be installed: {0}")]
    Install(String),
    #[error("nobody answered, and the call was cancelled")]
    Unanswered,
    #[error("the call is already over")]
    NoSuchCall,
}

/// Registers, refreshes or with `expires` 0 deregisters.
pub async fn register(
    phone: &mut Phone,
    endpoint: &Endpoint,
    pcscf: Target,
    expires: u32,
) -> Result<Registration, Failure> {
    let first = phone.register(expires);
    complete(phone, endpoint, pcscf, first, |_| {}).await
}

/// Sends the phone's latest request and whatever must follow it. `edit` may change each one before it leaves.
pub async fn complete(
    phone: &mut Phone,
    endpoint: &Endpoint,
    pcscf: Target,
    mut request: Request,
    mut edit: impl FnMut(&mut Request),
) -> Result<Registration, Failure> {
    for _ in 0..MAX_ROUNDS {
        edit(&mut request);
        let outcome = endpoint.send(request, pcscf).final_response().await;
        let response = outcome.map_err(|cause| Failure::NoAnswer { pcscf, cause })?;
        if response.status().is_success() {
            return Ok(phone.accept(&response)?);
        }
        request = phone.answer(&response)?;
    }
    Err(Failure::TooManyRounds)
}

/// The runtime's clock, which tests pause.
pub(crate) fn now() -> std::time::Instant {
    tokio::time::Instant::now().into_std()
}
