//! The response to a REGISTER, made from the stored record alone, so that any replica can give it again.

use std::time::{Duration, UNIX_EPOCH};

use ims_auth::{Algorithm, Ck, Ik};
use ims_cscf::header;
use ims_cx::DigestAlgorithm;
use ims_runtime::UnixTime;
use ims_sip::{HeaderName, Headers, Response, Status, quote};

use crate::Scscf;
use crate::record::{Answered, Challenge, Outcome, User, Vector};
use crate::register::Register;

impl Scscf {
    pub(crate) fn respond(&self, register: &Register<'_>, user: &User, answered: &Answered, now: UnixTime) -> Response {
        let refuse = |status, cause: &str| self.cscf.refuse(register.request, status, cause);
        match (answered.outcome(), &user.challenge) {
            (Outcome::Challenged, Some(challenge)) => self.unauthorized(register, challenge),
            (Outcome::Accepted, _) => self.ok(register, user, answered, now),
            (Outcome::AuthenticationFailed | Outcome::Challenged, _) => {
                refuse(Status::FORBIDDEN, "Authentication failed")
            }
            (Outcome::NoSuchBinding, _) => refuse(Status::CALL_DOES_NOT_EXIST, "No such contact is registered"),
            (Outcome::OutOfOrder, _) => refuse(Status::SERVER_INTERNAL_ERROR, "The CSeq is not above the last one"),
            (Outcome::TooManyContacts, _) => {
                refuse(Status::FORBIDDEN, &format!("No more than {} contacts", self.settings.max_contacts))
            }
        }
    }

    fn unauthorized(&self, register: &Register<'_>, challenge: &Challenge) -> Response {
        let mut response = register.request.response(Status::UNAUTHORIZED);
        let mut offer = |realm: &str, algorithm: Algorithm, rest: &str| {
            let (realm, nonce) = (quote(realm), &challenge.nonce);
            let value =
                format_args!("Digest realm={realm}, nonce=\"{nonce}\", algorithm={algorithm}, qop=\"auth\"{rest}");
            response.headers_mut().append(HeaderName::WWW_AUTHENTICATE, value);
        };
        match &challenge.vector {
            Some(Vector::Aka(vector)) => {
                // For the P-CSCF, which takes them out (§7.2A.1).
                let ik = Ik::from_slice(&vector.ik).map(|ik| ik.to_hex()).unwrap_or_default();
                let ck = Ck::from_slice(&vector.ck).map(|ck| ck.to_hex()).unwrap_or_default();
                offer(self.cscf.domain.as_str(), Algorithm::AkaV1Md5, &format!(", ik=\"{ik}\", ck=\"{ck}\""));
            }
            Some(Vector::Digest(vector)) => {
                let stale = if challenge.stale { ", stale=true" } else { "" };
                for hash in &vector.hashes {
                    match hash.algorithm() {
                        DigestAlgorithm::Sha256 => offer(&vector.realm, Algorithm::Sha256, stale),
                        DigestAlgorithm::Md5 => offer(&vector.realm, Algorithm::Md5, stale),
                        DigestAlgorithm::Unspecified => {}
                    }
                }
            }
            None => {}
        }
        response
    }

    /// §5.4.1.2.2 step 10, and RFC 3261 §10.3 step 8.
    fn ok(&self, register: &Register<'_>, user: &User, answered: &Answered, now: UnixTime) -> Response {
        let mut response = register.request.response(Status::OK);
        let headers = response.headers_mut();
        let registration = user.registration(register.impu());

        for binding in registration.iter().flat_map(|set| set.live_bindings(now)) {
            let seconds = (binding.expires_at - now.as_millis()).div_ceil(1000);
            headers.append(HeaderName::CONTACT, format_args!("{};expires={seconds}", binding.contact));
        }
        for contact in &answered.removed {
            headers.append(HeaderName::CONTACT, format_args!("{contact};expires=0"));
        }
        register.request.headers().all(header::PATH).for_each(|path| headers.append(header::PATH, path));
        if registration.is_some() {
            headers.append(header::SERVICE_ROUTE, &self.service_route);
        }
        if let Some(profile) = registration.map(|set| &set.profile).or(answered.released.as_ref()) {
            let usable = profile.identities().filter(|public| !public.barred);
            let uris: Vec<_> = usable.map(|public| format!("<{}>", public.identity)).collect();
            headers.append(header::P_ASSOCIATED_URI, uris.join(", "));
        }
        authentication_info(headers, register, &answered.rspauth);
        if let Some(vector) = register.request.headers().get(header::P_CHARGING_VECTOR) {
            headers.append(header::P_CHARGING_VECTOR, format_args!("{vector};term-ioi=\"{}\"", self.cscf.domain));
        }
        headers.append(HeaderName::DATE, httpdate::HttpDate::from(UNIX_EPOCH + Duration::from_millis(now.as_millis())));
        response
    }
}

/// §5.4.1.2.2A step 11. The phone authenticates the network by `rspauth`.
fn authentication_info(headers: &mut Headers, register: &Register<'_>, rspauth: &str) {
    let param = |name| register.registrant.param(name);
    let is_hex = |count: &str| count.bytes().all(|byte| byte.is_ascii_hexdigit());
    let value = match (param("qop"), param("cnonce"), param("nc")) {
        (Some(_), Some(cnonce), Some(nc)) if is_hex(&nc) => {
            format!("qop=auth, rspauth=\"{rspauth}\", cnonce={}, nc={nc}", quote(&cnonce))
        }
        _ => format!("rspauth=\"{rspauth}\""),
    };
    headers.append(HeaderName::AUTHENTICATION_INFO, value);
}
