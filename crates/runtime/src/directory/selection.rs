//! Choosing an S-CSCF for a user who has none (TS 29.228 §6.7).

use std::hash::{DefaultHasher, Hash, Hasher};

use super::Pool;

/// Of the pools with every mandatory capability: one that has a replica, then the most optional capabilities, then
/// chance in proportion to weight. A pool of weight 0 takes no new users.
pub fn choose<'a>(
    pools: impl Iterator<Item = &'a Pool>,
    (mandatory, optional): (&[u32], &[u32]),
    dice: u64,
) -> Option<&'a Pool> {
    let count = |pool: &Pool, wanted: &[u32]| wanted.iter().filter(|it| pool.capabilities.contains(it)).count();
    let merit = |pool: &Pool| (pool.can_serve(), count(pool, optional));
    let mut fit: Vec<_> = pools.filter(|pool| pool.weight > 0 && count(pool, mandatory) == mandatory.len()).collect();
    let best = fit.iter().map(|pool| merit(pool)).max()?;
    fit.retain(|pool| merit(pool) == best);

    let mut point = dice % fit.iter().map(|pool| u64::from(pool.weight)).sum::<u64>();
    fit.into_iter().find(|pool| point.checked_sub(pool.weight.into()).map(|rest| point = rest).is_none())
}

/// The same at every replica, so that two requests at once for one user go to one pool.
pub fn dice_of(identity: &str) -> u64 {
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
        (0..4).map(|dice| choose(pools.iter(), (mandatory, optional), dice).map_or("-", |pool| &pool.name)).collect()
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
