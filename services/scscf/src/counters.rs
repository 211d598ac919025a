//! The S-CSCF's own metrics. They exist from the start, or `rate` would miss their first rise.

use ims_runtime::Metrics;
use ims_runtime::metrics::Counter;

pub struct Counters {
    pub restored: Counter,
    pub released: Counter,
    pub server_failures: Counter,
}

impl Counters {
    pub fn new(metrics: &Metrics) -> Self {
        Self {
            restored: metrics.counter(
                "registrations_restored",
                "Registrations that were made again from the HSS's copy",
                &[],
            ),
            released: metrics.counter("calls_released", "Calls that the network has ended", &[]),
            server_failures: metrics.counter(
                "application_server_failures",
                "Requests that an application server failed or left unanswered",
                &[],
            ),
        }
    }
}
