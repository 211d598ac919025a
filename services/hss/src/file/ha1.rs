//! The `ha1` of a backup, which stands in for a password that was never stored: four hashes in hex, a space, their realm.

use ims_identity::Domain;

use super::tree::Field;
use crate::model::{Digest, Hashes};
use crate::wire::Problem;

const SHA256_LEN: usize = 32;
const MD5_LEN: usize = 16;

pub fn write(digest: &Digest) -> String {
    let hashes = digest.sha256.iter().chain(&digest.md5).flat_map(|each| [&each.with_domain, &each.without_domain]);
    format!("{} {}", hashes.map(hex::encode).collect::<String>(), digest.realm)
}

pub fn read(field: Field) -> Result<Digest, Problem> {
    let malformed = || field.problem("is not as an export writes it; give a password instead");
    let [hashes, realm] = field.words()?[..] else { return Err(malformed()) };
    let mut bytes = [0; 2 * (SHA256_LEN + MD5_LEN)];
    hex::decode_to_slice(hashes, &mut bytes).map_err(|_| malformed())?;
    let realm = Domain::parse(realm).map_err(|_| malformed())?.to_string();
    let pair = |both: &[u8]| {
        let (with_domain, without_domain) = both.split_at(both.len() / 2);
        Some(Hashes { with_domain: with_domain.to_vec(), without_domain: without_domain.to_vec() })
    };
    let (sha256, md5) = bytes.split_at(2 * SHA256_LEN);
    Ok(Digest { realm, sha256: pair(sha256), md5: pair(md5), ..Digest::default() })
}
