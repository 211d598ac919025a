//! Receive batching (`--gather-time`): a busy socket is read at intervals, like interrupt moderation in a network card.
//!
//! Most of the cost of a single request is waking each process on its path, with cold caches. Requests that are read
//! together pass through the whole core together, and share that cost.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

/// A smaller batch is not worth the delay.
const MIN_BATCH: u32 = 32;
/// This many datagrams fit in a socket buffer of the usual size.
const MAX_BATCH: u32 = 64;
/// The rate is measured over this time.
const RATE_WINDOW: Duration = Duration::from_millis(100);

pub struct ReceiveBatching {
    longest: Duration,
    /// The time between two reads of the socket. It is zero while the rate is low.
    interval: Duration,
    read_at: Instant,
    measured_at: Instant,
    taken: u32,
}

impl ReceiveBatching {
    /// No datagram waits for much more than `longest`, and with zero none waits.
    pub fn new(longest: Duration) -> Self {
        let now = Instant::now();
        Self { longest, interval: Duration::ZERO, read_at: now, measured_at: now, taken: 0 }
    }

    /// Call it when the socket is empty, after `taken` datagrams. It waits until the next read is due.
    pub async fn pause(&mut self, taken: u32) {
        if self.longest.is_zero() {
            return;
        }
        let now = Instant::now();
        self.taken = self.taken.saturating_add(taken);
        if now >= self.measured_at + RATE_WINDOW {
            let gap = (now - self.measured_at) / std::mem::take(&mut self.taken).max(1);
            self.interval =
                if gap * MIN_BATCH <= self.longest { self.longest.min(gap * MAX_BATCH) } else { Duration::ZERO };
            self.measured_at = now;
        }
        self.read_at = now.max(self.read_at + self.interval);
        if self.read_at > now {
            sleep_until(self.read_at).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// The last batch, after a second in which so many datagrams come each millisecond.
    async fn batch_at(batching: &mut ReceiveBatching, each_ms: u32) -> u32 {
        let (end, mut batch) = (Instant::now() + 1000 * MS, each_ms);
        while Instant::now() < end {
            let emptied = Instant::now();
            batching.pause(batch).await;
            sleep_until(emptied + MS).await;
            batch = each_ms * emptied.elapsed().as_millis() as u32;
        }
        batch
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_busy_socket_is_batched_and_never_beyond_what_its_buffer_holds() {
        let batching = &mut ReceiveBatching::new(10 * MS);
        for (each_ms, batch) in [(1, 1), (3, 3), (4, 40), (5, 50), (16, 64), (32, 64), (1, 1)] {
            let found = batch_at(batching, each_ms).await;
            assert!(
                found.abs_diff(batch) <= each_ms * u32::from(batch > each_ms),
                "{found} at {each_ms} a millisecond"
            );
        }
        assert_eq!(batch_at(&mut ReceiveBatching::new(Duration::ZERO), 16).await, 16);
    }
}
