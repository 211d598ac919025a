//! The `ha1` column of a backup, which replaces the password because that is never stored. It has four hashes in hex, a
//! space, and their realm. A name with capitals has a space and four more hashes, for its spelling in lower case.

use ims_identity::Domain;

use super::tree::Field;
use crate::problem::Problem;
use crate::spec::Password;
use crate::subscription::{Digest, Hashes};

const SHA256_LEN: usize = 32;
const MD5_LEN: usize = 16;

pub fn write(digest: &Digest, lower_case: Option<&Digest>) -> String {
    let lower_case = lower_case.map(|digest| format!(" {}", to_hex(digest))).unwrap_or_default();
    format!("{} {}{lower_case}", to_hex(digest), digest.realm)
}

pub fn read(field: Field) -> Result<Password, Problem> {
    let words = field.words()?;
    let password = match words[..] {
        [hashes, realm] => from_hex(hashes, realm).map(|digest| Password::Hashed { digest, lower_case: None }),
        [hashes, realm, lower_case] => from_hex(hashes, realm)
            .zip(from_hex(lower_case, realm))
            .map(|(digest, lower_case)| Password::Hashed { digest, lower_case: Some(lower_case) }),
        _ => None,
    };
    password.ok_or_else(|| field.problem("is not as an export writes it; give a password instead"))
}

fn to_hex(digest: &Digest) -> String {
    let hashes = digest.sha256.iter().chain(&digest.md5).flat_map(|each| [&each.with_domain, &each.without_domain]);
    hashes.map(hex::encode).collect()
}

fn from_hex(hashes: &str, realm: &str) -> Option<Box<Digest>> {
    let mut bytes = [0; 2 * (SHA256_LEN + MD5_LEN)];
    hex::decode_to_slice(hashes, &mut bytes).ok()?;
    let realm = Domain::parse(realm).ok()?.to_string();
    let pair = |both: &[u8]| {
        let (with_domain, without_domain) = both.split_at(both.len() / 2);
        Some(Hashes { with_domain: with_domain.to_vec(), without_domain: without_domain.to_vec() })
    };
    let (sha256, md5) = bytes.split_at(2 * SHA256_LEN);
    Some(Box::new(Digest { realm, sha256: pair(sha256), md5: pair(md5), ..Digest::default() }))
}
