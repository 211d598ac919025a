//! Passing a request to the replica that holds the phone's flow, when the core knows several by one name.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use ims_cscf::{Cscf, Relay, header};
use ims_runtime::trace;
use ims_sip::{Endpoint, HeaderName, Method, Request, Status, Target, Uri, proxy};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

/// Time for a probe to be sent twice.
const PROBE_TIME: Duration = Duration::from_secs(1);
/// How long the outcome of a probe is believed.
const MEMORY: Duration = Duration::from_secs(2);

pub struct Siblings {
    cscf: Cscf,
    endpoint: Endpoint,
    /// Only our own tokens name replicas, and each probe removes what is out of date.
    probed: Mutex<HashMap<SocketAddr, (Instant, bool)>>,
}

impl Siblings {
    pub fn new(cscf: &Cscf, endpoint: Endpoint) -> Self {
        Self { cscf: cscf.clone(), endpoint, probed: Mutex::default() }
    }

    pub fn own_address(&self) -> Option<SocketAddr> {
        Some(self.endpoint.local_addr()).filter(|address| !address.ip().is_unspecified())
    }

    /// A replica that has died took its connections with it, but we may have its address and associations now.
    pub async fn is_another_live(&self, replica: SocketAddr) -> bool {
        if replica == self.endpoint.local_addr() {
            return false;
        }
        let known = self.probed.lock().get(&replica).copied();
        if let Some((_, is_live)) = known.filter(|(at, _)| at.elapsed() < MEMORY) {
            return is_live;
        }
        let is_live = Box::pin(self.probe(replica)).await;
        let mut probed = self.probed.lock();
        probed.retain(|_, (at, _)| at.elapsed() < MEMORY);
        probed.insert(replica, (Instant::now(), is_live));
        is_live
    }

    /// Any answer will do: a replica that is stopping still carries its dialogs.
    async fn probe(&self, replica: SocketAddr) -> bool {
        let (target, id) = (format!("sip:{replica}"), self.cscf.context.entropy.u64());
        let Ok(uri) = Uri::parse(&target) else { return false };
        let probe = Request::new(Method::Options, uri)
            .with_header(HeaderName::MAX_FORWARDS, 1)
            .with_header(HeaderName::FROM, format_args!("<sip:{}>;tag={id:016x}", self.endpoint.advertised()))
            .with_header(HeaderName::TO, format_args!("<{target}>"))
            .with_header(HeaderName::CALL_ID, format_args!("{id:016x}"))
            .with_header(HeaderName::CSEQ, "1 OPTIONS");
        let mut sent = self.endpoint.send(probe, Target::udp(replica));
        timeout(PROBE_TIME, sent.final_response()).await.is_ok_and(|outcome| outcome.is_ok())
    }

    /// The holder does all that a P-CSCF does. The entry for it in Route tells it not to pass the request again.
    pub fn pass(&self, request: &Request, holder: SocketAddr) -> Relay {
        let mut copy = proxy::forward(request);
        let headers = copy.headers_mut();
        headers.prepend(HeaderName::ROUTE, format_args!("<sip:{holder};lr>"));
        match trace::traceparent() {
            Some(traceparent) => headers.set(header::TRACEPARENT, traceparent),
            None => headers.remove(header::TRACEPARENT),
        }
        Relay::new(&self.cscf)
            .with(proxy::OnFailure(self.endpoint.send(copy, Target::udp(holder)), Status::FLOW_FAILED))
    }
}
