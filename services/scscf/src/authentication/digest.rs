//! SIP Digest (TS 24.229 §5.4.1.2.2A and §5.4.1.2.3B, TS 33.203 Annex N), and the challenge values, which AKA
//! uses too.

use ims_auth::Algorithm;
use ims_cscf::Protection;
use ims_cx::{AuthenticationScheme, DigestAlgorithm, DigestVector};
use ims_history::Cause;
use ims_runtime::UnixTime;
use ims_sip::{HeaderName, Request, quote};

use super::credentials::Credentials;
use super::verdict::{Basis, Proof, Verdict, cause_of};
use crate::Config;
use crate::record::{DigestSession, Passwords};
use crate::register_request::Register;

/// The answer to the open challenge. `is_known` says that the user has registered with an earlier nonce.
pub fn judge(
    config: &Config,
    register: &Register<'_>,
    now: UnixTime,
    passwords: &Passwords,
    nonce: &str,
    is_known: bool,
) -> Verdict {
    if !register.is_protected() {
        return Verdict::Challenge;
    }
    let credentials = Credentials::of(register, &config.cscf.domain);
    // Linphone continues the count of its previous nonce. A challenge accepts one answer, so this allows no replay.
    let nonce_count = credentials.nonce_count().unwrap_or(0);
    let is_expected = nonce_count == 1 || (nonce_count > 1 && is_known);
    match credentials.verify(passwords, now) {
        Ok((rspauth, passwords)) if is_expected => {
            let nonce_expires_at = (now + config.settings.digest_nonce_lifetime).as_millis();
            let session = DigestSession { passwords, nonce: nonce.into(), nonce_count, nonce_expires_at };
            Verdict::Authenticated(proof(rspauth, session, Basis::Challenge))
        }
        Ok(_) => Verdict::Challenge,
        Err(fault) => Verdict::Failed(cause_of(fault, Cause::WrongPassword), fault),
    }
}

/// A request with the nonce of the last success. It counts only from the registered address, and with the next count.
pub fn reuse(config: &Config, register: &Register<'_>, now: UnixTime, session: &DigestSession) -> Option<Proof> {
    let (protection, credentials) = (register.registrant.protection()?, Credentials::of(register, &config.cscf.domain));
    let nonce_count = credentials.nonce_count()?;
    let is_next = matches!(protection, Protection::IpAssocYes | Protection::TlsYes)
        && session.nonce_expires_at > now.as_millis()
        && session.nonce_count.checked_add(1) == Some(nonce_count);
    let (rspauth, passwords) = is_next.then(|| credentials.verify(&session.passwords, now))?.ok()?;
    let (nonce, nonce_expires_at) = (session.nonce.clone(), session.nonce_expires_at);
    Some(proof(rspauth, DigestSession { passwords, nonce, nonce_count, nonce_expires_at }, Basis::Earlier))
}

fn proof(rspauth: String, session: DigestSession, basis: Basis) -> Proof {
    Proof { scheme: AuthenticationScheme::Digest, basis, rspauth, session: Some(session) }
}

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

/// A value of WWW-Authenticate or Proxy-Authenticate.
pub fn challenge_value(realm: &str, nonce: &str, algorithm: Algorithm, rest: &str) -> String {
    format!("Digest realm={}, nonce=\"{nonce}\", algorithm={algorithm}, qop=\"auth\"{rest}", quote(realm))
}
