//! SIP Digest for requests other than REGISTER (TS 33.203 §N.2.1.2). Its nonces and counts are apart from REGISTER's.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ims_cx::AuthenticationScheme;
use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_sip::{AuthParams, HeaderName, Request};
use ims_store::{Change, Table, Update};

use super::credentials::{Credentials, DigestUri, drop_credentials};
use super::digest::digest_challenges;
use crate::hss::Hss;
use crate::record::{Nonce, Nonces, Passwords, REPEAT_WINDOW, UserRecord};
use crate::settings::{Config, WrongDigest};
use crate::{Refusal, Result};

/// With more nonces than this, the oldest becomes stale.
const MAX_NONCES: usize = 16;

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

pub struct ProxyAuthentication {
    pub config: Arc<Config>,
    pub nonces: Table<Nonces>,
    pub hss: Hss,
}

impl ProxyAuthentication {
    /// Challenges a Digest user who is identified only by their address, and removes the answer from `request`.
    pub async fn authenticate(&self, request: &mut Request, sender: &UserRecord, contact: u64) -> Result<()> {
        let (user, now) = (&sender.user, sender.now);
        if !self.config.settings.proxy_authentication || user.scheme() != AuthenticationScheme::Digest {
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
            if matches!(self.config.settings.wrong_digest, WrongDigest::Forbid) {
                return Err(Refusal::WrongProxyAuthorization);
            }
        }
        let offered = credentials.param("nonce").zip(credentials.nonce_count()).filter(|_| is_right);
        let offered = offered.as_ref().map(|(nonce, count)| (&**nonce, *count));
        if let Some(nonce) = self.spend_or_issue(&sender.impi, offered, now).await? {
            return Err(Refusal::ProxyChallenge(digest_challenges(request, &passwords.newest, &nonce, is_right)));
        }
        drop_credentials(request, &passwords.newest.realm);
        Ok(())
    }

    /// Uses up the offered nonce count. If there is none, or it is not valid, returns a new nonce.
    async fn spend_or_issue(&self, impi: &Impi, offered: Option<(&str, u32)>, now: UnixTime) -> Result<Option<String>> {
        let is_reusable = !self.config.settings.digest_nonce_lifetime.is_zero();
        let lifetime = self.config.settings.digest_nonce_lifetime.max(REPEAT_WINDOW);
        let decide = |stored: Option<Nonces>| {
            let mut nonces = stored.unwrap_or_default().nonces;
            // A nonce starts with the store's epoch. In a later one, a count that was used may look unused.
            let epoch = BASE64_STANDARD.encode(&self.nonces.epoch(impi.as_str()).id().to_be_bytes()[2..]);
            nonces.retain(|nonce| nonce.expires_at > now.as_millis() && nonce.value.starts_with(&epoch));
            let is_spent = offered.filter(|(_, count)| is_reusable || *count == 1).is_some_and(|(value, count)| {
                nonces.iter_mut().find(|nonce| nonce.value == value).is_some_and(|nonce| nonce.spend(count))
            });
            let fresh =
                (!is_spent).then(|| epoch + &BASE64_STANDARD.encode(self.config.cscf.context.entropy.bytes::<18>()));
            let expires_at = (now + lifetime).as_millis();
            nonces.extend(fresh.clone().map(|value| Nonce { value, expires_at, ..Nonce::default() }));
            nonces.drain(..nonces.len().saturating_sub(MAX_NONCES));
            Ok(Update::Write(Change::put(Nonces { nonces }).ttl(lifetime), fresh))
        };
        self.nonces.update(impi.as_str(), decide).await
    }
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
