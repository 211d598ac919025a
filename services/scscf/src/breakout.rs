//! Breakout: the next hop after the caller's application servers. It is the I-CSCF, a server that the Request-URI
//! names, or a trunk (TS 24.229 §5.4.3.2).

use std::net::SocketAddr;

use ims_cscf::{Answer, Cscf, FarEnd, Hop, Number};
use ims_runtime::directory::Address;
use ims_sip::{DEFAULT_PORT, HeaderName, Request, Resolver, Transport, Uri};

use crate::forwarding::{InitialRequest, NextHopResult, await_next_hop};
use crate::location::ServedUser;
use crate::route::{loose, top_route};
use crate::screening::screen_for_trunk;
use crate::{Refusal, Result};

const MAX_TRUNKS: usize = 4;

pub async fn route(initial: InitialRequest<'_>, resolver: &Resolver) -> Result<Answer> {
    let (cscf, location) = (&initial.forwarder.config.cscf, &initial.forwarder.location);
    // A Route that is left at this point can only have come from an application server.
    if initial.request.headers().contains(HeaderName::ROUTE) {
        let next = top_route(&initial.request).and_then(|uri| FarEnd::at(&uri, false));
        return Ok(initial.relay(initial.copy_for_far_end(next), Hop::Routed).into());
    }
    let target = initial.request.uri();
    if let Some(host) = target.host().filter(|_| !cscf.numbering().is_home(&target)).map(String::from) {
        return send_to_host(initial, &host, resolver).await;
    }
    let number = cscf.numbering().number_of(&target);
    let trunks = number.as_ref().map(|number| cscf.trunks().for_number(number)).unwrap_or_default();
    // The HSS does the work of ENUM. A 404 from the I-CSCF would not do, since it could be the callee's own.
    if trunks.is_empty() || location.knows(&target).await? {
        return Ok(send_to_icscf(&initial));
    }
    send_to_trunks(&initial, trunks, number.as_ref()).await
}

/// For a Request-URI outside the home domain.
async fn send_to_host(mut initial: InitialRequest<'_>, host: &str, resolver: &Resolver) -> Result<Answer> {
    let (cscf, location) = (&initial.forwarder.config.cscf, &initial.forwarder.location);
    let target = initial.request.uri();
    // A subscriber can have an identity in another domain.
    if location.knows(&target).await? {
        return Ok(send_to_icscf(&initial));
    }
    let (is_trunk, number) = (cscf.trunks().has_host(&target), cscf.trunks().number_at_other_host(&target));
    if (!is_trunk || number.is_none())
        && let Some(server) = server_named_by(cscf, resolver, &initial.served, &target).await
    {
        let hop = Hop::Peer(server.uri());
        return Ok(initial.relay(initial.copy_for_far_end(Some(server)), hop).into());
    }
    let by_domain = cscf.trunks().for_domain(host);
    if let Some(number) = number.filter(|_| by_domain.is_empty() || (is_trunk && !cscf.trunks().has_named_for(host))) {
        // An extension at another host is that host's, and not ours.
        let at_home =
            ims_cscf::at_home(&target, &cscf.domain).filter(|_| cscf.settings.numbering.reachable(&number).is_some());
        if let Some(at_home) = at_home.as_deref().and_then(|uri| Uri::parse(uri).ok())
            && location.knows(&at_home).await?
        {
            initial.request.set_uri(at_home);
            return Ok(send_to_icscf(&initial));
        }
        // Many gateways write a global number without its plus sign.
        for number in [Some(number.clone()), number.as_international().filter(|_| is_trunk)].iter().flatten() {
            let by_prefix = cscf.trunks().for_number(number);
            if !by_prefix.is_empty() {
                return send_to_trunks(&initial, by_prefix, Some(number)).await;
            }
        }
    }
    if by_domain.is_empty() {
        return Ok(send_to_icscf(&initial));
    }
    send_to_trunks(&initial, by_domain, None).await
}

async fn send_to_trunks(initial: &InitialRequest<'_>, trunks: Vec<&str>, number: Option<&Number>) -> Result<Answer> {
    let trunks: Vec<_> = trunks.into_iter().flat_map(Uri::parse).take(MAX_TRUNKS).collect();
    let timeout = initial.forwarder.config.settings.server_timeout;
    for (at, trunk) in trunks.iter().enumerate() {
        let mut relay = initial.relay(copy_for_trunk(initial, trunk, number), Hop::Routed);
        let result = match at + 1 == trunks.len() {
            true => NextHopResult::Accepted,
            false => await_next_hop(&mut relay, initial.transaction, timeout).await,
        };
        if result == NextHopResult::Accepted {
            return Ok(relay.into());
        }
        tracing::warn!(peer = %trunk, cause = result.cause(), "a trunk failed, and the next is tried");
    }
    Err(Refusal::NoTrunk)
}

fn copy_for_trunk(initial: &InitialRequest<'_>, trunk: &Uri<'_>, number: Option<&Number>) -> Request {
    let mut copy = initial.copy_for_far_end(FarEnd::at(trunk, true));
    let dialled = number.and_then(|number| ims_cscf::uri_for_trunk(&initial.request.uri(), number, trunk));
    if let Some(uri) = dialled.as_deref().and_then(|uri| Uri::parse(uri).ok()) {
        copy.set_uri(uri);
    }
    copy.headers_mut().prepend(HeaderName::ROUTE, loose(trunk));
    screen_for_trunk(copy.headers_mut());
    copy
}

fn send_to_icscf(initial: &InitialRequest<'_>) -> Answer {
    initial.relay(initial.copy(initial.caller.as_ref(), true), Hop::Icscf).into()
}

/// The application server that hosts `target` itself, such as a conference (TS 23.228 §5.4.12): one in the served
/// user's criteria, or another trusted peer.
///
/// The caller chooses the host and the port, so a name is looked up only if it is the operator's own.
async fn server_named_by(cscf: &Cscf, resolver: &Resolver, served: &ServedUser, target: &Uri<'_>) -> Option<FarEnd> {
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
