//! Authentication of a REGISTER (TS 24.229 §5.4.1.2): IMS AKA, SIP Digest, GIBA and NASS-IMS bundled. There is no I/O
//! here, except in `proxy`, which authenticates other requests.

mod aka;
mod bundled;
mod credentials;
mod digest;
mod proxy;
mod verdict;

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ims_auth::Algorithm;
use ims_cscf::Protection;
use ims_cx::{AuthenticationScheme, DigestVector};
use ims_history::Cause;
use ims_runtime::UnixTime;
use ipnet::IpNet;

pub use self::bundled::comes_from;
use self::credentials::Credentials;
pub use self::credentials::drop_credentials;
pub use self::digest::{challenge_value, digest_challenges};
pub use self::proxy::ProxyAuthentication;
use self::verdict::cause_of;
pub use self::verdict::{Basis, Proof, Verdict};
use crate::record::{Challenge, Guesses, Passwords, User, Vector};
use crate::register_request::Register;
use crate::settings::{Config, PendingChallenge, WrongDigest};
use crate::{Refusal, Result, stable_hash};

/// Authenticates one REGISTER at one time.
pub struct Authenticator<'a> {
    pub register: &'a Register<'a>,
    pub config: &'a Config,
    pub now: UnixTime,
}

impl Authenticator<'_> {
    /// Counts an answer to a Digest challenge as a guess at the password, unless it is right.
    pub fn judge(&self, user: &mut User) -> Result<Verdict> {
        let is_digest = |open: &Challenge| matches!(open.vector, Some(Vector::Digest(_)));
        if !self.answered_challenge(user).is_some_and(is_digest) {
            return self.verdict(user);
        }
        let is_known =
            matches!(self.register.registrant.protection(), Some(Protection::IpAssocYes | Protection::TlsYes));
        // A handset has a whole IPv6 prefix. The registered phone is counted apart from others behind the same NAT.
        let network = self.register.phone_address.map(|ip| IpNet::new(ip, if ip.is_ipv4() { 32 } else { 64 }));
        let source = stable_hash([format!("{:?} {is_known}", network.and_then(Result::ok).map(|it| it.trunc()))]);
        user.guesses.make(source, is_known, self.now).map_err(|seconds| Refusal::TooManyGuesses { seconds })?;
        let verdict = self.verdict(user)?;
        if let Verdict::Authenticated(_) = verdict {
            user.guesses.take_back(source);
        }
        Ok(verdict)
    }

    /// The open challenge, if the request names its nonce.
    pub fn answered_challenge<'u>(&self, user: &'u User) -> Option<&'u Challenge> {
        let nonce = self.register.registrant.param("nonce");
        user.open_challenge(self.now).filter(|open| nonce.as_deref() == Some(&open.nonce))
    }

    fn verdict(&self, user: &User) -> Result<Verdict> {
        let (nonce, open) = (self.register.registrant.param("nonce"), user.open_challenge(self.now));
        // Phones repeat their last credentials in a refresh, so only the nonce tells an answer from a new attempt.
        if let Some(challenge) = self.answered_challenge(user) {
            let may_ask_again = matches!(self.config.settings.wrong_digest, WrongDigest::Challenge)
                && matches!(challenge.vector, Some(Vector::Digest(_)))
                && self.has_room_after(challenge);
            return Ok(match self.judge_answer(user, challenge) {
                Verdict::Failed(..) if may_ask_again => Verdict::Challenge,
                verdict => verdict,
            });
        }
        let session = user.digest.as_ref().filter(|session| nonce.as_deref() == Some(&session.nonce));
        if let Some(proof) = session
            .and_then(|session| digest::reuse(self.config, self.register, self.now, session))
            .or_else(|| self.earlier_proof(user))
        {
            return Ok(Verdict::Authenticated(proof));
        }
        match (open, self.config.settings.pending_challenge) {
            (Some(open), PendingChallenge::Defer) => {
                Err(Refusal::ChallengeOpen { seconds: (open.expires_at - self.now.as_millis()).div_ceil(1000) })
            }
            (Some(open), PendingChallenge::Cap) if !self.has_room_after(open) => Err(Refusal::TooManyChallenges),
            (None, _) | (_, PendingChallenge::Replace | PendingChallenge::Cap) => Ok(Verdict::Challenge),
        }
    }

    fn judge_answer(&self, user: &User, challenge: &Challenge) -> Verdict {
        if challenge.call_id != self.register.request.call_id() {
            return Verdict::Failed(Cause::BadCredentials, "the Call-ID is not that of the challenge");
        }
        if challenge.impu != self.register.impu() {
            return Verdict::Failed(Cause::BadCredentials, "the public identity is not that of the challenge");
        }
        match &challenge.vector {
            Some(Vector::Aka(vector)) => aka::judge(self.register, &self.config.cscf.domain, vector, challenge),
            Some(Vector::Digest(vector)) => {
                let (passwords, is_known) = (passwords(user, vector), user.digest.is_some());
                digest::judge(self.config, self.register, self.now, &passwords, &challenge.nonce, is_known)
            }
            None => Verdict::Challenge,
        }
    }

    /// Whether `--max-challenges` allows another challenge (§5.4.1.2.1 step 3).
    fn has_room_after(&self, open: &Challenge) -> bool {
        open.replaced.saturating_add(1) < self.config.settings.max_challenges.into()
    }

    /// A request that needs no new authentication (§5.4.1.2.2 step 1, §5.4.1.2.1E step 4, §5.4.1.4.1).
    fn earlier_proof(&self, user: &User) -> Option<Proof> {
        let due = UnixTime::from_millis(user.authenticated_at) + self.config.settings.reauthenticate_after;
        let (scheme, protection) = (user.scheme(), self.register.registrant.protection());
        let is_recent = user.authenticated_at > 0 && due > self.now;
        let holds = match scheme {
            AuthenticationScheme::Aka => is_recent && protection == Some(Protection::Yes),
            AuthenticationScheme::Digest => is_recent && protection == Some(Protection::TlsYes) && user.tls_protected,
            AuthenticationScheme::Giba => is_recent && comes_from(self.register, scheme, &user.locations),
            AuthenticationScheme::NassBundled => {
                self.register.only_removes() && comes_from(self.register, scheme, &user.locations)
            }
            AuthenticationScheme::Unknown => false,
        };
        (holds && user.is_registered(self.now)).then(|| Proof::new(scheme, Basis::Earlier))
    }

    /// The schemes to name in a MAR, in the order to try them. A scheme that is certain goes first. A guessed one goes
    /// after "Unknown", which a standard HSS refuses for AKA and GIBA (TS 29.228 §6.3.1).
    pub fn schemes_to_ask_for(&self, user: &User) -> Vec<AuthenticationScheme> {
        use AuthenticationScheme::{Aka, Giba, Unknown};
        let (registrant, likely) = (&self.register.registrant, self.likely_scheme());
        let is_known = user.scheme() == likely
            || matches!(registrant.protection(), Some(Protection::No | Protection::Yes))
            || ["algorithm", "response"].into_iter().any(|name| registrant.param(name).is_some());
        let mut schemes = Vec::new();
        for scheme in [is_known.then_some(likely), Some(Unknown), (likely == Giba).then_some(Giba), Some(Aka)] {
            schemes.extend(scheme.filter(|scheme| !schemes.contains(scheme)));
        }
        schemes
    }

    /// The scheme that the request looks like, for a subscription that has several (TS 33.203 Annex P).
    pub fn likely_scheme(&self) -> AuthenticationScheme {
        let registrant = &self.register.registrant;
        let is_unanswered = registrant.param("response").is_none();
        match (registrant.protection(), registrant.param("algorithm")) {
            (Some(Protection::No | Protection::Yes), _) => AuthenticationScheme::Aka,
            (_, Some(algorithm)) if algorithm.parse() == Ok(Algorithm::AkaV1Md5) => AuthenticationScheme::Aka,
            (_, None) if is_unanswered && bundled::line(self.register).is_some() => AuthenticationScheme::NassBundled,
            // A handset introduces itself with empty credentials, and a softphone with none.
            (_, None) if is_unanswered && registrant.credentials.is_some() => AuthenticationScheme::Aka,
            (_, None) if is_unanswered && bundled::is_on_3gpp_access(self.register) => AuthenticationScheme::Giba,
            _ => AuthenticationScheme::Digest,
        }
    }

    /// Opens a challenge with a fresh vector; `random` becomes a Digest nonce. Returns what was wrong with the
    /// request's response, if the lack of `stale` in the challenge tells the sender that something was.
    pub fn challenge(
        &self,
        user: &mut User,
        vector: Vector,
        is_resynchronisation: bool,
        random: [u8; 18],
    ) -> Option<(Cause, &'static str)> {
        let (nonce, staleness) = match &vector {
            Vector::Aka(aka) => (BASE64_STANDARD.encode([&aka.rand[..], &aka.autn].concat()), None),
            Vector::Digest(vector) => {
                if let Some(session) = &mut user.digest {
                    session.passwords.learn(vector, self.now + self.config.settings.old_password_lifetime);
                }
                (BASE64_STANDARD.encode(random), Some(self.check_stale(user, vector)))
            }
        };
        let open = user.open_challenge(self.now);
        user.challenge = Some(Challenge {
            impu: self.register.impu().into(),
            call_id: self.register.request.call_id().into(),
            nonce,
            expires_at: (self.now + Duration::from_secs(self.config.settings.reg_await_auth.into())).as_millis(),
            resynchronisations: open.filter(|_| is_resynchronisation).map_or(0, |open| open.resynchronisations + 1),
            replaced: open.map_or(0, |open| open.replaced.saturating_add((!is_resynchronisation).into())),
            stale: staleness == Some(Ok(())),
            is_for_ipsec: matches!(self.register.registrant.protection(), Some(Protection::No | Protection::Yes)),
            vector: Some(vector),
            server_name: self.config.name.as_str().into(),
        });
        let fault = staleness?.err().filter(|_| self.register.registrant.param("response").is_some())?;
        Some((cause_of(fault, Cause::WrongPassword), fault))
    }

    /// TS 33.203 §N.2.3: `Ok` sets `stale=true`, which says that the password was right and only the nonce was old.
    /// That would confirm a guessed password, so after a few wrong guesses every response gets it.
    fn check_stale(&self, user: &mut User, vector: &DigestVector) -> Result<(), &'static str> {
        let is_blind = self.register.registrant.param("response").is_some() && self.answered_challenge(user).is_none();
        if is_blind && user.guesses.make(Guesses::BLIND, true, self.now).is_err() {
            return Ok(());
        }
        Credentials::of(self.register, &self.config.cscf.domain).verify(&passwords(user, vector), self.now)?;
        if is_blind {
            user.guesses.take_back(Guesses::BLIND);
        }
        Ok(())
    }

    /// Stores what later requests are authenticated against. `random` may become the `nextnonce`.
    pub fn remember(&self, user: &mut User, proof: Proof, random: [u8; 18]) {
        if proof.basis != Basis::Earlier {
            (user.authenticated_at, user.scheme) = (self.now.as_millis(), proof.scheme.into());
            user.tls_protected = self.register.is_over_tls();
            user.digest = None;
        }
        if let Some(mut session) = proof.session {
            if self.config.settings.digest_next_nonce {
                let due = UnixTime::from_millis(user.authenticated_at) + self.config.settings.reauthenticate_after;
                (session.nonce, session.nonce_count) = (BASE64_STANDARD.encode(random), 0);
                session.nonce_expires_at = due.as_millis();
            }
            user.digest = Some(session);
        }
    }
}

/// The passwords that are accepted in response to a challenge with `vector`.
fn passwords(user: &User, vector: &DigestVector) -> Passwords {
    let kept = user.digest.as_ref().map(|session| &session.passwords).filter(|kept| kept.newest == *vector);
    kept.cloned().unwrap_or_else(|| Passwords::only(vector))
}
