//! One request, and the addresses that it is sent to one after another.

use std::sync::Arc;

use ims_sip::proxy::NEXT_HOP;
use ims_sip::{ClientTransaction, Request, SendOptions, Target};

use super::peer_health::PeerHealth;

pub(super) struct Targets {
    pub health: Arc<PeerHealth>,
    /// The last address takes it, which saves a copy.
    pub request: Option<Request>,
    pub addresses: Vec<Target>,
    /// How many of the addresses have been sent the request.
    pub tried: usize,
    /// Only our own replicas are probed, and counted when they fail.
    pub are_replicas: bool,
    pub options: SendOptions,
    /// What a Warning calls them.
    pub peer: &'static str,
}

impl Targets {
    pub fn of_replicas(health: &Arc<PeerHealth>, request: Request, addresses: Vec<Target>) -> Self {
        let (health, request, options) = (Arc::clone(health), Some(request), SendOptions::default());
        Self { health, request, addresses, tried: 0, are_replicas: true, options, peer: NEXT_HOP }
    }

    /// `None` if no address is left.
    pub fn send_next(&mut self) -> Option<ClientTransaction> {
        let address = *self.addresses.get(self.tried)?;
        if self.tried > 0 && self.are_replicas {
            self.health.failovers.inc();
        }
        self.tried += 1;
        let request = if self.has_next() { self.request.clone() } else { self.request.take() }?;
        Some(self.health.endpoint.send_with(request, address, self.options).towards(self.peer))
    }

    pub fn has_next(&self) -> bool {
        self.tried < self.addresses.len()
    }

    /// The address that was sent the request last.
    pub fn current(&self) -> Target {
        self.addresses[self.tried - 1]
    }

    /// Completes if the current address is found dead. The untried ones have been probed by then too.
    pub fn death_of_current(&self) -> impl Future<Output = ()> + use<> {
        Arc::clone(&self.health).death(vec![self.current()], self.addresses[self.tried..].into())
    }
}
