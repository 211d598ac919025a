//! Detects a registration storm, in which new attempts come faster than the core takes them, and sizes its Retry-After.

use std::time::Duration;

use tokio::time::Instant;

const PERIOD: Duration = Duration::from_secs(1);
const NARROWEST_SPREAD: u64 = 5;
const WIDEST_SPREAD: u64 = 300;

pub(super) struct Storm {
    is_on: bool,
    /// New attempts that were let in and refused since this time.
    since: Instant,
    started: u64,
    refused: u64,
    /// Let in during the last whole period.
    rate: u64,
    /// Refused in this storm, less what the core has taken meanwhile.
    backlog: u64,
}

impl Storm {
    pub fn new(now: Instant) -> Self {
        Self { is_on: false, since: now, started: 0, refused: 0, rate: 0, backlog: 0 }
    }

    /// New attempts that the core takes in a second, if there is a storm.
    pub fn rate(&self) -> Option<u64> {
        self.is_on.then_some(self.rate)
    }

    pub fn advance(&mut self, now: Instant) {
        let elapsed = now.saturating_duration_since(self.since);
        if elapsed < PERIOD {
            return;
        }
        // The short queue of a storm refuses part of any bursty load, so a few refusals must not keep the storm on.
        self.is_on &= self.refused * 10 > self.started && elapsed < 2 * PERIOD;
        self.backlog = if self.is_on { self.backlog.saturating_sub(self.started) } else { 0 };
        self.rate = self.started / elapsed.as_secs();
        (self.since, self.started, self.refused) = (now, 0, 0);
    }

    pub fn count_start(&mut self) {
        self.started += 1;
    }

    pub fn count_refusal(&mut self, now: Instant) {
        if !std::mem::replace(&mut self.is_on, true) {
            (self.rate, self.since, self.started) = (self.rate.max(self.started), now, 0);
        }
        self.refused += 1;
        self.backlog += 1;
    }

    /// The seconds that the core would need for all who have been refused.
    pub fn spread(&self) -> u64 {
        (self.backlog / self.rate.max(1)).clamp(NARROWEST_SPREAD, WIDEST_SPREAD)
    }
}
