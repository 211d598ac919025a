//! A map and a rate limiter of bounded size, for keys that untrusted senders choose.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use tokio::time::Instant;

/// As many entries as a hash table of 2¹⁶ buckets takes.
const GENERATION: usize = 57_344;
/// The longest that a key can be held back after its last event.
const LONGEST_WAIT: Duration = Duration::from_secs(900);

/// Keeps at least the last [`GENERATION`] keys that were put, and at most twice as many, each as a keyed digest.
pub(super) struct BoundedMap<V> {
    hasher: RandomState,
    young: HashMap<u64, V>,
    old: HashMap<u64, V>,
}

impl<V> BoundedMap<V> {
    pub fn new() -> Self {
        Self { hasher: RandomState::new(), young: HashMap::new(), old: HashMap::new() }
    }

    pub fn get(&mut self, key: impl Hash) -> Option<&mut V> {
        let key = self.hasher.hash_one(key);
        self.young.get_mut(&key).or_else(|| self.old.get_mut(&key))
    }

    pub fn put(&mut self, key: impl Hash, value: V) {
        let key = self.hasher.hash_one(key);
        if self.young.len() >= GENERATION {
            self.old = std::mem::take(&mut self.young);
        }
        self.old.remove(&key);
        self.young.insert(key, value);
    }

    pub fn take(&mut self, key: impl Hash) -> Option<V> {
        let key = self.hasher.hash_one(key);
        self.young.remove(&key).or_else(|| self.old.remove(&key))
    }
}

/// Allows each key a number of events in a period, which may come as one burst.
pub struct RateLimiter {
    paid_until: BoundedMap<Instant>,
    period: Duration,
    interval: Duration,
}

impl RateLimiter {
    pub fn new(events: u32, period: Duration) -> Self {
        Self { paid_until: BoundedMap::new(), period, interval: period / events.max(1) }
    }

    /// How long until the key may have another event, if it may not now.
    pub fn wait(&mut self, key: impl Hash, now: Instant) -> Option<Duration> {
        let wait = (*self.paid_until.get(key)? + self.interval).saturating_duration_since(now + self.period);
        (!wait.is_zero()).then_some(wait)
    }

    /// Counts an event that has happened, allowed or not.
    pub fn charge(&mut self, key: impl Hash, now: Instant) {
        let from = self.paid_until.get(&key).map_or(now, |until| now.max(*until));
        self.paid_until.put(key, (from + self.interval).min(now + LONGEST_WAIT));
    }

    pub fn take(&mut self, key: impl Hash, now: Instant) -> bool {
        let is_allowed = self.wait(&key, now).is_none();
        if is_allowed {
            self.charge(key, now);
        }
        is_allowed
    }
}

/// An IPv4 address or an IPv6 /64, which is the least that one host can have to itself.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SourcePrefix(IpAddr);

impl From<IpAddr> for SourcePrefix {
    fn from(address: IpAddr) -> Self {
        Self(match address {
            IpAddr::V4(_) => address,
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_keys_take_bounded_room_and_the_latest_are_kept() {
        let (mut map, count) = (BoundedMap::new(), 3 * GENERATION + 5);
        (0..count).for_each(|key| map.put(key, ()));
        assert!(map.young.len() + map.old.len() <= 2 * GENERATION);
        assert!((count - GENERATION..count).all(|key| map.get(key).is_some()));
        assert!(map.get(0_usize).is_none());
    }

    #[test]
    fn events_beyond_the_limit_delay_the_next_up_to_a_bound() {
        let (mut limiter, now) = (RateLimiter::new(3, Duration::from_secs(60)), Instant::now());
        assert_eq!([(); 4].map(|()| limiter.take(1, now)), [true, true, true, false]);
        assert_eq!((limiter.wait(1, now), limiter.wait(2, now)), (Some(Duration::from_secs(20)), None));
        limiter.charge(1, now);
        assert_eq!(limiter.wait(1, now), Some(Duration::from_secs(40)));
        (0..1000).for_each(|_| limiter.charge(1, now));
        assert_eq!(limiter.wait(1, now + LONGEST_WAIT), None);
    }
}
