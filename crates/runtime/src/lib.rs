//! What every process needs: settings, time, randomness, the directory, telemetry, health and shutdown.

mod clock;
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
pub use entropy::Entropy;
pub use health::{Condition, Health};
pub use metrics::Metrics;
pub use shutdown::{Shutdown, termination};
pub use trace::Tracer;

/// A role's view of the world. Code that takes its time and randomness from here runs the same in a simulation.
#[derive(Clone)]
pub struct Context {
    pub role: &'static str,
    pub clock: Clock,
    pub entropy: Entropy,
    pub metrics: Metrics,
    pub tracer: Tracer,
    pub health: Health,
    pub shutdown: Shutdown,
}

impl Context {
    /// The real world, without traces.
    pub fn new(role: &'static str) -> Self {
        Self {
            role,
            clock: Clock::System,
            entropy: Entropy::system(),
            metrics: Metrics::new(role),
            tracer: Tracer::off(),
            health: Health::default(),
            shutdown: Shutdown::default(),
        }
    }

    /// A world whose time is tokio's, which a test can pause and move, and whose randomness comes from a seed.
    pub fn simulated(role: &'static str, seed: u64) -> Self {
        Self { clock: Clock::simulated(), entropy: Entropy::seeded(seed), ..Self::new(role) }
    }

    /// The context of another role in the same process.
    pub fn for_role(&self, role: &'static str, tracer: Tracer) -> Self {
        Self { role, metrics: self.metrics.for_role(role), tracer, ..self.clone() }
    }
}
