//! The trunk or server beyond the last of our hops in a dialog, and how a request of that dialog reaches it.
//!
//! Its Contact may be an address inside its own network, and it may leave the settings during a call. So the address
//! at which the first request found it is sealed into our Record-Route.

use std::net::IpAddr;

use ims_sip::{DEFAULT_PORT, HeaderName, HostPort, Request, Uri, Via};

use crate::routing::next_hop;
use crate::{Cscf, Hop, Hops, host_and_port, pool_of};

const UDP: &str = ";transport=udp";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FarEnd {
    /// A SIP URI without its scheme: the host, and the port and transport if it has them.
    pub address: String,
    pub is_trunk: bool,
}

impl FarEnd {
    /// The trunk or server with this URI.
    pub fn at(uri: &Uri<'_>, is_trunk: bool) -> Option<Self> {
        let transport = uri.param("transport").map(|name| format!(";transport={name}")).unwrap_or_default();
        Some(Self { address: host_and_port(uri)? + &transport, is_trunk })
    }

    /// The trunk that wrote this Via, if a trunk did.
    pub fn trunk_behind(cscf: &Cscf, via: &Via<'_>) -> Option<Self> {
        let host = HostPort::from(via.received().or(via.ip()).filter(|ip| cscf.is_trunk(*ip))?);
        let port = via.port().unwrap_or(DEFAULT_PORT);
        let address = match via.transport().eq_ignore_ascii_case("udp") {
            true => host.or_port(via.rport().unwrap_or(port)).to_string(),
            // Nothing listens at the source port of a connection.
            false => format!("{};transport=tcp", host.or_port(port)),
        };
        Some(Self { address, is_trunk: true })
    }

    pub fn uri(&self) -> String {
        format!("sip:{}", self.address)
    }

    pub fn ip(&self) -> Option<IpAddr> {
        Uri::parse(&self.uri()).ok()?.ip()
    }

    /// The hop that the request itself names if we may send there, and otherwise the far end's sealed address.
    pub async fn hop(&self, cscf: &Cscf, hops: &Hops, request: &Request) -> Hop {
        let next = next_hop(request);
        if pool_of(&cscf.current_directory(), &next).is_some() {
            return Hop::Known;
        }
        if next.ip().is_some() && next.ip() == self.ip() {
            // If the settings say that the peer speaks only UDP, that holds for a Contact without a transport too.
            let is_udp_only = self.address.to_ascii_lowercase().ends_with(UDP) && next.param("transport").is_none();
            let over_udp = host_and_port(&next).filter(|_| is_udp_only).map(|address| format!("sip:{address}{UDP}"));
            return over_udp.map_or(Hop::Routed, Hop::Peer);
        }
        // A trunk's own network may use the same private addresses as our trusted peers.
        let may_be_trusted = !self.is_trunk || request.headers().contains(HeaderName::ROUTE);
        let is_known = |ip| cscf.is_trunk(ip) || (may_be_trusted && cscf.trusts(ip));
        let targets = hops.health.resolver.resolve(&next).await.unwrap_or_default();
        if targets.iter().any(|target| is_known(target.addr.ip())) { Hop::Known } else { Hop::Peer(self.uri()) }
    }
}
