//! The hash behind ids, revisions and fingerprints that are stored or sent.

use sha2::{Digest, Sha256};

/// Gives the same value at every replica and in every release.
pub fn stable_hash(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u64 {
    let hash = parts.into_iter().fold(Sha256::new(), |hash, part| hash.chain_update(part).chain_update("\n"));
    hash.finalize().first_chunk().map_or(0, |head| u64::from_be_bytes(*head))
}
