//! Passing a request to the replica that holds the phone's flow, when the core knows several by one name.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use ims_cscf::{Cscf, Hops, Relay, header};
use ims_runtime::trace;
use ims_sip::{Endpoint, HeaderName, Request, Status, Target, proxy};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

const PROBE_VALIDITY: Duration = Duration::from_secs(2);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Siblings {
    cscf: Cscf,
    pub endpoint: Endpoint,
    hops: Hops,
    /// Bounded, because only our own tokens name replicas and each probe removes old results.
    probed: Mutex<HashMap<SocketAddr, (Instant, bool)>>,
}

impl Siblings {
    pub fn new(cscf: &Cscf, endpoint: Endpoint, hops: Hops) -> Self {
        Self { cscf: cscf.clone(), endpoint, hops, probed: Mutex::default() }
    }

    pub fn own_address(&self) -> Option<SocketAddr> {
        Some(self.endpoint.local_addr()).filter(|address| !address.ip().is_unspecified())
    }

    /// Whether `replica` is alive and is not this one. We may have taken over a dead one's address and SAs.
    pub async fn is_another_live(&self, replica: SocketAddr) -> bool {
        if replica == self.endpoint.local_addr() {
            return false;
        }
        let known = self.probed.lock().get(&replica).copied();
        if let Some((_, is_live)) = known.filter(|(at, _)| at.elapsed() < PROBE_VALIDITY) {
            return is_live;
        }
        let is_live = self.hops.is_alive(replica).await;
        let mut probed = self.probed.lock();
        probed.retain(|_, (at, _)| at.elapsed() < PROBE_VALIDITY);
        probed.insert(replica, (Instant::now(), is_live));
        is_live
    }

    /// Whether the replica accepts a request of our own promptly.
    pub async fn ask(&self, request: Request, replica: SocketAddr) -> bool {
        let answer = timeout(ANSWER_TIMEOUT, self.endpoint.send(request, Target::udp(replica)).into_final_response());
        matches!(answer.await, Ok(Ok(response)) if response.status().is_success())
    }

    /// Forwards a request unchanged, for `replica` to handle in full. The added Route stops it from passing it on
    /// again.
    pub fn pass(&self, request: &Request, replica: SocketAddr) -> Relay {
        let mut copy = proxy::forward(request);
        let headers = copy.headers_mut();
        headers.prepend(HeaderName::ROUTE, format_args!("<sip:{replica};lr>"));
        match trace::traceparent() {
            Some(traceparent) => headers.set(header::TRACEPARENT, traceparent),
            None => headers.remove(header::TRACEPARENT),
        }
        Relay::new(&self.cscf)
            .with(proxy::OnFailure(self.endpoint.send(copy, Target::udp(replica)), Status::FLOW_FAILED))
    }
}
