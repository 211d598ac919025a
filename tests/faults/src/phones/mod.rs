//! The phones, the load that they make, and the MESSAGEs that try them afterwards.

mod calls;
mod fleet;
mod load;
mod phone;
mod place;
mod probing;
mod subscriber;
mod subscriptions;

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use ims_identity::Domain;
use parking_lot::Mutex;
use tokio::sync::watch;

pub use self::calls::Pair;
pub use self::fleet::Fleet;
pub use self::subscriber::Population;
use crate::journal::{Journal, Phase};

pub struct Plan {
    pub population: Population,
    pub domain: Domain,
    /// Each phone keeps to one.
    pub pcscfs: Vec<SocketAddr>,
    pub addressing: Addressing,
    /// Steps of the load a second.
    pub rate: u32,
    /// While this many steps are in hand, no more begin.
    pub most_in_hand: usize,
    /// How often a registered phone asks from which port it is seen. If that has changed, it registers again.
    pub keep_alive: Option<Duration>,
    pub seed: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Addressing {
    /// Each place has a loopback address of its own, and some phones use IPsec.
    Loopback,
    /// All have this address, so all use outbound, with which the P-CSCF knows them by their ports.
    Shared(IpAddr),
}

/// What all phones have in common.
struct World {
    plan: Plan,
    start: Instant,
    phase: Mutex<Phase>,
    journal: Mutex<Journal>,
    /// While it is `Some`, phones hold back their answers to challenges, and count themselves in it.
    holding: watch::Sender<Option<usize>>,
    addresses_used: AtomicU32,
    messages_sent: AtomicU64,
    flows_changed: AtomicU32,
}

impl World {
    fn now(&self) -> Duration {
        self.start.elapsed()
    }

    fn phase(&self) -> Phase {
        *self.phase.lock()
    }
}
