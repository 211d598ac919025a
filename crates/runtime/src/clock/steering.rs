//! Slews a clock that runs on monotonic time towards a reference that may jump.

use std::time::Duration;

/// The clock runs at most one part in this many fast or slow.
const SLEW_DIVISOR: u32 = 20;
/// Slewing this much takes 40 minutes. A larger difference is stepped once it has lasted for [`STEP_AFTER`].
const LARGE: Duration = Duration::from_secs(120);
const STEP_AFTER: Duration = Duration::from_secs(60);

/// Every `uptime` is monotonic time from one origin. The other times count from 1970.
#[derive(Clone, Copy, Debug)]
pub(super) struct Steering {
    /// When the reference was last read, with what the clock and the reference said then.
    uptime: Duration,
    time: Duration,
    reference: Duration,
    /// The uptime since which every reading has been far from the clock.
    far_since: Option<Duration>,
}

impl Steering {
    /// A clock that is set to the reference.
    pub fn set_to(reference: Duration, uptime: Duration) -> Self {
        Self { uptime, time: reference, reference, far_since: None }
    }

    pub fn since_reading(&self, uptime: Duration) -> Duration {
        uptime.saturating_sub(self.uptime)
    }

    pub fn time(&self, uptime: Duration) -> Duration {
        let elapsed = self.since_reading(uptime);
        let slewed = self.time.abs_diff(self.reference).min(elapsed / SLEW_DIVISOR);
        if self.reference > self.time { self.time + elapsed + slewed } else { self.time + elapsed - slewed }
    }

    /// Takes a reading of the reference. If that steps the clock, it returns the time before the step.
    pub fn steer(&mut self, reference: Duration, uptime: Duration) -> Option<Duration> {
        let time = self.time(uptime);
        let far_since = (time.abs_diff(reference) >= LARGE).then(|| self.far_since.unwrap_or(uptime));
        let is_step = far_since.is_some_and(|since| uptime.saturating_sub(since) >= STEP_AFTER);
        *self = if is_step { Self::set_to(reference, uptime) } else { Self { uptime, time, reference, far_since } };
        is_step.then_some(time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: i64 = 1_800_000_000;

    /// How many milliseconds the clock is ahead after each second, if the reference is `error` seconds ahead in it.
    fn followed(seconds: i64, error: impl Fn(i64) -> i64) -> Vec<i64> {
        let at = |seconds: i64| Duration::from_secs(seconds.unsigned_abs());
        let mut steering = Steering::set_to(at(START), Duration::ZERO);
        let ahead = |second| {
            steering.steer(at(START + second + error(second)), at(second));
            steering.time(at(second)).as_millis() as i64 - (START + second) * 1000
        };
        (0..seconds).map(ahead).collect()
    }

    #[test]
    fn a_reference_that_steps_by_seconds_is_reached_at_five_percent() {
        for step in [-20, 20] {
            let expected: Vec<_> = (0..500).map(|second| step / 20 * (50 * second).min(20_000)).collect();
            assert_eq!(followed(500, |_| step), expected);
        }
    }

    #[test]
    fn a_reference_that_is_an_hour_ahead_for_three_seconds_hardly_moves_the_clock() {
        let ahead = followed(10, |second| if second < 3 { 3600 } else { 0 });
        assert_eq!(ahead, [0, 50, 100, 150, 100, 50, 0, 0, 0, 0]);
    }

    #[test]
    fn a_large_difference_is_stepped_only_after_a_whole_minute() {
        for step in [-3600, 3600] {
            let ahead = followed(100, |second| if second == 30 { 0 } else { step });
            assert!(ahead[..91].iter().all(|ahead| ahead.abs() < 5000), "{ahead:?}");
            assert_eq!(ahead[91..], [step * 1000; 9]);
        }
    }

    #[test]
    fn without_readings_the_clock_stops_slewing_at_the_last_one() {
        let mut steering = Steering::set_to(Duration::from_secs(1000), Duration::ZERO);
        assert_eq!(steering.steer(Duration::from_secs(998), Duration::ZERO), None);
        assert_eq!(steering.time(Duration::from_secs(500)), Duration::from_secs(1498));
    }
}
