//! Prometheus metrics. Every series carries the `role` label, so that one process can run several roles.
//!
//! A metric is declared once, in `table.rs`, and a caller gives its label values: `metrics.series(SHED, ["waited"])`.
//! Looking a series up takes a lock, so hot paths keep the handle. Label values must come from fixed sets.

mod registry;
mod table;

pub use prometheus_client::metrics::counter::Counter;
pub use prometheus_client::metrics::gauge::Gauge;
pub use prometheus_client::metrics::histogram::Histogram;

pub use self::registry::{Metric, Metrics, Series};
pub use self::table::*;
