//! What every process needs: settings, time, randomness, the directory, telemetry, health and shutdown.

mod clock;
mod context;
mod deprecated;
pub mod directory;
mod entropy;
mod health;
pub mod http;
pub mod logging;
pub mod metrics;
pub mod settings;
mod shutdown;
pub mod tls;
pub mod trace;

pub use clock::{Clock, UnixTime};
pub use context::Context;
pub use entropy::Entropy;
pub use health::{Condition, Health};
pub use metrics::Metrics;
pub use shutdown::{Shutdown, termination};
pub use trace::Tracer;
