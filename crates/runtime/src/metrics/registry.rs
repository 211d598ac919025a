//! The series that a process has made, and their text for `/metrics`.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::fmt::Debug;
use std::marker::PhantomData;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus_client::encoding::EncodeMetric;
use prometheus_client::metrics::TypedMetric;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::exponential_buckets;
use prometheus_client::registry::Registry;

use super::{Counter, Gauge, Histogram};

/// A row of the table: a metric with `N` labels besides `role`, whose series have the type `S`.
pub struct Metric<S, const N: usize> {
    pub(super) name: &'static str,
    pub(super) labels: [&'static str; N],
    pub(super) help: &'static str,
    pub(super) series: PhantomData<S>,
}

/// A counter, a gauge or a histogram.
pub trait Series: EncodeMetric + TypedMetric + Clone + Debug + Send + Sync + 'static {
    const TYPE_NAME: &str;
    const EMPTY: fn() -> Self;
}

impl Series for Counter {
    const TYPE_NAME: &str = "counter";
    const EMPTY: fn() -> Self = Self::default;
}

impl Series for Gauge {
    const TYPE_NAME: &str = "gauge";
    const EMPTY: fn() -> Self = Self::default;
}

/// For durations in seconds, from a quarter of a millisecond to eight seconds.
impl Series for Histogram {
    const TYPE_NAME: &str = "histogram";
    const EMPTY: fn() -> Self = || Self::new(exponential_buckets(0.000_25, 2.0, 16));
}

type SeriesByLabels<S> = Family<Vec<(&'static str, String)>, S, fn() -> S>;
/// A [`SeriesByLabels`] for each name and type of series.
type Families = HashMap<(&'static str, TypeId), Box<dyn Any + Send>>;

#[derive(Clone)]
pub struct Metrics {
    role: &'static str,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    registry: Mutex<Registry>,
    families: Mutex<Families>,
    samplers: Mutex<Vec<Box<dyn Fn() + Send>>>,
}

impl Metrics {
    pub fn new(role: &'static str) -> Self {
        Self { role, shared: Arc::default() }
    }

    pub fn for_role(&self, role: &'static str) -> Self {
        Self { role, shared: self.shared.clone() }
    }

    /// The series of `metric` with these label values, in the order of the table. It is served from now on.
    pub fn series<S: Series, const N: usize>(&self, metric: Metric<S, N>, values: [&str; N]) -> S {
        self.get_or_create(metric.name, metric.help, metric.labels.into_iter().zip(values))
    }

    /// Sets a gauge from `value` at each scrape.
    pub fn sample(&self, metric: Metric<Gauge, 0>, value: impl Fn() -> usize + Send + 'static) {
        self.add_sampler(self.series(metric, []), value);
    }

    /// Everything, in the OpenMetrics text format.
    pub fn render(&self) -> String {
        self.shared.samplers.lock().iter().for_each(|sample| sample());
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.shared.registry.lock())
            .expect("writing to a String cannot fail");
        text
    }

    pub(crate) fn add_sampler(&self, gauge: Gauge, value: impl Fn() -> usize + Send + 'static) {
        self.shared.samplers.lock().push(Box::new(move || _ = gauge.set(i64::try_from(value()).unwrap_or(i64::MAX))));
    }

    pub(crate) fn get_or_create<'a, S: Series>(
        &self,
        name: &'static str,
        help: &str,
        labels: impl Iterator<Item = (&'static str, &'a str)>,
    ) -> S {
        let labels = [("role", self.role)].into_iter().chain(labels).map(|(key, value)| (key, value.into())).collect();
        let mut families = self.shared.families.lock();
        let family = families.entry((name, TypeId::of::<S>())).or_insert_with(|| {
            let family = SeriesByLabels::<S>::new_with_constructor(S::EMPTY);
            self.shared.registry.lock().register(format!("ims_{name}"), help.trim_end_matches('.'), family.clone());
            Box::new(family)
        });
        family.downcast_ref::<SeriesByLabels<S>>().expect("the key includes the type").get_or_create_owned(&labels)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn roles_in_one_process_share_a_family() {
        let pcscf = Metrics::new("pcscf");
        let things =
            Metric::<Counter, 1> { name: "things", labels: ["kind"], help: "Things seen", series: PhantomData };
        pcscf.series(things, ["a"]).inc();
        #[expect(deprecated, reason = "the released method must reach the same family")]
        pcscf.for_role("hss").counter("things", "Things seen", &[("kind", "a")]).inc_by(2);
        pcscf.sample(Metric { name: "open", labels: [], help: "Things open", series: PhantomData }, || 7);
        let text = pcscf.render();
        assert_eq!(text.matches("# TYPE ims_things counter").count(), 1);
        assert!(text.contains("ims_things_total{role=\"pcscf\",kind=\"a\"} 1\n"), "{text}");
        assert!(text.contains("ims_things_total{role=\"hss\",kind=\"a\"} 2\n"), "{text}");
        assert!(text.contains("ims_open{role=\"pcscf\"} 7\n"), "{text}");
    }
}
