//! The phone's half of authentication: what goes into Authorization, and whether the network proved itself
//! (TS 24.229 §5.1.1.5, RFC 3310, RFC 7616).

use std::fmt;

use ims_auth::{AkaNonce, Algorithm, Auts, Ck, Digest, Ha1, Ik, Keys, Qop, Rejection, Sqn, Usim};
use ims_sip::{AuthParams, HeaderName, Method, Request, Response, quote};

use crate::{Identity, PhoneError};

/// TS 24.229 §5.1.1.5.3: a phone answers no more than two invalid challenges in a row.
const MAX_INVALID_CHALLENGES: u8 = 2;

#[derive(Clone, Debug)]
pub enum Credentials {
    Aka(Box<Usim>),
    Digest { password: Password, algorithms: Vec<Algorithm> },
}

impl Credentials {
    /// A card that has seen every sequence number up to `sqn`.
    pub fn aka(keys: Keys, sqn: Sqn) -> Self {
        Self::Aka(Box::new(Usim::new(keys, sqn)))
    }

    /// A password for SHA-256 or MD5, whichever the network lists first.
    pub fn digest(password: &str) -> Self {
        Self::Digest { password: password.into(), algorithms: vec![Algorithm::Sha256, Algorithm::Md5] }
    }

    fn algorithms(&self) -> &[Algorithm] {
        match self {
            Self::Aka(_) => &[Algorithm::AkaV1Md5],
            Self::Digest { algorithms, .. } => algorithms,
        }
    }
}

/// `Debug` does not print it.
#[derive(Clone)]
pub struct Password(String);

impl From<&str> for Password {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(redacted)")
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Authenticator {
    pub credentials: Credentials,
    session: Option<Session>,
    invalid_challenges: u8,
    /// From the last challenge, if the card accepted it.
    keys: Option<(Ck, Ik)>,
}

/// The last challenge, and the phone's answer to it.
#[derive(Clone, Debug)]
struct Session {
    challenge: Challenge,
    proof: Proof,
    nc: u32,
    cnonce: String,
}

#[derive(Clone, Debug)]
enum Proof {
    Secret(Ha1),
    Resynchronise(Auts),
    MacFailure,
}

impl Authenticator {
    pub fn new(credentials: Credentials) -> Self {
        Self { credentials, session: None, invalid_challenges: 0, keys: None }
    }

    /// Starts a new registration. A challenge that the card rejected is forgotten.
    pub fn begin(&mut self) {
        self.session.take_if(|session| !matches!(session.proof, Proof::Secret(_)));
        self.invalid_challenges = 0;
    }

    pub fn forget(&mut self) {
        self.session = None;
    }

    /// Processes the challenge of a 401. `just_answered`: the 401 is to the first answer to an earlier challenge.
    pub fn challenge(&mut self, who: &Identity, response: &Response, just_answered: bool) -> Result<(), PhoneError> {
        let challenge =
            Challenge::first_supported(response, HeaderName::WWW_AUTHENTICATE, self.credentials.algorithms())?;
        self.keys = None;
        let secret = |bytes: &[u8]| Proof::Secret(challenge.ha1(who, bytes));
        let proof = match &mut self.credentials {
            // RFC 7616 §3.3: only `stale` says that the password was right.
            Credentials::Digest { .. } if just_answered && !challenge.stale => return Err(PhoneError::WrongPassword),
            Credentials::Digest { password, .. } => secret(password.0.as_bytes()),
            Credentials::Aka(usim) => {
                let nonce = AkaNonce::decode(&challenge.nonce)
                    .map_err(|error| PhoneError::MalformedChallenge(error.to_string()))?;
                match usim.authenticate(&nonce) {
                    Ok(accepted) => {
                        self.keys = Some((accepted.ck, accepted.ik));
                        secret(accepted.res.as_bytes())
                    }
                    Err(Rejection::SyncFailure(auts)) => Proof::Resynchronise(auts),
                    Err(Rejection::MacFailure) => Proof::MacFailure,
                }
            }
        };
        self.session = Some(Session { challenge, proof, nc: 0, cnonce: String::new() });
        match self.rejection() {
            None => self.invalid_challenges = 0,
            Some(cause) if self.invalid_challenges == MAX_INVALID_CHALLENGES => return Err(cause),
            Some(_) => self.invalid_challenges += 1,
        }
        Ok(())
    }

    pub fn take_keys(&mut self) -> Option<(Ck, Ik)> {
        self.keys.take()
    }

    /// Answers the challenge in header `name` to a request other than REGISTER (TS 33.203 §N.2.1.2). `None` with AKA.
    pub fn answer_once(
        &self,
        who: &Identity,
        request: &Request,
        response: &Response,
        name: HeaderName,
        random: u64,
    ) -> Option<String> {
        let Credentials::Digest { password, algorithms } = &self.credentials else { return None };
        let challenge = Challenge::first_supported(response, name, algorithms).ok()?;
        let proof = Proof::Secret(challenge.ha1(who, password.0.as_bytes()));
        let session = Session { challenge, proof, nc: 1, cnonce: format!("{random:016x}") };
        Some(session.authorization(who, request.method(), request.uri().as_str()))
    }

    /// Why the card refused the last challenge, if it did.
    pub fn rejection(&self) -> Option<PhoneError> {
        match self.session.as_ref()?.proof {
            Proof::Secret(_) => None,
            Proof::Resynchronise(_) => Some(PhoneError::SyncFailure),
            Proof::MacFailure => Some(PhoneError::MacFailure),
        }
    }

    pub fn algorithm(&self) -> Option<Algorithm> {
        self.session.as_ref().map(|session| session.challenge.algorithm)
    }

    /// The Authorization header of the next REGISTER to `uri`. `random` becomes the client nonce.
    pub fn authorization(&mut self, who: &Identity, uri: &str, random: u64) -> Option<String> {
        let is_aka = matches!(self.credentials, Credentials::Aka(_));
        let Some(session) = &mut self.session else {
            // TS 24.229 §5.1.1.2.2 and §5.1.1.2.3: the header is there only to name the private identity.
            return (is_aka || !who.impi_is_derivable()).then(|| header(who, who.domain.as_str(), uri, "", ""));
        };
        // §5.1.1.4.2: an AKA phone repeats its last response. A Digest phone increments the nonce count.
        if !is_aka || session.nc == 0 {
            session.nc = session.nc.saturating_add(1);
            session.cnonce = format!("{random:016x}");
        }
        Some(session.authorization(who, &Method::Register, uri))
    }

    /// Checks Authentication-Info in a 200, and takes up its `nextnonce`. True if it held the right `rspauth`.
    pub fn confirm(&mut self, response: &Response, uri: &str) -> Result<bool, PhoneError> {
        if let Some(cause) = self.rejection() {
            return Err(cause);
        }
        let (Some(session), Some(info)) = (&mut self.session, response.headers().get(HeaderName::AUTHENTICATION_INFO))
        else {
            return Ok(false);
        };
        let info = AuthParams::parse(info).map_err(|_| PhoneError::WrongRspauth)?;
        let rspauth = info.get("rspauth");
        if rspauth.as_ref().is_some_and(|rspauth| !session.is_proved_by(rspauth, uri)) {
            return Err(PhoneError::WrongRspauth);
        }
        // An AKA nonce is a vector that the card must check first, so only a Digest one can be taken as it is.
        if let (Some(next), Credentials::Digest { .. }) = (info.get("nextnonce"), &self.credentials)
            && next != session.challenge.nonce
        {
            session.challenge.nonce = next.into_owned();
            session.nc = 0;
        }
        Ok(rspauth.is_some())
    }
}

/// One WWW-Authenticate or Proxy-Authenticate header that the phone can answer.
#[derive(Clone, Debug)]
struct Challenge {
    algorithm: Algorithm,
    realm: String,
    nonce: String,
    opaque: Option<String>,
    /// `qop="auth"` is on offer. Without it the answer has the form of RFC 2069.
    qop: bool,
    stale: bool,
}

impl Challenge {
    /// The topmost challenge with one of `algorithms`, since the server lists them by preference (RFC 8760 §2.4).
    fn first_supported(response: &Response, name: HeaderName, algorithms: &[Algorithm]) -> Result<Self, PhoneError> {
        let malformed = PhoneError::MalformedChallenge;
        let mut offered = Vec::new();
        for header in response.headers().all(name) {
            let params = AuthParams::parse(header).map_err(|error| malformed(error.to_string()))?;
            if !params.is_digest() {
                offered.push(params.scheme().to_owned());
                continue;
            }
            let name = params.get("algorithm").unwrap_or(Algorithm::Md5.name().into());
            let Some(algorithm) = name.parse().ok().filter(|algorithm| algorithms.contains(algorithm)) else {
                offered.push(name.into_owned());
                continue;
            };
            let qop = params.get("qop");
            if qop.as_ref().is_some_and(|list| !list.split(',').any(|qop| qop.trim().eq_ignore_ascii_case("auth"))) {
                offered.push(format!("{name} without qop=auth"));
                continue;
            }
            let required = |name| params.get(name).ok_or_else(|| malformed(format!("it has no {name}")));
            return Ok(Self {
                algorithm,
                realm: required("realm")?.into_owned(),
                nonce: required("nonce")?.into_owned(),
                opaque: params.get("opaque").map(String::from),
                qop: qop.is_some(),
                stale: params.get("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true")),
            });
        }
        if offered.is_empty() {
            return Err(malformed(format!("it has no {name}")));
        }
        let supported: Vec<_> = algorithms.iter().map(|algorithm| algorithm.name()).collect();
        Err(PhoneError::UnsupportedChallenge { offered: offered.join(" or "), supported: supported.join(" or ") })
    }

    fn ha1(&self, who: &Identity, password: &[u8]) -> Ha1 {
        Ha1::new(self.algorithm, who.impi.as_str(), &self.realm, password)
    }
}

impl Session {
    fn authorization(&self, who: &Identity, method: &Method, uri: &str) -> String {
        let (challenge, nc) = (&self.challenge, self.nc());
        let respond = |ha1: &Ha1| self.digest(uri, &nc).response(ha1, method.as_str()).to_string();
        let response = match &self.proof {
            Proof::Secret(ha1) => respond(ha1),
            // RFC 3310 §3.4: beside `auts`, the password is empty.
            Proof::Resynchronise(_) => respond(&challenge.ha1(who, b"")),
            // TS 24.229 §5.1.1.5.3.
            Proof::MacFailure => String::new(),
        };
        let mut parts = vec![header(who, &challenge.realm, uri, &challenge.nonce, &response)];
        parts.push(format!("algorithm={}", challenge.algorithm));
        if challenge.qop && !response.is_empty() {
            parts.push(format!("qop=auth, nc={nc}, cnonce={}", quote(&self.cnonce)));
        }
        parts.extend(challenge.opaque.iter().map(|opaque| format!("opaque={}", quote(opaque))));
        if let Proof::Resynchronise(auts) = &self.proof {
            parts.push(format!("auts={}", quote(&auts.encode())));
        }
        parts.join(", ")
    }

    fn is_proved_by(&self, rspauth: &str, uri: &str) -> bool {
        matches!(&self.proof, Proof::Secret(ha1) if self.digest(uri, &self.nc()).rspauth(ha1).matches(rspauth))
    }

    fn digest<'a>(&'a self, uri: &'a str, nc: &'a str) -> Digest<'a> {
        let qop = if self.challenge.qop { Qop::Auth { nc, cnonce: &self.cnonce } } else { Qop::None };
        Digest { algorithm: self.challenge.algorithm, nonce: &self.challenge.nonce, uri, qop }
    }

    fn nc(&self) -> String {
        format!("{:08x}", self.nc)
    }
}

/// The parameters that every Authorization has.
fn header(who: &Identity, realm: &str, uri: &str, nonce: &str, response: &str) -> String {
    let [username, realm, uri, nonce, response] = [who.impi.as_str(), realm, uri, nonce, response].map(quote);
    format!("Digest username={username}, realm={realm}, uri={uri}, nonce={nonce}, response={response}")
}
