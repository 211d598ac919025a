//! A simulated IMS phone.
//!
//! A [`Phone`] builds REGISTERs and judges the answers, and does no I/O, so a test can change, repeat or misdirect any
//! request. [`register`] and [`complete`] carry its requests over an [`ims_sip::Endpoint`].

mod authenticator;
mod challenge;
mod driver;
mod error;
mod identity;
mod phone;
mod registration;

pub use authenticator::{Credentials, Password};
pub use driver::{Failure, MAX_ROUNDS, complete, register};
pub use error::PhoneError;
pub use identity::{Identity, InvalidImsi};
pub use phone::Phone;
pub use registration::Registration;
