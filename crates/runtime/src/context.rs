//! The time, randomness, telemetry, health and shutdown that every part of a role is given.

use crate::{Clock, Entropy, Health, Metrics, Shutdown, Tracer};

/// A role's environment. Code that takes its time and randomness from here runs the same in a simulation.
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
    /// Uses the system clock and system randomness, and exports no traces.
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

    /// Uses tokio's time, which a test can pause and move, and randomness from a seed.
    pub fn simulated(role: &'static str, seed: u64) -> Self {
        Self { clock: Clock::simulated(), entropy: Entropy::seeded(seed), ..Self::new(role) }
    }

    /// The context of another role in the same process.
    pub fn for_role(&self, role: &'static str, tracer: Tracer) -> Self {
        Self { role, metrics: self.metrics.for_role(role), tracer, ..self.clone() }
    }
}
