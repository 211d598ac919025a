//! The values of WWW-Authenticate and Proxy-Authenticate.

use ims_auth::Algorithm;
use ims_cx::{DigestAlgorithm, DigestVector};
use ims_sip::{HeaderName, Request, quote};

/// One challenge for each algorithm of the subscriber, the most preferred first.
pub fn digest_challenges(request: &Request, vector: &DigestVector, nonce: &str, is_stale: bool) -> Vec<String> {
    let has_md5 = vector.hashes.iter().any(|hash| hash.algorithm() == DigestAlgorithm::Md5);
    let algorithms = vector.hashes.iter().filter_map(|hash| match hash.algorithm() {
        DigestAlgorithm::Sha256 if has_md5 && gives_up_at_sha_256(request) => None,
        DigestAlgorithm::Sha256 => Some(Algorithm::Sha256),
        DigestAlgorithm::Md5 => Some(Algorithm::Md5),
        DigestAlgorithm::Unspecified => None,
    });
    let stale = if is_stale { ", stale=true" } else { "" };
    algorithms.map(|algorithm| challenge_value(&vector.realm, nonce, algorithm, stale)).collect()
}

/// Up to version 3.11, baresip answers no challenge at all if one of them has an algorithm that it lacks.
fn gives_up_at_sha_256(request: &Request) -> bool {
    let version = request.headers().get(HeaderName::new("User-Agent")).and_then(|it| it.strip_prefix("baresip v"));
    let mut numbers = version.into_iter().flat_map(|it| it.split('.')).map_while(|it| it.parse::<u32>().ok());
    numbers.next().zip(numbers.next()).is_some_and(|version| version <= (3, 11))
}

pub fn challenge_value(realm: &str, nonce: &str, algorithm: Algorithm, rest: &str) -> String {
    format!("Digest realm={}, nonce=\"{nonce}\", algorithm={algorithm}, qop=\"auth\"{rest}", quote(realm))
}
