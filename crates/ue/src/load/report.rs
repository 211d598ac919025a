//! The results of one phase of load.

use std::collections::BTreeMap;
use std::time::Duration;

/// Reason phrases are the peer's to choose, so their number needs a bound.
const MAX_CAUSES: usize = 64;
/// Latencies are counted by their first eight significant bits of microseconds, which is within 1%.
const PRECISION: u32 = 8;

#[derive(Clone, Debug, Default)]
pub struct Report {
    pub ok: u64,
    pub failures: BTreeMap<String, u64>,
    /// Requests sent for the first time.
    pub requests: u64,
    pub retransmissions: u64,
    pub elapsed: Duration,
    /// The longest delay in starting a procedure. If it is large, the generator itself fell behind.
    pub lag: Duration,
    /// How many successes took up to so many microseconds.
    latencies: BTreeMap<u64, u64>,
}

impl Report {
    pub fn failed(&self) -> u64 {
        self.failures.values().sum()
    }

    /// Successes a second.
    pub fn rate(&self) -> f64 {
        self.ok as f64 / self.elapsed.as_secs_f64().max(f64::EPSILON)
    }

    /// A percentile of the successes' time from first request to last response. `share` is from 0 to 1.
    pub fn latency(&self, share: f64) -> Option<Duration> {
        let (rank, mut seen) = ((self.ok as f64 * share).ceil() as u64, 0);
        let reached = self.latencies.iter().find(|(_, count)| {
            seen += **count;
            seen >= rank
        });
        reached.map(|(micros, _)| Duration::from_micros(*micros))
    }

    pub(super) fn succeed(&mut self, latency: Duration) {
        let micros = u64::try_from(latency.as_micros()).unwrap_or(u64::MAX);
        let dropped = (u64::BITS - micros.leading_zeros()).saturating_sub(PRECISION);
        *self.latencies.entry(micros | ((1 << dropped) - 1)).or_default() += 1;
        self.ok += 1;
    }

    pub(super) fn fail(&mut self, cause: String) {
        let fits = self.failures.len() < MAX_CAUSES || self.failures.contains_key(&cause);
        *self.failures.entry(if fits { cause } else { "other causes".to_owned() }).or_default() += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_never_low_and_at_most_a_hundredth_high() {
        let mut report = Report::default();
        assert_eq!(report.latency(0.5), None);
        (1..=1000).rev().for_each(|ms| report.succeed(Duration::from_millis(ms)));
        for (share, exact) in [(0.001, 1), (0.5, 500), (0.99, 990), (1.0, 1000)] {
            let (given, exact) = (report.latency(share).unwrap(), Duration::from_millis(exact));
            assert!(given >= exact && given < exact.mul_f64(1.01), "{given:?} for {exact:?}");
        }
    }

    #[test]
    fn endless_causes_are_all_counted_in_bounded_room() {
        let mut report = Report::default();
        (0..1000).for_each(|n| report.fail(n.to_string()));
        assert_eq!((report.failed(), report.failures.len()), (1000, MAX_CAUSES + 1));
    }
}
