//! SIP Digest (TS 24.229 §5.4.1.2.2A and §5.4.1.2.3B, TS 33.203 Annex N).

use ims_cscf::Protection;
use ims_cx::AuthenticationScheme;
use ims_history::Cause;
use ims_runtime::UnixTime;

use super::credentials::Credentials;
use super::verdict::{Basis, Proof, Verdict};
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
        Err(fault) => Verdict::unverified(fault, Cause::WrongPassword),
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
