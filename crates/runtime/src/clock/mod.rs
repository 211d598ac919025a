//! The time of day, as replicas share it through stored records.

mod steering;
mod system;
mod unix_time;

use std::time::Duration;

use tokio::time::Instant;

pub use self::unix_time::UnixTime;

#[derive(Clone, Copy, Debug)]
pub enum Clock {
    /// A steady clock: monotonic time that is steered towards a reference, and does not jump with it. The reference is
    /// the machine's wall clock until [`Clock::follow`] gives another.
    System,
    /// Follows tokio's time from a fixed date.
    Simulated { started: Instant },
}

impl Clock {
    const SIMULATION_START: UnixTime = UnixTime::from_millis(1_800_000_000_000);

    pub fn simulated() -> Self {
        Self::Simulated { started: Instant::now() }
    }

    /// Steers this clock by a reading of the reference that all replicas share. The first reading sets the clock. Later
    /// differences are slewed, and only one of minutes that persists is stepped. A simulated clock ignores it.
    pub fn follow(&self, reference: UnixTime) {
        if let Self::System = self {
            system::follow(Duration::from_millis(reference.as_millis()));
        }
    }

    pub fn now(&self) -> UnixTime {
        match self {
            Self::System => system::now(),
            Self::Simulated { started } => Self::SIMULATION_START + started.elapsed(),
        }
    }
}
