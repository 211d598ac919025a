//! Requests for a URI that an application server hosts itself, such as a conference (TS 23.228 §5.4.12).

use std::net::SocketAddr;

use ims_cscf::{Cscf, FarEnd};
use ims_runtime::directory::Address;
use ims_sip::{DEFAULT_PORT, Resolver, Transport, Uri};

use crate::location::ServedUser;

/// The server at the host of `target`: one in the served user's criteria, or another trusted peer.
///
/// The caller chooses the host and the port, so a name is looked up only if it is the operator's own.
pub async fn server_named_by(
    cscf: &Cscf,
    resolver: &Resolver,
    served: &ServedUser,
    target: &Uri<'_>,
) -> Option<FarEnd> {
    let host = target.host()?;
    let servers = served.profile.initial_filter_criteria.iter().flat_map(|it| &it.application_server);
    let on_host: Vec<_> = servers
        .flat_map(|server| Uri::parse(&server.server_name))
        .filter(|server| server.host().is_some_and(|own| own.eq_ignore_ascii_case(host)))
        .collect();
    let port = |uri: &Uri<'_>| uri.port().unwrap_or(DEFAULT_PORT);
    if let Some(server) = on_host.iter().find(|server| port(server) == port(target)) {
        return FarEnd::at(server, false);
    }
    if target.ip().is_none() && on_host.is_empty() && !cscf.numbering().is_below_home(host) {
        return None;
    }
    let found = resolver.resolve(target).await.ok()?;
    let server = found.into_iter().find(|it| may_host(cscf, it.addr))?;
    // TCP is allowed only to the SIP port: a store such as Redis on a trusted host could take SIP lines for commands.
    let transport = match server.transport {
        Transport::Tcp if server.addr.port() == DEFAULT_PORT => "tcp",
        _ => "udp",
    };
    Some(FarEnd { address: format!("{};transport={transport}", server.addr), is_trunk: false })
}

/// A trusted peer that is neither a trunk, whose calls must match its prefixes, nor one of our own replicas.
fn may_host(cscf: &Cscf, address: SocketAddr) -> bool {
    let directory = cscf.current_directory();
    let pools = directory.scscf.iter().flat_map(|pool| &pool.replicas);
    let mut replicas = pools.chain(&directory.icscf).chain(&directory.pcscf);
    cscf.settings.trusted_peers.iter().any(|network| network.contains(&address.ip()))
        && !cscf.is_trunk(address.ip())
        && !replicas.any(|replica| *replica == Address::Ip(address))
}
