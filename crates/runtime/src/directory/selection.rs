//! S-CSCF selection by capabilities, for a user who has no S-CSCF assigned (TS 29.228 §6.7).

use std::hash::{DefaultHasher, Hash, Hasher};

use super::Pool;
#[expect(deprecated)]
pub use crate::deprecated::dice_of;

/// Considers the pools that have every mandatory capability. It prefers those with a replica, then those with the most
/// optional capabilities. Among equals, `hash` picks one in proportion to its weight. A pool of weight 0 takes no new
/// users.
pub fn choose<'a>(
    pools: impl Iterator<Item = &'a Pool>,
    (mandatory, optional): (&[u32], &[u32]),
    hash: u64,
) -> Option<&'a Pool> {
    let count = |pool: &Pool, wanted: &[u32]| wanted.iter().filter(|it| pool.capabilities.contains(it)).count();
    let rank = |pool: &Pool| (pool.can_serve(), count(pool, optional));
    let mut fit: Vec<_> = pools.filter(|pool| pool.weight > 0 && count(pool, mandatory) == mandatory.len()).collect();
    let best = fit.iter().map(|pool| rank(pool)).max()?;
    fit.retain(|pool| rank(pool) == best);

    let mut point = hash % fit.iter().map(|pool| u64::from(pool.weight)).sum::<u64>();
    fit.into_iter().find(|pool| point.checked_sub(pool.weight.into()).map(|rest| point = rest).is_none())
}

/// The hash for [`choose`]. Every replica computes the same, so concurrent requests for one user select the same pool.
pub fn hash_of(identity: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    identity.hash(&mut hasher);
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pool(name: &str, capabilities: &[u32], weight: u32) -> Pool {
        let replicas = vec!["127.0.0.1:5060".parse().unwrap()];
        Pool { name: name.into(), capabilities: capabilities.into(), weight, replicas, failed: false }
    }

    fn picks(pools: &[Pool], mandatory: &[u32], optional: &[u32]) -> String {
        (0..4).map(|hash| choose(pools.iter(), (mandatory, optional), hash).map_or("-", |pool| &pool.name)).collect()
    }

    #[test]
    fn mandatory_capabilities_come_first_then_optional_ones_then_weight() {
        let pools = [pool("a", &[1], 3), pool("b", &[1, 2], 1), pool("c", &[2, 3], 0)];
        assert_eq!(picks(&pools, &[], &[]), "aaab");
        assert_eq!(picks(&pools, &[1], &[2, 3]), "bbbb");
        assert_eq!(picks(&pools, &[2], &[]), "bbbb");
        assert_eq!(picks(&pools, &[3], &[]), "----");
    }

    #[test]
    fn a_pool_without_replicas_is_the_last_resort() {
        let empty = Pool { replicas: Vec::new(), ..pool("a", &[1, 2], 9) };
        assert_eq!(picks(&[empty.clone(), pool("b", &[1], 1)], &[1], &[2]), "bbbb");
        assert_eq!(picks(&[empty], &[1], &[]), "aaaa");
    }
}
