//! What the Cx procedures return.

use ims_cx::{MAX_SERVER_NAME, ResultCode};
use ims_provisioning::hss::Unavailable;
use ims_provisioning::subscription::Subscription;

/// An answer, and what must be stored before it may leave.
pub struct Decision<A> {
    pub answer: A,
    pub next: Option<Subscription>,
}

impl<A> Decision<A> {
    pub fn new(answer: A, current: &Subscription, next: Subscription) -> Self {
        Self { answer, next: (next != *current).then_some(next) }
    }
}

pub enum Failure {
    /// The answer is this code and nothing else.
    Refused(ResultCode),
    /// There is no answer.
    Unavailable(Unavailable),
}

impl From<ResultCode> for Failure {
    fn from(result: ResultCode) -> Self {
        Self::Refused(result)
    }
}

impl From<Unavailable> for Failure {
    fn from(cause: Unavailable) -> Self {
        Self::Unavailable(cause)
    }
}

pub fn check_server_name(name: &str) -> Result<(), ResultCode> {
    if (1..=MAX_SERVER_NAME).contains(&name.len()) { Ok(()) } else { Err(ResultCode::UnableToComply) }
}
