//! Choosing a pool for a request about which the HSS has given no decision.
//!
//! Every pool can read a registered user's record, so any will do. One that does reach the HSS may hand the request back
//! as another pool's. Its Route then says how far along the pools it has come, so it goes to each at most once.

use ims_cscf::UNLOCATED;
use ims_runtime::directory::{Directory, Pool, selection};
use ims_sip::Request;

use crate::refusal::Refusal;
use crate::reselection::Choice;
use crate::{Icscf, routes};

impl Icscf {
    /// `request` is as it was received. A pool that is known to be down is the last resort.
    pub(crate) async fn any_pool<'a>(
        &self,
        request: &Request,
        directory: &'a Directory,
        failed: &[&Pool],
    ) -> Result<Choice<'a>, Refusal> {
        let last = routes(request).next().and_then(|top| top.param(UNLOCATED)?.parse::<usize>().ok());
        // The order is the same at every replica, and differs from call to call.
        let mut pools: Vec<_> = directory.scscf.iter().collect();
        pools.sort_by_cached_key(|pool| selection::dice_of(&format!("{} {}", request.call_id(), pool.name)));
        let mut left = Vec::new();
        for (position, pool) in pools.into_iter().enumerate() {
            if Some(position) > last && pool.can_serve() && !failed.contains(&pool) {
                left.push((self.hops.is_down(pool).await, position, pool));
            }
        }
        let best = left.iter().min_by_key(|(is_down, position, _)| (*is_down, *position));
        let &(_, position, pool) = best.ok_or(Refusal::HssUnavailable)?;
        Ok(Choice { pool, is_replaceable: left.len() > 1, unlocated: Some(position) })
    }
}
