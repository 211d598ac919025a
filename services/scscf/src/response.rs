//! The response to a REGISTER, made from the stored record alone, so that any replica can give it again.

use std::time::{Duration, UNIX_EPOCH};

use ims_auth::{Algorithm, Ck, Ik};
use ims_cscf::header;
use ims_cx::{DigestAlgorithm, DigestVector};
use ims_history::Role;
use ims_sip::{HeaderName, Headers, Request, Response, Status, quote};

use crate::draft::Draft;
use crate::gruu;
use crate::procedure::Rules;
use crate::record::{Answered, Binding, Challenge, Outcome, Vector};
use crate::register::{Register, keeps_flows};
use crate::session::route::Device;

impl Rules<'_> {
    pub(crate) fn respond(&self, register: &Register<'_>, draft: &Draft, answered: &Answered) -> Response {
        let response = self.for_phone(register, draft, answered);
        if matches!(answered.outcome(), Outcome::Accepted | Outcome::Challenged) && answered.detail.is_empty() {
            return response;
        }
        let outcome = ims_cscf::Outcome { role: Role::Scscf, cause: answered.cause(), detail: answered.detail.clone() };
        outcome.attach(register.request, response)
    }

    fn for_phone(&self, register: &Register<'_>, draft: &Draft, answered: &Answered) -> Response {
        let refuse = |status, cause: &str| self.cscf.refuse(register.request, status, cause);
        match (answered.outcome(), &draft.user.challenge) {
            (Outcome::Challenged, Some(challenge)) => self.unauthorized(register, challenge),
            (Outcome::Accepted, _) => self.ok(register, draft, answered),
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
        let offers = match &challenge.vector {
            Some(Vector::Aka(vector)) => {
                // For the P-CSCF, which takes them out (§7.2A.1).
                let ik = Ik::from_slice(&vector.ik).map(|ik| ik.to_hex()).unwrap_or_default();
                let ck = Ck::from_slice(&vector.ck).map(|ck| ck.to_hex()).unwrap_or_default();
                let keys = format!(", ik=\"{ik}\", ck=\"{ck}\"");
                vec![offer(self.cscf.domain.as_str(), &challenge.nonce, Algorithm::AkaV1Md5, &keys)]
            }
            Some(Vector::Digest(vector)) => {
                digest_challenges(register.request, vector, &challenge.nonce, challenge.stale)
            }
            None => Vec::new(),
        };
        offers.iter().for_each(|offer| response.headers_mut().append(HeaderName::WWW_AUTHENTICATE, offer));
        response
    }

    /// §5.4.1.2.2 step 10, and RFC 3261 §10.3 step 8.
    fn ok(&self, register: &Register<'_>, draft: &Draft, answered: &Answered) -> Response {
        let (user, now) = (&draft.user, draft.now);
        let mut response = register.request.response(Status::OK);
        let headers = response.headers_mut();
        let registration = user.registration(register.impu());

        let profile = registration.map(|set| &set.profile).or(answered.released.as_ref());

        // §5.4.8.2: the 200 of an emergency registration lists that alone, and no other lists it.
        let own = registration.into_iter().flat_map(|set| set.live_bindings(now));
        let gruu_owner = profile.filter(|_| register.supports("gruu")).and_then(|it| gruu::owner(it, register.impu()));
        for binding in own.chain(&answered.shared).filter(|it| it.is_emergency == register.is_emergency()) {
            let gruus = gruu_owner.and_then(|impu| self.gruus(impu, binding)).unwrap_or_default();
            let seconds = binding.seconds_left(now);
            headers.append(HeaderName::CONTACT, format_args!("{}{gruus};expires={seconds}", binding.contact));
        }
        for contact in &answered.removed {
            headers.append(HeaderName::CONTACT, format_args!("{contact};expires=0"));
        }
        register.request.headers().all(header::PATH).for_each(|path| headers.append(header::PATH, path));
        if let Some(set) = registration {
            let device = Device { impi: draft.impi.clone(), contact: register.bound_id() };
            headers.append(header::SERVICE_ROUTE, device.service_route(&set.server_name));
            if register.implied_subscription().is_some() {
                headers.append(header::REG_EVENT, "implied");
            }
        }
        if register.supports("outbound") && keeps_flows(register.request) {
            headers.append(HeaderName::REQUIRE, "outbound");
        }
        if let Some(profile) = profile {
            let usable = profile.identities().filter(|public| !public.barred);
            let uris: Vec<_> = usable.map(|public| format!("<{}>", public.identity)).collect();
            headers.append(header::P_ASSOCIATED_URI, uris.join(", "));
        }
        if !answered.rspauth.is_empty() {
            let next_nonce = user.digest.as_ref().filter(|session| session.nonce_count == 0);
            authentication_info(headers, register, &answered.rspauth, next_nonce.map(|session| session.nonce.as_str()));
        }
        if let Some(vector) = register.request.headers().get(header::P_CHARGING_VECTOR) {
            headers.append(header::P_CHARGING_VECTOR, format_args!("{vector};term-ioi=\"{}\"", self.cscf.domain));
        }
        headers.append(HeaderName::DATE, httpdate::HttpDate::from(UNIX_EPOCH + Duration::from_millis(now.as_millis())));
        response
    }

    /// The Contact parameters of RFC 5627 §5.2.
    fn gruus(&self, impu: &str, binding: &Binding) -> Option<String> {
        let (home, temporary) = (&self.cscf.domain, &binding.temporary_gruu);
        let public = gruu::public(impu, &binding.address()?, home).filter(|_| !temporary.is_empty())?;
        Some(format!(";pub-gruu={};temp-gruu=\"sip:{temporary}@{home};gr\"", quote(&public)))
    }
}

/// One for each algorithm of the subscriber, the most preferred first.
pub fn digest_challenges(request: &Request, vector: &DigestVector, nonce: &str, is_stale: bool) -> Vec<String> {
    let has_md5 = vector.hashes.iter().any(|hash| hash.algorithm() == DigestAlgorithm::Md5);
    let algorithms = vector.hashes.iter().filter_map(|hash| match hash.algorithm() {
        DigestAlgorithm::Sha256 if has_md5 && gives_up_at_sha_256(request) => None,
        DigestAlgorithm::Sha256 => Some(Algorithm::Sha256),
        DigestAlgorithm::Md5 => Some(Algorithm::Md5),
        DigestAlgorithm::Unspecified => None,
    });
    let stale = if is_stale { ", stale=true" } else { "" };
    algorithms.map(|algorithm| offer(&vector.realm, nonce, algorithm, stale)).collect()
}

/// Up to version 3.11, baresip answers no challenge at all if one of them has an algorithm that it lacks.
fn gives_up_at_sha_256(request: &Request) -> bool {
    let version = request.headers().get(HeaderName::new("User-Agent")).and_then(|it| it.strip_prefix("baresip v"));
    let mut numbers = version.into_iter().flat_map(|it| it.split('.')).map_while(|it| it.parse::<u32>().ok());
    numbers.next().zip(numbers.next()).is_some_and(|version| version <= (3, 11))
}

fn offer(realm: &str, nonce: &str, algorithm: Algorithm, rest: &str) -> String {
    format!("Digest realm={}, nonce=\"{nonce}\", algorithm={algorithm}, qop=\"auth\"{rest}", quote(realm))
}

/// §5.4.1.2.2A step 11. The phone authenticates the network by `rspauth`.
fn authentication_info(headers: &mut Headers, register: &Register<'_>, rspauth: &str, next_nonce: Option<&str>) {
    let param = |name| register.registrant.param(name);
    let is_hex = |count: &str| count.bytes().all(|byte| byte.is_ascii_hexdigit());
    let value = match (param("qop"), param("cnonce"), param("nc")) {
        (Some(_), Some(cnonce), Some(nc)) if is_hex(&nc) => {
            format!("qop=auth, rspauth=\"{rspauth}\", cnonce={}, nc={nc}", quote(&cnonce))
        }
        _ => format!("rspauth=\"{rspauth}\""),
    };
    let next = next_nonce.map(|nonce| format!("nextnonce=\"{nonce}\", ")).unwrap_or_default();
    headers.append(HeaderName::AUTHENTICATION_INFO, format_args!("{next}{value}"));
}
