//! Sending a request on to its next hop, which may be any replica of a role, and never to two live ones.

#[cfg(test)]
pub(crate) mod rig;
mod search;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use ims_runtime::directory::{Address, Directory};
use ims_runtime::trace;
use ims_sip::proxy::Branch;
use ims_sip::{Endpoint, HeaderName, NameAddr, Request, Status, Target, Uri};

use self::search::Sent;
use crate::roster::Roster;
use crate::{Cscf, TOKENIZED_BY, header, pool_of};

/// The most addresses of one name that a request is sent to.
const MAX_ADDRESSES: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hop {
    /// Any replica.
    Icscf,
    /// Any replica of the pool with this name.
    Pool(String),
    /// Where the top Route, or else the Request-URI, points: a pool, the I-CSCFs, or what RFC 3263 finds.
    Routed,
    /// As `Routed`, but only to a trusted peer or a trunk. Otherwise the branch fails with 403.
    Known,
}

/// Clones share what is known of the replicas.
#[derive(Clone)]
pub struct Hops {
    cscf: Arc<Cscf>,
    pub(crate) roster: Arc<Roster>,
}

/// A request and where to try it, in order.
struct Plan {
    request: Request,
    targets: Vec<Target>,
    /// Whether the targets are replicas of ours, which can be probed.
    replicas: bool,
}

impl Hops {
    pub fn new(cscf: &Cscf, endpoint: Endpoint) -> Self {
        Self { cscf: Arc::new(cscf.clone()), roster: Arc::new(Roster::new(&cscf.context, endpoint)) }
    }

    /// Sends at once, unless a name must be looked up. That, and moving on to another address, happen while the
    /// branch is awaited. Only our own CSCFs are sent the current trace.
    pub fn branch(&self, mut request: Request, hop: Hop) -> impl Branch + use<> {
        request.headers_mut().remove(header::TRACEPARENT);
        request.headers_mut().remove(header::TRACESTATE);
        let (hops, traceparent) = (self.clone(), trace::traceparent());
        Sent::start(Arc::clone(&self.roster), async move {
            let mut plan = hops.plan(request, &hop).await?;
            let is_own = |target: &Target| hops.cscf.directory.borrow().has_cscf_at(target.addr.ip());
            if let Some(traceparent) = traceparent.filter(|_| plan.replicas || plan.targets.iter().all(is_own)) {
                plan.request.headers_mut().append(header::TRACEPARENT, traceparent);
            }
            Ok(plan)
        })
    }

    async fn plan(&self, request: Request, hop: &Hop) -> Result<Plan, Status> {
        let directory = self.cscf.current_directory();
        let replicas = match hop {
            Hop::Icscf => &directory.icscf,
            Hop::Pool(name) => &directory.pool(name).ok_or(Status::SERVICE_UNAVAILABLE)?.replicas,
            Hop::Routed | Hop::Known => {
                let uri = next_hop(&request);
                let Some(replicas) = self.replicas_at(&directory, &uri) else {
                    let targets = Box::pin(self.resolve(&uri, hop)).await?;
                    return Ok(Plan { request, targets, replicas: false });
                };
                replicas
            }
        };
        let mut targets = self.roster.targets_of(replicas.iter()).await;
        // Rendezvous hashing: a dialog keeps its replica while others come and go.
        let (hasher, call_id) = (BuildHasherDefault::<DefaultHasher>::new(), request.call_id());
        targets.sort_by_cached_key(|target| hasher.hash_one((call_id, target.addr)));
        Ok(Plan { request, targets: self.roster.line_up(targets), replicas: true })
    }

    fn replicas_at<'a>(&self, directory: &'a Directory, uri: &Uri<'_>) -> Option<&'a Vec<Address>> {
        let is_domain = |name: &str| name.eq_ignore_ascii_case(self.cscf.domain.as_str());
        let labels = uri.host().and_then(|host| host.split_once('.'));
        let is_icscf = labels.is_some_and(|(first, rest)| first.eq_ignore_ascii_case("icscf") && is_domain(rest))
            || uri.param(TOKENIZED_BY).is_some_and(is_domain);
        pool_of(directory, uri).map(|pool| &pool.replicas).or(is_icscf.then_some(&directory.icscf))
    }

    async fn resolve(&self, uri: &Uri<'_>, hop: &Hop) -> Result<Vec<Target>, Status> {
        let mut targets = self.roster.resolver.resolve(uri).await.map_err(|error| {
            tracing::debug!(%error, "cannot resolve the next hop");
            Status::SERVICE_UNAVAILABLE
        })?;
        if *hop == Hop::Known {
            targets.retain(|target| self.cscf.trusts(target.addr.ip()) || self.cscf.is_trunk(target.addr.ip()));
        }
        targets.truncate(MAX_ADDRESSES);
        if targets.is_empty() { Err(Status::FORBIDDEN) } else { Ok(targets) }
    }
}

fn next_hop(request: &Request) -> Uri<'_> {
    let route = request.headers().list(HeaderName::ROUTE).next().and_then(|route| NameAddr::parse(route).ok());
    route.map_or(request.uri(), |route| route.uri())
}
