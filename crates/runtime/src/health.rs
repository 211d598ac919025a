//! Readiness: a process is ready while every condition that its parts declared holds.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

#[derive(Clone, Default)]
pub struct Health(Arc<Mutex<Vec<Condition>>>);

impl Health {
    /// Declares something that the process needs, such as `state store`. It starts as not holding.
    pub fn condition(&self, name: impl Into<String>) -> Condition {
        let condition = Condition(Arc::new((name.into(), AtomicBool::new(false))));
        self.0.lock().push(condition.clone());
        condition
    }

    /// The names of the conditions that do not hold.
    pub fn unmet(&self) -> Vec<String> {
        self.0.lock().iter().filter(|condition| !condition.holds()).map(|condition| condition.0.0.clone()).collect()
    }
}

#[derive(Clone)]
pub struct Condition(Arc<(String, AtomicBool)>);

impl Condition {
    /// Returns whether this changed anything, so that the caller logs an outage once.
    pub fn set(&self, holds: bool) -> bool {
        self.0.1.swap(holds, Ordering::Relaxed) != holds
    }

    pub fn holds(&self) -> bool {
        self.0.1.load(Ordering::Relaxed)
    }
}
