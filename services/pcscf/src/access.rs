//! The three ways between a phone and the P-CSCF: plain, TLS and IPsec. Each is an endpoint of its own.

use std::net::SocketAddr;
use std::sync::Arc;

use ims_cscf::Listener;
use ims_esp::Esp;
use ims_sip::{Endpoint, Flow, HostPort, Request, Transport};

use crate::ipsec::Ipsec;
use crate::phone::{Phone, Security};
use crate::refusal::Refusal;

/// Where a P-CSCF listens for phones.
pub struct Access {
    pub plain: Listener,
    pub tls: Option<Listener>,
    pub ipsec: Option<(Esp, Listener)>,
}

impl From<Listener> for Access {
    fn from(plain: Listener) -> Self {
        Self { plain, tls: None, ipsec: None }
    }
}

pub(crate) struct Ways {
    pub plain: Endpoint,
    pub tls: Option<Endpoint>,
    pub ipsec: Option<Arc<Ipsec>>,
}

impl Ways {
    pub async fn phone(&self, request: &Request, flow: Flow) -> Result<Phone, Refusal> {
        let security = match (flow.channel, &self.ipsec, flow.connection) {
            (Some(channel), Some(ipsec), _) => Security::Ipsec(Box::new(ipsec.received_over(channel).await?)),
            (_, _, Some(id)) if flow.transport == Transport::Tls => Security::Tls(id.get()),
            _ => Security::None,
        };
        Ok(Phone::of(request, flow, security))
    }

    /// Our entry in a route set, as a phone on this way reaches it. `protected` is our address inside IPsec.
    pub fn route_entry(&self, transport: Transport, protected: Option<SocketAddr>) -> String {
        let (endpoint, parameter) = match (transport, &self.tls) {
            (Transport::Tls, Some(tls)) => (tls, ";transport=tls"),
            (Transport::Udp, _) => (&self.plain, ""),
            _ => (&self.plain, ";transport=tcp"),
        };
        let host = protected.map_or_else(|| endpoint.advertised().clone(), HostPort::from);
        format!("<sip:{host}{parameter};lr>")
    }
}
