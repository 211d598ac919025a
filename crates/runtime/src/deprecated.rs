//! Released names that have been replaced.

use crate::metrics::{Counter, Gauge, Histogram, Metrics};

impl Metrics {
    #[deprecated(note = "use `series`")]
    pub fn counter(&self, name: &'static str, help: &str, labels: &[(&'static str, &str)]) -> Counter {
        self.get_or_create(name, help, labels.iter().copied())
    }

    #[deprecated(note = "use `series`")]
    pub fn gauge(&self, name: &'static str, help: &str, labels: &[(&'static str, &str)]) -> Gauge {
        self.get_or_create(name, help, labels.iter().copied())
    }

    #[deprecated(note = "use `series`")]
    pub fn histogram(&self, name: &'static str, help: &str, labels: &[(&'static str, &str)]) -> Histogram {
        self.get_or_create(name, help, labels.iter().copied())
    }

    #[deprecated(note = "use `sample`")]
    pub fn sampled_gauge(&self, name: &'static str, help: &str, value: impl Fn() -> usize + Send + 'static) {
        self.add_sampler(self.get_or_create(name, help, [].into_iter()), value);
    }
}

#[deprecated(note = "use `hash_of`")]
pub fn dice_of(identity: &str) -> u64 {
    crate::directory::selection::hash_of(identity)
}
