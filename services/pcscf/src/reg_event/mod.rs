//! The P-CSCF's reg-event subscriptions, by which it learns that the network has changed or ended a registration.

pub mod implied;
mod notify;
mod reginfo;
mod report;
mod subscribe;

pub use self::notify::Notifications;
pub use self::subscribe::{Subscriptions, says_not_registered};
