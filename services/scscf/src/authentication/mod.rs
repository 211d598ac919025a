//! Whether a REGISTER proves who sent it (TS 24.229 §5.4.1.2).

mod aka;
mod digest;

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ims_auth::{Algorithm, Digest, Ha1, Qop};
use ims_cscf::Protection;
use ims_cx::{AuthenticationScheme, Resynchronisation};
use ims_identity::Domain;
use ims_runtime::UnixTime;
use ims_sip::Uri;

use crate::Settings;
use crate::record::{Challenge, DigestSession, User, Vector};
use crate::register::Register;

pub enum Verdict {
    /// Fetch a vector and challenge.
    Challenge,
    /// The same, after the phone has refused this many sequence numbers in a row.
    Resynchronise(Resynchronisation, u32),
    /// The open challenge was answered wrongly. The cause is for the log, not for the phone.
    Failed(&'static str),
    Authenticated(Proof),
}

pub struct Proof {
    pub scheme: AuthenticationScheme,
    pub rspauth: String,
    /// Whether the request answered the open challenge, as opposed to using an earlier nonce again.
    pub ends_challenge: bool,
    pub session: Option<DigestSession>,
}

/// A REGISTER, and what it is judged by.
pub struct Attempt<'a> {
    pub register: &'a Register<'a>,
    pub home: &'a Domain,
    pub settings: &'a Settings,
    pub now: UnixTime,
}

impl Attempt<'_> {
    pub fn judge(&self, user: &User) -> Verdict {
        let Some(nonce) = self.register.registrant.param("nonce") else { return Verdict::Challenge };
        // Phones repeat their last credentials in a refresh, so only the nonce tells an answer from a new attempt.
        let Some(challenge) = user.open_challenge(self.now).filter(|open| open.nonce == nonce) else {
            let session = user.digest.as_ref().filter(|session| session.nonce == nonce);
            return session.and_then(|it| digest::reuse(self, it)).map_or(Verdict::Challenge, Verdict::Authenticated);
        };
        if challenge.call_id != self.register.request.call_id() {
            return Verdict::Failed("the Call-ID is not that of the challenge");
        }
        if challenge.impu != self.register.impu() {
            return Verdict::Failed("the public identity is not that of the challenge");
        }
        match &challenge.vector {
            Some(Vector::Aka(vector)) => aka::judge(self, vector, challenge.resynchronisations),
            Some(Vector::Digest(vector)) => digest::judge(self, vector, &challenge.nonce),
            None => Verdict::Challenge,
        }
    }

    /// The scheme that the request looks like, for a subscription that has several (TS 33.203 Annex P).
    pub fn likely_scheme(&self) -> AuthenticationScheme {
        let registrant = &self.register.registrant;
        let is_aka = match (registrant.protection(), registrant.param("algorithm")) {
            (Some(Protection::No | Protection::Yes), _) => true,
            (_, Some(algorithm)) => algorithm.parse() == Ok(Algorithm::AkaV1Md5),
            // A handset introduces itself with empty credentials, and a softphone with none.
            (_, None) => registrant.credentials.is_some() && registrant.param("response").is_none(),
        };
        if is_aka { AuthenticationScheme::Aka } else { AuthenticationScheme::Digest }
    }

    /// The challenge to make from a fresh vector. `random` becomes a Digest nonce.
    pub fn challenge(&self, vector: Vector, resynchronisations: u32, random: [u8; 18]) -> Challenge {
        let (nonce, stale) = match &vector {
            Vector::Aka(aka) => (BASE64_STANDARD.encode([&aka.rand[..], &aka.autn].concat()), false),
            // TS 33.203 §N.2.3: the password was right, so the phone need not ask its user for another.
            Vector::Digest(vector) => (BASE64_STANDARD.encode(random), digest::verify(self, vector).is_ok()),
        };
        Challenge {
            impu: self.register.impu().into(),
            call_id: self.register.request.call_id().into(),
            nonce,
            expires_at: (self.now + Duration::from_secs(self.settings.reg_await_auth.into())).as_millis(),
            resynchronisations,
            stale,
            vector: Some(vector),
        }
    }

    /// Whether the lack of `stale` in this challenge tells the sender that a password was wrong.
    pub fn is_wrong_guess(&self, challenge: &Challenge) -> bool {
        let is_digest = matches!(challenge.vector, Some(Vector::Digest(_)));
        is_digest && !challenge.stale && self.register.registrant.param("response").is_some()
    }

    /// An unprotected REGISTER is a new attempt, whatever it holds (§5.4.1.2.1).
    fn is_protected(&self) -> bool {
        self.register.registrant.protection().is_some_and(|protection| protection != Protection::No)
    }

    /// Checks the request digest of RFC 7616 §3.4.1, and returns the `rspauth` that goes with it.
    fn check_response(&self, algorithm: Algorithm, realm: &str, ha1: &Ha1) -> Result<String, &'static str> {
        let param = |name| self.register.registrant.param(name);
        if param("realm").as_deref() != Some(realm) {
            return Err("the realm is not that of the challenge");
        }
        let (Some(nonce), Some(uri), Some(response)) = (param("nonce"), param("uri"), param("response")) else {
            return Err("nonce, uri or response is missing");
        };
        // The I-CSCF has replaced the Request-URI, which the P-CSCF saw to be the home domain.
        let is_home = |uri: Uri<'_>| uri.host().is_some_and(|host| host.eq_ignore_ascii_case(self.home.as_str()));
        if !Uri::parse(&uri).is_ok_and(is_home) {
            return Err("the digest-uri is not the Request-URI");
        }
        let (nc, cnonce) = (param("nc"), param("cnonce"));
        let qop = match (param("qop").as_deref(), &nc, &cnonce) {
            (Some("auth"), Some(nc), Some(cnonce)) => Qop::Auth { nc, cnonce },
            // An AKA nonce is used once, so a handset that leaves out qop gains nothing by it.
            (None, ..) if algorithm == Algorithm::AkaV1Md5 => Qop::None,
            _ => return Err("qop is not auth with nc and cnonce"),
        };
        let digest = Digest { algorithm, nonce: &nonce, uri: &uri, qop };
        if !digest.response(ha1, self.register.request.method().as_str()).matches(&response) {
            return Err("the response is wrong");
        }
        Ok(digest.rspauth(ha1).to_string())
    }
}
