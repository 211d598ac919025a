//! Whether a REGISTER proves who sent it (TS 24.229 §5.4.1.2).

mod aka;
mod bundled;
mod credentials;
mod digest;

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ims_auth::Algorithm;
use ims_cscf::Protection;
use ims_cx::{AuthenticationScheme, DigestVector, Resynchronisation};
use ims_history::Cause;
use ims_identity::Domain;
use ims_runtime::UnixTime;
use ipnet::IpNet;

pub use self::credentials::{Credentials, DigestUri};
use crate::digest_of;
use crate::record::{Challenge, DigestSession, Guesses, Passwords, User, Vector};
use crate::refusal::Refusal;
use crate::register::Register;
use crate::settings::{PendingChallenge, Settings, WrongDigest};

pub enum Verdict {
    /// Ask the HSS for a vector.
    Challenge,
    /// The same, after the phone has refused a sequence number.
    Resynchronise(Resynchronisation),
    /// The open challenge was answered wrongly. The cause and its text are for the operator, not for the phone.
    Failed(Cause, &'static str),
    Authenticated(Proof),
}

impl Verdict {
    fn unverified(fault: &'static str, wrong_secret: Cause) -> Self {
        Self::Failed(cause_of(fault, wrong_secret), fault)
    }
}

/// For credentials that did not verify. `wrong_secret` is the cause if the response was all that was wrong.
fn cause_of(fault: &str, wrong_secret: Cause) -> Cause {
    if fault == credentials::WRONG_RESPONSE { wrong_secret } else { Cause::BadCredentials }
}

pub struct Proof {
    pub scheme: AuthenticationScheme,
    pub basis: Basis,
    /// Empty without a digest.
    pub rspauth: String,
    pub session: Option<DigestSession>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Basis {
    /// The request answers the open challenge.
    Answer,
    /// It comes from where the HSS has just said that the user is.
    Lookup,
    /// An earlier authentication still holds for it.
    Standing,
}

impl Proof {
    pub fn new(scheme: AuthenticationScheme, basis: Basis) -> Self {
        Self { scheme, basis, rspauth: String::new(), session: None }
    }
}

/// A REGISTER, and what it is judged by.
pub struct Attempt<'a> {
    pub register: &'a Register<'a>,
    pub home: &'a Domain,
    pub settings: &'a Settings,
    pub server_name: &'a str,
    pub now: UnixTime,
}

impl Attempt<'_> {
    /// Counts an answer to a Digest challenge as a guess at the password, unless it is right.
    pub fn judge(&self, user: &mut User) -> Result<Verdict, Refusal> {
        let is_digest = |open: &Challenge| matches!(open.vector, Some(Vector::Digest(_)));
        if !self.answered(user).is_some_and(is_digest) {
            return self.verdict(user);
        }
        let is_known =
            matches!(self.register.registrant.protection(), Some(Protection::IpAssocYes | Protection::TlsYes));
        // A handset has a whole IPv6 prefix. A neighbour behind the same NAT is not the registered phone.
        let network = self.register.phone_address.map(|ip| IpNet::new(ip, if ip.is_ipv4() { 32 } else { 64 }));
        let source = digest_of([format!("{:?} {is_known}", network.and_then(Result::ok).map(|it| it.trunc()))]);
        user.guesses.make(source, is_known, self.now).map_err(|seconds| Refusal::TooManyGuesses { seconds })?;
        let verdict = self.verdict(user)?;
        if let Verdict::Authenticated(_) = verdict {
            user.guesses.take_back(source);
        }
        Ok(verdict)
    }

    /// The open challenge, if the request names its nonce.
    pub fn answered<'u>(&self, user: &'u User) -> Option<&'u Challenge> {
        let nonce = self.register.registrant.param("nonce");
        user.open_challenge(self.now).filter(|open| nonce.as_deref() == Some(&open.nonce))
    }

    fn verdict(&self, user: &User) -> Result<Verdict, Refusal> {
        let (nonce, open) = (self.register.registrant.param("nonce"), user.open_challenge(self.now));
        // Phones repeat their last credentials in a refresh, so only the nonce tells an answer from a new attempt.
        if let Some(challenge) = self.answered(user) {
            let may_ask_again = matches!(self.settings.wrong_digest, WrongDigest::Challenge)
                && matches!(challenge.vector, Some(Vector::Digest(_)))
                && self.has_room_after(challenge);
            return Ok(match self.judge_answer(user, challenge) {
                Verdict::Failed(..) if may_ask_again => Verdict::Challenge,
                verdict => verdict,
            });
        }
        let session = user.digest.as_ref().filter(|session| nonce.as_deref() == Some(&session.nonce));
        if let Some(proof) = session.and_then(|session| digest::reuse(self, session)).or_else(|| self.standing(user)) {
            return Ok(Verdict::Authenticated(proof));
        }
        match (open, self.settings.pending_challenge) {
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
            Some(Vector::Aka(vector)) => aka::judge(self, vector, challenge),
            Some(Vector::Digest(vector)) => {
                digest::judge(self, &passwords(user, vector), &challenge.nonce, user.digest.is_some())
            }
            None => Verdict::Challenge,
        }
    }

    /// §5.4.1.2.1 step 3.
    fn has_room_after(&self, open: &Challenge) -> bool {
        open.replaced.saturating_add(1) < self.settings.max_challenges.into()
    }

    /// A request that needs no new authentication (§5.4.1.2.2 step 1, §5.4.1.2.1E step 4, §5.4.1.4.1).
    fn standing(&self, user: &User) -> Option<Proof> {
        let due = UnixTime::from_millis(user.authenticated_at) + self.settings.reauthenticate_after;
        let (scheme, protection) = (user.scheme(), self.register.registrant.protection());
        let is_recent = user.authenticated_at > 0 && due > self.now;
        let holds = match scheme {
            AuthenticationScheme::Aka => is_recent && protection == Some(Protection::Yes),
            AuthenticationScheme::Digest => is_recent && protection == Some(Protection::TlsYes) && user.tls_protected,
            AuthenticationScheme::Giba => is_recent && self.comes_from(scheme, &user.locations),
            AuthenticationScheme::NassBundled => {
                self.register.only_removes() && self.comes_from(scheme, &user.locations)
            }
            AuthenticationScheme::Unknown => false,
        };
        (holds && user.is_registered(self.now)).then(|| Proof::new(scheme, Basis::Standing))
    }

    /// The schemes to name in a MAR, each if the HSS lacks the one before. One that is known goes first. A guess goes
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
            (_, None) if is_unanswered && self.line().is_some() => AuthenticationScheme::NassBundled,
            // A handset introduces itself with empty credentials, and a softphone with none.
            (_, None) if is_unanswered && registrant.credentials.is_some() => AuthenticationScheme::Aka,
            (_, None) if is_unanswered && self.is_on_3gpp_access() => AuthenticationScheme::Giba,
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
                    session.passwords.learn(vector, self.now + self.settings.old_password_lifetime);
                }
                (BASE64_STANDARD.encode(random), Some(self.check_stale(user, vector)))
            }
        };
        let open = user.open_challenge(self.now);
        user.challenge = Some(Challenge {
            impu: self.register.impu().into(),
            call_id: self.register.request.call_id().into(),
            nonce,
            expires_at: (self.now + Duration::from_secs(self.settings.reg_await_auth.into())).as_millis(),
            resynchronisations: open.filter(|_| is_resynchronisation).map_or(0, |open| open.resynchronisations + 1),
            replaced: open.map_or(0, |open| open.replaced.saturating_add((!is_resynchronisation).into())),
            stale: staleness == Some(Ok(())),
            is_for_ipsec: matches!(self.register.registrant.protection(), Some(Protection::No | Protection::Yes)),
            vector: Some(vector),
            server_name: self.server_name.into(),
        });
        let fault = staleness?.err().filter(|_| self.register.registrant.param("response").is_some())?;
        Some((cause_of(fault, Cause::WrongPassword), fault))
    }

    /// TS 33.203 §N.2.3: the password was right, so the phone need not ask its user for another. That would tell
    /// anyone whether a guess was right, so after a few wrong ones it is said of all.
    fn check_stale(&self, user: &mut User, vector: &DigestVector) -> Result<(), &'static str> {
        let is_blind = self.register.registrant.param("response").is_some() && self.answered(user).is_none();
        if is_blind && user.guesses.make(Guesses::BLIND, true, self.now).is_err() {
            return Ok(());
        }
        self.credentials().verify(&passwords(user, vector), self.now)?;
        if is_blind {
            user.guesses.take_back(Guesses::BLIND);
        }
        Ok(())
    }

    /// Keeps what later requests will be judged by. `random` may become the `nextnonce`.
    pub fn remember(&self, user: &mut User, proof: Proof, random: [u8; 18]) {
        if proof.basis != Basis::Standing {
            let protection = self.register.registrant.protection();
            (user.authenticated_at, user.scheme) = (self.now.as_millis(), proof.scheme.into());
            user.tls_protected = matches!(protection, Some(Protection::TlsPending | Protection::TlsYes));
            user.digest = None;
        }
        if let Some(mut session) = proof.session {
            if self.settings.digest_next_nonce {
                let due = UnixTime::from_millis(user.authenticated_at) + self.settings.reauthenticate_after;
                (session.nonce, session.nonce_count) = (BASE64_STANDARD.encode(random), 0);
                session.nonce_expires_at = due.as_millis();
            }
            user.digest = Some(session);
        }
    }

    /// An unprotected REGISTER is a new attempt, whatever it holds (§5.4.1.2.1).
    fn is_protected(&self) -> bool {
        self.register.registrant.protection().is_some_and(|protection| protection != Protection::No)
    }

    fn credentials(&self) -> Credentials<'_> {
        let Register { request, registrant, .. } = self.register;
        Credentials { params: registrant.credentials.as_ref(), request, uri: DigestUri::Home(self.home) }
    }
}

/// What a response to a challenge with `vector` may be made from.
fn passwords(user: &User, vector: &DigestVector) -> Passwords {
    let kept = user.digest.as_ref().map(|session| &session.passwords).filter(|kept| kept.newest == *vector);
    kept.cloned().unwrap_or_else(|| Passwords::only(vector))
}
