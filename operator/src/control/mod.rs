//! The controller: everything that talks to the API server.
//!
//! `operator` watches `ImsCore` resources and gives each a task. The task competes for that core's Lease, and while
//! it leads it runs five loops, so that none waits for another:
//!
//! | Loop | Woken by | Writes |
//! |---|---|---|
//! | `reconcile` | the spec, the core's objects, `publish`, `counts`, `outages`, a timer | the objects and the status |
//! | `publish` | the spec, the EndpointSlices, `moves`, a grace period | the directory |
//! | `moves` | `publish`, its own pace | nothing; it has the HSS move users |
//! | `counts` | a timer | nothing; it asks the HSS for its counts |
//! | `outages` | a timer | nothing; it asks the CSCFs what they are waiting for |
//!
//! `reconcile` and `publish` each run under a kube `Controller`, which `controller` sets up.

mod admin;
mod apply;
mod cache;
mod controller;
mod core;
mod counts;
mod install;
mod lease;
mod moves;
mod operator;
mod outages;
mod publish;
mod reconcile;
mod secrets;
mod volumes;

pub use self::install::apply_crd;
pub use self::operator::Operator;
