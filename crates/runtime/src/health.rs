//! Readiness: a process is ready while every condition that its parts declared holds.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

#[derive(Clone, Default)]
pub struct Health(Arc<Shared>);

#[derive(Default)]
struct Shared {
    conditions: Mutex<Vec<Condition>>,
    has_been_ready: AtomicBool,
    has_ready_sibling: AtomicBool,
}

impl Health {
    /// Declares something that the process needs, such as `state store`. It starts as not holding.
    pub fn condition(&self, name: impl Into<String>) -> Condition {
        let condition = Condition(Arc::new((name.into(), AtomicBool::new(false))));
        self.0.conditions.lock().push(condition.clone());
        condition
    }

    /// The names of the conditions that do not hold.
    pub fn unmet(&self) -> Vec<String> {
        let conditions = self.0.conditions.lock();
        conditions.iter().filter(|condition| !condition.holds()).map(|condition| condition.0.0.clone()).collect()
    }

    /// Records whether another replica of this role is ready. It matters only while this process is not.
    pub fn set_ready_sibling(&self, exists: bool) {
        self.0.has_ready_sibling.store(exists, Ordering::Relaxed);
    }

    /// Whether this process is not ready and another replica of its role is.
    pub fn is_replaceable(&self) -> bool {
        self.0.has_ready_sibling.load(Ordering::Relaxed) && !self.unmet().is_empty()
    }

    /// Whether a load balancer should send to this process. It should if the process is ready. It also should if an
    /// earlier call found it ready and no other replica is ready now, because a CSCF without its store or the HSS can
    /// still serve much of its traffic.
    pub fn is_serving(&self) -> bool {
        self.0.has_been_ready.fetch_or(self.unmet().is_empty(), Ordering::Relaxed);
        self.0.has_been_ready.load(Ordering::Relaxed) && !self.is_replaceable()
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
