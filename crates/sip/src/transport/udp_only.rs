//! The peers that recently failed to accept TCP, so that large requests do not wait for a connection each time.

use std::collections::HashMap;
use std::hash::Hash;
use std::io;
use std::time::Duration;

use tokio::time::Instant;

use super::SendError;

/// Further peers are not remembered, so each large request to them waits [`Limits::fallback_time`](crate::Limits).
const MAX_PEERS: usize = 10_000;
/// For a peer that drops TCP in silence.
const AFTER_SILENCE: Duration = Duration::from_secs(600);
/// A refusal costs only a round trip, and may come from a peer that is restarting.
const AFTER_REFUSAL: Duration = Duration::from_secs(10);

pub(super) struct UdpOnly<P>(HashMap<P, Instant>);

impl<P> Default for UdpOnly<P> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<P: Eq + Hash> UdpOnly<P> {
    pub(super) fn remember(&mut self, peer: P, cause: SendError, now: Instant) {
        let time = if cause == SendError::Connect(io::ErrorKind::TimedOut) { AFTER_SILENCE } else { AFTER_REFUSAL };
        if self.0.len() < MAX_PEERS || self.0.contains_key(&peer) {
            self.0.insert(peer, now + time);
        }
    }

    pub(super) fn forget(&mut self, peer: &P) {
        self.0.remove(peer);
    }

    pub(super) fn contains(&self, peer: &P, now: Instant) -> bool {
        self.0.get(peer).is_some_and(|&until| now < until)
    }

    pub(super) fn sweep(&mut self, now: Instant) {
        self.0.retain(|_, until| now < *until);
        self.0.shrink_to(self.0.len() * 2);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_bounded_and_a_sweep_makes_room() {
        let (mut peers, now, silence) =
            (UdpOnly::default(), Instant::now(), SendError::Connect(io::ErrorKind::TimedOut));
        (0..=MAX_PEERS).for_each(|peer| peers.remember(peer, silence, now));
        assert!(peers.contains(&0, now) && !peers.contains(&MAX_PEERS, now));
        let later = now + AFTER_SILENCE;
        peers.sweep(later);
        peers.remember(MAX_PEERS, silence, later);
        assert!(!peers.contains(&0, later) && peers.contains(&MAX_PEERS, later));
    }
}
