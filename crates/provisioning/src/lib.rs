//! Subscriber files, and the model that they are read into.
//!
//! [`file`](mod@file) reads each subscriber into a [`SubscriberSpec`], which is applied to the stored
//! [`Subscription`](subscription::Subscription). [`import`] does that for a whole file, through the trait
//! [`ManagedHss`](hss::ManagedHss).

pub mod file;
pub mod hss;
mod identity;
pub mod import;
pub mod lower_case;
mod problem;
mod removals;
mod spec;
pub mod subscription;
pub mod view;

pub use identity::name_identity;
pub use problem::{Problem, Problems};
pub use removals::{Removal, RemovalKind, RemovedFrom};
pub use spec::{Password, SubscriberSpec};
