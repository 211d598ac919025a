//! The arithmetic of a Digest answer, be it in Authorization or in Proxy-Authorization (RFC 7616 §3.4).

use std::borrow::Cow;

use ims_auth::{Algorithm, Digest, Ha1, Qop};
use ims_cx::{DigestAlgorithm, DigestVector};
use ims_identity::Domain;
use ims_runtime::UnixTime;
use ims_sip::{AuthParams, Edit, HeaderName, Request, Uri};

use crate::record::Passwords;
use crate::register_request::Register;

pub const WRONG_RESPONSE: &str = "the response is wrong";

pub struct Credentials<'a> {
    pub params: Option<&'a AuthParams<'a>>,
    pub request: &'a Request,
    pub uri: DigestUri<'a>,
}

/// What the `uri` parameter must be.
pub enum DigestUri<'a> {
    Request,
    /// The I-CSCF has replaced the Request-URI of a REGISTER, which the P-CSCF saw to be the home domain.
    Home(&'a Domain),
}

impl<'a> Credentials<'a> {
    pub fn of(Register { request, registrant, .. }: &'a Register<'a>, home: &'a Domain) -> Self {
        Self { params: registrant.credentials.as_ref(), request, uri: DigestUri::Home(home) }
    }

    /// `None` if the parameter is absent or empty.
    pub fn param(&self, name: &str) -> Option<Cow<'a, str>> {
        self.params?.get(name).filter(|value| !value.is_empty())
    }

    pub fn nonce_count(&self) -> Option<u32> {
        u32::from_str_radix(&self.param("nc")?, 16).ok()
    }

    /// Checks the response against the nonce that the request names; the caller checks the nonce. Returns the `rspauth`
    /// and the passwords to keep: once the newest has been used, the old one goes (TS 33.203 §N.2.5).
    pub fn verify(&self, passwords: &Passwords, now: UnixTime) -> Result<(String, Passwords), &'static str> {
        match (self.verify_with(&passwords.newest), passwords.usable_old(now)) {
            (Ok(rspauth), _) => Ok((rspauth, Passwords::only(&passwords.newest))),
            (Err(_), Some(old)) => Ok((self.verify_with(old)?, passwords.clone())),
            (Err(cause), None) => Err(cause),
        }
    }

    fn verify_with(&self, vector: &DigestVector) -> Result<String, &'static str> {
        const NOT_OFFERED: &str = "the algorithm is not one of the challenge";
        let algorithm = self.param("algorithm").map_or(Ok(Algorithm::Md5), |it| it.parse()).map_err(|_| NOT_OFFERED)?;
        let stored_as = match algorithm {
            Algorithm::Md5 => DigestAlgorithm::Md5,
            Algorithm::Sha256 => DigestAlgorithm::Sha256,
            Algorithm::AkaV1Md5 => return Err(NOT_OFFERED),
        };
        let hash = vector.hashes.iter().find(|hash| hash.algorithm() == stored_as).ok_or(NOT_OFFERED)?;
        let has_domain = self.param("username").is_some_and(|username| username.contains('@'));
        let ha1 = Ha1::from_slice(if has_domain { &hash.ha1 } else { &hash.ha1_without_domain });
        self.check(algorithm, &vector.realm, &ha1.map_err(|_| "the HSS has no H(A1) for this username")?)
    }

    /// Checks the request digest, and returns the `rspauth` that goes with it.
    pub fn check(&self, algorithm: Algorithm, realm: &str, ha1: &Ha1) -> Result<String, &'static str> {
        let param = |name| self.param(name);
        if param("realm").as_deref() != Some(realm) {
            return Err("the realm is not that of the challenge");
        }
        let (Some(nonce), Some(uri), Some(response)) = (param("nonce"), param("uri"), param("response")) else {
            return Err("nonce, uri or response is missing");
        };
        let is_target = |uri: Uri<'_>| match self.uri {
            DigestUri::Request => uri.equivalent(&self.request.uri()),
            DigestUri::Home(home) => uri.host().is_some_and(|host| host.eq_ignore_ascii_case(home.as_str())),
        };
        if !Uri::parse(&uri).is_ok_and(is_target) {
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
        if !digest.response(ha1, self.request.method().as_str()).matches(&response) {
            return Err(WRONG_RESPONSE);
        }
        Ok(digest.rspauth(ha1).to_string())
    }
}

/// Removes our Proxy-Authorization, with which the next hop could try passwords offline.
pub fn drop_credentials(request: &mut Request, realm: &str) {
    request.headers_mut().rewrite(HeaderName::PROXY_AUTHORIZATION, |value| match AuthParams::parse(value) {
        Ok(params) if params.get("realm").as_deref() == Some(realm) => Edit::Drop,
        _ => Edit::Keep,
    });
}
