//! The response to a REGISTER: the 401, or the 200 with its Contacts, Service-Route and P-Associated-URI.
//!
//! It is made from the stored record alone, so that any replica can repeat it.

use std::time::{Duration, UNIX_EPOCH};

use ims_auth::{Algorithm, Ck, Ik};
use ims_cscf::header;
use ims_history::Role;
use ims_sip::{HeaderName, Headers, Response, Status, quote};

use crate::authentication::{challenge_value, digest_challenges};
use crate::record::{Binding, Challenge, RegisterResult, StoredAnswer, UserRecord, Vector};
use crate::register_request::{Register, keeps_flows};
use crate::route::Device;
use crate::{Config, gruu};

pub fn respond(config: &Config, register: &Register<'_>, record: &UserRecord, answer: &StoredAnswer) -> Response {
    let response = sip_response(config, register, record, answer);
    if matches!(answer.result(), RegisterResult::Accepted | RegisterResult::Challenged) && answer.detail.is_empty() {
        return response;
    }
    let outcome = ims_cscf::OutcomeHeader { role: Role::Scscf, cause: answer.cause(), detail: answer.detail.clone() };
    outcome.attach(register.request, response)
}

fn sip_response(config: &Config, register: &Register<'_>, record: &UserRecord, answer: &StoredAnswer) -> Response {
    let refuse = |status, cause: &str| config.cscf.refuse(register.request, status, cause);
    match (answer.result(), &record.user.challenge) {
        (RegisterResult::Challenged, Some(challenge)) => unauthorized(config, register, challenge),
        (RegisterResult::Accepted, _) => ok(config, register, record, answer),
        (RegisterResult::AuthenticationFailed | RegisterResult::Challenged, _) => {
            refuse(Status::FORBIDDEN, "Authentication failed")
        }
        (RegisterResult::NoSuchBinding, _) => refuse(Status::CALL_DOES_NOT_EXIST, "No such contact is registered"),
        (RegisterResult::OutOfOrder, _) => refuse(Status::SERVER_INTERNAL_ERROR, "The CSeq is not above the last one"),
        (RegisterResult::TooManyContacts, _) => {
            refuse(Status::FORBIDDEN, &format!("No more than {} contacts", config.settings.max_contacts))
        }
    }
}

fn unauthorized(config: &Config, register: &Register<'_>, challenge: &Challenge) -> Response {
    let mut response = register.request.response(Status::UNAUTHORIZED);
    let offers = match &challenge.vector {
        Some(Vector::Aka(vector)) => {
            // For the P-CSCF, which takes them out (§7.2A.1).
            let ik = Ik::from_slice(&vector.ik).map(|ik| ik.to_hex()).unwrap_or_default();
            let ck = Ck::from_slice(&vector.ck).map(|ck| ck.to_hex()).unwrap_or_default();
            let keys = format!(", ik=\"{ik}\", ck=\"{ck}\"");
            vec![challenge_value(config.cscf.domain.as_str(), &challenge.nonce, Algorithm::AkaV1Md5, &keys)]
        }
        Some(Vector::Digest(vector)) => digest_challenges(register.request, vector, &challenge.nonce, challenge.stale),
        None => Vec::new(),
    };
    offers.iter().for_each(|offer| response.headers_mut().append(HeaderName::WWW_AUTHENTICATE, offer));
    response
}

/// §5.4.1.2.2 step 10, and RFC 3261 §10.3 step 8.
fn ok(config: &Config, register: &Register<'_>, record: &UserRecord, answer: &StoredAnswer) -> Response {
    let (user, now) = (&record.user, record.now);
    let mut response = register.request.response(Status::OK);
    let headers = response.headers_mut();
    let registration = user.registration(register.impu());
    let profile = registration.map(|set| &set.profile).or(answer.released.as_ref());

    // §5.4.8.2: the 200 of an emergency registration lists that alone, and no other lists it.
    let own = registration.into_iter().flat_map(|set| set.live_bindings(now));
    let gruu_owner = profile.filter(|_| register.supports("gruu")).and_then(|it| gruu::owner(it, register.impu()));
    for binding in own.chain(&answer.shared).filter(|it| it.is_emergency == register.is_emergency()) {
        let gruus = gruu_owner.and_then(|impu| gruu_parameters(config, impu, binding)).unwrap_or_default();
        let seconds = binding.seconds_left(now);
        headers.append(HeaderName::CONTACT, format_args!("{}{gruus};expires={seconds}", binding.contact));
    }
    for contact in &answer.removed {
        headers.append(HeaderName::CONTACT, format_args!("{contact};expires=0"));
    }
    register.request.headers().all(header::PATH).for_each(|path| headers.append(header::PATH, path));
    if let Some(set) = registration {
        let device = Device { impi: record.impi.clone(), contact: register.bound_id() };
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
    if !answer.rspauth.is_empty() {
        let next_nonce = user.digest.as_ref().filter(|session| session.nonce_count == 0);
        authentication_info(headers, register, &answer.rspauth, next_nonce.map(|session| session.nonce.as_str()));
    }
    if let Some(vector) = register.request.headers().get(header::P_CHARGING_VECTOR) {
        headers.append(header::P_CHARGING_VECTOR, format_args!("{vector};term-ioi=\"{}\"", config.cscf.domain));
    }
    headers.append(HeaderName::DATE, httpdate::HttpDate::from(UNIX_EPOCH + Duration::from_millis(now.as_millis())));
    response
}

/// The Contact parameters of RFC 5627 §5.2.
fn gruu_parameters(config: &Config, impu: &str, binding: &Binding) -> Option<String> {
    let (home, temporary) = (&config.cscf.domain, &binding.temporary_gruu);
    let public = gruu::public(impu, &binding.address()?, home).filter(|_| !temporary.is_empty())?;
    Some(format!(";pub-gruu={};temp-gruu=\"sip:{temporary}@{home};gr\"", quote(&public)))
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
