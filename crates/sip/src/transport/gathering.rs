//! Letting datagrams gather in a busy socket, as a network card moderates its interrupts.
//!
//! Most of what a lone request costs is waking each process on its way, with cold caches. Requests that are read
//! together stay together through the whole core, and share that cost.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

/// A turn that would gather fewer is not worth the wait.
const FEWEST: u32 = 32;
/// So many fit in a socket's buffer of the usual size.
const MOST: u32 = 64;
/// The rate is measured over this time.
const REVIEW: Duration = Duration::from_millis(100);

pub struct Gathering {
    longest: Duration,
    /// From one reading of the socket to the next. It is zero while the socket is quiet.
    turn: Duration,
    began: Instant,
    reviewed: Instant,
    taken: u32,
}

impl Gathering {
    /// No datagram waits for much more than `longest`, and with zero none waits.
    pub fn new(longest: Duration) -> Self {
        let now = Instant::now();
        Self { longest, turn: Duration::ZERO, began: now, reviewed: now, taken: 0 }
    }

    /// Waits out the turn in which `taken` datagrams have emptied the socket.
    pub async fn rest(&mut self, taken: u32) {
        if self.longest.is_zero() {
            return;
        }
        let now = Instant::now();
        self.taken = self.taken.saturating_add(taken);
        if now >= self.reviewed + REVIEW {
            let gap = (now - self.reviewed) / std::mem::take(&mut self.taken).max(1);
            self.turn = if gap * FEWEST <= self.longest { self.longest.min(gap * MOST) } else { Duration::ZERO };
            self.reviewed = now;
        }
        self.began = now.max(self.began + self.turn);
        if self.began > now {
            sleep_until(self.began).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// The last batch, after a second in which so many datagrams come each millisecond.
    async fn batch_at(gathering: &mut Gathering, each_ms: u32) -> u32 {
        let (end, mut batch) = (Instant::now() + 1000 * MS, each_ms);
        while Instant::now() < end {
            let emptied = Instant::now();
            gathering.rest(batch).await;
            sleep_until(emptied + MS).await;
            batch = each_ms * emptied.elapsed().as_millis() as u32;
        }
        batch
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_busy_socket_gathers_and_never_more_than_its_buffer_holds() {
        let gathering = &mut Gathering::new(10 * MS);
        for (each_ms, batch) in [(1, 1), (3, 3), (4, 40), (5, 50), (16, 64), (32, 64), (1, 1)] {
            let found = batch_at(gathering, each_ms).await;
            assert!(
                found.abs_diff(batch) <= each_ms * u32::from(batch > each_ms),
                "{found} at {each_ms} a millisecond"
            );
        }
        assert_eq!(batch_at(&mut Gathering::new(Duration::ZERO), 16).await, 16);
    }
}
