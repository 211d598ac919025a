//! SIP Digest for requests other than REGISTER (TS 33.203 §N.2.1.2). Its nonces and counts are apart from REGISTER's.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ims_cx::AuthenticationScheme;
use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_sip::{AuthParams, Edit, HeaderName, Request};
use ims_store::{Change, Record, Update};

use crate::authentication::{Credentials, DigestUri};
use crate::draft::Draft;
use crate::record::{Nonce, Nonces, Passwords, REPEAT_WINDOW};
use crate::refusal::Refusal;
use crate::{Scscf, WrongDigest};

/// Beyond it the oldest becomes stale.
const MAX_NONCES: usize = 16;

impl Record for Nonces {
    const KIND: &'static str = "nonces";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

impl Nonce {
    /// Whether `count` is new.
    fn spend(&mut self, count: u32) -> bool {
        if count > self.highest_count {
            self.used = self.used.checked_shl(count - self.highest_count).unwrap_or(0);
            self.highest_count = count;
        }
        let bit = 1_u64.checked_shl(self.highest_count - count).filter(|bit| count > 0 && self.used & bit == 0);
        bit.inspect(|bit| self.used |= bit).is_some()
    }
}

impl Scscf {
    /// Challenges a Digest user whom only an address vouches for, and takes the answer out of `request`.
    pub(super) async fn authenticate_request(
        &self,
        request: &mut Request,
        sender: &Draft,
        contact: u64,
    ) -> Result<(), Refusal> {
        let (user, now) = (&sender.user, sender.now);
        if !self.settings.proxy_authentication || user.scheme() != AuthenticationScheme::Digest {
            return Ok(());
        }
        let bindings = user.registrations.iter().flat_map(|set| &set.bindings);
        let over_tls = bindings.filter(|it| it.has_id(contact)).map(|it| it.tls_protected).min();
        if over_tls == Some(true) {
            return Ok(());
        }
        let passwords = match (&user.digest, user.registrations.first()) {
            (Some(session), _) => &session.passwords,
            (None, Some(set)) => &Passwords::only(&self.hss.digest(&sender.impi, set).await?),
            (None, None) => return Err(Refusal::UnknownSender),
        };
        let is_ours =
            |it: &AuthParams<'_>| it.is_digest() && it.get("realm").as_deref() == Some(&passwords.newest.realm);
        let params = request.headers().all(HeaderName::PROXY_AUTHORIZATION).flat_map(AuthParams::parse).find(is_ours);
        let credentials = Credentials { params: params.as_ref(), request, uri: DigestUri::Request };

        let is_right = credentials.verify(passwords, now).is_ok();
        if !is_right && credentials.param("response").is_some() {
            tracing::info!(impi = %sender.impi, cause = "a wrong answer to a 407", "authentication failed");
            if matches!(self.settings.wrong_digest, WrongDigest::Forbid) {
                return Err(Refusal::WrongProxyAuthorization);
            }
        }
        let claim = credentials.param("nonce").zip(credentials.nonce_count()).filter(|_| is_right);
        let claim = claim.as_ref().map(|(nonce, count)| (&**nonce, *count));
        if let Some(nonce) = self.spend_or_issue(&sender.impi, claim, now).await? {
            return Err(Refusal::ProxyChallenge(crate::response::digest_challenges(
                request,
                &passwords.newest,
                &nonce,
                is_right,
            )));
        }
        drop_credentials(request, &passwords.newest.realm);
        Ok(())
    }

    /// Uses up a nonce count, or if that is not to be had, returns a new nonce.
    async fn spend_or_issue(
        &self,
        impi: &Impi,
        claim: Option<(&str, u32)>,
        now: UnixTime,
    ) -> Result<Option<String>, Refusal> {
        let is_reusable = !self.settings.digest_nonce_lifetime.is_zero();
        let lifetime = self.settings.digest_nonce_lifetime.max(REPEAT_WINDOW);
        let decide = |stored: Option<Nonces>| {
            let mut nonces = stored.unwrap_or_default().nonces;
            // A nonce starts with the store's epoch. In a later one, a count that was used may look unused.
            let epoch = BASE64_STANDARD.encode(&self.nonces.epoch(impi.as_str()).id().to_be_bytes()[2..]);
            nonces.retain(|nonce| nonce.expires_at > now.as_millis() && nonce.value.starts_with(&epoch));
            let is_spent = claim.filter(|(_, count)| is_reusable || *count == 1).is_some_and(|(value, count)| {
                nonces.iter_mut().find(|nonce| nonce.value == value).is_some_and(|nonce| nonce.spend(count))
            });
            let fresh = (!is_spent).then(|| epoch + &BASE64_STANDARD.encode(self.cscf.context.entropy.bytes::<18>()));
            let expires_at = (now + lifetime).as_millis();
            nonces.extend(fresh.clone().map(|value| Nonce { value, expires_at, ..Nonce::default() }));
            nonces.drain(..nonces.len().saturating_sub(MAX_NONCES));
            Ok(Update::Write(Change::put(Nonces { nonces }).ttl(lifetime), fresh))
        };
        self.nonces.update(impi.as_str(), decide).await
    }
}

/// Whoever saw a digest could try passwords against it.
pub fn drop_credentials(request: &mut Request, realm: &str) {
    request.headers_mut().rewrite(HeaderName::PROXY_AUTHORIZATION, |value| match AuthParams::parse(value) {
        Ok(params) if params.get("realm").as_deref() == Some(realm) => Edit::Drop,
        _ => Edit::Keep,
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_count_is_taken_once_in_any_order_within_the_window() {
        let mut nonce = Nonce::default();
        let counts = [0, 2, 1, 2, 1, 66, 3, 2, u32::MAX, 66];
        let taken: Vec<_> = counts.into_iter().filter(|&count| nonce.spend(count)).collect();
        assert_eq!(taken, [2, 1, 66, 3, u32::MAX]);
    }
}
