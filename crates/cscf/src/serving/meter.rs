//! The metrics of one SIP endpoint, and its log lines about peers.

use ims_runtime::Metrics;
use ims_runtime::metrics::{self, Counter};
use ims_sip::{Direction, DropReason, Event, Flow, Observer, ParseError, SendError, Status};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::Side;

pub(crate) struct Meter {
    metrics: Metrics,
    side: Side,
    counters: Mutex<FxHashMap<Series, Counter>>,
}

/// Every label comes from a fixed set, so a peer cannot grow the table without end.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Series {
    Request(Direction, &'static str),
    Response(Direction, &'static str, Status),
    Retransmission(Direction),
    Dropped(DropReason),
}

impl Meter {
    pub(crate) fn new(metrics: &Metrics, side: Side) -> Self {
        let mut meter = Self { metrics: metrics.clone(), side, counters: Mutex::default() };
        // An alert on a rate needs the series to exist before its first event.
        let drops = DropReason::ALL.map(Series::Dropped).map(|series| (series, meter.register(series)));
        meter.counters.get_mut().extend(drops);
        meter
    }

    fn register(&self, series: Series) -> Counter {
        let side = self.side.label();
        match series {
            Series::Request(direction, method) => {
                self.metrics.series(metrics::SIP_REQUESTS, [side, direction.as_str(), method])
            }
            Series::Response(direction, method, status) => {
                let labels = [side, direction.as_str(), method, &status.code().to_string()];
                self.metrics.series(metrics::SIP_RESPONSES, labels)
            }
            Series::Retransmission(direction) => {
                self.metrics.series(metrics::SIP_RETRANSMISSIONS, [side, direction.as_str()])
            }
            Series::Dropped(reason) => self.metrics.series(metrics::SIP_DROPPED, [side, reason.as_str()]),
        }
    }
}

impl Observer for Meter {
    fn observe(&self, event: Event<'_>) {
        let message = |direction, method, status: Option<Status>| match status {
            Some(status) => Series::Response(direction, method, status),
            None => Series::Request(direction, method),
        };
        let series = match event {
            Event::Received { method, status, .. } => message(Direction::Received, method.label(), status),
            Event::Sent { method, status, .. } => message(Direction::Sent, method.label(), status),
            Event::Retransmission { direction, .. } => Series::Retransmission(direction),
            Event::Dropped { reason, .. } => Series::Dropped(reason),
            Event::Refused { .. } => return,
        };
        self.counters.lock().entry(series).or_insert_with(|| self.register(series)).inc();
    }

    /// The logger rate-limits each statement separately, so lines about phones cannot crowd out one about a trunk.
    fn unreachable(&self, flow: Flow, cause: SendError) {
        let (peer, transport) = (flow.remote, flow.transport.as_str());
        match self.side {
            Side::Access => tracing::info!(%peer, transport, %cause, "cannot reach a phone"),
            Side::Core => tracing::warn!(%peer, transport, %cause, "cannot reach a SIP peer"),
        }
    }

    fn dropped_response(&self, flow: Flow, fault: Option<ParseError>) {
        let peer = flow.remote;
        match (fault, self.side) {
            (Some(cause), Side::Access) => tracing::warn!(%peer, %cause, "dropped a malformed response from a phone"),
            (Some(cause), Side::Core) => tracing::warn!(%peer, %cause, "dropped a malformed response"),
            (None, _) => tracing::info!(%peer, "dropped a response that matches no transaction"),
        }
    }
}
