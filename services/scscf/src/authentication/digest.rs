//! SIP Digest (TS 24.229 §5.4.1.2.2A and §5.4.1.2.3B, TS 33.203 Annex N).

use ims_auth::{Algorithm, Ha1};
use ims_cscf::Protection;
use ims_cx::{AuthenticationScheme, DigestAlgorithm, DigestVector};

use super::{Attempt, Basis, Proof, Verdict};
use crate::record::{DigestSession, Passwords};

/// The answer to the open challenge.
pub fn judge(attempt: &Attempt<'_>, passwords: &Passwords, nonce: &str) -> Verdict {
    if !attempt.is_protected() {
        return Verdict::Challenge;
    }
    match verify(attempt, passwords) {
        Ok((rspauth, passwords)) if nonce_count(attempt) == Some(1) => {
            let nonce_expires_at = (attempt.now + attempt.settings.digest_nonce_lifetime).as_millis();
            let session = DigestSession { passwords, nonce: nonce.into(), nonce_count: 1, nonce_expires_at };
            Verdict::Authenticated(proof(rspauth, session, Basis::Answer))
        }
        Ok(_) => Verdict::Challenge,
        Err(cause) => Verdict::Failed(cause),
    }
}

/// A request with the nonce of the last success. It counts only from the registered address, and with the next count.
pub fn reuse(attempt: &Attempt<'_>, session: &DigestSession) -> Option<Proof> {
    let protection = attempt.register.registrant.protection()?;
    let nonce_count = nonce_count(attempt)?;
    let is_next = matches!(protection, Protection::IpAssocYes | Protection::TlsYes)
        && session.nonce_expires_at > attempt.now.as_millis()
        && session.nonce_count.checked_add(1) == Some(nonce_count);
    let (rspauth, passwords) = is_next.then(|| verify(attempt, &session.passwords))?.ok()?;
    let (nonce, nonce_expires_at) = (session.nonce.clone(), session.nonce_expires_at);
    Some(proof(rspauth, DigestSession { passwords, nonce, nonce_count, nonce_expires_at }, Basis::Standing))
}

fn proof(rspauth: String, session: DigestSession, basis: Basis) -> Proof {
    Proof { scheme: AuthenticationScheme::Digest, basis, rspauth, session: Some(session) }
}

/// Whether the response is right for the nonce that the request names, whatever that is worth. Returns its `rspauth`
/// and the passwords to keep: once the newest has been used, the old one goes (§N.2.5).
pub fn verify(attempt: &Attempt<'_>, passwords: &Passwords) -> Result<(String, Passwords), &'static str> {
    match (verify_with(attempt, &passwords.newest), passwords.usable_old(attempt.now)) {
        (Ok(rspauth), _) => Ok((rspauth, Passwords::only(&passwords.newest))),
        (Err(_), Some(old)) => Ok((verify_with(attempt, old)?, passwords.clone())),
        (Err(cause), None) => Err(cause),
    }
}

fn verify_with(attempt: &Attempt<'_>, vector: &DigestVector) -> Result<String, &'static str> {
    const NOT_OFFERED: &str = "the algorithm is not one of the challenge";
    let param = |name| attempt.register.registrant.param(name);
    let algorithm = param("algorithm").map_or(Ok(Algorithm::Md5), |named| named.parse()).map_err(|_| NOT_OFFERED)?;
    let stored_as = match algorithm {
        Algorithm::Md5 => DigestAlgorithm::Md5,
        Algorithm::Sha256 => DigestAlgorithm::Sha256,
        Algorithm::AkaV1Md5 => return Err(NOT_OFFERED),
    };
    let hash = vector.hashes.iter().find(|hash| hash.algorithm() == stored_as).ok_or(NOT_OFFERED)?;
    let has_domain = param("username").is_some_and(|username| username.contains('@'));
    let ha1 = Ha1::from_slice(if has_domain { &hash.ha1 } else { &hash.ha1_without_domain });
    attempt.check_response(algorithm, &vector.realm, &ha1.map_err(|_| "the HSS has no H(A1) for this username")?)
}

fn nonce_count(attempt: &Attempt<'_>) -> Option<u32> {
    u32::from_str_radix(&attempt.register.registrant.param("nc")?, 16).ok()
}
