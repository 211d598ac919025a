//! The commands that talk to the admin API of the HSS: `ims subscriber`, `ims registration` and `ims why`.

mod client;
mod registration;
mod subscriber;
mod why;

pub use client::{Client, Endpoint};
pub use registration::RegistrationCommand;
pub use subscriber::SubscriberCommand;
pub use why::WhyCommand;
