//! A simulated IMS phone.
//!
//! A [`Phone`] builds REGISTERs and judges the answers, and does no I/O, so a test can change, repeat or misdirect any
//! request. [`register`] and [`complete`] carry its requests over an [`ims_sip::Endpoint`]. A [`Handset`] is the
//! whole phone, with IPsec or TLS, its reg-event subscription, its calls and its timers.

mod authenticator;
pub mod conformance;
mod deprecated;
mod dialog;
mod driver;
mod error;
mod handset;
mod identity;
pub mod load;
mod phone;
mod refresh;
mod reg_event;
mod reginfo;
mod registration;
mod sa_sets;
mod sdp;
mod sec_agree;

pub use authenticator::{Credentials, Password};
pub use deprecated::*;
pub use driver::{Failure, MAX_ROUNDS, complete, register};
pub use error::PhoneError;
pub use handset::{Access, Call, Ending, Event, Handset, Ipsec, OpenError, Outgoing, sender};
pub use identity::{Identity, InvalidImsi};
pub use phone::Phone;
pub use reg_event::Notification;
pub use reginfo::ContactState;
pub use registration::Registration;
pub use sa_sets::{Agreement, Protection, REG_AWAIT_AUTH};
