//! The commands that talk to the admin API of the HSS: `ims subscriber` and `ims registration`.

mod client;
mod registration;
mod subscriber;

pub use client::{Client, Endpoint};
pub use registration::RegistrationCommand;
pub use subscriber::SubscriberCommand;
