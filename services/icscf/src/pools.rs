//! S-CSCF selection by capabilities and health, and sending a request to the chosen pool.

use std::time::Duration;

use ims_cscf::{Cscf, Hop, Hops, Relay, Replicas, Timeouts, Unanswered};
use ims_cx::ServerCapabilities;
use ims_runtime::directory::{Directory, Pool, selection};
use ims_sip::{Endpoint, Request, Response};

use crate::refusal::Refusal;
use crate::route::routes;

/// The most S-CSCFs that one request is offered to.
pub const MAX_POOLS: usize = 3;
/// An S-CSCF answers within its 3 s timeout for Cx, so a pool that is silent for longer counts as dead.
const TIMEOUTS: Timeouts = Timeouts { per_replica: Duration::from_secs(1), in_all: Duration::from_secs(4) };

pub struct Pools {
    cscf: Cscf,
    pub hops: Hops,
    pub replicas: Replicas,
}

impl Pools {
    pub fn new(cscf: &Cscf, endpoint: Endpoint) -> Self {
        let hops = Hops::new(cscf, endpoint);
        Self { cscf: cscf.clone(), replicas: Replicas::beside(&hops, TIMEOUTS).of_scscfs(), hops }
    }

    /// Chooses a pool with the `wanted` capabilities. One that is known to be down is the last resort.
    pub async fn choose<'a>(
        &self,
        directory: &'a Directory,
        wanted: Option<&ServerCapabilities>,
        tried: &[&Pool],
        seed: u64,
    ) -> Option<&'a Pool> {
        let wanted = wanted.map_or((&[][..], &[][..]), |it| (&it.mandatory, &it.optional));
        let untried: Vec<_> = directory.scscf.iter().filter(|pool| !pool.failed && !tried.contains(pool)).collect();
        let mut up = Vec::new();
        for &pool in &untried {
            up.extend((!self.hops.is_down(pool).await).then_some(pool));
        }
        [up, untried].into_iter().find_map(|pools| selection::choose(pools.into_iter(), wanted, seed))
    }

    /// Whether `pool` is known to be down while another is not. If all seem down, `pool` may be back and not yet
    /// probed.
    pub async fn has_better(&self, directory: &Directory, pool: &Pool) -> bool {
        if !has_other(directory, pool) || !self.hops.is_down(pool).await {
            return false;
        }
        let others: Vec<_> = others(directory, pool).collect();
        for other in others {
            if !pool.can_serve() || !self.hops.is_down(other).await {
                return true;
            }
        }
        false
    }

    /// The pool that is a request's next hop. A request into the core may go nowhere else.
    pub fn named_by(&self, request: &Request) -> Result<Hop, Refusal> {
        let (next, directory) = (routes(request).next().unwrap_or(request.uri()), self.cscf.current_directory());
        ims_cscf::pool_of(&directory, &next).map(|pool| Hop::Pool(pool.name.clone())).ok_or(Refusal::NoSuchDialog)
    }

    pub fn relay(&self, pool: Hop, copy: Request) -> Relay {
        Relay::new(&self.cscf).with(self.hops.branch(copy, pool))
    }

    /// For a request that is safe to send twice. A pool that can be replaced is given up as soon as it is found dead.
    pub async fn send(&self, request: Request, pool: &Pool, is_replaceable: bool) -> Result<Response, Unanswered> {
        tokio::select! {
            biased;
            outcome = self.replicas.send(request, &pool.replicas) => outcome,
            () = self.hops.death_of(pool), if is_replaceable => Err(Unanswered::Silent),
        }
    }
}

/// Whether some other pool takes users.
pub fn has_other(directory: &Directory, pool: &Pool) -> bool {
    others(directory, pool).next().is_some()
}

fn others<'a>(directory: &'a Directory, pool: &Pool) -> impl Iterator<Item = &'a Pool> {
    directory.scscf.iter().filter(|other| other.name != pool.name && other.weight > 0 && other.can_serve())
}
