//! Finds the addresses of a request's next hop: the replicas of a role from the directory, or else by RFC 3263.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::SocketAddr;
use std::sync::Arc;

use ims_runtime::directory::{Address, Directory, Pool};
use ims_runtime::trace;
use ims_sip::proxy::{Branch, NEXT_HOP};
use ims_sip::{Endpoint, Request, ResolveError, SendOptions, Status, Target, Uri};

use super::branch::{FailoverBranch, NoTarget};
use super::peer_health::PeerHealth;
use super::targets::Targets;
use crate::routing::next_hop;
use crate::{Cscf, ORIGINATING, TOKENIZED_BY, header, pool_of};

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
    /// What RFC 3263 finds for this URI, whatever the request's Route and Request-URI say.
    Peer(String),
}

/// Clones share what is known of the replicas.
#[derive(Clone)]
pub struct Hops {
    cscf: Arc<Cscf>,
    pub(crate) health: Arc<PeerHealth>,
}

impl Hops {
    pub fn new(cscf: &Cscf, endpoint: Endpoint) -> Self {
        Self { cscf: Arc::new(cscf.clone()), health: PeerHealth::new(&cscf.context, endpoint) }
    }

    /// Sends at once, unless a name must be looked up. That, and moving on to another address, happen while the
    /// branch is awaited. Only our own CSCFs are sent the current trace.
    pub fn branch(&self, mut request: Request, hop: Hop) -> impl Branch + use<> {
        request.headers_mut().remove(header::TRACEPARENT);
        request.headers_mut().remove(header::TRACESTATE);
        let (hops, traceparent) = (self.clone(), trace::traceparent());
        FailoverBranch::start(async move {
            let mut targets = hops.targets(request, &hop).await?;
            let is_own = |target: &Target| hops.cscf.directory.borrow().has_cscf_at(target.addr.ip());
            let stays_inside = targets.are_replicas || targets.addresses.iter().all(is_own);
            // The CSCFs know each other by their addresses, so no NAT can lie between them.
            targets.options.no_nat = stays_inside;
            if let Some((request, traceparent)) = targets.request.as_mut().zip(traceparent).filter(|_| stays_inside) {
                request.headers_mut().append(header::TRACEPARENT, traceparent);
            }
            Ok(targets)
        })
    }

    /// Whether a pool is marked failed or known to be dead, without waiting for a probe.
    pub async fn is_down(&self, pool: &Pool) -> bool {
        let mut targets = self.health.targets_of(pool.replicas.iter()).await;
        // Sorting starts the probes that are due, by which a pool is found to be back.
        self.health.sort(&mut targets);
        pool.failed || targets.into_iter().all(|target| self.health.is_dead(target))
    }

    /// For the sender of a request that is still unanswered: completes once no replica of the pool answers a probe.
    pub async fn death_of(&self, pool: &Pool) {
        let targets = self.health.targets_of(pool.replicas.iter()).await;
        self.health.clone().death(targets, Vec::new()).await;
    }

    /// Whether the replica at this address answers a probe.
    pub async fn is_alive(&self, replica: SocketAddr) -> bool {
        self.health.probe(Target::udp(replica)).await.is_alive()
    }

    /// The P-CSCF replicas in the order to try them, if the request's next hop is the name that they share.
    pub async fn pcscfs_for(&self, request: &Request) -> Option<Vec<Target>> {
        let directory = self.cscf.current_directory();
        if directory.pcscf.is_empty() || !self.is_role(&next_hop(request), "pcscf") {
            return None;
        }
        Some(self.shortlist(&directory.pcscf, request).await)
    }

    async fn targets(&self, request: Request, hop: &Hop) -> Result<Targets, NoTarget> {
        let directory = self.cscf.current_directory();
        let pool = match hop {
            Hop::Icscf => None,
            Hop::Pool(name) => Some(directory.pool(name).ok_or_else(|| no_replica("S-CSCF"))?),
            Hop::Peer(uri) => {
                let uri = Uri::parse(uri).map_err(|_| NoTarget::unavailable(NEXT_HOP, "its URI is malformed"))?;
                let resolved = Box::pin(self.resolve(&uri, hop)).await?;
                return Ok(Targets { request: Some(request), ..resolved });
            }
            Hop::Routed | Hop::Known => {
                if let Some(targets) = self.pcscfs_for(&request).await {
                    return self.replica_targets(request, targets, "P-CSCF");
                }
                let uri = next_hop(&request);
                let pool = pool_of(&directory, &uri);
                if pool.is_none() && !self.is_icscf(&uri) {
                    let resolved = Box::pin(self.resolve(&uri, hop)).await?;
                    return Ok(Targets { request: Some(request), ..resolved });
                }
                pool
            }
        };
        let replicas = pool.map_or(&directory.icscf[..], |pool| if pool.failed { &[] } else { &pool.replicas });
        let mut targets = self.shortlist(replicas, &request).await;
        let standbys = pool.map(|pool| self.standbys(&directory, pool, &request)).unwrap_or_default();
        if !standbys.is_empty() {
            targets.extend(self.shortlist(&standbys, &request).await);
            targets.sort_by_key(|target| self.health.is_dead(*target));
        }
        self.replica_targets(request, targets, if pool.is_some() { "S-CSCF" } else { "I-CSCF" })
    }

    fn replica_targets(
        &self,
        request: Request,
        addresses: Vec<Target>,
        role: &'static str,
    ) -> Result<Targets, NoTarget> {
        if addresses.is_empty() {
            return Err(no_replica(role));
        }
        Ok(Targets { peer: role, ..Targets::of_replicas(&self.health, request, addresses) })
    }

    async fn shortlist(&self, replicas: &[Address], request: &Request) -> Vec<Target> {
        let mut targets = self.health.targets_of(replicas.iter()).await;
        // Rendezvous hashing: a dialog keeps its replica while others come and go.
        let (hasher, call_id) = (BuildHasherDefault::<DefaultHasher>::new(), request.call_id());
        targets.sort_by_cached_key(|target| hasher.hash_one((call_id, target.addr)));
        self.health.shortlist(targets)
    }

    /// Who takes a request if its pool is dead. Any pool can carry a dialog, and an I-CSCF reassigns a caller.
    fn standbys(&self, directory: &Directory, pool: &Pool, request: &Request) -> Vec<Address> {
        let mut others = directory.scscf.iter().filter(|other| other.name != pool.name && other.can_serve()).peekable();
        match request.to().tag() {
            _ if !self.cscf.settings.restoration || others.peek().is_none() => Vec::new(),
            Some(_) => others.flat_map(|other| &other.replicas).cloned().collect(),
            None if next_hop(request).unescaped_user().as_deref() == Some(ORIGINATING) => directory.icscf.clone(),
            None => Vec::new(),
        }
    }

    fn is_icscf(&self, uri: &Uri<'_>) -> bool {
        self.is_role(uri, "icscf") || uri.unescaped_param(TOKENIZED_BY).is_some_and(|name| self.is_domain(&name))
    }

    /// Whether the host is `ROLE.DOMAIN`.
    fn is_role(&self, uri: &Uri<'_>, role: &str) -> bool {
        let labels = uri.host().and_then(|host| host.split_once('.'));
        labels.is_some_and(|(first, rest)| first.eq_ignore_ascii_case(role) && self.is_domain(rest))
    }

    fn is_domain(&self, name: &str) -> bool {
        name.eq_ignore_ascii_case(self.cscf.domain.as_str())
    }

    /// What a Warning calls a next hop that is not in the directory.
    fn kind_of(&self, uri: &Uri<'_>, targets: &[Target]) -> &'static str {
        let is_named = |trunk: Uri<'_>| {
            trunk.port() == uri.port() && trunk.host().zip(uri.host()).is_some_and(|(a, b)| a.eq_ignore_ascii_case(b))
        };
        // A server or a CSCF can share its host with a trunk.
        let is_trunk = |target: &Target| self.cscf.is_trunk(target.addr.ip()) && !self.cscf.trusts(target.addr.ip());
        let mut trunks = self.cscf.settings.trunk.iter().flat_map(|trunk| Uri::parse(trunk.uri()));
        if trunks.any(is_named) || targets.iter().any(is_trunk) { "trunk" } else { NEXT_HOP }
    }

    /// The addresses that RFC 3263 finds. The caller adds the request, from which `uri` may be borrowed.
    async fn resolve(&self, uri: &Uri<'_>, hop: &Hop) -> Result<Targets, NoTarget> {
        // Only the host is logged, because the user part can be a token or a dialled number.
        let host = uri.host().unwrap_or_default();
        let mut targets = self.health.resolver.resolve(uri).await.map_err(|error| {
            tracing::warn!(peer = host, cause = %error, "cannot resolve the next hop");
            let cause = match error {
                ResolveError::Unsupported => "its URI is not a sip URI for UDP, TCP or TLS",
                ResolveError::NotFound(_) => "its name has no address in DNS",
                ResolveError::Timeout(_) | ResolveError::Dns { .. } => "the DNS lookup of its name failed",
            };
            NoTarget::unavailable(self.kind_of(uri, &[]), cause)
        })?;
        if *hop == Hop::Known {
            targets.retain(|target| self.cscf.trusts(target.addr.ip()) || self.cscf.is_trunk(target.addr.ip()));
        }
        targets.truncate(MAX_ADDRESSES);
        if targets.is_empty() {
            let cause = "it is neither a trusted peer nor a trunk";
            tracing::warn!(peer = host, cause, "refused to send to the next hop");
            return Err(NoTarget { status: Status::FORBIDDEN, peer: NEXT_HOP, cause });
        }
        let (health, options, peer) =
            (Arc::clone(&self.health), SendOptions::for_uri(uri), self.kind_of(uri, &targets));
        Ok(Targets { health, request: None, addresses: targets, tried: 0, are_replicas: false, options, peer })
    }
}

fn no_replica(peer: &'static str) -> NoTarget {
    let cause = "no replica is in service";
    tracing::warn!(peer, cause, "cannot reach a role");
    NoTarget::unavailable(peer, cause)
}
