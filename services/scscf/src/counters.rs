//! The S-CSCF's own metrics. They exist from the start, or `rate` would miss their first rise.

use ims_runtime::Metrics;
use ims_runtime::metrics::{self, Counter};

pub struct Counters {
    pub restored: Counter,
    pub released: Counter,
    pub server_failures: Counter,
}

impl Counters {
    pub fn new(metrics: &Metrics) -> Self {
        Self {
            restored: metrics.series(metrics::REGISTRATIONS_RESTORED, []),
            released: metrics.series(metrics::CALLS_RELEASED, []),
            server_failures: metrics.series(metrics::APPLICATION_SERVER_FAILURES, []),
        }
    }
}
