//! Prometheus metrics. Every series carries the `role` label, so that one process can run several roles.
//!
//! Looking a series up takes a lock, so hot paths keep the handle. Label values must come from fixed sets.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
pub use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::{Family, MetricConstructor};
pub use prometheus_client::metrics::gauge::Gauge;
pub use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::metrics::histogram::exponential_buckets;
use prometheus_client::registry::{Metric, Registry};

type Labels = Vec<(&'static str, String)>;
type Families<M> = Mutex<HashMap<&'static str, Family<Labels, M, fn() -> M>>>;

#[derive(Clone)]
pub struct Metrics {
    role: &'static str,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    registry: Mutex<Registry>,
    counters: Families<Counter>,
    gauges: Families<Gauge>,
    histograms: Families<Histogram>,
    samplers: Mutex<Vec<Box<dyn Fn() + Send>>>,
}

impl Metrics {
    pub fn new(role: &'static str) -> Self {
        Self { role, shared: Arc::default() }
    }

    pub fn for_role(&self, role: &'static str) -> Self {
        Self { role, shared: self.shared.clone() }
    }

    /// The series `ims_NAME_total`.
    pub fn counter(&self, name: &'static str, help: &str, labels: &[(&'static str, &str)]) -> Counter {
        self.series(&self.shared.counters, Counter::default, name, help, labels)
    }

    /// The series `ims_NAME`.
    pub fn gauge(&self, name: &'static str, help: &str, labels: &[(&'static str, &str)]) -> Gauge {
        self.series(&self.shared.gauges, Gauge::default, name, help, labels)
    }

    /// A gauge that is read from `value` at each scrape.
    pub fn sampled_gauge(&self, name: &'static str, help: &str, value: impl Fn() -> usize + Send + 'static) {
        let gauge = self.gauge(name, help, &[]);
        self.shared.samplers.lock().push(Box::new(move || {
            gauge.set(i64::try_from(value()).unwrap_or(i64::MAX));
        }));
    }

    /// The series `ims_NAME`, for durations in seconds from a quarter of a millisecond to eight seconds.
    pub fn histogram(&self, name: &'static str, help: &str, labels: &[(&'static str, &str)]) -> Histogram {
        let new = || Histogram::new(exponential_buckets(0.000_25, 2.0, 16));
        self.series(&self.shared.histograms, new, name, help, labels)
    }

    /// Everything, in the OpenMetrics text format.
    pub fn render(&self) -> String {
        self.shared.samplers.lock().iter().for_each(|sample| sample());
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.shared.registry.lock())
            .expect("writing to a String cannot fail");
        text
    }

    fn series<M: Clone>(
        &self,
        families: &Families<M>,
        new: fn() -> M,
        name: &'static str,
        help: &str,
        labels: &[(&'static str, &str)],
    ) -> M
    where
        fn() -> M: MetricConstructor<M>,
        Family<Labels, M, fn() -> M>: Metric,
    {
        let labels = [("role", self.role)].iter().chain(labels).map(|&(key, value)| (key, value.into())).collect();
        let mut families = families.lock();
        let family = families.entry(name).or_insert_with(|| {
            let family = Family::new_with_constructor(new);
            self.shared.registry.lock().register(format!("ims_{name}"), help.trim_end_matches('.'), family.clone());
            family
        });
        family.get_or_create_owned(&labels)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn roles_in_one_process_share_a_family() {
        let pcscf = Metrics::new("pcscf");
        pcscf.counter("things", "Things seen", &[("kind", "a")]).inc();
        pcscf.for_role("hss").counter("things", "Things seen", &[("kind", "a")]).inc_by(2);
        pcscf.sampled_gauge("open", "Things open", || 7);
        let text = pcscf.render();
        assert_eq!(text.matches("# TYPE ims_things counter").count(), 1);
        assert!(text.contains("ims_things_total{role=\"pcscf\",kind=\"a\"} 1\n"), "{text}");
        assert!(text.contains("ims_things_total{role=\"hss\",kind=\"a\"} 2\n"), "{text}");
        assert!(text.contains("ims_open{role=\"pcscf\"} 7\n"), "{text}");
    }
}
