//! How many requests may be in the core at once: as many as it answers with little more than its unloaded delay.

use std::time::Duration;

pub(super) const SMALLEST: usize = 16;
const FIRST: usize = 32;
const LARGEST: usize = 4096;
/// Time spent in the core's queues that keeps every process busy, and lets each read and write in batches.
const QUEUEING: Duration = Duration::from_millis(50);
/// With [`QUEUEING`] added, the target stays below T1, after which every hop would retransmit.
const SLOWEST_BASE: Duration = Duration::from_millis(350);
/// Added in each round. It evens out the shares of P-CSCFs that all see the same delay.
const STEP: usize = 2;

pub(super) struct Window {
    size: usize,
    /// The delay of the core when we add nothing to its queues.
    base: Duration,
    delays: Vec<Duration>,
    /// In this round, a request has had to wait for more than a moment.
    pub is_full: bool,
    /// In this round, we have not kept up with our own socket.
    pub is_behind: bool,
}

impl Window {
    pub fn new() -> Self {
        Self { size: FIRST, base: Duration::ZERO, delays: Vec::new(), is_full: false, is_behind: false }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn base(&self) -> Duration {
        self.base
    }

    pub fn target(&self) -> Duration {
        self.base + QUEUEING
    }

    /// Takes one request's delay. Half a window of them is a round, whose median sets the size.
    pub fn measure(&mut self, delay: Duration) {
        self.delays.push(delay);
        if self.delays.len() < self.size / 2 {
            return;
        }
        let middle = self.delays.len() / 2;
        let median = *self.delays.select_nth_unstable(middle).1;
        self.delays.clear();
        let (is_full, is_behind) = (std::mem::take(&mut self.is_full), std::mem::take(&mut self.is_behind));
        // Delay that remains at the smallest window is the core's own, so it becomes the base.
        if median < self.base || (self.size == SMALLEST && !is_behind) {
            self.base = median.min(SLOWEST_BASE);
        }
        let ratio = self.target().as_secs_f64() / median.as_secs_f64();
        // A smaller window leaves more time to read the socket, which would otherwise drop answers to challenges too.
        let ratio = if is_behind { ratio.min(0.5) } else { ratio };
        let size = (self.size as f64 * ratio.clamp(0.125, 1.5)) as usize + STEP;
        self.size = size.clamp(SMALLEST, if is_full { LARGEST } else { self.size });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps the window full in front of a core that takes `rate` requests a second, and `base` for each when idle.
    fn saturate(window: &mut Window, rate: u32, base: Duration) -> Duration {
        let delay = |window: &Window| base.max(Duration::from_secs(window.size() as u64) / rate);
        for _ in 0..100_000 {
            window.is_full = true;
            window.measure(delay(window));
        }
        delay(window)
    }

    #[test]
    fn it_fills_a_core_of_any_speed_and_distance_and_stays_below_t1() {
        let mut window = Window::new();
        for (rate, base) in [(3000, 2), (100, 10), (30_000, 1), (2000, 200), (5000, 3), (300, 300)] {
            let base = Duration::from_millis(base);
            let delay = saturate(&mut window, rate, base);
            assert!(delay > base && delay < Duration::from_millis(500), "{delay:?} at {rate} a second");
        }
    }

    #[test]
    fn it_grows_only_while_it_is_full() {
        let mut window = Window::new();
        (0..1000).for_each(|_| window.measure(Duration::ZERO));
        assert_eq!(window.size(), FIRST);
    }

    #[test]
    fn it_shrinks_while_the_socket_is_behind_however_fast_the_core_is() {
        let mut window = Window::new();
        saturate(&mut window, 30_000, Duration::ZERO);
        for _ in 0..10_000 {
            (window.is_full, window.is_behind) = (true, true);
            window.measure(Duration::from_millis(1));
        }
        assert_eq!(window.size(), SMALLEST);
    }
}
